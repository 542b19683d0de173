//! The last phase, Unmasking of Bonawitz et al.
//!
//! Every reader removes the masks that do not cancel in the sum: the contributors' self masks, and
//! their pairwise masks with clients that have dropped out. It rebuilds the seeds of those from
//! t clients' shares.

use std::collections::BTreeMap;
use std::sync::Arc;

use zeroize::Zeroizing;

use super::blinding;
use super::codec::{self, Decoder};
use super::graph::MaskGraph;
use super::input::Input;
use super::peers::{Joined, Rejection};
use super::schedule::RoundKeys;
use crate::agreement::filter::NoticeFilter;
use crate::agreement::settle::Settled;
use crate::crypto::exchange::MaskKey;
use crate::crypto::prg::{Mask, Sign};
use crate::crypto::shamir::{self, SHARE_BYTES};
use crate::messages::record::{Record, SHARES_TAG_BYTES};
use crate::messages::setup::Setup;
use crate::numbers::assemble::Assembler;
use crate::numbers::hashes::SumHasher;
use crate::numbers::ranges::{RangeTotals, Steps};
use crate::params::geometry::Geometry;
use crate::params::index::ClientId;
use crate::params::kernels;
use crate::params::sets::{self, Members};

/// One client's shares after their blinding is removed, or a weighted sum of such shares.
pub type Shares = Zeroizing<Vec<u8>>;

/// The shares of this client's secret do not give that secret back. It has dealt false shares, or a
/// holder has revealed a false one.
#[derive(Debug)]
pub struct UnfitShares(pub ClientId);

/// What a reader needs, beside the cohort's shares, to unmask the sum. It holds no share itself.
pub struct Recovery {
    keys: Arc<RoundKeys>,
    graph: MaskGraph,
    mask_keys: BTreeMap<ClientId, [u8; 32]>,
    /// The steps that the view covers, which are the only ones that the sum may be read with.
    steps: Steps,
    contributors: Settled,
    /// The contributors as a bitmap.
    bitmap: Vec<u8>,
    confirmations: Option<NoticeFilter>,
}

impl Recovery {
    /// Takes the answer to [`Joined::who_uploaded`]. This consumes `joined`, which wipes its
    /// shares.
    pub fn new(joined: Joined, contributors: Settled) -> Self {
        let is_its_answer = contributors.filter() == joined.who_uploaded().filter();
        assert!(is_its_answer, "the contributors were settled for this view");
        Self {
            mask_keys: joined.peers.iter().map(|(&id, peer)| (id, peer.mask_key)).collect(),
            confirmations: joined.confirmations(&contributors),
            bitmap: sets::to_bitmap(&contributors, joined.terms.cohort()),
            keys: joined.keys,
            graph: joined.graph,
            steps: joined.steps,
            contributors,
        }
    }

    /// The clients whose inputs are in the sum.
    pub fn contributors(&self) -> &Settled {
        &self.contributors
    }

    /// The confirmations of the clients whose shares are for this view and set, in a protocol where
    /// servers can add such shares up.
    pub fn summable(&self) -> Option<&NoticeFilter> {
        self.confirmations.as_ref().filter(|_| self.keys.blinds_shares())
    }

    /// The shares in what a server has returned as the shares `record` of `sender`.
    pub fn open_record(
        &self,
        setup: &Setup,
        sender: ClientId,
        record: &Record,
    ) -> Result<Shares, Rejection> {
        if !record.verify(setup.terms.context(), &setup.keys[sender]) {
            return Err(Rejection::Forged);
        }
        self.open_sum(&[(sender, 1)], &record.body).ok_or(Rejection::Stale)
    }

    /// The weighted sum of some senders' shares, from a server's sum of their bodies. `None` if
    /// that fails the MAC.
    pub fn open_sum(&self, senders: &[(ClientId, u64)], body: &[u8]) -> Option<Shares> {
        let length = self.mask_keys.len() * SHARE_BYTES;
        let overhead = if self.keys.blinds_shares() { SHARES_TAG_BYTES } else { 0 };
        let open = || blinding::unblind(&self.keys, senders, &self.bitmap, body);
        (body.len() == length + overhead && kernels::all_in_field::<u64>(body)).then(open)?
    }

    /// The masks that cancel those left in the sum, from t clients' opened shares.
    pub fn unmasks(&self, shares: &[(ClientId, &[u8])]) -> Result<Vec<Mask>, UnfitShares> {
        self.unmasks_of(&shamir::weighted_sum(shares, self.mask_keys.len()))
    }

    /// Those masks from opened sums, in which each of t clients' shares has its Lagrange weight.
    pub fn unmasks_from_sums(&self, sums: &[Shares]) -> Result<Vec<Mask>, UnfitShares> {
        let mut total = Zeroizing::new(vec![0_u64; self.mask_keys.len() * SHARE_BYTES / 8]);
        sums.iter().for_each(|sum| kernels::add(&mut total, sum));
        self.unmasks_of(&total)
    }

    /// The joined set, whose members may have revealed shares.
    pub fn holders(&self) -> Members {
        self.mask_keys.keys().copied().collect()
    }

    /// The number of edges of the mask graph at clients that have dropped out. Each may take a key
    /// exchange to remove.
    pub fn dropout_edges(&self) -> usize {
        let dropouts = self.mask_keys.keys().filter(|client| !self.contributors.contains(client));
        dropouts.map(|&client| self.graph.neighbours(client).count()).sum()
    }

    /// The decoder of the sum. A round without dropouts needs no `unmasks`. With wrong ones, every
    /// part fails its MAC.
    pub fn decoder(&self, geometry: Geometry, unmasks: Vec<Mask>) -> Arc<dyn Decoder> {
        codec::decoder(geometry, &self.keys, unmasks, self.contributors.len())
    }

    /// The reader of a range round's sum. If this client is a contributor, the reader checks that
    /// no total is below the client's own block maximum.
    pub fn range_totals(&self, setup: &Setup, input: Option<&Input>) -> RangeTotals {
        let own = input.and_then(Input::maxima).filter(|_| self.contributors.contains(&setup.own));
        setup.encoding.range_totals(own)
    }

    /// The reader of a main round's sum.
    pub fn assembler(&self, setup: &Setup) -> Assembler {
        let mut steps = self.steps.clone();
        if !self.contributors.contains(&setup.own) {
            steps.forget_own();
        }
        Assembler::new(&setup.layout, setup.encoding.clone(), steps, self.contributors.len())
    }

    /// Hashes a main round's sum under a key that the whole cohort has, and nobody else.
    pub fn hasher(&self, setup: &Setup) -> SumHasher {
        SumHasher::new(&self.keys.result_key(&self.bitmap), setup.spec.field)
    }

    fn unmasks_of(&self, total: &[u64]) -> Result<Vec<Mask>, UnfitShares> {
        let (mut masks, secrets) = (Vec::new(), shamir::seeds_in(bytemuck::cast_slice(total)));
        for ((&client, public), secret) in self.mask_keys.iter().zip(secrets) {
            let secret = secret.ok_or(UnfitShares(client))?;
            if self.contributors.contains(&client) {
                masks.push(Mask::new(&secret, Sign::Minus));
                continue;
            }
            let key = MaskKey::new(&secret);
            if key.public() != *public {
                return Err(UnfitShares(client));
            }
            // The masks that the dropout would have added are the ones that cancel.
            for other in self.graph.neighbours(client).filter(|c| self.contributors.contains(c)) {
                masks.push(self.keys.pairwise_mask(&key, client, other, self.mask_keys[&other]));
            }
        }
        Ok(masks)
    }
}
