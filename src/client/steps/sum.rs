//! The end of a round, the same for everyone: unmasking the sum and downloading it.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::download::download;
use super::gather;
use crate::client::channel::Health;
use crate::client::error::Error;
use crate::client::options::{Outcome, Traffic};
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
    pub async fn download(self) -> Result<Outcome, Error> {
        let Self { session, contributors, decoder, own } = self;
        let (setup, channel) = (session.setup(), &session.channel);
        let sum = download(session, &contributors, decoder, own).await?;
        Ok(Outcome {
            value: sum.tensors,
            contributors: setup.names(&*contributors),
            dropped: setup.names(setup.terms.everyone().difference(&contributors)),
            contributed: contributors.contains(&setup.own),
            suspects: channel.links.server_names(channel.health(Health::suspects)),
            max_error: sum.max_error,
            rounded: sum.rounded,
            total_weight: sum.total_weight,
            clipped: 0,
            traffic: Traffic {
                sent: channel.sent.load(Ordering::Relaxed),
                received: channel.received.load(Ordering::Relaxed),
                vector: setup.geometry.vector_bytes(),
            },
        })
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
