//! Carries requests to the servers, badly, and remembers what was sent.

use std::future::pending;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use http::{Request, Response};
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};
use tokio::time::{Instant, sleep};
use veilsum_protocol::messages::record::{Kind, Record};
use veilsum_protocol::messages::setup::Setup;
use veilsum_protocol::params::index::{ClientId, PerClient, PerServer, ServerId};
use veilsum_protocol::params::sets::Servers;

use super::batches::{exchanges_in, is_batch, requests_in};
use super::history::{Cause, Fault, History};
use super::inputs::Life;
use super::lies::{Memory, refusal};
use super::passing::Glitches;
use super::scenario::{Scenario, up_to};
use super::servers::Server;
use super::state_dir;
use crate::Federation;
use crate::api::{ProblemKind, Records};
use crate::client::links::transport::NoAnswer;
use crate::server::store::{Store, Stored};

pub struct Network {
    pub scenario: Scenario,
    pub federation: Arc<Federation>,
    /// The round as a client that agrees with the others sees it.
    pub setup: Setup,
    pub range: Option<Setup>,
    pub state_dir: tempfile::TempDir,
    pub servers: PerServer<Server>,
    /// Every request since the round began, with those of a batch one by one.
    pub sent: Mutex<Vec<Sent>>,
    /// The bytes that each client has had in answers other than aggregates.
    pub overhead: Mutex<PerClient<usize>>,
    pub dead: Mutex<PerClient<Servers>>,
    pub history: Mutex<History>,
    pub glitches: Mutex<Glitches>,
    is_healed: AtomicBool,
    pub memory: Mutex<Memory>,
    pub rng: Mutex<StdRng>,
    /// Unset during the earlier round, in which nothing goes wrong.
    began: OnceLock<Instant>,
}

/// What a client's process is there for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Actor {
    Contributor(Life),
    /// The first run's call, made again after a crash.
    Resumed,
    /// A `fetch` with the client's own state folder.
    Finisher,
    /// A `fetch` from another machine.
    Reader,
    Rogue,
}

impl Actor {
    pub fn input(self) -> Option<Life> {
        match self {
            Self::Contributor(life) => Some(life),
            Self::Resumed => Some(Life::First),
            _ => None,
        }
    }

    pub fn is_restart(self) -> bool {
        matches!(self, Self::Contributor(Life::Restarted) | Self::Resumed)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Sent {
    pub at: Duration,
    pub client: ClientId,
    pub actor: Actor,
    pub has_other_spec: bool,
    pub server: ServerId,
    /// The same number for all requests of one batch.
    pub batch: Option<usize>,
    pub path: String,
    pub body: Bytes,
    pub records: Vec<Record>,
}

/// What happens to one request.
struct Journey {
    is_lost: bool,
    reply_is_lost: bool,
    /// A loss is a silence, not an error.
    is_silent: bool,
    delays: [Duration; 2],
    repeat_after: Option<Duration>,
    crash: Option<[Duration; 2]>,
}

impl Network {
    pub fn new(scenario: Scenario) -> Arc<Self> {
        let scheme = scenario.scheme;
        let (federation, setup) = scenario.federation();
        let server = |id| Server::new(federation.clone(), federation.server_name(id));
        let mut rng = StdRng::seed_from_u64(!scenario.seed);
        let dead = scenario.fates.ids().map(|_| dead_links(&scenario, &mut rng)).collect();
        Arc::new(Self {
            range: setup.range_round(),
            setup,
            state_dir: state_dir(),
            servers: scheme.server_ids().map(server).collect(),
            sent: Mutex::default(),
            overhead: Mutex::new(PerClient::from_fn(scenario.cohort(), |_| 0)),
            dead: Mutex::new(dead),
            history: Mutex::default(),
            glitches: Mutex::default(),
            is_healed: AtomicBool::new(false),
            memory: Mutex::default(),
            rng: Mutex::new(rng),
            began: OnceLock::new(),
            federation,
            scenario,
        })
    }

    /// Ends the earlier round's calm.
    pub fn begin(&self) {
        self.began.get_or_init(Instant::now);
    }

    /// From now on every link works and no server lies. What was lost stays lost.
    pub fn heal(&self) {
        self.is_healed.store(true, Ordering::Relaxed);
        *self.dead.lock() = PerClient::from_fn(self.scenario.cohort(), |_| Servers::NONE);
    }

    pub fn is_healed(&self) -> bool {
        self.is_healed.load(Ordering::Relaxed)
    }

    /// Whether `client` now calls with another spec than the rest. Healing corrects that too.
    pub fn has_other_spec(&self, client: ClientId) -> bool {
        self.scenario.fates[client].has_other_spec && !self.is_healed()
    }

    /// Notes a fault that has taken effect, on one client or on all.
    pub fn note(&self, server: ServerId, victim: Option<ClientId>, cause: Cause) {
        self.history.lock().faults.push(Fault { at: self.elapsed(), server, victim, cause });
    }

    /// The range round, if there is one, and the main round.
    pub fn rounds(&self) -> impl Iterator<Item = &Setup> {
        self.range.iter().chain([&self.setup])
    }

    /// The requests for one of them.
    pub fn sent_in(&self, round: &Setup) -> Vec<Sent> {
        let id = round.id.to_string();
        self.sent.lock().iter().filter(|sent| sent.path.contains(&id)).cloned().collect()
    }

    /// The records that were posted in one of them, each with the time that it was sent.
    pub fn posted_in(&self, round: &Setup, kind: Kind) -> Vec<(Duration, Record)> {
        let (id, sent) = (round.id.to_string(), self.sent.lock());
        let posts = sent.iter().filter(|sent| !sent.records.is_empty() && sent.path.contains(&id));
        let records = posts.flat_map(|sent| sent.records.iter().map(|record| (sent.at, record)));
        records.filter(|(_, r)| r.kind == kind).map(|(at, record)| (at, record.clone())).collect()
    }

    pub fn elapsed(&self) -> Duration {
        self.began.get().map_or(Duration::ZERO, Instant::elapsed)
    }

    /// The servers whose copy of the round is as `is_meant` says.
    pub fn holding(&self, is_meant: impl Fn(Option<Stored>) -> bool) -> Servers {
        let held = |id| self.servers[id].disk().round(self.setup.id).now_or_never().unwrap();
        self.servers.ids().filter(|&id| is_meant(held(id).unwrap())).collect()
    }

    pub async fn await_post(&self, round: &Setup, kind: Kind) -> Record {
        let (id, mut seen) = (round.id.to_string(), 0);
        loop {
            sleep(Duration::from_millis(5)).await;
            let sent = self.sent.lock();
            let news = sent[seen..].iter().filter(|sent| sent.path.contains(&id));
            let mut records = news.flat_map(|sent| &sent.records);
            if let Some(record) = records.find(|record| record.kind == kind) {
                return record.clone();
            }
            seen = sent.len();
        }
    }

    pub async fn send(
        self: &Arc<Self>,
        (client, actor): (ClientId, Actor),
        server: ServerId,
        request: Request<Bytes>,
    ) -> Result<Response<Bytes>, NoAnswer> {
        if request.uri().path().ends_with("/absences") && !self.scenario.takes_absences {
            return Ok(refusal(ProblemKind::UnknownRoute));
        }
        if self.began.get().is_none() {
            if !self.has_route(server, &request) {
                return Ok(refusal(ProblemKind::UnknownRoute));
            }
            let response = self.servers[server].handle(request.clone()).await.unwrap();
            self.memory.lock().record(server, &request, &response);
            for (request, response) in exchanges_in(&request, &response) {
                self.memory.lock().record(server, &request, &response);
            }
            return Ok(response);
        }
        self.note_sent((client, actor), server, &request);
        let journey = self.plan(client, server);
        let is_silent = journey.is_silent && !self.glitches.lock().breaks_audibly;
        // Its own task, because a request that has left outlives its sender.
        let answer = tokio::spawn(self.clone().carry(client, server, request.clone(), journey))
            .await
            .unwrap();
        if answer.is_none() {
            self.note(server, Some(client), Cause::NoAnswer);
        }
        match answer {
            Some(response) => {
                let exchanges = exchanges_in(&request, &response).into_iter();
                let sums =
                    exchanges.filter(|(asked, _)| asked.uri().path().ends_with("/aggregates"));
                let sums: usize = sums.map(|(_, answer)| answer.body().len()).sum();
                self.overhead.lock()[client] += response.body().len() - sums;
                Ok(response)
            }
            None if is_silent => pending().await,
            None => Err(NoAnswer::Other("connection reset".into())),
        }
    }

    fn note_sent(
        &self,
        (client, actor): (ClientId, Actor),
        server: ServerId,
        all: &Request<Bytes>,
    ) {
        let (at, has_other_spec) = (self.elapsed(), self.has_other_spec(client));
        let mut sent = self.sent.lock();
        let batch = is_batch(all).then_some(sent.len());
        for request in requests_in(all) {
            let (path, body) = (request.uri().path().to_owned(), request.into_body());
            let records = if path.ends_with("/records") { records_in(&body) } else { Vec::new() };
            sent.push(Sent {
                at,
                client,
                actor,
                has_other_spec,
                server,
                batch,
                path,
                body,
                records,
            });
        }
    }

    fn plan(&self, client: ClientId, server: ServerId) -> Journey {
        let (scenario, rng, mut dead) = (&self.scenario, &mut *self.rng.lock(), self.dead.lock());
        let is_stormy = self.elapsed() < scenario.storm && !self.is_healed();
        let rate = if is_stormy { scenario.fault_rate } else { 0.0 };
        if rng.random_bool(rate / 2.0) {
            dead[client] = dead_links(scenario, rng);
        }
        let mut delay = || {
            let longest = if rng.random_bool(rate) { 4000 } else { scenario.latency };
            scenario.delay + up_to(rng, longest)
        };
        Journey {
            delays: [delay(), delay()],
            is_lost: dead[client].contains(server) || rng.random_bool(rate),
            reply_is_lost: rng.random_bool(rate),
            is_silent: rng.random_bool(0.1),
            repeat_after: rng.random_bool(rate).then(|| up_to(rng, 6000)),
            crash: rng.random_bool(rate / 6.0).then(|| [up_to(rng, 4), up_to(rng, 3000)]),
        }
    }

    async fn carry(
        self: Arc<Self>,
        client: ClientId,
        server: ServerId,
        request: Request<Bytes>,
        journey: Journey,
    ) -> Option<Response<Bytes>> {
        let lag = if is_batch(&request) { Duration::ZERO } else { self.lag(server, &request) };
        sleep(journey.delays[0] + lag).await;
        if journey.is_lost {
            return None;
        }
        let has_route = self.has_route(server, &request);
        if let Some(pause) = journey.repeat_after.filter(|_| has_route) {
            let (network, copy) = (self.clone(), request.clone());
            tokio::spawn(async move {
                sleep(pause).await;
                network.hand_over(server, copy).await
            });
        }
        if let Some([pause, downtime]) = journey.crash {
            let network = self.clone();
            tokio::spawn(async move {
                sleep(pause).await;
                network.servers[server].crash(downtime);
            });
        }
        let told = Mutex::default();
        let response = match has_route {
            true => self.serve(client, server, request, &told).await?,
            false => refusal(ProblemKind::UnknownRoute),
        };
        sleep(journey.delays[1]).await;
        if journey.reply_is_lost {
            return None;
        }
        for (lie, victim) in told.into_inner() {
            self.note(server, victim, Cause::Lie(lie));
        }
        Some(response)
    }

    fn has_route(&self, server: ServerId, request: &Request<Bytes>) -> bool {
        let Scenario { takes_absences, batches, .. } = self.scenario;
        !is_batch(request) || (takes_absences && batches.are_taken(server, &mut self.rng.lock()))
    }
}

pub fn records_in(body: &[u8]) -> Vec<Record> {
    serde_json::from_slice(body)
        .map_or(Vec::new(), |Records { records }| records.into_iter().map(Record::from).collect())
}

fn dead_links(scenario: &Scenario, rng: &mut StdRng) -> Servers {
    let count = if rng.random_bool(0.7) { scenario.dead_links } else { 0 };
    scenario.scheme.server_ids().sample(rng, count).into_iter().collect()
}
