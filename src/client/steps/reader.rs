//! A client with no input in the round: it fetches, or it came too late.
//!
//! It runs no ballot, which would cut the participants' grace short. It posts no shares, since an
//! earlier run of this client may have posted the others.

use std::collections::BTreeMap;

use super::gather;
use super::settle::{self, Settled};
use super::sum::MaskedSum;
use crate::client::error::Error;
use crate::client::session::Session;
use crate::protocol::agreement::Decision;
use crate::protocol::join::Joined;

pub struct Reader<'a> {
    session: &'a Session,
    members: Settled,
    joined: Joined,
}

impl<'a> Reader<'a> {
    /// Waits for the participants to settle who joined.
    pub async fn await_joined(session: &'a Session) -> Result<Self, Error> {
        let everyone = session.setup().terms.everyone();
        let members = settle::watch(session, Decision::Joined, &everyone).await?;
        let joined = gather::joins(session, &members, BTreeMap::new()).await?;
        Ok(Self::new(session, members, joined))
    }

    pub(super) fn new(session: &'a Session, members: Settled, joined: Joined) -> Self {
        Self { session, members, joined }
    }

    /// Waits for them to settle who uploaded.
    pub async fn await_contributors(self) -> Result<MaskedSum<'a>, Error> {
        let Self { session, members, joined } = self;
        let contributors = settle::watch(session, Decision::Uploaded, &members).await?;
        Ok(MaskedSum { session, contributors, joined, own: None })
    }
}
