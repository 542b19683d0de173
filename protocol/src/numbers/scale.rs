//! Declared limits and their fixed-point steps, at which a whole cohort at the limit cannot wrap.

use serde::{Deserialize, Serialize};

use super::dtype::DType;
use super::error::InputError;
use crate::params::field::Field;

const DEFAULT_BOUND: f64 = (1_u64 << 20) as f64;
const DEFAULT_PRODUCT_LIMIT: f64 = (1_u64 << 36) as f64;
const DEFAULT_MAX_WEIGHT: f64 = (1_u64 << 32) as f64;
/// An integer's mean is rounded anyway, so counters trade precision for this much more range.
const INTEGER_HEADROOM: f64 = (1 << 12) as f64;
/// Weighted integers pass through float64, which is exact up to here.
const EXACT_INTEGERS: f64 = ((1_u64 << 53) - 1) as f64;

/// What a round computes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Operation {
    /// The sum of the inputs.
    Sum,
    /// That sum over the number of contributors.
    Mean,
    /// The sum of weight × input over the sum of the weights.
    WeightedMean,
}

/// A limit on what one client adds, and the power of two it is rounded to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Grid {
    pub limit: f64,
    pub exponent: i32,
}

impl Grid {
    /// The finest grid on which `limit` is at most `capacity` steps.
    fn fitting(limit: f64, capacity: i64) -> Self {
        // A product is compared with the limit after rounding, so it may be slightly above it.
        let fits = |exponent: &i32| (limit.next_up() / step(*exponent)).round() as i64 <= capacity;
        let exponent = (-400..400).find(fits).expect("limits lie within 1e-60..1e60");
        Self { limit, exponent }
    }

    pub fn step(&self) -> f64 {
        step(self.exponent)
    }
}

/// 2^exponent. It is made from its bits, because `powi` is not promised to be exact.
pub fn step(exponent: i32) -> f64 {
    f64::from_bits(((1023 + exponent) as u64) << 52)
}

/// The grids that follow from declared limits. Protocol 1 has no others, and protocol 2 uses them
/// for floats under `bound` or `clip`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Scale {
    pub operation: Operation,
    pub bound: Option<f64>,
    pub max_weight: Option<f64>,
    /// The largest magnitude one client may add to a symbol.
    pub(super) capacity: i64,
    pub floats: Grid,
    pub(super) weighted_integers: Grid,
    pub(super) weights: Grid,
}

impl Scale {
    pub fn new(
        field: Field,
        operation: Operation,
        bound: Option<f64>,
        max_weight: Option<f64>,
        cohort: usize,
    ) -> Result<Self, InputError> {
        let weighted = operation == Operation::WeightedMean;
        for (setting, value, needed) in
            [("bound", bound, true), ("max_weight", max_weight, weighted)]
        {
            check_limit(setting, value)?;
            if needed && value.is_none() && field == Field::M31 {
                return Err(InputError::LimitNeeded { setting });
            }
        }
        let limit = match (weighted, bound.map(as_float32_holds_it), max_weight) {
            (false, bound, _) => bound.unwrap_or(DEFAULT_BOUND),
            (true, bound, Some(weight)) => bound.unwrap_or(DEFAULT_BOUND) * weight,
            (true, bound, None) => {
                DEFAULT_PRODUCT_LIMIT * (bound.unwrap_or(0.0) / DEFAULT_BOUND).max(1.0)
            }
        };
        let capacity = capacity(field, cohort);
        let headroom = if bound.is_some() { 1.0 } else { INTEGER_HEADROOM };
        Ok(Self {
            operation,
            bound,
            max_weight,
            capacity,
            floats: Grid::fitting(limit, capacity),
            weighted_integers: Grid::fitting(limit * headroom, capacity),
            weights: Grid::fitting(max_weight.unwrap_or(DEFAULT_MAX_WEIGHT), capacity),
        })
    }

    /// The grid of a tensor, or `None` if it is summed exactly with step 1.
    pub(super) fn grid(&self, dtype: DType) -> Option<Grid> {
        if dtype.is_float() {
            Some(self.floats)
        } else {
            (self.operation == Operation::WeightedMean).then_some(self.weighted_integers)
        }
    }

    /// The largest magnitude in a tensor that is summed exactly.
    pub(super) fn integer_limit(&self) -> i64 {
        self.bound.map_or(self.capacity, |bound| self.capacity.min(bound as i64))
    }

    /// The largest magnitude that a client with this `weight` may have on `grid`.
    pub(super) fn value_limit(&self, dtype: DType, grid: Grid, weight: f64) -> f64 {
        let mut limit = (grid.limit / weight).min(f64::MAX).next_up().min(f64::MAX);
        while limit * weight > grid.limit {
            limit = limit.next_down();
        }
        let declared = match self.bound {
            Some(bound) if dtype == DType::F32 => as_float32_holds_it(bound),
            bound => bound.unwrap_or(f64::MAX),
        };
        limit.min(declared).min(if dtype.is_float() { f64::MAX } else { EXACT_INTEGERS })
    }
}

/// The largest magnitude that one of `cohort` clients may add to a symbol.
pub fn capacity(field: Field, cohort: usize) -> i64 {
    (field.half() / cohort as u64) as i64
}

pub(super) fn check_limit(setting: &'static str, value: Option<f64>) -> Result<(), InputError> {
    let is_usable = value.is_none_or(|value| (1e-30..=1e30).contains(&value));
    is_usable.then_some(()).ok_or(InputError::BadLimit { setting })
}

/// A float32 tensor clipped to 0.1 holds 0.10000000149, and its owner means it to be in range.
fn as_float32_holds_it(bound: f64) -> f64 {
    bound.max(f64::from(bound as f32))
}
