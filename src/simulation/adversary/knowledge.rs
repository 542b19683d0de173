//! What the adversary can work out afterwards. It is given every blinding key, colluders or none.

use std::collections::{BTreeMap, BTreeSet};

use veilsum_protocol::coding::lagrange;
use veilsum_protocol::crypto::exchange::MaskKey;
use veilsum_protocol::crypto::prg::Mask;
use veilsum_protocol::crypto::prg::{Scratch, Sign};
use veilsum_protocol::crypto::seed::Seed;
use veilsum_protocol::crypto::shamir::{self, SHARE_BYTES, Share};
use veilsum_protocol::hooks::{both_shares, round_keys, unblind};
use veilsum_protocol::messages::record::Kind;
use veilsum_protocol::params::field::Word;
use veilsum_protocol::params::index::{ClientId, GroupId, Index};
use veilsum_protocol::params::kernels;
use veilsum_protocol::secagg::graph::MaskGraph;

use super::{Adversary, Joins, Process};

const SELF_SEED: usize = 0;
const MASK_KEY: usize = 1;

pub struct Knowledge<'a> {
    adversary: &'a Adversary,
    /// The secrets of honest clients that it has t shares of.
    secrets: BTreeMap<(Process, usize), Seed>,
}

impl<'a> Knowledge<'a> {
    pub fn gather(adversary: &'a Adversary) -> Self {
        let terms = &adversary.setup.terms;
        let mut shares: BTreeMap<(Process, usize), BTreeMap<ClientId, Share>> = BTreeMap::new();
        for (&process, showing) in &adversary.plot {
            for &colluder in &adversary.colluders {
                let both =
                    adversary.open_box(process, colluder).and_then(|peer| both_shares(&peer));
                for (secret, share) in both.into_iter().flatten().enumerate() {
                    shares.entry((process, secret)).or_default().insert(colluder, share);
                }
            }
            let Some(record) = adversary.record(process, Kind::Shares) else { continue };
            let joins = adversary.joins_of(process);
            let joined = adversary.open_afresh(process.0, &joins).unwrap();
            let posted =
                unblind((terms, &joined), process.0, &showing.uploaded, &record.body).unwrap();
            for (owner, share) in joins.into_iter().zip(posted.as_chunks::<SHARE_BYTES>().0) {
                let both = both_shares(&adversary.open_box(owner, process.0).unwrap()).unwrap();
                let secret = both.iter().position(|held| held == share).unwrap();
                shares.entry((owner, secret)).or_default().insert(process.0, *share);
            }
        }
        // Runs with one journal have one join, so a share of one's secret is a share of the
        // other's.
        let join = |process| adversary.record(process, Kind::Join);
        for ((source, secret), held) in shares.clone() {
            for &twin in adversary.plot.keys().filter(|&&other| join(other) == join(source)) {
                shares.entry((twin, secret)).or_default().extend(held.clone());
            }
        }
        shares.retain(|((owner, _), _), held| {
            held.len() >= terms.min_clients() && !adversary.colluders.contains(owner)
        });
        let combine = |held: BTreeMap<ClientId, Share>| {
            let held: Vec<_> = held.iter().map(|(&holder, share)| (holder, &share[..])).collect();
            shamir::combine(&held, 1).unwrap().remove(0)
        };
        Self {
            adversary,
            secrets: shares.into_iter().map(|(whose, held)| (whose, combine(held))).collect(),
        }
    }

    /// The honest runs whose self seed and mask key are both known.
    pub fn both_secrets(&self) -> Vec<Process> {
        let has_both = |&&process: &&Process| {
            [SELF_SEED, MASK_KEY].iter().all(|&s| self.secrets.contains_key(&(process, s)))
        };
        self.adversary.plot.keys().filter(has_both).copied().collect()
    }

    /// Every set of honest inputs whose sum it can read. Each is unmasked and compared to be sure.
    ///
    /// Masks cancel only among clients with one view. Neighbours whose mask keys are unknown are
    /// tied to each other, and the rest can be taken singly.
    pub fn sums(&self) -> BTreeSet<Joins> {
        let adversary = self.adversary;
        let views: BTreeSet<Joins> =
            adversary.plot.keys().map(|&p| adversary.joins_of(p)).collect();
        let mut sums = BTreeSet::new();
        for joins in &views {
            let honest =
                joins.clone().into_iter().filter(|(c, _)| !adversary.colluders.contains(c));
            let (loose, tied): (Joins, Joins) = honest.partition(|&p| self.mask_key(p).is_some());
            for summed in loose
                .into_iter()
                .map(|process| Joins::from([process]))
                .chain(self.pieces(joins, tied))
            {
                let Some(mut masks) = self.unmasks(joins, &summed) else { continue };
                let pad = round_keys(&adversary.open(ClientId::at(0), joins).unwrap()).pad();
                masks.extend(pad.map(|pad| Mask::new(&pad, Sign::Minus).times(summed.len())));
                let values = self.values(&summed, &masks).into_iter().map(|v| v.to_signed() as f64);
                assert_eq!(values.collect::<Vec<_>>(), adversary.plain_sum(&summed));
                sums.insert(summed);
            }
        }
        sums
    }

    /// What cancels every mask but the pad in the sum of `summed`, if they all uploaded for `joins`
    /// and enough is known.
    pub fn unmasks(&self, joins: &Joins, summed: &Joins) -> Option<Vec<Mask>> {
        let adversary = self.adversary;
        let public = |process| adversary.record(process, Kind::Join)?.body.first_chunk().copied();
        let has_uploaded = |process: Process| {
            adversary.shards.lock().keys().any(|(owner, _)| *owner == process)
                && adversary.joins_of(process) == *joins
        };
        if summed.is_empty() || !summed.clone().into_iter().all(has_uploaded) {
            return None;
        }
        let (joined, mut masks) = (adversary.open(ClientId::at(0), joins)?, Vec::new());
        for inside in summed.clone() {
            if adversary.setup.terms.allows_dropouts() {
                masks.push(Mask::new(self.secrets.get(&(inside, SELF_SEED))?, Sign::Minus));
            }
            for outside in self.neighbours(joins, inside.0).filter(|(c, _)| !summed.contains_key(c))
            {
                let (key, other) = match self.mask_key(outside) {
                    Some(key) => (key, public(inside)?),
                    None => (self.mask_key(inside)?, public(outside)?),
                };
                masks.push(round_keys(&joined).pairwise_mask(&key, outside.0, inside.0, other));
            }
        }
        Some(masks)
    }

    /// Adds up the shards of `summed`, decodes them and applies `masks`. Tags and zero fill are
    /// cut.
    pub fn values(&self, summed: &Joins, masks: &[Mask]) -> Vec<u64> {
        let (setup, shards) = (&self.adversary.setup, self.adversary.shards.lock());
        let groups: Vec<_> = GroupId::first(setup.scheme.needed_groups()).collect();
        let mut values = Vec::new();
        for (block, weights) in
            (0..).zip(lagrange::decoding_matrix(&setup.scheme, setup.geometry.field, &groups))
        {
            let mut row = vec![0_u64; setup.geometry.block_length];
            for (&group, weight) in groups.iter().zip(weights) {
                for process in summed.clone() {
                    kernels::accumulate(&mut row, &shards[&(process, group)], weight);
                }
            }
            masks.iter().for_each(|mask| mask.apply(block, &mut row, &mut Scratch::default()));
            values.extend(&row[..setup.geometry.block_values()]);
        }
        values.truncate(self.adversary.scenario.length);
        values
    }

    fn neighbours(&self, joins: &Joins, client: ClientId) -> impl Iterator<Item = Process> {
        let graph = MaskGraph::new(&self.adversary.setup.terms, &joins.keys().copied().collect());
        graph.neighbours(client).map(|other| (other, joins[&other])).collect::<Vec<_>>().into_iter()
    }

    /// The pieces that the mask graph of `joins` falls into when only `left` are on it.
    fn pieces(&self, joins: &Joins, mut left: Joins) -> Vec<Joins> {
        let next = || {
            let (mut piece, mut edge) = (Joins::new(), vec![left.pop_first()?]);
            while let Some((client, life)) = edge.pop() {
                piece.insert(client, life);
                edge.extend(
                    self.neighbours(joins, client).filter_map(|(c, _)| left.remove_entry(&c)),
                );
            }
            Some(piece)
        };
        std::iter::from_fn(next).collect()
    }

    fn mask_key(&self, process: Process) -> Option<MaskKey> {
        match self.adversary.colluders.contains(&process.0) {
            // It is the first thing that a join draws.
            true => Some(MaskKey::new(&Seed::random(&mut self.adversary.rng(process)))),
            false => self.secrets.get(&(process, MASK_KEY)).map(MaskKey::new),
        }
    }
}
