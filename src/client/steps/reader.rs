//! A client with no input in the round: it fetches, or it came too late.
//!
//! It runs no ballot, which would cut the participants' grace short. It neither confirms nor posts
//! shares, since an earlier run of this client may have done so for another set.

use super::gather::{self, NamedJoins, Peers};
use super::settle;
use super::sum::MaskedSum;
use crate::client::error::Error;
use crate::client::session::Session;
use crate::protocol::join::Joined;
use crate::protocol::settling::Question;
use crate::tensor::Steps;

pub struct Reader<'a> {
    pub(super) session: &'a Session,
    pub(super) joined: Joined,
}

impl<'a> Reader<'a> {
    /// Waits for the participants to settle who joined, and reads their joins.
    pub async fn await_peers(session: &Session) -> Result<Peers, Error> {
        let members = settle::watch(session, &Question::who_joined(&session.setup().terms)).await?;
        Self::named_peers(session, gather::named_joins(session, &members).await).await
    }

    /// Reads the joins of a set that is settled already.
    pub async fn named_peers(session: &Session, joins: NamedJoins) -> Result<Peers, Error> {
        gather::peers(session, joins, None).await
    }

    pub fn new(session: &'a Session, peers: Peers, steps: &Steps) -> Self {
        Self { session, joined: Joined::new(&session.setup().terms, peers, &steps.to_bytes()) }
    }

    /// Waits for them to settle who uploaded.
    pub async fn await_contributors(self) -> Result<MaskedSum<'a>, Error> {
        let Self { session, joined } = self;
        let contributors = settle::watch(session, &session.setup().who_uploaded(&joined)).await?;
        Ok(MaskedSum { session, contributors, joined, own: None })
    }
}
