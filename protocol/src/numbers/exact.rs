//! Exact arithmetic on the totals of multi-limb values.

use num_bigint::{BigInt, BigUint};
use num_integer::Integer;
use num_traits::{Signed, ToPrimitive, Zero};
use veilsum_kernels::limbs::Window;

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
        let (mut quotient, mut rest) = above.div_rem(&below);
        if (&rest << 1_u8) + u8::from(quotient.is_odd()) > below {
            (quotient, rest) = (quotient + 1_u8, &below - rest);
        }
        let as_exact = |number: BigUint| Self { mantissa: number.into(), exponent: 0 };
        let distance =
            if rest.is_zero() { 0.0 } else { as_exact(rest).over(&as_exact(below)).next_up() };
        let magnitude = quotient.to_i128().unwrap_or(i128::MAX);
        (if self.mantissa.is_negative() { -magnitude } else { magnitude }, distance)
    }

    /// The least e at which this positive number is at most `count` × 2^e.
    pub fn least_exponent(&self, count: u64) -> i32 {
        let count = BigInt::from(count);
        let shift = self.mantissa.bits() as i32 - count.bits() as i32;
        let (limit, own) = aligned(&count, &self.mantissa, shift);
        self.exponent + shift + i32::from(own > limit)
    }
}

/// Integers in the ratio |a| × 2^shift to |b|.
fn aligned(a: &BigInt, b: &BigInt, shift: i32) -> (BigUint, BigUint) {
    (a.magnitude() << shift.max(0), b.magnitude() << (-shift).max(0))
}
