//! Carries requests to the real routers, badly.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use http::{Request, Response};
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tower::ServiceExt;

use super::scenario::{Scenario, up_to};
use crate::Federation;
use crate::api::{self, Records, Vote};
use crate::client::transport::Transport;
use crate::federation::Trial;
use crate::protocol::agreement::Acceptor;
use crate::protocol::record::Record;
use crate::server::store::memory::MemoryStore;
use crate::server::{App, Limits, router};

thread_local! {
    /// A digest of when each request was sent, and where.
    pub static REQUESTS: Cell<u64> = const { Cell::new(0) };
}

pub struct Network {
    pub scenario: Arc<Scenario>,
    pub federation: Arc<Federation>,
    /// Every record that any client has put on the wire.
    pub posted: Mutex<Vec<Record>>,
    servers: Vec<Mutex<Server>>,
    /// Each client's dead links.
    dead: Mutex<Vec<Vec<usize>>>,
    rng: Mutex<StdRng>,
    started: Instant,
    forge_votes: bool,
}

struct Server {
    disk: Arc<MemoryStore>,
    process: Option<(axum::Router, CancellationToken)>,
    down_until: Instant,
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
    pub fn new(scenario: Arc<Scenario>, forge_votes: bool) -> Arc<Self> {
        let (scheme, clients, started) = (scenario.scheme, scenario.fates.len(), Instant::now());
        let urls = (0..scheme.servers()).map(|n| format!("https://server-{n}.invalid")).collect();
        let mut trial = Trial::new(scheme, urls, 0, 2);
        (trial.id, trial.identities) =
            ("simulation".into(), (0..clients).map(super::identity).collect());
        let mut rng = StdRng::seed_from_u64(!scenario.seed);
        let server =
            |_| Mutex::new(Server { disk: Arc::default(), process: None, down_until: started });
        Arc::new(Self {
            federation: Arc::new(Federation::parse(trial.to_toml().as_bytes()).unwrap()),
            posted: Mutex::default(),
            servers: (0..scheme.active_servers()).map(server).collect(),
            dead: Mutex::new((0..clients).map(|_| dead_links(&scenario, &mut rng)).collect()),
            rng: Mutex::new(rng),
            started,
            scenario,
            forge_votes,
        })
    }

    fn plan(&self, client: usize, server: usize) -> Journey {
        let (rng, mut dead) = (&mut *self.rng.lock(), self.dead.lock());
        let rate = if self.started.elapsed() < self.scenario.storm {
            self.scenario.fault_rate
        } else {
            0.0
        };
        if rng.random_bool(rate / 2.0) {
            dead[client] = dead_links(&self.scenario, rng);
        }
        let mut delay = || {
            let longest = if rng.random_bool(rate) { 4000 } else { self.scenario.latency };
            up_to(rng, longest)
        };
        Journey {
            delays: [delay(), delay()],
            is_lost: dead[client].contains(&server) || rng.random_bool(rate),
            reply_is_lost: rng.random_bool(rate),
            is_silent: rng.random_bool(0.1),
            repeat_after: rng.random_bool(rate).then(|| up_to(rng, 6000)),
            crash: rng.random_bool(rate / 6.0).then(|| [up_to(rng, 4), up_to(rng, 3000)]),
        }
    }

    async fn carry(
        self: Arc<Self>,
        server: usize,
        request: Request<Bytes>,
        journey: Journey,
    ) -> Option<Response<Bytes>> {
        sleep(journey.delays[0] + (self.scenario.lag)(server, request.uri().path())).await;
        if journey.is_lost {
            return None;
        }
        if let Some(pause) = journey.repeat_after {
            let (network, copy) = (self.clone(), request.clone());
            tokio::spawn(async move {
                sleep(pause).await;
                network.handle(server, copy).await
            });
        }
        if let Some([pause, downtime]) = journey.crash {
            let network = self.clone();
            tokio::spawn(async move {
                sleep(pause).await;
                let mut server = network.servers[server].lock();
                server.process.take().inspect(|(_, life)| life.cancel());
                server.down_until = Instant::now() + downtime;
            });
        }
        let is_spoilt =
            self.scenario.liar == Some(server) && request.uri().path().ends_with("/aggregates");
        let mut response = self.handle(server, request).await?;
        if is_spoilt && response.status().is_success() {
            let mut bytes = response.body().to_vec();
            let bit = self.rng.lock().random_range(0..bytes.len() * 8);
            bytes[bit / 8] ^= 1 << (bit % 8);
            *response.body_mut() = bytes.into();
        }
        sleep(journey.delays[1]).await;
        (!journey.reply_is_lost).then_some(response)
    }

    /// Starts the server's process if need be. A crash keeps only the disk.
    async fn handle(&self, index: usize, request: Request<Bytes>) -> Option<Response<Bytes>> {
        let (router, life) = {
            let server = &mut *self.servers[index].lock();
            if Instant::now() < server.down_until {
                return None;
            }
            let start = || {
                let name = &self.federation.servers[index].name;
                (
                    router(App::new(
                        (*self.federation).clone(),
                        name,
                        server.disk.clone(),
                        Limits::default(),
                    )),
                    CancellationToken::new(),
                )
            };
            server.process.get_or_insert_with(start).clone()
        };
        let response =
            life.run_until_cancelled(router.oneshot(request.map(axum::body::Body::from))).await?;
        let (head, body) = response.unwrap().into_parts();
        Some(Response::from_parts(head, axum::body::to_bytes(body, usize::MAX).await.unwrap()))
    }
}

fn dead_links(scenario: &Scenario, rng: &mut StdRng) -> Vec<usize> {
    let count =
        if rng.random_bool(0.7) && scenario.latency > 0 { scenario.scheme.stragglers() } else { 0 };
    (0..scenario.scheme.active_servers()).sample(rng, count)
}

/// One run of one client's process.
pub struct Life {
    pub crashed: CancellationToken,
    network: Arc<Network>,
    client: usize,
    crash: Mutex<Option<(&'static str, usize)>>,
    /// Each part in transit holds a clone.
    link: Arc<()>,
}

impl Life {
    pub fn new(
        network: Arc<Network>,
        client: usize,
        crash: Option<(&'static str, usize)>,
    ) -> Arc<Self> {
        Arc::new(Self {
            crashed: CancellationToken::new(),
            network,
            client,
            crash: Mutex::new(crash),
            link: Arc::default(),
        })
    }

    /// Takes as long as one part does with an equal share of the link.
    async fn move_part(&self) {
        const TICK: Duration = Duration::from_millis(200);
        let (share, mut left) = (self.link.clone(), self.network.scenario.part_time);
        while !left.is_zero() {
            sleep(TICK).await;
            left = left.saturating_sub(TICK / (Arc::strong_count(&share) - 1) as u32);
        }
    }
}

#[async_trait]
impl Transport for Life {
    async fn send(
        &self,
        server: usize,
        request: Request<Bytes>,
        _: usize,
    ) -> Result<Response<Bytes>, String> {
        let (network, path) = (&self.network, request.uri().path().to_owned());
        if let Some((step, left)) = &mut *self.crash.lock()
            && (path.contains(*step) || String::from_utf8_lossy(request.body()).contains(*step))
        {
            match left {
                0 => self.crashed.cancel(),
                _ => *left -= 1,
            }
        }
        if self.crashed.is_cancelled() {
            return std::future::pending().await;
        }
        let stamp =
            network.started.elapsed().as_millis() as u64 ^ (server * 64 + path.len()) as u64;
        REQUESTS.set(REQUESTS.get().wrapping_mul(1_000_003) ^ stamp);
        if let Ok(Records { records }) = serde_json::from_slice(request.body()) {
            network.posted.lock().extend(records.into_iter().map(Record::from));
        }
        if path.contains("/shards/") || path.ends_with("/aggregates") {
            self.move_part().await;
        }
        let journey = network.plan(self.client, server);
        let is_silent = journey.is_silent;
        // Its own task, because a request that has left outlives its sender.
        match tokio::spawn(network.clone().carry(server, request, journey)).await.unwrap() {
            _ if network.forge_votes
                && path.contains("/decisions/uploaded")
                && server != self.client % network.servers.len() =>
            {
                Ok(Response::new(
                    api::to_json(&Vote { granted: true, state: Acceptor::default().into() }).into(),
                ))
            }
            Some(response) => Ok(response),
            None if is_silent => std::future::pending().await,
            None => Err("connection reset".into()),
        }
    }
}
