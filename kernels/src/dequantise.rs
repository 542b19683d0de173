//! Moves each float to a point drawn evenly from the reals that round to it.

use crate::fixed_point::{SHIFT, halves, integer};
use crate::read;

/// The number of values that 32 random bits can take.
pub(crate) const DRAWS: f64 = (1_u64 << 32) as f64;

/// How far apart the values of a float type are.
#[derive(Clone, Copy)]
pub struct Spacing {
    /// The distance from 1 to the next value.
    pub epsilon: f64,
    /// Below this, the distance no longer shrinks.
    pub least_normal: f64,
}

impl Spacing {
    /// The most that a value of up to this magnitude moves.
    pub fn largest_move(self, magnitude: f64) -> f64 {
        (magnitude.max(self.least_normal) * self.epsilon).min(magnitude) / 2.0
    }

    /// The reals that round to `value`: the offset of their end nearest to zero, and their width.
    /// The width has the sign of `value`, and both are zero for a zero.
    #[inline(always)]
    pub(crate) fn interval(self, value: f64) -> (f64, f64) {
        let power = f64::from_bits(value.to_bits() & f64::INFINITY.to_bits());
        let scale = if value == 0.0 { 0.0 } else { power.max(self.least_normal).copysign(value) };
        // The value below a power of two is half as far away as the one above it.
        let below = if value.abs() == power && power > self.least_normal { 0.25 } else { 0.5 };
        let gap = scale * self.epsilon;
        (-below * gap, (below + 0.5) * gap)
    }
}

/// Converts through the float's bits, since a cast from an unsigned integer would not vectorise.
#[inline(always)]
pub(crate) fn as_float(draw: u64) -> f64 {
    f64::from_bits(SHIFT.to_bits() + draw) - SHIFT
}

vectorised! {
    /// Moves the floats whose bits are in `values`, by four bytes of `draws` each. A float64 holds
    /// the result finely enough for symbols of 31 bits.
    pub fn move_in_place(values: &mut [i64], spacing: Spacing, draws: &[u8]) {
        for (value, draw) in values.iter_mut().zip(read::<u32>(draws)) {
            let float = f64::from_bits(*value as u64);
            let (start, width) = spacing.interval(float);
            let fraction = (as_float(draw.into()) + 0.5) / DRAWS;
            *value = (float + (start + width * fraction)).to_bits() as i64;
        }
    }

    /// Replaces the bits of each float by the integer nearest to `factor` × the moved float, for
    /// symbols of 61 bits. Each takes eight bytes of `draws`. A float far beyond `limit` is brought
    /// to it unmoved; the caller cuts down the rest.
    pub fn move_and_round(values: &mut [i64], spacing: Spacing, draws: &[u8], limit: f64, factor: f64) {
        for (value, draw) in values.iter_mut().zip(read::<u64>(draws)) {
            let float = f64::from_bits(*value as u64);
            let is_far = float.abs() / 2.0 > limit;
            let (start, width) = spacing.interval(if is_far { 0.0 } else { float });
            // The moved value has more bits than a float64, so it stays in three terms.
            let coarse = start + width * (as_float(draw >> 32) / DRAWS);
            let fine = width * ((as_float(draw & u64::from(u32::MAX)) + 0.5) / (DRAWS * DRAWS));
            let (high, low) = halves(if is_far { limit.copysign(float) } else { float }, factor);
            let (more_high, more_low) = halves(coarse, factor);
            let rest = integer(low + more_low + fine * factor + SHIFT);
            *value = high.wrapping_add(more_high).wrapping_add(rest);
        }
    }
}
