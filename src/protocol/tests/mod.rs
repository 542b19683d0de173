mod agreement;
mod arithmetic;
mod blame;
mod codecs;
mod collusion;
mod encoder;
mod isolation;
mod model;
mod plans;
mod privacy;
mod reading;
mod ring;
mod vectors;

use std::sync::Arc;

use bytes::Bytes;
use rand::SeedableRng;
use rand::rngs::StdRng;
use uuid::Uuid;

use super::codec::{self, Encoder, Source};
use super::field::{Field, with_word};
use super::geometry::{Geometry, Sizes};
use super::index::{ClientId, Index, PerClient, ServerId};
use super::join::{Joined, Joining, Peer, Terms};
use super::kernels;
use super::keys::SecretKeys;
use super::plan::Plan;
use super::record::Context;
use super::scheme::Scheme;
use super::sets::{Members, Servers};
use super::stream::Seed;
use super::version::Protocol;

const FIELDS: [Field; 2] = [Field::M31, Field::M61];

impl Source for Vec<i64> {
    fn fill(&self, start: usize, values: &mut [i64]) {
        for (offset, value) in values.iter_mut().enumerate() {
            *value = self.get(start + offset).copied().unwrap_or(0);
        }
    }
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
        let context = Context::new(crate::federation::usual_protocol(scheme), Uuid::nil(), b"spec");
        let terms = Terms { context, cohort: clients, min_clients, colluders: None };
        let keys: Vec<_> =
            (0..clients).map(|i| SecretKeys::new(&Seed::from([i as u8; 32]))).collect();
        let public: PerClient<_> = keys.iter().map(|keys| keys.public().clone()).collect();
        let (secrets, joins): (Vec<_>, _) =
            ClientId::first(clients).map(|i| Joining::start(&terms, i, &public, &mut rng)).unzip();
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
        for (client, joining) in secrets.into_iter().enumerate() {
            let joined = cohort.joined(client);
            let source = Arc::new(cohort.inputs[client].clone());
            cohort.encoders.push(codec::encoder(
                scheme,
                geometry,
                joined.keys(),
                joining.conceal(&joined).unwrap().0,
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
        Joined::new(&self.terms, self.joins.iter().enumerate().map(open).collect(), &[])
    }

    /// What honest servers answer to `plan`.
    fn answers(&self, plan: &Plan, part: usize) -> Vec<Bytes> {
        let shards: PerClient<_> =
            self.encoders.iter().map(|encoder| encoder.shards(part)).collect();
        let answer = |query: &super::plan::Query| {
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
            let own = plan.omits_reader.then(|| self.encoders[0].masked(part));
            sum.extend(
                decoder.decode(part, plan, &self.answers(plan, part), own.as_deref())?.to_vec(),
            );
        }
        sum.truncate(self.inputs[0].len());
        Some(sum)
    }

    fn decoder(&self) -> Arc<dyn codec::Decoder> {
        codec::decoder(self.geometry, self.joined(0).keys(), Vec::new(), self.inputs.len())
    }

    fn plain_sum(&self, clients: std::ops::Range<usize>) -> Vec<i64> {
        (0..self.inputs[0].len())
            .map(|j| self.inputs[clients.clone()].iter().map(|input| input[j]).sum())
            .collect()
    }
}
