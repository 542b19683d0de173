//! The discrete Gaussian noise that one client adds.

use std::sync::LazyLock;

use num_bigint::BigUint;
use veilsum_kernels::fixed_point::clip_in_place;
use veilsum_kernels::gaussian::{TABLE_WIDTH, Table};
use veilsum_kernels::keystream::Keystream;

use super::calibration::Calibration;
use crate::crypto::seed::Seed;
use crate::numbers::error::InputError;
use crate::numbers::source::{Cursors, Source};

/// Bits after the point while the table is worked out: twice those that it keeps.
const PRECISION: usize = 256;

pub(super) static TABLE: LazyLock<Table> = LazyLock::new(|| Table::new(tails()));

/// Discrete Gaussian noise that is the same whenever a block is made again.
pub struct Noise {
    keystream: Keystream,
    sigma: u64,
}

impl Noise {
    /// `sigma` is a multiple of 16, up to 2^30.
    pub fn new(seed: &Seed, sigma: u64) -> Self {
        Self { keystream: Keystream::new(seed.expose()), sigma }
    }

    /// Adds the noise of the block that begins at the value `start`.
    pub fn add_to(&self, start: usize, values: &mut [i64]) {
        TABLE.add_noise(self.sigma / TABLE_WIDTH, &self.keystream, start as u64, values);
    }
}

/// A vector with noise in each of its symbols, whatever number formats made them.
pub(crate) struct Noisy<S> {
    source: S,
    /// The length of the vector. The zero fill after it gets no noise.
    symbols: usize,
    noise: Noise,
    limit: i64,
}

impl<S> Noisy<S> {
    pub fn new(source: S, symbols: usize, calibration: &Calibration, seed: &Seed) -> Self {
        let noise = Noise::new(seed, calibration.sigma);
        Self { source, symbols, noise, limit: calibration.limit }
    }
}

impl<S: Source> Source for Noisy<S> {
    fn read(
        &self,
        start: usize,
        symbols: &mut [i64],
        cursors: &mut Cursors,
    ) -> Result<(), InputError> {
        self.source.read(start, symbols, cursors)?;
        let length = self.symbols.saturating_sub(start).min(symbols.len());
        self.noise.add_to(start, &mut symbols[..length]);
        clip_in_place(symbols, self.limit);
        Ok(())
    }
}

/// 2^128 times the probability that the half Gaussian exceeds 0, 1, 2…, until that rounds to zero.
pub(super) fn tails() -> Vec<u128> {
    let one = BigUint::from(1_u8) << PRECISION;
    // The series of exp(1/512), whose inverse is the weight of 1.
    let (mut sum, mut term) = (one.clone(), one.clone());
    for k in 1..30 {
        term /= 2 * TABLE_WIDTH * TABLE_WIDTH * k;
        sum += &term;
    }
    let first = (&one << PRECISION) / sum;
    let (mut weight, mut ratio, mut weights) = (one, first.clone(), Vec::new());
    let second_ratio = first.pow(2) >> PRECISION;
    while weight != BigUint::ZERO {
        weights.push(weight.clone());
        weight = (weight * &ratio) >> PRECISION;
        ratio = (ratio * &second_ratio) >> PRECISION;
    }
    let total: BigUint = weights.iter().sum();
    let mut beyond = total.clone();
    let tail = |weight: &BigUint| {
        beyond -= weight;
        let nearest = (((&beyond << 129) / &total) + 1_u8) >> 1;
        u128::try_from(nearest).expect("a tail is below 1")
    };
    weights.iter().map(tail).take_while(|&tail| tail > 0).collect()
}
