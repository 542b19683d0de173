//! The end of a round, the same for everyone: unmasking the sum and downloading it.

use std::sync::Arc;

use veilsum_protocol::secagg::codec::Encoder;
use veilsum_protocol::secagg::peers::JoinLookup;
use veilsum_protocol::secagg::unmask::Recovery;

use super::download::{Sink, download};
use super::{gather, shares};
use crate::client::error::Error;
use crate::client::session::Session;

/// A round whose contributors are settled.
pub struct MaskedSum<'a> {
    pub(super) session: &'a Session,
    pub recovery: Arc<Recovery>,
    /// This client's own input, kept only for the paper's downlink.
    pub(super) own: Option<Arc<dyn Encoder>>,
}

impl MaskedSum<'_> {
    /// The joins in the main round that the contributors of this range round have named.
    pub async fn main_joins(&self) -> JoinLookup {
        gather::await_lookup(self.session, self.recovery.contributors()).await
    }

    /// Collects the shares, hands the unmasked and checked sum to `sink`, and returns that.
    pub async fn download<S: Sink>(self, sink: S) -> Result<S, Error> {
        let Self { session, recovery, own } = self;
        let mut unmasks = Vec::new();
        if session.setup().terms.allows_dropouts() {
            let found = shares::unmasks(session, recovery.clone()).await;
            // Others may need this client's shares, so it must not finish before they are safe.
            session.channel.delivered(session.channel.latest_post()).await;
            unmasks = found?;
        }
        session.notices.stop_following();
        let decoder = recovery.decoder(session.setup().geometry, unmasks);
        download(session, recovery.contributors(), decoder, own, sink).await
    }
}
