//! Updates: floats less the starting model's, and the way back.

use crate::dequantise::{DRAWS, Spacing, as_float};
use crate::fixed_point::{SHIFT, halves, integer};
use crate::read;

/// `value` − `start` as the nearest float and the exact rest, by Knuth's TwoSum.
#[inline(always)]
pub fn difference(value: f64, start: f64) -> (f64, f64) {
    let nearest = value - start;
    let taken = value - nearest;
    (nearest, (value - (nearest + taken)) + (taken - start))
}

vectorised! {
    /// `values -= start`
    pub fn subtract(values: &mut [f64], start: &[f64]) {
        values.iter_mut().zip(start).for_each(|(value, start)| *value -= start);
    }

    /// `values += start`. A zero becomes a copy of the start, whose own zeros keep their sign.
    pub fn add_start(values: &mut [f64], start: &[f64]) {
        for (value, &start) in values.iter_mut().zip(start) {
            *value = if *value == 0.0 { start } else { start + *value };
        }
    }

    /// Replaces each value by half its last place.
    pub fn half_last_places(values: &mut [f64], spacing: Spacing) {
        for value in values {
            let power = f64::from_bits(value.to_bits() & f64::INFINITY.to_bits());
            *value = power.max(spacing.least_normal) * (spacing.epsilon / 2.0);
        }
    }

    /// Moves each value within its own last place, by four bytes of `draws`, and subtracts `start`.
    pub fn move_and_subtract(values: &mut [f64], start: &[f64], spacing: Spacing, draws: &[u8]) {
        for ((value, start), draw) in values.iter_mut().zip(start).zip(read::<u32>(draws)) {
            let (offset, width) = spacing.interval(*value);
            *value = (*value - start) + (offset + width * ((as_float(draw.into()) + 0.5) / DRAWS));
        }
    }

    /// Replaces the bits of each float by the integer nearest to `factor` × (the moved float −
    /// `start`), for symbols of 61 bits. Each takes eight bytes of `draws`. A result far beyond
    /// `limit` is brought to it; the caller cuts down the rest.
    pub fn round_differences(
        values: &mut [i64],
        start: &[f64],
        (spacing, draws): (Spacing, &[u8]),
        (limit, factor): (f64, f64),
    ) {
        for ((value, &start), draw) in values.iter_mut().zip(start).zip(read::<u64>(draws)) {
            let float = f64::from_bits(*value as u64);
            let ((nearest, rest), (offset, width)) = (difference(float, start), spacing.interval(float));
            // The update has more bits than a float64, so it stays in several terms.
            let coarse = offset + width * (as_float(draw >> 32) / DRAWS);
            let fine = rest + width * ((as_float(draw & u64::from(u32::MAX)) + 0.5) / (DRAWS * DRAWS));
            let is_far = nearest.abs().max(width.abs()) / 4.0 > limit;
            let whole = (nearest + coarse + fine).max(-limit).min(limit);
            let (high, low) = halves(if is_far { whole } else { nearest }, factor);
            let (more_high, more_low) = halves(if is_far { 0.0 } else { coarse }, factor);
            let last = integer(low + more_low + if is_far { 0.0 } else { fine * factor } + SHIFT);
            *value = high.wrapping_add(more_high).wrapping_add(last);
        }
    }
}
