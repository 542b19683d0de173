//! The Lagrange code: pieces sit at β_r = r (r = 1..R), and group j's shard at α_j = R + j.

use crate::params::field::{Field, Word};
use crate::params::index::{GroupId, Index};
use crate::params::kernels;
use crate::params::scheme::Scheme;

/// Rows are coded this much at a time, which keeps all of them in the L1 cache.
const TILE_BYTES: usize = 4096;

/// Evaluates the polynomial through the R equal `rows` at each group's point. The data pieces
/// come first, and then the random ones.
///
/// `emit` gets each group's shard in consecutive slices. `rows` is scratch space afterwards.
///
/// The points are consecutive integers, so a table of finite differences extends the polynomial
/// with additions alone.
pub fn encode<W: Word>(scheme: &Scheme, rows: &mut [W], mut emit: impl FnMut(GroupId, &[W])) {
    let count = scheme.needed_groups();
    let (length, tile) = (rows.len() / count, TILE_BYTES / size_of::<W>());
    for start in (0..length).step_by(tile) {
        let (rows, width) = (&mut rows[start..], tile.min(length - start));
        for order in 1..count {
            for row in 0..count - order {
                let (this, next) = rows[row * length..].split_at_mut(length);
                kernels::subtract_from(&mut this[..width], &next[..width]);
            }
        }
        for group in GroupId::first(scheme.groups()) {
            for row in 0..count - 1 {
                let (this, next) = rows[row * length..].split_at_mut(length);
                kernels::add(&mut next[..width], bytemuck::cast_slice(&this[..width]));
            }
            emit(group, &rows[(count - 1) * length..][..width]);
        }
    }
}

/// Row r has the weight of each of the `groups`' shards in data piece r.
pub fn decoding_matrix(scheme: &Scheme, field: Field, groups: &[GroupId]) -> Vec<Vec<u64>> {
    let points: Vec<u64> =
        groups.iter().map(|group| (scheme.needed_groups() + group.position() + 1) as u64).collect();
    (1..=scheme.pieces() as u64).map(|piece| field.lagrange_weights(&points, piece)).collect()
}
