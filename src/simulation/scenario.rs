//! What a seed decides before the round starts.

use std::sync::Arc;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};
use veilsum_protocol::messages::setup::Setup;
use veilsum_protocol::numbers::scale::Operation;
use veilsum_protocol::params::geometry::Sizes;
use veilsum_protocol::params::index::{ClientId, Index, PerClient, ServerId};
use veilsum_protocol::params::sets::Servers;
use veilsum_protocol::params::version::{Defence, Protocol};

use super::batches::Batches;
use super::inputs::Life;
use super::lies::{Liar, Lie};
use super::misdeeds::Misdeed;
use super::network::Actor;
use super::{ROUND, identity};
use crate::federation::Trial;
use crate::{Downlink, Federation, Field, Scheme};

/// Each names the requests of one step, as text in their path or body.
const STEPS: [&str; 14] = [
    "shard_length",
    "\"join\"",
    "\"joined\"",
    "joined/prepare",
    "joined/accept",
    "decided-joined",
    "/shards/",
    "\"uploaded\"",
    "uploaded/prepare",
    "uploaded/accept",
    "decided-uploaded",
    "\"confirmed\"",
    "\"shares\"",
    "/aggregates",
];

const RESTARTS: [Actor; 2] = [Actor::Resumed, Actor::Contributor(Life::Restarted)];

/// H, s, T_h and v.
const SCHEMES: [[usize; 4]; 8] = [
    [4, 1, 1, 1],
    [5, 1, 2, 1],
    [6, 1, 2, 1],
    [6, 1, 1, 3],
    [7, 2, 1, 1],
    [8, 2, 2, 1],
    [7, 1, 1, 2],
    [3, 0, 1, 1],
];

/// H, s and v of the schemes that trust no server.
const PADDED_SCHEMES: [[usize; 3]; 8] =
    [[1, 0, 1], [2, 0, 1], [3, 1, 1], [4, 1, 1], [4, 1, 1], [6, 1, 1], [6, 1, 2], [7, 2, 1]];

#[derive(Debug)]
pub struct Scenario {
    pub seed: u64,
    pub protocol: Protocol,
    /// Or else each run of a client has a new state folder, as in a container with no volume.
    pub keeps_journals: bool,
    pub scheme: Scheme,
    pub min_clients: usize,
    /// What the federation file declares, which makes the mask graph sparse.
    pub colluders: Option<usize>,
    /// Inputs are clipped, and get noise.
    pub is_private: bool,
    pub fates: PerClient<Fate>,
    pub operation: Operation,
    pub field: Field,
    pub length: usize,
    pub sizes: Sizes,
    /// Every input is all zeros.
    pub is_blank: bool,
    pub timeout: Duration,
    /// Until then links move, servers crash and any message may be lost, repeated or held up.
    /// Afterwards only each client's dead links remain.
    pub storm: Duration,
    /// The chance of each of those faults, for each request.
    pub fault_rate: f64,
    /// How many links are dead at a client that has any.
    pub dead_links: usize,
    /// The longest usual delay of a message, in milliseconds.
    pub latency: u64,
    /// The time that every message takes on top of that.
    pub delay: Duration,
    /// How long a server takes over a request to this path, beside the network's delays.
    pub lag: fn(usize, &str) -> Duration,
    /// How long one part takes on a client's link when nothing else shares it.
    pub part_time: Duration,
    pub liars: Vec<Liar>,
    /// Or else the servers are of a release from before absence notices.
    pub takes_absences: bool,
    pub batches: Batches,
    pub lost_disk: Option<(ServerId, Duration)>,
    pub expiry: Option<(Servers, Duration)>,
    /// A healthy round that comes first, and whose answers liars can replay.
    pub earlier: Option<Earlier>,
    /// A member that signs a rival decision, this long after the real one is sent.
    pub rogue: Option<(ClientId, Duration)>,
    /// A member that breaks one rule.
    pub misdeed: Option<(ClientId, Misdeed)>,
    /// The most vectors that a client on the merged downlink may receive.
    pub max_load: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Earlier {
    OtherName,
    SameName,
}

#[derive(Debug)]
pub struct Fate {
    pub start: Option<Duration>,
    /// The client dies instead of sending the nth request of this step.
    pub crash: Option<(&'static str, usize)>,
    /// How long it is down, and as what it comes back.
    pub restart: Option<(Duration, Actor)>,
    /// When someone with the same key runs `fetch`, with no grace.
    pub bystander: Option<Duration>,
    pub has_other_spec: bool,
    pub grace: Duration,
    pub downlink: Downlink,
}

pub fn up_to(rng: &mut StdRng, milliseconds: u64) -> Duration {
    Duration::from_millis(rng.random_range(0..=milliseconds))
}

/// Mostly within the second that a calm round takes.
fn some_time(rng: &mut StdRng) -> Duration {
    let latest = if rng.random_bool(0.7) { 1200 } else { 9000 };
    up_to(rng, latest)
}

impl Scenario {
    pub fn draw(seed: u64, protocol: Protocol) -> Self {
        Self::draw_for(seed, protocol, |rng| {
            let clients = if rng.random_bool(0.015) { 14 } else { 0 } + rng.random_range(3..=5);
            (clients, if rng.random_bool(0.15) { clients } else { rng.random_range(2..clients) })
        })
    }

    /// The same with the E and t that `counts` draws.
    pub fn draw_for(
        seed: u64,
        protocol: Protocol,
        counts: fn(&mut StdRng) -> (usize, usize),
    ) -> Self {
        let rng = &mut StdRng::seed_from_u64(seed);
        let scheme = if protocol.has(Defence::Pad) && rng.random_bool(0.8) {
            PADDED_SCHEMES.choose(rng).map(|&[h, s, v]| Scheme::trusting_no_server(h, s, v))
        } else {
            SCHEMES.choose(rng).map(|&[h, s, t, v]| Scheme::new(h, s, t, v))
        };
        let scheme = scheme.unwrap().unwrap();
        let (h, s) = (scheme.servers(), scheme.stragglers());
        let (clients, min_clients) = counts(rng);
        let frailty = if min_clients == clients { 0.4 } else { 1.0 } / clients as f64;
        let mut scenario = Self {
            fates: PerClient::from_fn(clients, |_| Fate::draw(rng, frailty, h)),
            operation: if rng.random_bool(0.3) { Operation::WeightedMean } else { Operation::Sum },
            field: if rng.random() { Field::M31 } else { Field::M61 },
            length: rng.random_range(clients..clients + 16),
            storm: up_to(rng, 40_000),
            fault_rate: *[0.0, 0.0, 0.01, 0.04, 0.12].choose(rng).unwrap(),
            latency: 30,
            batches: Batches::of_seed(seed),
            min_clients,
            protocol,
            keeps_journals: rng.random_bool(0.8),
            ..Self::healthy(seed, scheme, clients)
        };
        // A round that cannot finish retries until then, which is most of what the seeds cost.
        scenario.timeout /= if scenario.fault_rate == 0.0 { 5 } else { 1 };
        scenario.draw_mishaps(rng);
        let faulty = scenario.faulty().count();
        scenario.dead_links = if rng.random_bool(0.2) { s } else { s.saturating_sub(faulty) };
        let nothing_is_fetched_twice = scenario.fault_rate == 0.0 && faulty == 0;
        scenario.max_load = nothing_is_fetched_twice.then_some(scenario.scheme.quorum());
        if !protocol.has_limbs() || rng.random_bool(0.6) {
            return scenario;
        }
        // Most steps come twice, and the second time is in the main round.
        for client in scenario.fates.ids() {
            let again = rng.random_range(0..=1) * scenario.scheme.active_servers();
            scenario.fates[client].crash.iter_mut().for_each(|(_, nth)| *nth += again);
        }
        scenario.measured()
    }

    /// Its federation, and the round as a client that agrees with the others sees it.
    pub fn federation(&self) -> (Arc<Federation>, Setup) {
        let urls = (0..self.scheme.servers()).map(|n| format!("https://server-{n}.invalid"));
        let trial = Trial {
            id: "simulation".into(),
            protocol: self.protocol,
            colluding_clients: self.colluders,
            identities: self.fates.ids().map(identity).collect(),
            ..Trial::new(self.scheme, urls.collect(), 0, 2)
        };
        let federation = Federation::parse(trial.to_toml().as_bytes()).unwrap();
        let (input, options) = (self.input(ClientId::at(0), Life::First), self.options());
        let setup = Setup::propose(
            &federation.shared(),
            "client-1",
            ROUND,
            self.operation,
            &input,
            &options.spec,
        );
        (Arc::new(federation), setup.unwrap())
    }

    pub fn cohort(&self) -> usize {
        self.fates.values().len()
    }

    fn telling(&self, is_meant: impl Fn(Lie) -> bool) -> Servers {
        let liars = self.liars.iter().filter(|liar| liar.lies.iter().any(|&lie| is_meant(lie)));
        liars.map(|liar| liar.server).collect()
    }

    /// The servers that may lie, lose their disks or expire the round.
    fn faulty(&self) -> Servers {
        let untrue = self.telling(|_| true).or(self.lost_disk.iter().map(|lost| lost.0).collect());
        untrue.or(self.expiry.map_or(Servers::NONE, |(servers, _)| servers))
    }

    fn draw_mishaps(&mut self, rng: &mut StdRng) {
        let (all, s) = (self.scheme.active_servers(), self.scheme.stragglers().max(1));
        let some = |rng: &mut StdRng, chance_of_all| {
            let count = if rng.random_bool(chance_of_all) { all } else { rng.random_range(1..=s) };
            ServerId::first(all).sample(rng, count)
        };
        if rng.random_bool(0.4) {
            self.liars = some(rng, 0.1).into_iter().map(|server| Liar::draw(server, rng)).collect();
        }
        if rng.random_bool(0.05) {
            self.earlier = Some(Earlier::SameName);
            if rng.random() {
                let lies = [Lie::FakesSuccess, Lie::HidesOwnNotices];
                self.liars = Liar::everywhere(&self.scheme, &lies[..rng.random_range(1..=2)]);
            }
        } else if !self.telling(|lie| lie == Lie::Replays).is_empty() {
            self.earlier = Some(Earlier::OtherName);
        }
        self.lost_disk = rng.random_bool(0.08).then(|| (some(rng, 0.0)[0], some_time(rng)));
        self.expiry =
            rng.random_bool(0.06).then(|| (some(rng, 0.4).into_iter().collect(), some_time(rng)));
        let anyone = ClientId::at(rng.random_range(0..self.cohort()));
        // Without declarations a wrong spec can take the name for good, which excuses the seed.
        let chance = if self.protocol.has_declarations() { 0.06 } else { 0.03 };
        self.fates[anyone].has_other_spec = rng.random_bool(chance);
        self.rogue = rng.random_bool(0.12).then(|| (ClientId::at(0), up_to(rng, 10)));
    }
}

impl Fate {
    fn draw(rng: &mut StdRng, frailty: f64, servers: usize) -> Self {
        let latest = if rng.random_bool(0.15) { 8000 } else { 300 };
        let crash = |rng: &mut StdRng| (*STEPS.choose(rng).unwrap(), rng.random_range(0..servers));
        Self {
            start: (!rng.random_bool(frailty / 5.0)).then(|| up_to(rng, latest)),
            crash: rng.random_bool(frailty).then(|| crash(rng)),
            restart: rng
                .random_bool(0.7)
                .then(|| (up_to(rng, 5000), *RESTARTS.choose(rng).unwrap())),
            bystander: rng.random_bool(0.06).then(|| some_time(rng)),
            has_other_spec: false,
            grace: up_to(rng, 3000),
            downlink: if rng.random_bool(0.2) { Downlink::Paper } else { Downlink::Merged },
        }
    }
}
