//! Answers that came with a poll or a post, before the phase that needs them had asked.
//!
//! Each stands in once for the very same request, and is checked like any other answer.

use std::collections::BTreeSet;

use bytes::Bytes;
use http::Response;
use tokio::time::{Instant, timeout};
use veilsum_protocol::messages::record::Kind;
use veilsum_protocol::params::index::{PerServer, ServerId};

use super::{Channel, Epoch};
use crate::client::links::Step;
use crate::client::timers::REPORT_READ_AHEAD;
use crate::client::watched::Watched;

pub struct Prefetched(Watched<State>);

struct State {
    /// The reads that follow each server's open poll, and the kind of notice that it waits for.
    promised: PerServer<Option<(Kind, Vec<Step>)>>,
    answers: PerServer<Vec<(Step, Answer)>>,
    /// The kinds of which some feed has listed everyone's notice.
    complete: BTreeSet<Kind>,
}

struct Answer {
    response: Response<Bytes>,
    epoch: Epoch,
    came_at: Instant,
}

/// The reads of one open poll. Dropping it tells those who wait for them that no more will come.
pub struct Promise<'a> {
    prefetched: &'a Prefetched,
    server: ServerId,
}

impl Prefetched {
    pub fn new(servers: usize) -> Self {
        Self(Watched::new(State {
            promised: PerServer::from_fn(servers, |_| None),
            answers: PerServer::from_fn(servers, |_| Vec::new()),
            complete: BTreeSet::new(),
        }))
    }

    /// Notes that `server` will answer `reads` once it has everyone's notice of this `kind`.
    pub fn promise(&self, server: ServerId, kind: Kind, reads: Vec<Step>) -> Promise<'_> {
        self.0.note(|state| state.promised[server] = Some((kind, reads)));
        Promise { prefetched: self, server }
    }

    /// Keeps the `answer` to `read` unless it is a refusal, which may have passed when it is needed.
    pub fn keep(&self, server: ServerId, epoch: Epoch, read: Step, answer: Response<Bytes>) {
        self.0.note(|state| {
            let answers = &mut state.answers[server];
            answers.retain(|(earlier, _)| *earlier != read);
            let answer = Answer { response: answer, epoch, came_at: Instant::now() };
            answers.extend(answer.response.status().is_success().then_some((read, answer)));
        });
    }

    /// Notes that a feed has everyone's notice of this `kind`, so the others soon will.
    pub fn note_complete(&self, kind: Kind) {
        self.0.note(|state| state.complete.insert(kind));
    }
}

impl Drop for Promise<'_> {
    fn drop(&mut self) {
        self.prefetched.0.update(|state| state.promised[self.server] = None);
    }
}

impl Channel {
    /// The answer that `server` has given to `read` already, or is about to give.
    pub async fn prefetched_answer(
        &self,
        server: ServerId,
        read: &Step,
    ) -> Option<Response<Bytes>> {
        let is_on_its_way = |state: &State| {
            let promised = state.promised[server].as_ref();
            promised.is_some_and(|(kind, all)| state.complete.contains(kind) && all.contains(read))
        };
        let state = &self.prefetched.0;
        if state.read(is_on_its_way) {
            let _ = timeout(self.feed_patience(), state.wait_until(|s| !is_on_its_way(s))).await;
        }
        let (_, Answer { response, epoch, came_at }) = state.note(|state| {
            let answers = &mut state.answers[server];
            Some(answers.swap_remove(answers.iter().position(|(step, _)| step == read)?))
        })?;
        // A server may have lost a shard since its report.
        let is_stale = read.route().ends_with("/report") && came_at.elapsed() > REPORT_READ_AHEAD;
        (epoch == self.epoch(server) && !is_stale).then_some(response)
    }
}
