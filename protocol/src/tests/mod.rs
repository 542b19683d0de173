mod agreement;
mod arithmetic;
mod blame;
mod breaches;
mod canonical;
mod codecs;
mod collusion;
mod encoder;
mod front_page;
mod isolation;
mod journal;
mod layers;
mod model;
mod plans;
mod privacy;
mod reading;
mod roster;
mod vectors;

use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use rand::SeedableRng;
use rand::rngs::StdRng;
use uuid::Uuid;

use crate::agreement::board::Board;
use crate::agreement::settle::{Question, Settled};
use crate::coding::plan::{Plan, Query};
use crate::crypto::keys::SecretKeys;
use crate::crypto::seed::Seed;
use crate::messages::federation::{Roster, SharedSettings};
use crate::messages::signed::Verified;
use crate::numbers::error::InputError;
use crate::numbers::ranges::Steps;
use crate::numbers::source::{Cursors, Source};
use crate::params::context::Context;
use crate::params::field::{Field, with_word};
use crate::params::geometry::{Geometry, Sizes};
use crate::params::index::{ClientId, Index, PerClient, ServerId};
use crate::params::kernels;
use crate::params::scheme::Scheme;
use crate::params::sets::{self, Members, Servers};
use crate::params::terms::Terms;
use crate::params::version::Protocol;
use crate::secagg::codec::{self, Encoder};
use crate::secagg::keys::JoinSecrets;
use crate::secagg::peers::{Joined, Peer, Peers};
use crate::secagg::unmask::Recovery;

const FIELDS: [Field; 2] = [Field::M31, Field::M61];

impl Source for Vec<i64> {
    fn read(&self, start: usize, values: &mut [i64], _: &mut Cursors) -> Result<(), InputError> {
        for (offset, value) in values.iter_mut().enumerate() {
            *value = self.get(start + offset).copied().unwrap_or(0);
        }
        Ok(())
    }
}

/// A property test that draws the same cases on every run.
pub fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(0);
    proptest::test_runner::Config {
        cases,
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}

pub fn terms(protocol: Protocol, cohort: usize, min_clients: usize) -> Terms {
    Terms::new(Context::new(protocol, Uuid::nil(), b"spec"), cohort, min_clients, None).unwrap()
}

fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// The keys of `client-N`.
fn keys_of(number: usize) -> SecretKeys {
    SecretKeys::new(&Seed::from([number as u8; 32]))
}

fn roster(clients: usize) -> Roster {
    (1..=clients).map(|n| (format!("client-{n}"), keys_of(n).public().clone())).collect()
}

/// A federation of six servers.
fn federation(protocol: Protocol, scheme: Scheme, roster: &Roster) -> SharedSettings<'_> {
    SharedSettings {
        id: "example",
        protocol,
        scheme,
        min_clients: 2,
        colluding_clients: None,
        dequantise: false,
        servers: vec!["server-1", "server-2", "server-3", "server-4", "server-5", "server-6"],
        roster,
        observers: const { &Roster::new() },
        last_change: None,
    }
}

/// The answer to `question` where one server shows `members` as decided, and their notices.
fn settled(question: &Question, members: &Members, cohort: usize) -> Settled {
    let (filter, mut board) = (question.filter(), Board::default());
    let decision = sets::to_bitmap(members, cohort);
    let decision = Verified::assumed(ClientId::at(0), question.decision().outcome(), decision);
    let notice =
        |&sender| Verified::assumed(sender, filter.kind, filter.body.clone().unwrap_or_default());
    members.iter().map(notice).chain([decision]).for_each(|notice| board.add(notice, servers([0])));
    question.answer(&board, &scheme(1, 0, 0, 1)).unwrap().unwrap()
}

fn rng(seed: u64) -> StdRng {
    StdRng::seed_from_u64(seed)
}

/// With t = 0 it is the scheme of `"all"`, whose cohorts speak protocol 2.
fn scheme(h: usize, s: usize, t: usize, v: usize) -> Scheme {
    if t == 0 { Scheme::trusting_no_server(h, s, v) } else { Scheme::new(h, s, t, v) }.unwrap()
}

fn servers(positions: impl IntoIterator<Item = usize>) -> Servers {
    positions.into_iter().map(ServerId::at).collect()
}

fn symbols(field: Field, bytes: &[u8]) -> Vec<u64> {
    bytes
        .chunks(field.symbol_bytes())
        .map(|s| s.iter().rev().fold(0, |v, &b| v << 8 | u64::from(b)))
        .collect()
}

/// Every client of one round, after joining and with no network in between.
struct Cohort {
    scheme: Scheme,
    geometry: Geometry,
    terms: Terms,
    keys: Vec<SecretKeys>,
    joins: Vec<Vec<u8>>,
    inputs: Vec<Vec<i64>>,
    encoders: Vec<Arc<dyn Encoder>>,
}

impl Cohort {
    /// Inputs are the same for every `seed`; secrets are not.
    fn new(
        scheme: Scheme,
        field: Field,
        clients: usize,
        min_clients: usize,
        length: usize,
        seed: u64,
    ) -> Self {
        let mut rng = rng(seed);
        let protocol = if scheme.trusts_no_server() { Protocol::Two } else { Protocol::One };
        let terms = terms(protocol, clients, min_clients);
        let keys: Vec<_> =
            (0..clients).map(|i| SecretKeys::new(&Seed::from([i as u8; 32]))).collect();
        let public: PerClient<_> = keys.iter().map(|keys| keys.public().clone()).collect();
        let (secrets, joins): (Vec<_>, _) = ClientId::first(clients)
            .map(|i| JoinSecrets::draw(&terms, i, &public, &mut rng))
            .unzip();
        let inputs = (0..clients as i64)
            .map(|i| (0..length as i64).map(|j| (i + 1) * 1009 - j * j).collect())
            .collect();
        let geometry = Geometry::choose(
            field,
            scheme.pieces(),
            length,
            Sizes { block_length: 9, part_bytes: 150 },
        );
        let mut cohort =
            Self { scheme, geometry, terms, keys, joins, inputs, encoders: Vec::new() };
        for (client, secrets) in secrets.into_iter().enumerate() {
            let joined = cohort.joined(client);
            let source = Arc::new(cohort.inputs[client].clone());
            cohort.encoders.push(codec::encoder(
                scheme,
                geometry,
                &joined.keys,
                secrets.masking(&joined).unwrap(),
                source,
            ));
        }
        cohort
    }

    fn joined(&self, reader: usize) -> Joined {
        let open = |(sender, join): (usize, &Vec<u8>)| {
            let (sender, keys) = (ClientId::at(sender), &self.keys[reader]);
            (sender, Peer::open(&self.terms, sender, join, ClientId::at(reader), keys).unwrap())
        };
        let peers = Peers(self.joins.iter().enumerate().map(open).collect());
        Joined::new(&self.terms, peers, &Steps::default())
    }

    fn recovery(&self, reader: usize, uploaded: &Members) -> Recovery {
        let joined = self.joined(reader);
        let uploaded = settled(&joined.who_uploaded(), uploaded, self.terms.cohort());
        Recovery::new(joined, uploaded)
    }

    /// What honest servers answer to `plan`.
    fn answers(&self, plan: &Plan, part: usize) -> Vec<Bytes> {
        let shards: PerClient<_> =
            self.encoders.iter().map(|encoder| encoder.shards(part).unwrap()).collect();
        let answer = |query: &Query| {
            with_word!(self.geometry.field, W => {
                let mut sum = vec![0 as W; self.geometry.part_bytes(part) / size_of::<W>()];
                for (clients, weight) in &query.terms {
                    for &client in clients {
                        kernels::accumulate(&mut sum, &shards[client][self.scheme.group_of(query.server)], *weight);
                    }
                }
                kernels::into_bytes(sum)
            })
        };
        plan.queries.iter().map(answer).collect()
    }

    /// Client 0's checked result.
    fn decode(&self, plan: &Plan, decoder: &dyn codec::Decoder) -> Option<Vec<i64>> {
        let mut sum = Vec::new();
        for part in 0..self.geometry.parts() {
            let own = plan.omits_reader.then(|| self.encoders[0].masked(part).unwrap());
            sum.extend(
                decoder.decode(part, plan, &self.answers(plan, part), own.as_deref())?.to_vec(),
            );
        }
        sum.truncate(self.inputs[0].len());
        Some(sum)
    }

    fn decoder(&self) -> Arc<dyn codec::Decoder> {
        codec::decoder(self.geometry, &self.joined(0).keys, Vec::new(), self.inputs.len())
    }

    fn plain_sum(&self, clients: std::ops::Range<usize>) -> Vec<i64> {
        (0..self.inputs[0].len())
            .map(|j| self.inputs[clients.clone()].iter().map(|input| input[j]).sum())
            .collect()
    }
}
