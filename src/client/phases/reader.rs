//! A client with no input in the round: it fetches, or it came too late.
//!
//! It runs no ballot, which would cut the participants' grace short. It neither confirms nor posts
//! shares, since an earlier process of this client may have done so for another set.

use veilsum_protocol::agreement::settle::Question;
use veilsum_protocol::numbers::ranges::Steps;
use veilsum_protocol::secagg::peers::{JoinLookup, Joined, Peers};
use veilsum_protocol::secagg::unmask::Recovery;

use super::joins;
use super::settle;
use super::sum::MaskedSum;
use crate::client::error::Error;
use crate::client::session::Session;

pub struct Reader<'a> {
    pub(super) session: &'a Session,
    pub(super) joined: Joined,
}

impl<'a> Reader<'a> {
    /// Waits for the participants to settle who joined, and reads their joins.
    pub async fn await_peers(session: &Session) -> Result<Peers, Error> {
        let members = settle::watch(session, &Question::who_joined(&session.setup().terms)).await?;
        Self::read_joins(session, joins::await_lookup(session, &members).await).await
    }

    /// Reads the joins of a set that is settled already.
    pub async fn read_joins(session: &Session, lookup: JoinLookup) -> Result<Peers, Error> {
        joins::peers(session, lookup).await
    }

    pub fn new(session: &'a Session, peers: Peers, steps: &Steps) -> Self {
        Self { session, joined: Joined::new(&session.setup().terms, peers, steps) }
    }

    /// Waits for the participants to settle who uploaded.
    pub async fn await_contributors(self) -> Result<MaskedSum<'a>, Error> {
        let Self { session, joined } = self;
        let contributors = settle::watch(session, &joined.who_uploaded()).await?;
        let recovery = Recovery::new(joined, contributors).into();
        Ok(MaskedSum { session, recovery, own: None, resending: None })
    }
}
