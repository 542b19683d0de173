//! Exact arithmetic on the totals of multi-limb values.

use num_bigint::{BigInt, BigUint};
use num_integer::Integer;
use num_traits::{Signed, ToPrimitive, Zero};
use veilsum_kernels::limbs::{Window, decompose};

use super::scale::step;

/// `mantissa` × 2^`exponent`. It has no `Debug`, since it may be a range total.
#[derive(Clone)]
pub struct Exact {
    mantissa: BigInt,
    exponent: i32,
}

impl Exact {
    /// The number that the totals of one value's limbs stand for.
    pub fn join(totals: &[i64], window: Window) -> Self {
        // Most limbs are zero, and leaving them out keeps the numbers short.
        let first = totals.iter().position(|&total| total != 0).unwrap_or(0);
        let push = |high: BigInt, &total: &i64| (high << window.bits) + total;
        let used = totals[first..].iter().rev().skip_while(|&&total| total == 0);
        let exponent = window.low + (first as u32 * window.bits) as i32;
        Self { mantissa: used.fold(BigInt::ZERO, push), exponent }
    }

    /// The nearest float64 to the number that `totals` stand for, and its
    /// [least exponent](Self::least_exponent) unless it is zero. No total may be negative.
    pub fn measure(totals: &[i64], window: Window, count: u64) -> (f64, Option<i32>) {
        let Some(first) = totals.iter().position(|&total| total != 0) else { return (0.0, None) };
        let push = |high: u128, &total: &i64| {
            high.checked_mul(1 << window.bits)?.checked_add(total as u128)
        };
        // Nearly every total fits 128 bits, and a model has one for every 1,024 values.
        let Some(mantissa) = totals[first..].iter().rev().try_fold(0, push) else {
            let total = Self::join(totals, window);
            return (total.to_f64(), Some(total.least_exponent(count)));
        };
        let (exponent, count) =
            (window.low + (first as u32 * window.bits) as i32, u128::from(count));
        let (zeros, count_zeros) = (mantissa.leading_zeros(), count.leading_zeros());
        let is_above = mantissa << zeros > count << count_zeros;
        let least = exponent + count_zeros as i32 - zeros as i32 + i32::from(is_above);
        (mantissa as f64 * step(exponent), Some(least))
    }

    /// A finite float.
    pub fn of(value: f64) -> Self {
        let (magnitude, exponent) = decompose(value);
        Self { mantissa: BigInt::from(magnitude) * if value < 0.0 { -1 } else { 1 }, exponent }
    }

    pub fn minus(&self, other: &Self) -> Self {
        let exponent = self.exponent.min(other.exponent);
        let shifted = |number: &Self| &number.mantissa << (number.exponent - exponent);
        Self { mantissa: shifted(self) - shifted(other), exponent }
    }

    /// Writes the limbs of `weight` × this number, rounded to the window's unit with ties to even.
    pub fn split(&self, weight: f64, window: Window, limbs: &mut [i64]) {
        let weight = Self::of(weight);
        let shift = self.exponent + weight.exponent - window.low;
        let (above, below) = aligned(&(&self.mantissa * weight.mantissa), &1.into(), shift);
        let (mut rest, base) =
            (nearest_quotient(above, &below).0, BigUint::from(1_u64 << window.bits));
        for limb in limbs {
            let size;
            (rest, size) = rest.div_rem(&base);
            *limb = size.to_i64().expect("a limb has 60 bits at most");
            *limb *= if self.mantissa.is_negative() { -1 } else { 1 };
        }
    }

    pub fn whole(number: usize) -> Self {
        Self { mantissa: number.into(), exponent: 0 }
    }

    pub fn is_positive(&self) -> bool {
        self.mantissa.is_positive()
    }

    /// The nearest float64.
    pub fn to_f64(&self) -> f64 {
        self.over(&Self::whole(1))
    }

    /// The float64 nearest to the quotient by a positive `divisor`.
    pub fn over(&self, divisor: &Self) -> f64 {
        // A quotient of more bits than a float64 has, whose last says if there was a remainder.
        let shift = 66 + divisor.mantissa.bits() as i32 - self.mantissa.bits() as i32;
        let (above, below) = aligned(&self.mantissa, &divisor.mantissa, shift);
        let (quotient, rest) = above.div_rem(&below);
        let bits =
            quotient.to_u128().expect("it has 67 bits at most") | u128::from(!rest.is_zero());
        let magnitude = bits as f64 * step(self.exponent - divisor.exponent - shift);
        if self.mantissa.is_negative() { -magnitude } else { magnitude }
    }

    /// The integer nearest to the quotient by a positive `divisor`, ties to even, and no less
    /// than its distance from it. One that no dtype holds saturates.
    pub fn nearest_integer_over(&self, divisor: &Self) -> (i128, f64) {
        let shift = self.exponent - divisor.exponent;
        let (above, below) = aligned(&self.mantissa, &divisor.mantissa, shift);
        let (quotient, rest) = nearest_quotient(above, &below);
        let as_exact = |number: BigUint| Self { mantissa: number.into(), exponent: 0 };
        let distance =
            if rest.is_zero() { 0.0 } else { as_exact(rest).over(&as_exact(below)).next_up() };
        let magnitude = quotient.to_i128().unwrap_or(i128::MAX);
        (if self.mantissa.is_negative() { -magnitude } else { magnitude }, distance)
    }

    /// The least e at which this positive number is at most `count` × 2^e.
    fn least_exponent(&self, count: u64) -> i32 {
        let count = BigInt::from(count);
        let shift = self.mantissa.bits() as i32 - count.bits() as i32;
        let (limit, own) = aligned(&count, &self.mantissa, shift);
        self.exponent + shift + i32::from(own > limit)
    }
}

/// The integer nearest to the quotient, ties to even, and its distance times `below`.
fn nearest_quotient(above: BigUint, below: &BigUint) -> (BigUint, BigUint) {
    let (quotient, rest) = above.div_rem(below);
    match (&rest << 1_u8) + u8::from(quotient.is_odd()) > *below {
        true => (quotient + 1_u8, below - rest),
        false => (quotient, rest),
    }
}

/// Integers in the ratio |a| × 2^shift to |b|.
fn aligned(a: &BigInt, b: &BigInt, shift: i32) -> (BigUint, BigUint) {
    (a.magnitude() << shift.max(0), b.magnitude() << (-shift).max(0))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::tests::seeded(2000))]

        #[test]
        fn a_total_is_measured_alike_whether_or_not_it_fits_128_bits(
            used in prop::collection::vec(prop_oneof![Just(0), Just(46_328), 0..1_i64 << 30], 1..7),
            (first, bits) in (0..8_usize, 20..30_u32),
            count in prop::sample::select(vec![46_328, (1 << 31) - 11, (1 << 61) - 11]),
        ) {
            let (totals, window) = ([vec![0; first], used].concat(), Window { low: -208, top: 178, bits });
            let total = Exact::join(&totals, window);
            let expected = (total.to_f64(), total.is_positive().then(|| total.least_exponent(count)));
            prop_assert_eq!(Exact::measure(&totals, window, count), expected);
        }
    }
}
