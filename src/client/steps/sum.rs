//! The end of a round, the same for everyone: unmasking the sum and downloading it.

use std::sync::Arc;

use bytes::Bytes;

use super::download::{Sink, download};
use super::gather::NamedJoins;
use super::shares;
use crate::client::error::Error;
use crate::client::session::Session;
use crate::protocol::codec::{self, Decoder, Encoder};
use crate::protocol::join::Joined;
use crate::protocol::recovery::Recovery;
use crate::protocol::settling::Settled;

/// The contributors are settled.
pub struct MaskedSum<'a> {
    pub(super) session: &'a Session,
    pub(super) contributors: Settled,
    pub(super) joined: Joined,
    /// This client's own input, kept only for the paper's downlink.
    pub(super) own: Option<Arc<dyn Encoder>>,
}

/// Every mask that is left in the sum is known.
pub struct UnmaskedSum<'a> {
    session: &'a Session,
    contributors: Settled,
    decoder: Arc<dyn Decoder>,
    own: Option<Arc<dyn Encoder>>,
}

impl<'a> MaskedSum<'a> {
    pub fn contributors(&self) -> &Settled {
        &self.contributors
    }

    /// In a range round: the main joins that the contributors' `uploaded` notices name.
    pub fn named_joins(&self) -> NamedJoins {
        let roll = self.session.setup().who_uploaded(&self.joined).roll;
        self.session.notices.read(|board| {
            let named = |&sender| {
                let hash = roll.notice(board, sender).and_then(|notice| roll.tail_of(notice));
                (
                    sender,
                    Bytes::copy_from_slice(hash.expect("a set is settled only with its notices")),
                )
            };
            self.contributors.iter().map(named).collect()
        })
    }

    pub async fn unmask(self) -> Result<UnmaskedSum<'a>, Error> {
        let Self { session, contributors, joined, own } = self;
        let setup = session.setup();
        let recovery = Arc::new(Recovery::new(&setup.terms, joined, &contributors));
        let mut unmasks = Vec::new();
        if setup.terms.allows_dropouts() {
            let found = shares::unmasks(session, recovery.clone()).await;
            // Others may need this client's shares, so it must not finish before they are safe.
            session.channel.delivered(session.channel.latest_post()).await;
            unmasks = found?;
        }
        session.notices.stop_following();
        let decoder = codec::decoder(setup.geometry, recovery.keys(), unmasks, contributors.len());
        Ok(UnmaskedSum { session, contributors, decoder, own })
    }
}

impl UnmaskedSum<'_> {
    /// Hands the checked sum to `sink`, and returns that with the contributors.
    pub async fn download<S: Sink>(self, sink: S) -> Result<(S, Settled), Error> {
        let Self { session, contributors, decoder, own } = self;
        Ok((download(session, &contributors, decoder, own, sink).await?, contributors))
    }
}
