//! Sending several calls as one request.
//!
//! A batch only saves trips. After one has failed as a whole or has stalled, the rest of the round
//! goes to that server call by call, so a proxy that mishandles batches cannot stop a round.

use std::future::pending;

use bytes::Bytes;
use http::Response;
use tokio::time::sleep;
use veilsum_protocol::params::index::ServerId;

use super::{Channel, State};
use crate::client::links::{Call, Failure, Step};
use crate::client::timers;

/// A longer batch may be slow only because its link is narrow.
const PROMPT_BYTES: usize = 32 << 10;

/// A larger cohort waits for its servers more than for the network. Its polls would each repeat all
/// its names, and a second copy of a stalled batch would repeat a long join.
const LARGEST_COHORT: usize = 64;

/// Why a batch brought no answers. Any of its calls may have been run all the same.
pub enum Unanswered {
    /// The server, or a proxy in front of it, does not take batches.
    NotTaken,
    Failed,
}

impl Channel {
    pub fn takes_batches(&self, server: ServerId) -> bool {
        self.setup.spec.protocol.has_batches()
            && self.setup.terms.cohort() <= LARGEST_COHORT
            && self.links.batches[server].is_likely()
            && !self.state.read(|state| state.unbatched.contains(server))
    }

    /// One try. It gives the answers to the first `steps`, for [`Self::judge`].
    pub async fn send_batch(
        &self,
        server: ServerId,
        steps: &[Step],
    ) -> Result<Vec<Response<Bytes>>, Unanswered> {
        let (call, epoch) = (Call::batch(steps), self.epoch(server));
        let is_given_up = |state: &State| state.unbatched.contains(server);
        let seems_swallowed = async {
            match (call.is_long_poll, call.bytes() <= PROMPT_BYTES) {
                (true, _) => self.state.wait_until(is_given_up).await,
                // By then a second copy has had its time too.
                (false, true) => {
                    sleep(2 * timers::stall(self.health(|h| h.slowest_answer(server)))).await
                }
                (false, false) => pending().await,
            }
        };
        let result = tokio::select! {
            biased;
            result = self.send(server, &call) => result,
            () = seems_swallowed => {
                self.state.update(|state| state.unbatched = state.unbatched.with(server));
                return Err(Unanswered::Failed);
            }
        };
        let failure: Failure = match result {
            Ok(Some(answers)) => return Ok(answers),
            Ok(None) => {
                self.links.batches[server].note_refusal();
                return Err(Unanswered::NotTaken);
            }
            Err(failure) => failure,
        };
        self.state.note(|state| state.unbatched = state.unbatched.with(server));
        self.note_outcome(server, epoch, call.route(), Some(&failure));
        Err(Unanswered::Failed)
    }
}
