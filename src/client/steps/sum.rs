//! The end of a round, the same for everyone: unmasking the sum and downloading it.

use std::sync::Arc;

use bytes::Bytes;

use super::download::{Sink, download};
use super::gather::{self, NamedJoins};
use crate::client::error::Error;
use crate::client::session::Session;
use crate::compute::{self, CURVE_COST};
use crate::protocol::codec::{self, Decoder, Encoder};
use crate::protocol::join::Joined;
use crate::protocol::masks::Mask;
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
        let unmasks = match setup.terms.allows_dropouts() {
            true => recover(session, recovery.clone(), &contributors).await?,
            false => Vec::new(),
        };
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

/// Collects the cohort's shares, and works out the masks that are left in the sum.
async fn recover(
    session: &Session,
    recovery: Arc<Recovery>,
    contributors: &Settled,
) -> Result<Vec<Mask>, Error> {
    let terms = session.setup().terms;
    let shares = gather::shares(session, recovery.clone()).await;
    // Others may need this client's shares, so it must not finish before they are safe.
    session.channel.delivered(session.channel.latest_post()).await;
    let clients = session.setup().names(shares.keys());
    let cost = (1 + terms.cohort - contributors.len()) * contributors.len() * CURVE_COST;
    let unmasks = compute::run(cost, move || {
        let shares: Vec<_> = shares.iter().map(|(&holder, body)| (holder, &body[..])).collect();
        recovery.unmasks(&shares)
    });
    unmasks.await.ok_or(Error::BadRecord { clients, what: "shares" })
}
