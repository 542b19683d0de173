//! The Lagrange code: pieces sit at β_r = r (r = 1..R), and group j's shard at α_j = R + j.

use super::field::{Field, Word};
use super::kernels;
use super::scheme::Scheme;

/// Evaluates the polynomial through the R equal `rows` (data, then noise) at each group's point
/// and gives each shard to `emit`, in group order. `rows` is scratch space afterwards.
///
/// The points are consecutive integers, so a table of finite differences extends the polynomial
/// with additions alone.
pub fn encode<W: Word>(scheme: &Scheme, rows: &mut [W], mut emit: impl FnMut(usize, &[W])) {
    let count = scheme.needed_groups();
    let length = rows.len() / count;
    for order in 1..count {
        for row in 0..count - order {
            let (this, next) = rows[row * length..][..2 * length].split_at_mut(length);
            kernels::subtract_from(this, next);
        }
    }
    for group in 0..scheme.groups() {
        for row in 0..count - 1 {
            let (this, next) = rows[row * length..][..2 * length].split_at_mut(length);
            kernels::add(next, bytemuck::cast_slice(this));
        }
        emit(group, &rows[(count - 1) * length..]);
    }
}

/// D[r][i]: the weight of `groups[i]`'s shard in data piece r.
pub fn decoding_matrix(scheme: &Scheme, field: Field, groups: &[usize]) -> Vec<Vec<u64>> {
    let points: Vec<u64> =
        groups.iter().map(|group| (scheme.needed_groups() + group + 1) as u64).collect();
    (1..=scheme.pieces() as u64).map(|piece| field.lagrange_weights(&points, piece)).collect()
}
