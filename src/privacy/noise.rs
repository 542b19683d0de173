//! One client's share of the noise.

use std::sync::LazyLock;

use num_bigint::BigUint;
use veilsum_kernels::gaussian::{TABLE_WIDTH, Table};
use veilsum_kernels::keystream::Keystream;

use crate::protocol::stream::Seed;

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
