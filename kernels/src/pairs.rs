//! Two small integers in one symbol of 31 bits.

/// The largest magnitude of either integer.
pub const LIMIT: i64 = 23_169;
/// The largest odd number whose square is below 2^31 − 1.
const BASE: i32 = 2 * LIMIT as i32 + 1;

vectorised! {
    /// Makes a symbol q₀ + 46339·q₁ of each two `halves`.
    pub fn pack(halves: &[i64], symbols: &mut [i64]) {
        for (symbol, [low, high]) in symbols.iter_mut().zip(halves.as_chunks().0) {
            *symbol = low.wrapping_add(i64::from(*high as i32) * i64::from(BASE));
        }
    }

    /// The inverse of [`pack`]. Any symbol of magnitude below 2^30 gives two integers.
    pub fn unpack(symbols: &[i64], halves: &mut [i64]) {
        // Adding this makes both digits positive, and an unsigned division vectorises.
        const OFFSET: i32 = LIMIT as i32 + BASE * (LIMIT as i32 + 2);
        for (symbol, pair) in symbols.iter().zip(halves.as_chunks_mut().0) {
            let shifted = (*symbol as i32).wrapping_add(OFFSET) as u32;
            let high = (shifted / BASE as u32) as i32 - (LIMIT as i32 + 2);
            *pair = [(*symbol as i32).wrapping_sub(high.wrapping_mul(BASE)).into(), high.into()];
        }
    }

    /// Σ half², which is exact for the halves of a few thousand symbols.
    pub fn sum_of_squares(halves: &[i64]) -> f64 {
        let square = |half: &i64| i64::from(*half as i32) * i64::from(*half as i32);
        halves.iter().map(square).fold(0, i64::wrapping_add) as f64
    }
}
