//! Takes the inputs of a weighted mean off the grid of their dtype.
//!
//! A reader decodes w₁x₁ + w₂x₂ far more finely than that grid, so only one pair of grid points
//! would fit. Once each value has moved to a random real that rounds to it, many pairs do.

use veilsum_kernels::dequantise::{Spacing, move_and_round, move_in_place};
use veilsum_kernels::fixed_point::{clip_in_place, round_in_place};
use veilsum_kernels::keystream::Keystream;
use veilsum_kernels::update::{move_and_subtract, round_differences, subtract};

use crate::crypto::seed::Seed;
use crate::params::field::Field;

/// One client's random moves. Each depends on the seed and the value's position alone, so a part
/// of a shard has the same bytes whenever it is made again.
pub struct Dequantiser {
    keystream: Keystream,
    field: Field,
}

impl Dequantiser {
    pub fn new(seed: &Seed, field: Field) -> Self {
        Self { keystream: Keystream::new(seed.expose()), field }
    }

    /// Replaces the bits of each float by the integer nearest to `factor` × the moved float, which
    /// is first clamped to `limit`. The first is at `position` in the vector.
    pub fn round(
        &self,
        position: usize,
        values: &mut [i64],
        spacing: Spacing,
        limit: f64,
        factor: f64,
    ) {
        // A draw as long as a symbol is at least as fine as the step.
        let size = self.field.symbol_bytes();
        let span = position * size..(position + values.len()) * size;
        self.keystream.read(span, |draws| match self.field {
            Field::M31 => {
                move_in_place(values, spacing, draws);
                round_in_place(values, limit, factor);
            }
            Field::M61 => {
                let mut most = [limit.to_bits() as i64];
                round_in_place(&mut most, limit, factor);
                move_and_round(values, spacing, draws, limit, factor);
                clip_in_place(values, most[0]);
            }
        });
    }

    /// The same for the moved float less its `start`.
    pub fn round_update(
        &self,
        position: usize,
        values: &mut [i64],
        (start, spacing): (&[f64], Spacing),
        (limit, factor): (f64, f64),
    ) {
        let size = self.field.symbol_bytes();
        let span = position * size..(position + values.len()) * size;
        self.keystream.read(span, |draws| match self.field {
            Field::M31 => {
                move_and_subtract(bytemuck::cast_slice_mut(values), start, spacing, draws);
                round_in_place(values, limit, factor);
            }
            Field::M61 => round_exactly(values, start, (spacing, draws), (limit, factor)),
        });
    }

    /// Moves the values from `offset` on of a multi-limb tensor whose first symbol is at `position`,
    /// and subtracts their `start`.
    pub fn move_limbs(
        &self,
        (position, offset): (usize, usize),
        values: &mut [f64],
        (start, spacing): (&[f64], Spacing),
    ) {
        let first = position * self.field.symbol_bytes() + offset * size_of::<u32>();
        let span = first..first + values.len() * size_of::<u32>();
        self.keystream.read(span, |draws| move_and_subtract(values, start, spacing, draws));
    }
}

/// Replaces the bits of each float by the integer nearest to `factor` × (the float − `start`), which
/// is first clamped to `limit`. Nothing is moved.
pub fn round_unmoved(values: &mut [i64], start: &[f64], (limit, factor): (f64, f64)) {
    if limit * factor < (1_u64 << 31) as f64 {
        subtract(bytemuck::cast_slice_mut(values), start);
        return round_in_place(values, limit, factor);
    }
    let (still, draws) =
        (Spacing { epsilon: 0.0, least_normal: 0.0 }, vec![0; size_of_val(values)]);
    round_exactly(values, start, (still, &draws), (limit, factor));
}

/// Steps of 61 bits are finer than a difference is in float64.
fn round_exactly(
    values: &mut [i64],
    start: &[f64],
    moves: (Spacing, &[u8]),
    (limit, factor): (f64, f64),
) {
    let mut most = [limit.to_bits() as i64];
    round_in_place(&mut most, limit, factor);
    round_differences(values, start, moves, (limit, factor));
    clip_in_place(values, most[0]);
}
