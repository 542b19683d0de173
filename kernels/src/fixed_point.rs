//! Scaling, rounding and range checks between real numbers and integers.

/// Adding this leaves a rounded integer below 2^51 in the low bits. Casts would not vectorise.
pub(crate) const SHIFT: f64 = (3_u64 << 51) as f64;

/// The integer in a float to which [`SHIFT`] was added.
#[inline(always)]
pub(crate) fn integer(shifted: f64) -> i64 {
    shifted.to_bits().wrapping_sub(SHIFT.to_bits()) as i64
}

/// `value` × `factor` as a multiple of 2^32 and the rest, which keeps all 60 bits of the product.
#[inline(always)]
pub(crate) fn halves(value: f64, factor: f64) -> (i64, f64) {
    const HALF: f64 = (1_u64 << 32) as f64;
    let high = value * factor / HALF + SHIFT;
    (integer(high) << 32, value.mul_add(factor, (SHIFT - high) * HALF))
}

vectorised! {
    /// The largest |value|, or NaN if there is one. Magnitudes order like their bits.
    pub fn largest_magnitude(values: &[f64]) -> f64 {
        f64::from_bits(values.iter().fold(0_i64, |largest, value| largest.max(value.abs().to_bits() as i64)) as u64)
    }

    /// Replaces the bits of each float x by the integer nearest to `factor` × x.
    pub fn round_in_place(values: &mut [i64], limit: f64, factor: f64) {
        let clipped = |bits: i64| f64::from_bits(bits as u64).clamp(-limit, limit);
        if limit * factor < (1_u64 << 50) as f64 {
            for value in values {
                *value = integer(clipped(*value).mul_add(factor, SHIFT));
            }
            return;
        }
        for value in values {
            let (high, low) = halves(clipped(*value), factor);
            *value = high.wrapping_add(integer(low + SHIFT));
        }
    }

    /// `values = sums × step / divisor`
    pub fn scale_sums(values: &mut [f64], sums: &[i64], step: f64, divisor: f64) {
        for (value, sum) in values.iter_mut().zip(sums) {
            *value = *sum as f64 * step / divisor;
        }
    }

    /// `values = sums × factor`, for sums below 2^51. Returns the largest magnitude.
    pub fn scale_small(values: &mut [f64], sums: &[i64], factor: f64) -> f64 {
        let mut largest = 0_i64;
        for (value, sum) in values.iter_mut().zip(sums) {
            *value = (f64::from_bits(SHIFT.to_bits().wrapping_add(*sum as u64)) - SHIFT) * factor;
            largest = largest.max(value.abs().to_bits() as i64);
        }
        f64::from_bits(largest as u64)
    }

    /// Σ (`factor` × value)², added up in an order that is the same for every instruction set.
    pub fn sum_of_squares(values: &[f64], factor: f64) -> f64 {
        let mut lanes = [0.0; 16];
        let (rows, rest) = values.as_chunks::<16>();
        let mut add = |row: &[f64]| {
            for (lane, value) in lanes.iter_mut().zip(row) {
                *lane += (value * factor) * (value * factor);
            }
        };
        rows.iter().for_each(|row| add(row));
        add(rest);
        lanes.iter().sum()
    }

    /// Whether every value is in `least..=most`.
    pub fn all_within(values: &[i64], least: i64, most: i64) -> bool {
        values.iter().fold(true, |all, value| all & (least <= *value) & (*value <= most))
    }

    /// Cuts each magnitude down to `limit`.
    pub fn clip_in_place(values: &mut [i64], limit: i64) {
        for value in values {
            *value = (*value).max(-limit).min(limit);
        }
    }
}

/// The integers in `least..=most` nearest to `values`, and the largest change that made.
pub fn nearest_integers(values: &[f64], least: i64, most: i64) -> (Vec<i64>, f64) {
    let mut worst = 0.0_f64;
    let nearest = |value: &f64| {
        let integer = (value.round_ties_even() as i64).clamp(least, most);
        worst = worst.max((integer as f64 - value).abs());
        integer
    };
    (values.iter().map(nearest).collect(), worst)
}

/// The integers nearest to the quotients, ties to even, and the largest change that made.
/// There is no float in between.
pub fn nearest_quotients(sums: &[i64], divisor: i64) -> (Vec<i64>, f64) {
    let mut worst = 0;
    let nearest = |sum: &i64| {
        let (floor, rest) = (sum.div_euclid(divisor), sum.rem_euclid(divisor));
        worst = worst.max(rest.min(divisor - rest));
        floor + i64::from(2 * rest + (floor & 1) > divisor)
    };
    (sums.iter().map(nearest).collect(), worst as f64 / divisor as f64)
}

/// [`nearest_quotients`] for sums of any size.
pub fn nearest_i128_quotients(sums: &mut [i128], divisor: i128) -> f64 {
    let mut worst = 0;
    for sum in sums.iter_mut().filter(|_| divisor > 1) {
        let floor = sum.div_euclid(divisor);
        let rest = *sum - floor * divisor;
        worst = worst.max(rest.min(divisor - rest));
        *sum = floor + i128::from(2 * rest + (floor & 1) > divisor);
    }
    if worst == 0 { 0.0 } else { (worst as f64 / divisor as f64).next_up() }
}

/// The least and the greatest of `values` and zero, and each value's low 64 bits.
pub fn narrow(values: &[i128]) -> (i128, i128, Vec<i64>) {
    let (least, most) = values.iter().fold((0, 0), |(a, b), &value| (value.min(a), value.max(b)));
    (least, most, values.iter().map(|&value| value as i64).collect())
}
