//! The end of a round, the same for everyone: unmasking the sum and downloading it.

use std::sync::Arc;

use veilsum_protocol::secagg::codec::Encoder;
use veilsum_protocol::secagg::peers::JoinLookup;
use veilsum_protocol::secagg::unmask::Recovery;

use super::download::{Ending, Sink, download};
use super::participant::Resending;
use super::{joins, shares};
use crate::client::error::Error;
use crate::client::session::Session;

/// A round whose contributors are settled.
pub struct MaskedSum<'a> {
    pub(super) session: &'a Session,
    pub recovery: Arc<Recovery>,
    /// This client's own input, kept only for the paper's downlink.
    pub(super) own: Option<Arc<dyn Encoder>>,
    pub(super) resending: Option<Resending>,
}

impl MaskedSum<'_> {
    /// The joins in the main round that the contributors of this range round have named.
    pub async fn main_joins(&self) -> JoinLookup {
        joins::await_lookup(self.session, self.recovery.contributors()).await
    }

    /// Collects the shares, hands the unmasked and checked sum to `sink`, and returns that.
    pub async fn download<S: Sink>(self, sink: S) -> Result<S, Error> {
        let Self { session, recovery, own, resending } = self;
        let mut unmasks = Vec::new();
        if session.setup().terms.allows_dropouts() {
            let found = shares::unmasks(session, recovery.clone()).await;
            // Others may need this client's shares, so it must not finish before they are safe.
            session.channel.delivered(session.channel.latest_post()).await;
            unmasks = found?;
        }
        session.notices.stop_following();
        let (geometry, contributors) = (session.setup().geometry, recovery.contributors());
        let decoder = recovery.decoder(geometry, unmasks);
        let (sink, failure) =
            match download(session, contributors, decoder, own.clone(), resending, sink).await? {
                Ending::Whole(sink) => return Ok(sink),
                Ending::Failed(sink, failure) => (sink, failure),
            };
        let error = failure.error(session);
        if !session.setup().terms.allows_dropouts() || failure.part > 0 {
            return Err(error);
        }
        // A false share can give a wrong self seed, which only the check of the sum shows.
        let shared = recovery.clone();
        let passes = move |unmasks| {
            Some(shared.decoder(geometry, unmasks))
                .filter(|decoder| failure.passes_with(&**decoder))
        };
        let decoder =
            shares::without_one_holder(session, recovery.clone(), passes).await.ok_or(error)?;
        match download(session, contributors, decoder, own, None, sink).await? {
            Ending::Whole(sink) => Ok(sink),
            Ending::Failed(_, failure) => Err(failure.error(session)),
        }
    }
}
