//! The layout of a join, and the Merkle inclusion proof of one reader's box.
//!
//! A join is a mask key and one sealed box for each client, and everyone reads every join. So that
//! a reader's traffic does not grow with the square of the cohort, protocol 2 signs the root of a
//! Merkle tree over the boxes, and a reader fetches only its own leaf with a proof.

use std::ops::Range;

use crate::crypto::exchange::has_small_order;
use crate::crypto::keys::SEAL_OVERHEAD;
use crate::crypto::merkle::{self, Hash};
use crate::crypto::shamir::SHARE_BYTES;
use crate::params::index::{ClientId, Index};
use crate::params::terms::Terms;
use crate::params::version::Protocol;

/// A leaf is one box, or two in a round with no shares. A join's hash thus needs no parameters.
const LEAF_BYTES: usize = 160;
const KEY_BYTES: usize = 32;
/// The length of the sender's contribution to the round's keys, which every box starts with.
const CONTRIBUTION_BYTES: usize = 32;

/// The sizes of a round's joins.
#[derive(Clone, Copy)]
pub struct JoinLayout {
    cohort: usize,
    has_shares: bool,
}

/// What a join holds for one reader.
pub struct OwnBox<'a> {
    /// The hash of the whole join.
    pub join_hash: Hash,
    /// The sender's public key for pairwise masks.
    pub mask_key: [u8; KEY_BYTES],
    /// The box that is sealed to the reader.
    pub sealed: &'a [u8],
}

impl JoinLayout {
    /// The layout for a cohort with the threshold `min_clients`. A server needs to know no more.
    pub fn new(cohort: usize, min_clients: usize) -> Self {
        Self { cohort, has_shares: min_clients < cohort }
    }

    /// The layout of the joins under `terms`.
    pub fn of(terms: &Terms) -> Self {
        Self::new(terms.cohort(), terms.min_clients())
    }

    /// The length of a join's body.
    pub fn join_bytes(self) -> usize {
        KEY_BYTES + self.boxes_bytes()
    }

    /// The size of a join's [`tree`].
    pub fn tree_bytes(self) -> usize {
        2 * self.width() * size_of::<Hash>()
    }

    /// The mask key, the leaf with the box of `reader`, and that leaf's inclusion proof.
    pub fn prove(self, join: &[u8], tree: &[Hash], reader: ClientId) -> Option<Vec<u8>> {
        let (index, leaf) = self.leaf_of(reader);
        let (mask_key, boxes) = join.split_at_checked(KEY_BYTES)?;
        Some([mask_key, boxes.get(leaf)?, merkle::prove(tree, index)?.as_flattened()].concat())
    }

    /// Reads what [`Self::prove`] makes. Any change to those bytes gives another `join_hash`, so
    /// the caller verifies the proof by comparing that with the hash that the sender has signed.
    pub(crate) fn read_proof(self, bytes: &[u8], reader: ClientId) -> Option<OwnBox<'_>> {
        let (index, leaf) = self.leaf_of(reader);
        let (&mask_key, rest) = bytes.split_first_chunk()?;
        let (leaf, proof) = rest.split_at_checked(leaf.len())?;
        if proof.len() != self.width().ilog2() as usize * size_of::<Hash>() {
            return None;
        }
        let root = merkle::implied_root(leaf, index, proof.as_chunks().0);
        let start = reader.position() * self.box_bytes() % LEAF_BYTES;
        let sealed = leaf.get(start..start + self.box_bytes())?;
        Some(OwnBox { join_hash: merkle::commitment(&mask_key, &root), mask_key, sealed })
    }

    /// Finds the box of `reader` in a whole join.
    pub(crate) fn read_join(
        self,
        protocol: Protocol,
        join: &[u8],
        reader: ClientId,
    ) -> Option<OwnBox<'_>> {
        let (&mask_key, boxes) =
            join.split_first_chunk().filter(|_| join.len() == self.join_bytes())?;
        let sealed = boxes.chunks_exact(self.box_bytes()).nth(reader.position())?;
        Some(OwnBox { join_hash: join_hash(protocol, join), mask_key, sealed })
    }

    /// The length of one sealed box.
    pub(crate) fn box_bytes(self) -> usize {
        SEAL_OVERHEAD + CONTRIBUTION_BYTES + if self.has_shares { 2 * SHARE_BYTES } else { 0 }
    }

    fn boxes_bytes(self) -> usize {
        self.cohort * self.box_bytes()
    }

    /// Which leaf has the box of `reader`, and where that leaf lies among the boxes.
    fn leaf_of(self, reader: ClientId) -> (usize, Range<usize>) {
        let index = reader.position() * self.box_bytes() / LEAF_BYTES;
        (index, index * LEAF_BYTES..((index + 1) * LEAF_BYTES).min(self.boxes_bytes()))
    }

    fn width(self) -> usize {
        merkle::width(self.boxes_bytes(), LEAF_BYTES)
    }
}

/// The hash that a join's signature and its `joined` notice are over.
pub fn join_hash(protocol: Protocol, join: &[u8]) -> Hash {
    match protocol.has_inclusion_proofs() {
        true => merkle::commitment(&join[..KEY_BYTES.min(join.len())], &tree(join)[1]),
        false => blake3::hash(join).into(),
    }
}

/// Whether a join starts with a mask key that no secret key belongs to.
pub fn has_weak_mask_key(join: &[u8]) -> bool {
    join.first_chunk().is_some_and(|&mask_key| has_small_order(mask_key))
}

/// The Merkle tree over a join's boxes.
pub fn tree(join: &[u8]) -> Vec<Hash> {
    merkle::tree(join.get(KEY_BYTES..).unwrap_or_default(), LEAF_BYTES)
}
