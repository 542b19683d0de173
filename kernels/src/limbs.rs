//! Multi-limb values. Each limb fits a symbol and carries the sign of the whole number.

/// Where a multi-limb value's limbs lie. The first limb is the lowest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    /// The first limb counts units of 2^low.
    pub low: i32,
    /// Magnitudes are below 2^top.
    pub top: i32,
    /// Bits in a limb.
    pub bits: u32,
}

impl Window {
    /// Limbs in a value.
    pub fn limbs(self) -> usize {
        self.top.abs_diff(self.low).div_ceil(self.bits) as usize
    }
}

/// Writes the limbs of `weight` × each value. The product is exact, and then rounded to the
/// window's unit with ties to even.
pub fn split_floats(values: &[f64], weight: f64, window: Window, limbs: &mut [i64]) {
    let (weight, scale) = decompose(weight);
    for (&value, limbs) in values.iter().zip(limbs.chunks_exact_mut(window.limbs())) {
        let (mantissa, exponent) = decompose(value);
        split(mantissa * weight, exponent + scale, value < 0.0, window, limbs);
    }
}

/// Writes the limbs of `weight` × each integer of up to 64 bits.
pub fn split_integers(values: &[i128], weight: f64, window: Window, limbs: &mut [i64]) {
    if weight == 1.0 && window.low == 0 && window.limbs() == 1 {
        return limbs.iter_mut().zip(values).for_each(|(limb, &value)| *limb = value as i64);
    }
    let (weight, scale) = decompose(weight);
    for (&value, limbs) in values.iter().zip(limbs.chunks_exact_mut(window.limbs())) {
        split(value.unsigned_abs() * weight, scale, value < 0, window, limbs);
    }
}

/// The integers that limbs' totals stand for, in a window of up to 64 bits that starts at 1.
pub fn join_integers(totals: &[i64], window: Window) -> Vec<i128> {
    // A total has at most 61 bits and the highest limb starts below bit 64, so this cannot
    // overflow.
    let push = |high: i128, &total: &i64| (high << window.bits) + i128::from(total);
    totals.chunks_exact(window.limbs()).map(|totals| totals.iter().rfold(0, push)).collect()
}

/// The integer m and the exponent e of a finite |value| = m × 2^e.
pub fn decompose(value: f64) -> (u128, i32) {
    const FRACTION_BITS: u32 = f64::MANTISSA_DIGITS - 1;
    let bits = value.abs().to_bits();
    let biased = (bits >> FRACTION_BITS) as i32;
    let fraction = bits & ((1 << FRACTION_BITS) - 1);
    ((fraction | u64::from(biased > 0) << FRACTION_BITS).into(), biased.max(1) - 1075)
}

#[inline]
fn split(magnitude: u128, exponent: i32, is_negative: bool, window: Window, limbs: &mut [i64]) {
    let (mut rest, shift) = match u32::try_from(exponent - window.low) {
        Ok(shift) => (magnitude, shift),
        Err(_) => (shift_rounding(magnitude, exponent.abs_diff(window.low)), 0),
    };
    limbs.fill(0);
    let mut empty_bits = shift % window.bits;
    for limb in limbs.iter_mut().skip((shift / window.bits) as usize) {
        if rest == 0 {
            return;
        }
        let taken = window.bits - empty_bits;
        let size = (rest as i64 & ((1 << taken) - 1)) << empty_bits;
        *limb = if is_negative { -size } else { size };
        (rest, empty_bits) = (rest >> taken, 0);
    }
}

/// `value` / 2^shift with ties to even, for a value below 2^126 and a shift of at least 1.
fn shift_rounding(value: u128, shift: u32) -> u128 {
    let shift = shift.min(127);
    (value + (1 << (shift - 1)) - 1 + (value >> shift & 1)) >> shift
}
