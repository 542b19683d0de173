//! What the rogue member makes of its own client's requests.

use std::collections::BTreeMap;
use std::future::pending;

use bytes::Bytes;
use http::Request;
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use uuid::Uuid;
use veilsum_protocol::crypto::shamir::SHARE_BYTES;
use veilsum_protocol::hooks;
use veilsum_protocol::messages::join::join_hash;
use veilsum_protocol::messages::record::{Kind, Record};
use veilsum_protocol::messages::setup::Setup;
use veilsum_protocol::numbers::ranges::Steps;
use veilsum_protocol::params::field::Field;
use veilsum_protocol::params::index::{ClientId, Index, ServerId};
use veilsum_protocol::params::sets;
use veilsum_protocol::secagg::peers::Joined;

use super::Misdeed::{self, *};
use crate::Identity;
use crate::api::{self, Records};
use crate::server::store::{Store, Write};
use crate::simulation::identity;
use crate::simulation::network::Network;

pub struct Rogue {
    pub client: ClientId,
    misdeed: Misdeed,
    identity: Identity,
    /// The join that it posts in each round, if that is not its client's.
    joins: Mutex<BTreeMap<Uuid, Vec<u8>>>,
}

impl Rogue {
    pub fn new((client, misdeed): (ClientId, Misdeed)) -> Self {
        Self { client, misdeed, identity: identity(client), joins: Mutex::default() }
    }

    pub fn sign(&self, round: &Setup, kind: Kind, body: Vec<u8>) -> Record {
        let name = &round.spec.clients[self.client.position()];
        hooks::sign(round.terms.context(), &self.identity.keys, kind, name, body.into())
    }

    /// The request to send in place of this one, if any.
    pub async fn tamper(
        &self,
        network: &Network,
        server: ServerId,
        mut request: Request<Bytes>,
    ) -> Option<Request<Bytes>> {
        let path = request.uri().path().to_owned();
        let Some(round) = network.rounds().find(|round| path.contains(&round.id.to_string()))
        else {
            return Some(request);
        };
        let zeros = vec![0; request.body().len()].into();
        match self.misdeed {
            ShardsAt(count) if path.contains("/shards/") && server.position() >= count => {
                return None;
            }
            NoJoin | NoMainJoin if path.contains("/decisions/") => return pending().await,
            ZeroShards if path.contains("/shards/") => *request.body_mut() = zeros,
            ZeroShardAtOneServer if path.contains("/shards/") && server.position() == 0 => {
                *request.body_mut() = zeros;
            }
            _ if path.ends_with("/records") => {
                let mut sent = Vec::new();
                for record in serde_json::from_slice::<Records>(request.body()).unwrap().records {
                    match self.rewrite(network, server, round, record.into()) {
                        Some(join) if join.kind == Kind::Join && self.misdeed == ZeroMaskKey => {
                            store(network, server, round, join).await;
                        }
                        record => sent.extend(record),
                    }
                }
                *request.body_mut() = api::to_json(&Records::from_iter(sent)).into();
            }
            _ => {}
        }
        Some(request)
    }

    fn rewrite(
        &self,
        network: &Network,
        server: ServerId,
        round: &Setup,
        record: Record,
    ) -> Option<Record> {
        if round.position(&record.sender) != Some(self.client) {
            return Some(record);
        }
        let (mut body, is_first_round) = (record.body.to_vec(), round.spec.range.is_none());
        match (self.misdeed, record.kind) {
            (NoJoin | NoJoinButBallots, Kind::Join) => return None,
            (NoMainJoin, Kind::Join) if !is_first_round => return None,
            (WrongHash, Kind::Joined) => body[0] ^= 1,
            (TwoNotices(kind), _) if kind == record.kind && server.position() % 2 == 1 => {
                body[0] ^= 1
            }
            (FalseConfirmation, Kind::Confirmed) => body[blake3::OUT_LEN] ^= 1,
            (FalseShare(change), Kind::Shares) if is_first_round => {
                body = self.false_shares(network, round, &body, change);
            }
            (_, Kind::Join) => {
                let mut joins = self.joins.lock();
                body =
                    joins.entry(round.id).or_insert_with(|| self.false_join(round, body)).clone();
            }
            (_, Kind::Joined) if self.joins.lock().contains_key(&round.id) => {
                body = join_hash(round.spec.protocol, &self.joins.lock()[&round.id]).to_vec();
            }
            _ => return Some(record),
        }
        Some(self.sign(round, record.kind, body))
    }

    fn false_join(&self, round: &Setup, mut join: Vec<u8>) -> Vec<u8> {
        let (rng, cohort) = (&mut StdRng::seed_from_u64(0), round.terms.cohort());
        let (mask_key, boxes) = join.split_at_mut(32);
        let (size, symbols) = (
            boxes.len() / cohort,
            usize::from(round.terms.allows_dropouts()) * 2 * SHARE_BYTES / 8,
        );
        for (reader, sealed) in ClientId::first(cohort).zip(boxes.chunks_mut(size)) {
            let is_victim = reader.position() < 2;
            let (contribution, least) = match self.misdeed {
                GarbledBoxes if is_victim => {
                    sealed[size - 1] ^= 1;
                    continue;
                }
                TwoContributions => (u8::from(is_victim), 0),
                SharesOutsideTheField => (0, Field::M61.modulus()),
                RandomShares => (0, 0),
                _ => continue,
            };
            let shares =
                (0..symbols).flat_map(|_| (least + rng.random_range(0..1 << 60)).to_le_bytes());
            let content: Vec<u8> = [contribution; 32].into_iter().chain(shares).collect();
            sealed.copy_from_slice(&hooks::seal_box(round, (self.client, reader), &content, rng));
        }
        if self.misdeed == ZeroMaskKey {
            mask_key.fill(0);
        }
        join
    }

    fn false_shares(&self, network: &Network, round: &Setup, body: &[u8], change: u64) -> Vec<u8> {
        let decided = |kind| network.posted_in(round, kind).swap_remove(0).1.body;
        let set = |kind| sets::from_bitmap(&decided(kind), round.terms.cohort()).unwrap();
        let (members, keys) = (set(Kind::DecidedJoined), &self.identity.keys);
        let open = |(_, join): (_, Record)| {
            let sender = round.position(&join.sender).filter(|sender| members.contains(sender))?;
            Some((sender, hooks::open_join(&round.terms, sender, &join.body, self.client, keys)?))
        };
        let peers = hooks::peers(
            network.posted_in(round, Kind::Join).into_iter().filter_map(open).collect(),
        );
        let steps =
            if round.is_range_round() { Steps::default() } else { round.encoding.declared_steps() };
        let joined = Joined::new(&round.terms, peers, &steps);
        let shares =
            hooks::unblind((&round.terms, &joined), self.client, &set(Kind::DecidedUploaded), body);
        let mut shares = shares.unwrap();
        let first = u64::from_le_bytes(*shares.first_chunk().unwrap());
        shares[..8].copy_from_slice(&((first + change) % Field::M61.modulus()).to_le_bytes());
        hooks::blind(&joined, self.client, &decided(Kind::DecidedUploaded), &shares)
    }
}

/// Stores a record that only a server of an earlier release would take.
pub async fn store(network: &Network, server: ServerId, round: &Setup, record: Record) {
    let write = Write::Records { records: vec![record], now: 0 };
    network.servers[server].disk().write(round.id, write).await.unwrap();
}
