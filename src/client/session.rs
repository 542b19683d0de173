//! One client's view of one round, shared by the tasks that drive it, and calls with retries.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{FuturesUnordered, StreamExt};
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use super::download::Sources;
use super::links::{Call, Failure, Links};
use super::notices::Board;
use super::{Error, Options, Progress, Setup, Stage, Timeout};
use crate::api::ProblemKind;
use crate::protocol::record::{Kind, Record};
use crate::protocol::sets::{Bits, Members};

/// How long the other servers get once H − s have answered.
pub const LINK_GRACE: Duration = Duration::from_secs(2);

pub struct Session {
    pub links: Arc<Links>,
    pub setup: Setup,
    pub options: Options,
    pub sent: AtomicU64,
    pub received: AtomicU64,
    state: Mutex<State>,
    changed: Notify,
    rng: Mutex<StdRng>,
}

pub struct State {
    /// What every server must be sent after the spec, in order.
    pub outbox: Vec<Vec<Record>>,
    pub links: Vec<Link>,
    pub board: Board,
    pub sources: Sources,
    pub fatal: Option<Error>,
    stage: Stage,
}

#[derive(Default)]
pub struct Link {
    /// How many posts the server has acknowledged: the spec, then the outbox.
    pub acknowledged: usize,
    /// Counts the times it turned out not to have the round, which voids what it acknowledged.
    pub epoch: u32,
    /// Why its latest call failed, if it did.
    pub trouble: Option<Failure>,
    /// Why it is out of this round for good.
    pub refusal: Option<Failure>,
    /// It has used up its grace once, and is not waited for again.
    pub overdue: bool,
    unanswered_since: Option<Instant>,
    slowest_answer: Duration,
    has_been_logged: bool,
}

impl Link {
    pub fn is_open(&self) -> bool {
        self.acknowledged > 0 && self.refusal.is_none()
    }

    fn other_spec(&self) -> Option<&Failure> {
        self.refusal.as_ref().filter(|refusal| refusal.kind() == Some(ProblemKind::SpecDiffers))
    }

    pub fn is_worth_waiting_for(&self) -> bool {
        self.trouble.is_none() && self.refusal.is_none() && !self.overdue
    }
}

impl Session {
    pub fn new(links: Arc<Links>, setup: Setup, options: Options, rng: StdRng) -> Arc<Self> {
        let state = State {
            outbox: Vec::new(),
            links: (0..links.count()).map(|_| Link::default()).collect(),
            board: Board::default(),
            sources: Sources::default(),
            fatal: None,
            stage: Stage::Connecting,
        };
        let (state, rng) = (Mutex::new(state), Mutex::new(rng));
        let (sent, received, changed) = Default::default();
        Arc::new(Self { links, setup, options, sent, received, state, changed, rng })
    }

    pub fn servers(&self) -> std::ops::Range<usize> {
        0..self.links.count()
    }

    pub fn read<T>(&self, look: impl FnOnce(&State) -> T) -> T {
        look(&self.state.lock())
    }

    pub fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let result = change(&mut self.state.lock());
        self.changed.notify_waiters();
        result
    }

    /// Waits until `look` finds something.
    pub async fn wait_for<T>(&self, mut look: impl FnMut(&State) -> Option<T>) -> T {
        loop {
            let changed = self.changed.notified();
            if let Some(found) = self.read(&mut look) {
                return found;
            }
            changed.await;
        }
    }

    pub async fn wait_until(&self, mut holds: impl FnMut(&State) -> bool) {
        self.wait_for(|state| holds(state).then_some(())).await;
    }

    pub fn progress(&self, stage: Stage, done: usize, total: usize) {
        self.state.lock().stage = stage;
        if let Some(listener) = &self.options.progress {
            listener(Progress { stage, done, total });
        }
    }

    /// A generator for work that runs on another thread.
    pub fn fork_rng(&self) -> StdRng {
        StdRng::from_rng(&mut *self.rng.lock())
    }

    /// Between half of `longest` and all of it, so that clients do not act in step.
    pub fn jitter(&self, longest: Duration) -> Duration {
        longest.mul_f64(self.rng.lock().random_range(0.5..1.0))
    }

    /// The pause after `failures` failures in a row.
    pub fn backoff(&self, failures: u32) -> Duration {
        self.jitter(Duration::from_millis(30 << failures.min(6)))
    }

    /// The longest that more than s servers have each taken over an answer in this round.
    /// Stragglers alone cannot raise it.
    pub fn common_wait(&self) -> Duration {
        let mut waits: Vec<_> =
            self.read(|state| state.links.iter().map(|link| link.slowest_answer).collect());
        waits.sort_unstable();
        waits[self.setup.scheme.quorum() - 1]
    }

    /// One try, whose outcome goes into the state of the link.
    pub async fn attempt<T>(
        &self,
        server: usize,
        call: &Call,
        parse: impl Fn(Bytes) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let started = Instant::now();
        let epoch = {
            let link = &mut self.state.lock().links[server];
            if !call.is_long_poll {
                link.unanswered_since.get_or_insert(started);
            }
            link.epoch
        };
        let result = self.links.send(server, call).await.and_then(parse);
        let mut state = self.state.lock();
        let link = &mut state.links[server];
        link.unanswered_since.take_if(|_| !call.is_long_poll);
        if result.is_ok() && !call.is_long_poll {
            link.slowest_answer = link.slowest_answer.max(started.elapsed());
        }
        link.trouble = result.as_ref().err().cloned();
        if let Err(failure) = &result {
            if matches!(failure, Failure::Passing(_))
                && !std::mem::replace(&mut link.has_been_logged, true)
            {
                tracing::warn!(
                    "{} does not answer ({failure}); retrying",
                    self.links.server_name(server)
                );
            }
            if matches!(failure, Failure::UnknownRound) && link.epoch == epoch {
                (link.epoch, link.acknowledged) = (epoch + 1, 0);
                state.board.forget_holder(server);
            }
            self.changed.notify_waiters();
        }
        result
    }

    /// Repeats `call` until it succeeds, once the server has acknowledged `posts` posts.
    /// `None` if the server is out of the round.
    pub async fn call<T>(
        &self,
        server: usize,
        posts: usize,
        call: &Call,
        parse: impl Fn(Bytes) -> Result<T, Failure>,
    ) -> Option<T> {
        let mut failures = 0;
        loop {
            self.reach(server, posts).await?;
            match self.attempt(server, call, &parse).await {
                Ok(answer) => return Some(answer),
                Err(refusal @ Failure::Refused(..)) => self.give_up_on(server, refusal),
                Err(_) => sleep(self.backoff(failures)).await,
            }
            failures += 1;
        }
    }

    /// Waits until the server has acknowledged `posts` posts, and returns its epoch.
    /// `None` if it is out of the round.
    pub async fn reach(&self, server: usize, posts: usize) -> Option<u32> {
        self.wait_for(|state| match &state.links[server] {
            Link { refusal: Some(_), .. } => Some(None),
            link => (link.acknowledged >= posts).then_some(Some(link.epoch)),
        })
        .await
    }

    /// Takes a server out of the round. More than s of those end it.
    pub fn give_up_on(&self, server: usize, refusal: Failure) {
        self.update(|state| {
            state.links[server].refusal.get_or_insert(refusal);
            let refusals: Vec<_> = state
                .links
                .iter()
                .enumerate()
                .filter_map(|(s, link)| Some((s, link.refusal.clone()?)))
                .collect();
            if refusals.len() > self.setup.scheme.stragglers() {
                state.fatal.get_or_insert_with(|| self.links.refusal_error(&refusals));
            }
        });
    }

    /// Runs `step` for every server until H − s have succeeded, then gives the rest `grace`.
    /// Returns how much of the grace was used.
    pub async fn quorum_then_grace<F>(
        &self,
        grace: impl FnOnce() -> Duration,
        mut step: impl FnMut(usize) -> F,
    ) -> Duration
    where
        F: Future<Output = bool>,
    {
        let mut steps = FuturesUnordered::new();
        for server in self.servers() {
            let step = step(server);
            steps.push(async move { (server, step.await) });
        }
        let (mut unfinished, mut successes) = (self.servers().collect::<Bits>(), 0);
        while successes < self.setup.scheme.quorum() {
            // With too many refusals, the round's fatal error ends this wait.
            let Some((server, succeeded)) = steps.next().await else {
                return std::future::pending().await;
            };
            (unfinished, successes) =
                (unfinished.without(server), successes + usize::from(succeeded));
        }
        let (started, mut expiry) = (Instant::now(), std::pin::pin!(sleep(grace())));
        loop {
            let hopeless =
                |state: &State| !unfinished.iter().any(|s| state.links[s].is_worth_waiting_for());
            tokio::select! {
                biased;
                Some((server, _)) = steps.next() => unfinished = unfinished.without(server),
                () = self.wait_until(hopeless) => return started.elapsed(),
                () = &mut expiry => self.mark_overdue(unfinished),
            }
        }
    }

    pub fn mark_overdue(&self, servers: Bits) {
        self.update(|state| servers.iter().for_each(|server| state.links[server].overdue = true));
    }

    /// Waits for an error that ends the round whatever step it is in.
    pub async fn fatal_error(&self) -> Error {
        loop {
            self.wait_until(|state| state.fatal.is_some()).await;
            if let Some(error) = self.update(|state| state.fatal.take()) {
                return error;
            }
        }
    }

    /// Who and what the round is still waiting for.
    pub fn timeout_error(&self) -> Timeout {
        let state = self.state.lock();
        let awaited = match state.stage {
            Stage::Joining => Some(Kind::Joined),
            Stage::Waiting => Some(Kind::Uploaded),
            Stage::Unmasking => Some(Kind::Shares),
            _ => None,
        };
        let missing = awaited
            .map_or_else(Members::new, |kind| &self.setup.everyone() - &state.board.senders(kind));
        let patience = LINK_GRACE.min(self.options.timeout / 2);
        let silence = |(server, link): (usize, &Link)| {
            let reason = link.refusal.as_ref().or(link.trouble.as_ref()).map(Failure::to_string);
            let is_late = link.unanswered_since.is_some_and(|since| since.elapsed() >= patience);
            Some((self.links.server_name(server), reason.or(is_late.then(|| "silent".to_owned()))?))
        };
        Timeout {
            after: self.options.timeout,
            stage: state.stage,
            missing: self.setup.names(&missing),
            silent: state
                .links
                .iter()
                .enumerate()
                .filter(|(_, link)| link.other_spec().is_none())
                .filter_map(silence)
                .collect(),
            stragglers: self.setup.scheme.stragglers(),
            other_spec: state.links.iter().find_map(Link::other_spec).map(Failure::to_string),
        }
    }
}
