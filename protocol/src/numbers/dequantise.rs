//! Takes the inputs of a weighted mean off the grid of their dtype.
//!
//! A reader decodes w₁x₁ + w₂x₂ far more finely than that grid, so only one pair of grid points
//! would fit. Once each value has moved to a random real that rounds to it, many pairs do.

use veilsum_kernels::dequantise::{Spacing, move_and_round, move_in_place};
use veilsum_kernels::fixed_point::{clip_in_place, round_in_place};
use veilsum_kernels::keystream::Keystream;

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
}
