//! A client with no input in the round: it fetches, or it came too late.
//!
//! It runs no ballot, which would cut the participants' grace short. It neither confirms nor posts
//! shares, since an earlier run of this client may have done so for another set.

use std::collections::BTreeMap;

use super::gather;
use super::settle;
use super::sum::MaskedSum;
use crate::client::error::Error;
use crate::client::session::Session;
use crate::protocol::join::Joined;
use crate::protocol::settling::Question;

pub struct Reader<'a> {
    session: &'a Session,
    joined: Joined,
}

impl<'a> Reader<'a> {
    /// Waits for the participants to settle who joined.
    pub async fn await_joined(session: &'a Session) -> Result<Self, Error> {
        let members = settle::watch(session, &Question::who_joined(&session.setup().terms)).await?;
        Ok(Self::new(session, gather::joins(session, &members, BTreeMap::new()).await?))
    }

    pub(super) fn new(session: &'a Session, joined: Joined) -> Self {
        Self { session, joined }
    }

    /// Waits for them to settle who uploaded.
    pub async fn await_contributors(self) -> Result<MaskedSum<'a>, Error> {
        let Self { session, joined } = self;
        let question = Question::who_uploaded(&session.setup().terms, &joined);
        let contributors = settle::watch(session, &question).await?;
        Ok(MaskedSum { session, contributors, joined, own: None })
    }
}
