//! A join's hash, and the part of a join that one reader needs to check it.
//!
//! A join grows with the cohort, and everyone reads every join. So in protocol 2 its hash is that
//! of a Merkle tree, and a reader fetches only the leaf with its own box and the path from there.

use super::index::{ClientId, Index};
use super::join::Terms;
use super::version::Protocol;

pub type Hash = [u8; blake3::OUT_LEN];

/// One box, or two in a round with no shares. The hash of a join thus needs none of its terms.
const LEAF_BYTES: usize = 160;
const KEY_BYTES: usize = 32;

/// What a join holds for one reader.
pub struct Excerpt<'a> {
    /// That of the whole join.
    pub join_hash: Hash,
    pub mask_key: [u8; KEY_BYTES],
    /// The reader's box.
    pub sealed: &'a [u8],
}

impl<'a> Excerpt<'a> {
    /// From a whole join.
    pub fn of(terms: &Terms, join: &'a [u8], reader: ClientId) -> Option<Self> {
        let (&mask_key, boxes) =
            join.split_first_chunk().filter(|_| join.len() == terms.join_bytes())?;
        let sealed = boxes.chunks_exact(terms.box_bytes()).nth(reader.position())?;
        Some(Self { join_hash: join_hash(terms.context.protocol(), join), mask_key, sealed })
    }

    /// From what [`cut`] makes. Any change to those bytes gives another hash.
    pub fn read(terms: &Terms, bytes: &'a [u8], reader: ClientId) -> Option<Self> {
        let (index, leaf) = leaf_of(terms, reader);
        let (&mask_key, rest) = bytes.split_first_chunk()?;
        let (leaf, path) = rest.split_at_checked(leaf.len())?;
        if path.len() != width(terms).ilog2() as usize * size_of::<Hash>() {
            return None;
        }
        let climb = |node, (level, other): (usize, &Hash)| match index >> level & 1 {
            0 => parent(&node, other),
            _ => parent(other, &node),
        };
        let root = path.as_chunks().0.iter().enumerate().fold(leaf_hash(leaf), climb);
        let start = reader.position() * terms.box_bytes() % LEAF_BYTES;
        let sealed = leaf.get(start..start + terms.box_bytes())?;
        Some(Self { join_hash: crown(&mask_key, &root), mask_key, sealed })
    }
}

/// What a join's signature and its `joined` notice are over.
pub fn join_hash(protocol: Protocol, join: &[u8]) -> Hash {
    match protocol.has_excerpts() {
        true => crown(&join[..KEY_BYTES.min(join.len())], &tree(join)[1]),
        false => blake3::hash(join).into(),
    }
}

/// The tree over a join's boxes. Node 1 is the root, and node i is over nodes 2i and 2i + 1.
pub fn tree(join: &[u8]) -> Vec<Hash> {
    let leaves = join.get(KEY_BYTES..).unwrap_or_default().chunks(LEAF_BYTES);
    let width = leaves.len().next_power_of_two();
    let mut nodes = vec![Hash::default(); 2 * width];
    nodes[width..].iter_mut().zip(leaves).for_each(|(node, leaf)| *node = leaf_hash(leaf));
    for node in (1..width).rev() {
        nodes[node] = parent(&nodes[2 * node], &nodes[2 * node + 1]);
    }
    nodes
}

/// The size of [`tree`] for a join of these terms.
#[cfg(feature = "server")]
pub fn tree_bytes(terms: &Terms) -> usize {
    2 * width(terms) * size_of::<Hash>()
}

/// The mask key, the leaf with the box of `reader`, and the nodes beside its way to the root.
#[cfg(feature = "server")]
pub fn cut(terms: &Terms, join: &[u8], tree: &[Hash], reader: ClientId) -> Option<Vec<u8>> {
    let ((index, leaf), width) = (leaf_of(terms, reader), width(terms));
    let (mask_key, boxes) = join.split_at_checked(KEY_BYTES)?;
    let mut bytes = [mask_key, boxes.get(leaf)?].concat();
    for level in 0..width.ilog2() {
        bytes.extend(tree.get((width + index) >> level ^ 1)?);
    }
    Some(bytes)
}

/// Which leaf has the box of `reader`, and where it lies among the boxes.
fn leaf_of(terms: &Terms, reader: ClientId) -> (usize, std::ops::Range<usize>) {
    let index = reader.position() * terms.box_bytes() / LEAF_BYTES;
    (index, index * LEAF_BYTES..((index + 1) * LEAF_BYTES).min(terms.join_bytes() - KEY_BYTES))
}

/// The leaves, and the empty ones that fill the tree.
fn width(terms: &Terms) -> usize {
    (terms.join_bytes() - KEY_BYTES).div_ceil(LEAF_BYTES).next_power_of_two()
}

fn leaf_hash(leaf: &[u8]) -> Hash {
    hash(0, leaf, &[])
}

fn parent(left: &Hash, right: &Hash) -> Hash {
    hash(1, left, right)
}

fn crown(mask_key: &[u8], root: &Hash) -> Hash {
    hash(2, mask_key, root)
}

/// The first byte keeps a leaf from passing for a node.
fn hash(role: u8, first: &[u8], second: &[u8]) -> Hash {
    blake3::Hasher::new().update(&[role]).update(first).update(second).finalize().into()
}
