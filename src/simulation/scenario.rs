//! What a seed decides before the round starts.

use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::protocol::geometry::Sizes;
use crate::{DType, Downlink, Field, Options, Scheme, Tensor, Tensors};

/// Each names the requests of one step, as text in their path or body.
const STEPS: [&str; 13] = [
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
    "\"shares\"",
    "/aggregates",
];

#[derive(Debug)]
pub struct Scenario {
    pub seed: u64,
    pub scheme: Scheme,
    pub min_clients: usize,
    pub fates: Vec<Fate>,
    /// Until then links move, servers crash and any message may be lost, repeated or held up.
    /// Afterwards only each client's s dead links remain.
    pub storm: Duration,
    /// The chance of each of those faults, for each request.
    pub fault_rate: f64,
    /// A server that spoils aggregates.
    pub liar: Option<usize>,
    /// The longest usual delay of a message, in milliseconds. With none, no link is dead either.
    pub latency: u64,
    /// How long a server takes over a request to this path, beside the network's delays.
    pub lag: fn(usize, &str) -> Duration,
    /// How long one part takes on a client's link when nothing else shares it.
    pub part_time: Duration,
    /// The most vectors that a client on the merged downlink may receive.
    pub max_load: Option<usize>,
    timeout: Duration,
    field: Field,
    length: usize,
}

#[derive(Debug)]
pub struct Fate {
    pub start: Option<Duration>,
    /// The client dies instead of sending the nth request of this step.
    pub crash: Option<(&'static str, usize)>,
    pub restart: Option<Duration>,
    grace: Duration,
    pub downlink: Downlink,
}

impl Fate {
    fn healthy(grace: Duration) -> Self {
        Self {
            start: Some(Duration::ZERO),
            crash: None,
            restart: None,
            grace,
            downlink: Downlink::Merged,
        }
    }
}

pub fn up_to(rng: &mut StdRng, milliseconds: u64) -> Duration {
    Duration::from_millis(rng.random_range(0..=milliseconds))
}

impl Scenario {
    pub fn draw(seed: u64) -> Self {
        let rng = &mut StdRng::seed_from_u64(seed);
        let schemes = [
            (4, 1, 1, 1),
            (5, 1, 2, 1),
            (6, 1, 2, 1),
            (6, 1, 1, 3),
            (7, 2, 1, 1),
            (7, 1, 1, 2),
            (3, 0, 1, 1),
        ];
        let &(h, s, t, v) = schemes.choose(rng).unwrap();
        let scheme = Scheme::new(h, s, t, v).unwrap();
        let clients = rng.random_range(3..=5);
        let min_clients =
            if rng.random_bool(0.15) { clients } else { rng.random_range(2..clients) };
        let frailty = if min_clients == clients { 0.1 } else { 0.3 };
        let fate = |_| {
            let latest = if rng.random_bool(0.15) { 8000 } else { 300 };
            Fate {
                start: (!rng.random_bool(frailty / 5.0)).then(|| up_to(rng, latest)),
                crash: rng
                    .random_bool(frailty)
                    .then(|| (*STEPS.choose(rng).unwrap(), rng.random_range(0..h))),
                restart: rng.random::<bool>().then(|| up_to(rng, 5000)),
                grace: up_to(rng, 3000),
                downlink: if rng.random_bool(0.2) { Downlink::Paper } else { Downlink::Merged },
            }
        };
        let fates = (0..clients).map(fate).collect();
        let storm = up_to(rng, 40_000);
        let fault_rate = *[0.0, 0.01, 0.04, 0.12].choose(rng).unwrap();
        let liar = rng.random_bool(0.15).then(|| rng.random_range(0..scheme.active_servers()));
        let nothing_is_fetched_twice = fault_rate == 0.0 && liar.is_none();
        Self {
            fates,
            storm,
            fault_rate,
            liar,
            latency: 30,
            lag: |_, _| Duration::ZERO,
            part_time: Duration::ZERO,
            max_load: nothing_is_fetched_twice.then_some(scheme.quorum()),
            timeout: Duration::from_secs(400),
            field: if rng.random() { Field::M31 } else { Field::M61 },
            length: rng.random_range(clients..40),
            seed,
            scheme,
            min_clients,
        }
    }

    /// No faults, but no grace either, so that clients propose different sets at the same time.
    pub fn hasty(seed: u64) -> Self {
        let fate = |_| Fate::healthy(Duration::ZERO);
        Self {
            fates: (0..5).map(fate).collect(),
            min_clients: 2,
            fault_rate: 0.0,
            liar: None,
            length: 20,
            ..Self::draw(seed)
        }
    }

    /// Ten clients on a perfect network, where only the disks take time: 2 ms a write.
    pub fn instant(seed: u64, min_clients: usize, timeout: Duration) -> Self {
        let fates = (0..10).map(|_| Fate::healthy(Duration::from_secs(10))).collect();
        Self { fates, min_clients, latency: 0, timeout, ..Self::hasty(seed) }
    }

    /// The same on six servers with s = 1 and T_h = 2, whose least load is 2.
    pub fn lagging(lag: fn(usize, &str) -> Duration, timeout: Duration) -> Self {
        let scheme = Scheme::new(6, 1, 2, 1).unwrap();
        Self { scheme, lag, max_load: None, ..Self::instant(0, 10, timeout) }
    }

    /// One wrong server, and links that fail often for the whole round.
    pub fn lying_in_a_storm(seed: u64) -> Self {
        let storm = Duration::from_secs(3600);
        let healthy = Self::lagging(|_, _| Duration::ZERO, 2 * storm);
        let fates = (0..3).map(|_| Fate::healthy(storm)).collect();
        Self { seed, fates, min_clients: 3, storm, fault_rate: 0.12, liar: Some(0), ..healthy }
    }

    /// A long vector, on links with some dead ones and the rest this narrow.
    pub fn narrow(part_time: Duration) -> Self {
        let healthy = Self::lagging(|_, _| Duration::ZERO, 400 * part_time);
        let (field, max_load) = (Field::M61, Some(healthy.scheme.quorum()));
        Self { part_time, field, max_load, latency: 30, length: 160, ..healthy }
    }

    pub fn options(&self, client: usize) -> Options {
        let fate = &self.fates[client];
        let options =
            Options::default().field(self.field).bound(1000.0).min_clients(self.min_clients);
        let options = options.grace(fate.grace).downlink(fate.downlink).timeout(self.timeout);
        Options { sizes: Sizes { block_length: 6, part_bytes: 48 }, ..options }
    }

    /// A slot of its own for each client, so that a double count or a wrong set shows.
    pub fn values(&self, client: usize) -> Vec<i64> {
        let value = |i: usize| {
            if i < self.fates.len() {
                i64::from(i == client)
            } else {
                (i * i * (client + 3)) as i64 % 1999 - 999
            }
        };
        (0..self.length).map(value).collect()
    }

    pub fn input(&self, client: usize) -> Tensors {
        let data = bytemuck::cast_slice(&self.values(client)).to_vec();
        [("x".to_owned(), Tensor::new(DType::I64, vec![self.length], data).unwrap())].into()
    }
}
