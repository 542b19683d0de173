//! A BLAKE3 Merkle tree over leaves of one size, and its inclusion proofs.

/// A BLAKE3 hash.
pub type Hash = [u8; blake3::OUT_LEN];

/// Every node of the tree over `data`. Node 1 is the root, and node i is over nodes 2i and 2i + 1.
/// The leaves are filled up to a power of two with nodes of all zeros.
pub(crate) fn tree(data: &[u8], leaf_bytes: usize) -> Vec<Hash> {
    let width = width(data.len(), leaf_bytes);
    let mut nodes = vec![Hash::default(); 2 * width];
    for (node, leaf) in nodes[width..].iter_mut().zip(data.chunks(leaf_bytes)) {
        *node = leaf_hash(leaf);
    }
    for node in (1..width).rev() {
        nodes[node] = parent(&nodes[2 * node], &nodes[2 * node + 1]);
    }
    nodes
}

/// The number of leaves in the tree over `data_bytes` bytes, the empty ones included.
pub(crate) fn width(data_bytes: usize, leaf_bytes: usize) -> usize {
    data_bytes.div_ceil(leaf_bytes).next_power_of_two()
}

/// The inclusion proof of leaf `index`: the sibling of each node between it and the root.
pub(crate) fn prove(tree: &[Hash], index: usize) -> Option<Vec<Hash>> {
    let width = tree.len() / 2;
    let sibling = |level| tree.get((width + index) >> level ^ 1).copied();
    (0..width.checked_ilog2()?).map(sibling).collect()
}

/// The root of the tree in which `proof` puts `leaf` at `index`. The proof is verified by
/// comparing this with a root that is signed.
pub(crate) fn implied_root(leaf: &[u8], index: usize, proof: &[Hash]) -> Hash {
    let climb = |node, (level, sibling): (usize, &Hash)| match index >> level & 1 {
        0 => parent(&node, sibling),
        _ => parent(sibling, &node),
    };
    proof.iter().enumerate().fold(leaf_hash(leaf), climb)
}

/// One hash that commits to a tree and to a `header` that every reader gets.
pub(crate) fn commitment(header: &[u8], root: &Hash) -> Hash {
    hash(2, header, root)
}

fn leaf_hash(leaf: &[u8]) -> Hash {
    hash(0, leaf, &[])
}

fn parent(left: &Hash, right: &Hash) -> Hash {
    hash(1, left, right)
}

/// The first byte keeps a leaf from passing for a node.
fn hash(role: u8, first: &[u8], second: &[u8]) -> Hash {
    blake3::Hasher::new().update(&[role]).update(first).update(second).finalize().into()
}
