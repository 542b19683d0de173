//! The weight of a weighted mean, which travels ahead of the tensors.

use std::ops::RangeInclusive;

use veilsum_kernels::limbs::{Window, split_floats};

use super::error::InputError;
use super::exact::Exact;
use super::scale::Grid;

/// Every float64 in here is exact in the window of a weight.
const EXACT_WEIGHTS: RangeInclusive<f64> = 1e-32..=1e38;

/// How the weight is turned into symbols.
#[derive(Clone, Copy)]
pub enum WeightEncoding {
    /// Protocol 1 rounds it to one symbol.
    Rounded(Grid),
    /// Protocol 2 sends it exactly.
    Limbs { window: Window, max_weight: Option<f64> },
}

impl WeightEncoding {
    /// The number of symbols that it takes.
    pub fn width(self) -> usize {
        match self {
            Self::Rounded(_) => 1,
            Self::Limbs { window, .. } => window.limbs(),
        }
    }

    /// Returns the weight to use, in which a negative zero has become zero.
    pub fn check(self, weight: f64) -> Result<f64, InputError> {
        let limit = match self {
            Self::Rounded(grid) => grid.limit,
            Self::Limbs { max_weight, .. } => max_weight.unwrap_or(f64::MAX),
        };
        match self {
            _ if !weight.is_finite() || weight < 0.0 => Err(InputError::BadWeight),
            _ if weight > limit => Err(InputError::WeightTooLarge { limit }),
            _ if weight == 0.0 => Ok(0.0),
            Self::Rounded(grid) if weight <= grid.step() / 2.0 => {
                Err(InputError::WeightTooSmall { step: grid.step() })
            }
            Self::Limbs { .. } if !EXACT_WEIGHTS.contains(&weight) => {
                Err(InputError::WeightBeyondWindow)
            }
            _ => Ok(weight),
        }
    }

    pub fn encode(self, weight: f64, symbols: &mut [i64]) {
        match self {
            Self::Rounded(grid) => symbols.fill((weight / grid.step()).round_ties_even() as i64),
            Self::Limbs { window, .. } => split_floats(&[weight], 1.0, window, symbols),
        }
    }

    /// The total weight.
    pub fn decode(self, sums: &[i64]) -> Exact {
        let window = match self {
            Self::Rounded(Grid { exponent, .. }) => {
                Window { low: exponent, top: exponent, bits: 0 }
            }
            Self::Limbs { window, .. } => window,
        };
        Exact::join(sums, window)
    }
}
