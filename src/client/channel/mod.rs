//! One round's traffic with all the servers: retries, quorums, and posts that reach everyone.
//!
//! A phase goes on once H − s servers have a post. One that is slow, or has missed the start, is
//! brought up to date in the background.

mod batches;
mod delivery;
mod exchange;
mod health;
mod losses;
mod outbox;
mod prefetch;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use parking_lot::Mutex;
use rand::RngExt;
use rand::rngs::StdRng;
use tokio::time::{Instant, sleep};
use veilsum_protocol::messages::record::Kind;
use veilsum_protocol::messages::setup::Setup;
use veilsum_protocol::numbers::error::InputError;
use veilsum_protocol::params::index::{Index, PerServer, ServerId};
use veilsum_protocol::params::sets::Servers;

pub use batches::Unanswered;
pub use health::Health;
pub use outbox::{Epoch, Post, Ticket};

use super::error::Error;
use super::links::{Answer, Call, Failure, Links};
use super::timers;
use super::warnings::Warnings;
use super::watched::Watched;
use outbox::Outbox;
use prefetch::Prefetched;

pub struct Channel {
    pub links: Arc<Links>,
    pub setup: Arc<Setup>,
    /// Bytes of shards that were acknowledged.
    pub sent: AtomicU64,
    /// Bytes of aggregates.
    pub received: AtomicU64,
    /// Whether a server has lost this client's shard.
    pub has_lost_a_shard: AtomicBool,
    pub prefetched: Prefetched,
    state: Watched<State>,
    /// Held while a second copy of a stalled request is on its way to that server.
    second_copies: PerServer<tokio::sync::Mutex<()>>,
    /// Why this client's input cannot be read again, if some task has found that.
    unreadable: Watched<Option<InputError>>,
    warnings: Warnings,
    rng: Mutex<StdRng>,
}

/// Under one lock, because most waits end on a change to either.
struct State {
    health: Health,
    outbox: Outbox,
    /// `None` until traffic may start.
    role: Option<Role>,
    /// The servers at which a batch has failed.
    unbatched: Servers,
}

#[derive(Clone, Copy)]
pub enum Role {
    Participant,
    Reader,
}

impl Channel {
    pub fn new(links: Arc<Links>, setup: Arc<Setup>, warnings: Warnings, rng: StdRng) -> Self {
        let servers = setup.scheme.active_servers();
        let (health, outbox) = (Health::new(servers), Outbox::new(servers));
        let state = State { health, outbox, role: None, unbatched: Servers::NONE };
        let (sent, received, has_lost_a_shard) = Default::default();
        Self {
            links,
            setup,
            sent,
            received,
            has_lost_a_shard,
            prefetched: Prefetched::new(servers),
            state: Watched::new(state),
            second_copies: PerServer::from_fn(servers, |_| Default::default()),
            unreadable: Watched::default(),
            warnings,
            rng: Mutex::new(rng),
        }
    }

    /// Lets traffic start. Until then the spec waits, so that the first posts can go with it.
    pub fn start(&self, role: Role) {
        self.state.update(|state| state.role = Some(role));
    }

    pub async fn started(&self) -> Role {
        self.state.wait_for(|state| state.role).await
    }

    /// Whether one acknowledgement is a quorum. A notice may then be queued right behind what it
    /// announces, since the server gets no post unless it has stored those before.
    pub fn has_one_server(&self) -> bool {
        self.setup.scheme.active_servers() == 1
    }

    /// The place of `server` in this client's own order. Clients differ, to spread the load.
    pub fn turn_of(&self, server: ServerId) -> usize {
        (server.position() + self.setup.own.position()) % self.setup.scheme.active_servers()
    }

    /// Queues records for every server.
    pub fn post(&self, post: Post) -> Ticket {
        self.state.update(|state| state.outbox.push(post))
    }

    pub fn latest_post(&self) -> Ticket {
        self.state.read(|state| state.outbox.latest())
    }

    /// The posts that a server must have before this client's shard. One that is still being sent
    /// the others' notices need not hold up the upload, but format 1 keeps its order of requests.
    pub fn before_the_shard(&self) -> Ticket {
        let joined = self.state.read(|state| state.outbox.first_with(Kind::Joined));
        joined.filter(|_| self.setup.spec.protocol.has_batches()).unwrap_or(self.latest_post())
    }

    /// Waits until H − s servers have acknowledged `ticket`.
    pub async fn delivered(&self, ticket: Ticket) {
        let quorum = self.setup.scheme.quorum();
        self.state.wait_until(|state| state.outbox.holders(ticket).count() >= quorum).await;
    }

    /// Waits until H − s servers hold the very notices of `ticket`.
    pub async fn stored(&self, ticket: Ticket) {
        let holders = |outbox: &Outbox| outbox.holders(ticket).minus(outbox.conflicts(ticket));
        let quorum = self.setup.scheme.quorum();
        self.state.wait_until(|state| holders(&state.outbox).count() >= quorum).await;
    }

    /// Waits until a server says that it holds a rival of one of those notices.
    pub async fn conflicted(&self, ticket: Ticket) {
        self.state.wait_until(|state| !state.outbox.conflicts(ticket).is_empty()).await;
    }

    pub fn mark_needed(&self, servers: Servers) {
        self.state.note(|state| state.health.mark_needed(servers));
    }

    /// Waits until this server has acknowledged `ticket`. `None` if it is out of the round.
    pub async fn reach(&self, server: ServerId, ticket: Ticket) -> Option<Epoch> {
        let look = |State { health, outbox, .. }: &State| match health.is_out(server) {
            true => Some(None),
            false => outbox.holders(ticket).contains(server).then(|| Some(outbox.epoch(server))),
        };
        self.state.wait_for(look).await
    }

    /// The servers that have the round and are still in it.
    pub fn open_servers(&self) -> Servers {
        self.state.read(|State { health, outbox, .. }| {
            outbox.holders(Ticket::SPEC).iter().filter(|&server| !health.is_out(server)).collect()
        })
    }

    /// One try. A refusal that is final takes the server out of the round.
    pub async fn attempt<A: Answer>(&self, server: ServerId, call: &Call<A>) -> Option<A::Value> {
        self.accept(server, self.exchange(server, call).await)
    }

    /// The value in `result`. A refusal that is final takes the server out of the round.
    pub fn accept<T>(&self, server: ServerId, result: Result<T, Failure>) -> Option<T> {
        match result {
            Ok(value) => return Some(value),
            Err(refusal) if refusal.is_final() => self.give_up_on(server, refusal),
            Err(_) => {}
        }
        None
    }

    /// Repeats `call` until it succeeds, each time once the server has acknowledged `ticket`.
    /// `None` if the server is out of the round.
    pub async fn call<A: Answer>(
        &self,
        server: ServerId,
        ticket: Ticket,
        call: &Call<A>,
    ) -> Option<A::Value> {
        let mut failures = 0;
        loop {
            self.reach(server, ticket).await?;
            if let Some(value) = self.attempt(server, call).await {
                return Some(value);
            }
            sleep(self.backoff(failures)).await;
            failures += 1;
        }
    }

    /// Runs `task` for every server until H − s have succeeded, then gives the rest `grace`.
    /// Returns how much of the grace was used.
    pub async fn quorum_then_grace<F>(
        &self,
        grace: impl FnOnce() -> Duration,
        mut task: impl FnMut(ServerId) -> F,
    ) -> Duration
    where
        F: Future<Output = bool>,
    {
        let mut tasks = FuturesUnordered::new();
        for server in self.links.servers() {
            let task = task(server);
            tasks.push(async move { (server, task.await) });
        }
        let (mut unfinished, mut successes) = (self.links.servers().collect::<Servers>(), 0);
        while successes < self.setup.scheme.quorum() {
            // With too many refusals, `refused` ends the round.
            let Some((server, succeeded)) = tasks.next().await else {
                return std::future::pending().await;
            };
            (unfinished, successes) =
                (unfinished.without(server), successes + usize::from(succeeded));
        }
        let (started, mut expiry) = (Instant::now(), std::pin::pin!(sleep(grace())));
        loop {
            let hopeless =
                |state: &State| !unfinished.iter().any(|s| state.health.is_worth_waiting_for(s));
            tokio::select! {
                biased;
                Some((server, _)) = tasks.next() => unfinished = unfinished.without(server),
                () = self.state.wait_until(hopeless) => return started.elapsed(),
                () = &mut expiry => self.mark_overdue(unfinished),
            }
        }
    }

    pub fn mark_overdue(&self, servers: Servers) {
        self.state.update(|state| state.health.mark_overdue(servers));
    }

    /// At least one of `servers` has sent something false. They stay in the round, as a last
    /// resort.
    pub fn suspect(&self, servers: Servers) {
        self.state.note(|state| state.health.suspect(servers));
    }

    pub fn health<T>(&self, look: impl FnOnce(&Health) -> T) -> T {
        self.state.read(|state| look(&state.health))
    }

    pub async fn await_health<T>(&self, mut look: impl FnMut(&Health) -> Option<T>) -> T {
        self.state.wait_for(|state| look(&state.health)).await
    }

    /// Waits until more than s servers refuse at once, which ends the round whatever phase it is in.
    pub async fn refused(&self) -> Error {
        let too_many = |health: &Health| {
            let refusals = || health.refusals(Instant::now());
            refusals().nth(self.setup.scheme.stragglers())?;
            Some(refusals().map(|(server, why)| (server, why.clone())).collect::<Vec<_>>())
        };
        self.links.refusal_error(&self.await_health(too_many).await)
    }

    /// What a task has made of the input. If that has changed or cannot be read, this never returns,
    /// and [`Self::unreadable`] ends the round.
    pub async fn unless_unreadable<T>(&self, made: Result<T, InputError>) -> T {
        match made {
            Ok(value) => return value,
            Err(error) => self.unreadable.update(|first| _ = first.get_or_insert(error)),
        }
        std::future::pending().await
    }

    /// Waits until some task has failed to read the input.
    pub async fn unreadable(&self) -> Error {
        self.unreadable.wait_until(Option::is_some).await;
        self.unreadable.note(Option::take).expect("one caller waits for it").into()
    }

    /// The servers that a finished round did without. It warns of any that no call has failed on.
    pub fn account_for_silence(&self) -> Vec<String> {
        let silent = self.health(|health| health.silent(Instant::now(), timers::LINK_GRACE));
        let named = |(server, reason)| {
            let name = self.links.server_name(server);
            if !self.health(|health| health.was_reported(server)) {
                self.warnings.warn(format!("the round finished without {name} ({reason})"));
            }
            name
        };
        silent.into_iter().map(named).collect()
    }

    /// Between half of `longest` and all of it, so that clients do not all act at once.
    pub fn jitter(&self, longest: Duration) -> Duration {
        longest.mul_f64(self.rng.lock().random_range(0.5..1.0))
    }

    /// How long a server gets for a read before another is asked. It grows if they all are busy.
    pub fn patience(&self) -> Duration {
        timers::LINK_GRACE + self.common_wait()
    }

    /// How long a feed that is behind the others gets, before its server is asked in another way.
    pub fn feed_patience(&self) -> Duration {
        timers::feed_patience(self.common_wait())
    }

    /// Waits before a request that only a round which is held up needs.
    pub async fn let_a_healthy_round_go_on(&self) {
        sleep(timers::look_pause(self.setup.terms.cohort())).await;
        // The first answers have shown by now how far away the servers are.
        sleep(timers::settling(self.common_wait())).await;
    }

    /// The pause after `failures` failures in a row.
    pub fn backoff(&self, failures: u32) -> Duration {
        self.jitter(timers::backoff(failures))
    }

    fn common_wait(&self) -> Duration {
        self.health(|health| health.common_wait(self.setup.scheme.quorum()))
    }

    fn give_up_on(&self, server: ServerId, refusal: Failure) {
        self.state.update(|state| state.health.give_up_on(server, refusal));
    }
}
