//! One try of a call: what it shows of its link, and a second copy of it if it stalls.

use std::time::Duration;

use bytes::Bytes;
use http::Response;
use tokio::time::{Instant, sleep, timeout};
use veilsum_protocol::params::index::ServerId;

use super::{Channel, Epoch, Health, State};
use crate::client::links::{Answer, Call, Failure};
use crate::client::timers;

/// A call that deserves a prompt answer. It may be dropped before that comes.
struct OpenCall<'a> {
    channel: &'a Channel,
    server: ServerId,
    started: Instant,
}

impl Channel {
    /// One try, whose outcome goes into the health of the link.
    pub(super) async fn exchange<A: Answer>(
        &self,
        server: ServerId,
        call: &Call<A>,
    ) -> Result<A::Value, Failure> {
        if let Some(answer) = self.prefetched_answer(server, &call.step()).await {
            // An answer from before says nothing of how the link is now, unless it is malformed.
            let epoch = self.epoch(server);
            return call.read(&answer).or_else(|_| self.judge(server, epoch, call, &answer));
        }
        let epoch = self.epoch(server);
        let result = self.send(server, call).await;
        self.note_outcome(server, epoch, call.route(), result.as_ref().err());
        result
    }

    /// Reads the `answer` that a batch has brought to `call`, as if that had gone by itself.
    pub fn judge<A: Answer>(
        &self,
        server: ServerId,
        epoch: Epoch,
        call: &Call<A>,
        answer: &Response<Bytes>,
    ) -> Result<A::Value, Failure> {
        let result = call.read(answer);
        self.note_outcome(server, epoch, call.route(), result.as_ref().err());
        result
    }

    pub(super) async fn send<A: Answer>(
        &self,
        server: ServerId,
        call: &Call<A>,
    ) -> Result<A::Value, Failure> {
        match call.is_long_poll {
            true => self.links.send(server, call).await,
            false => self.send_promptly(server, call).await,
        }
    }

    /// Notes how a call to `route` has ended that was sent in `epoch`.
    pub(super) fn note_outcome(
        &self,
        server: ServerId,
        epoch: Epoch,
        route: &str,
        failure: Option<&Failure>,
    ) {
        let record = |State { health, outbox, .. }: &mut State| {
            if failure == Some(&Failure::UnknownRound) {
                outbox.lost(server, epoch);
            }
            health.ended(server, route, failure, Instant::now())
        };
        match failure {
            None => _ = self.state.note(record),
            // The main round has the same links, and says it once for both.
            Some(failure) if self.state.update(record) && !self.setup.is_range_round() => {
                let name = self.links.server_name(server);
                self.warnings.warn(match failure {
                    _ if failure.is_final() => format!("{name} is out of this round: {failure}"),
                    Failure::Refused(..) => format!("{name} refuses ({failure}); retrying"),
                    _ => format!("{name} does not answer ({failure}); retrying"),
                });
            }
            Some(_) => {}
        }
    }

    async fn send_promptly<A: Answer>(
        &self,
        server: ServerId,
        call: &Call<A>,
    ) -> Result<A::Value, Failure> {
        let open = OpenCall { channel: self, server, started: Instant::now() };
        self.state.note(|state| state.health.asked(server, open.started));
        let (value, started) = tokio::select! {
            biased;
            result = self.links.send(server, call) => (result?, open.started),
            answer = self.send_again(server, call) => answer?,
        };
        self.state.note(|state| state.health.took(server, started.elapsed()));
        Ok(value)
    }

    /// Sends a second copy of a request that may have been lost, if the round needs its server.
    /// Returns the answer to that, and when it was sent.
    ///
    /// The first copy stays open, since the link may only be narrow. So as not to narrow it much
    /// more, a server has one second copy at a time, and each is followed by a pause as long.
    async fn send_again<A: Answer>(
        &self,
        server: ServerId,
        call: &Call<A>,
    ) -> Result<(A::Value, Instant), Failure> {
        let (scheme, mut patience) = (self.setup.scheme, Duration::ZERO);
        let slowest = |h: &Health| h.slowest_answer(server).max(h.common_wait(scheme.quorum()));
        loop {
            patience = patience.max(timers::stall(self.health(slowest)));
            sleep(patience).await;
            if self.health(|health| health.is_needed(server, scheme.stragglers(), Instant::now()))
                && let Ok(_turn) = self.second_copies[server].try_lock()
            {
                let started = Instant::now();
                let copy = Box::pin(timeout(patience, self.links.send(server, call)));
                match copy.await {
                    Ok(Ok(value)) => return Ok((value, started)),
                    Ok(Err(refusal)) if refusal.kind().is_some() => return Err(refusal),
                    // The server is down, which says nothing of how narrow its link is.
                    Ok(Err(_)) => {}
                    Err(_) => patience *= 2,
                }
            }
        }
    }
}

impl Drop for OpenCall<'_> {
    fn drop(&mut self) {
        let Self { channel, server, started } = *self;
        channel.state.note(|state| state.health.closed(server, started, Instant::now()));
    }
}
