//! The step and the noise that follow from a round's settings. All clients must reach the same, so
//! nothing here is rounded on the way.

use num_bigint::BigUint;
use num_integer::Integer;
use num_traits::Float;
use veilsum_kernels::gaussian::{MAX_STRETCH, TABLE_WIDTH};

use super::error::{PrivacyError, check_scale};
use crate::numbers::scale::{capacity, step};
use crate::params::collusion;
use crate::params::field::Field;

/// From this σ on, a sum of discrete Gaussians is as private as a single one, to far below any δ.
const LEAST_SIGMA: u64 = 1 << 10;
/// The room that noise gets in a symbol, in σ. The sampler never goes this far.
const ROOM: u64 = 14;
/// The most noise that passes without a warning, as a multiple of what the settings call for.
const TOLERATED_EXCESS: f64 = 1.05;

/// What the clients of a round ask for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Privacy {
    /// S: the largest L2 norm of an input.
    pub clip: f64,
    /// Z: the noise that is sure to be in the sum, over S.
    pub noise: f64,
}

/// How every client rounds and adds noise.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Calibration {
    /// The settings that it follows from.
    pub privacy: Privacy,
    /// The field that the noise has to fit.
    pub field: Field,
    /// The step g is 2 to this power.
    pub exponent: i32,
    /// Δ: the largest L2 norm of a rounded input, in steps.
    pub sensitivity: u64,
    /// σ: the width of one client's noise, in steps.
    pub sigma: u64,
    /// The largest magnitude of a noisy value, in steps.
    pub limit: i64,
    /// The noise that is sure to be in the sum, over Z·S. It serves only for a warning.
    pub excess: f64,
    /// Whether `m61` would keep that excess small.
    pub would_m61_do: bool,
}

impl Privacy {
    /// Checks `dp_clip` and `dp_noise`. `None` for a round that asks for no privacy.
    pub fn new(clip: Option<f64>, noise: Option<f64>) -> Result<Option<Self>, PrivacyError> {
        let (clip, noise) = match (clip, noise) {
            (None, None) => return Ok(None),
            pair => pair.0.zip(pair.1).ok_or(PrivacyError::Incomplete)?,
        };
        check_scale("dp_clip", clip)?;
        check_scale("dp_noise", noise)?;
        Ok(Some(Self { clip, noise }))
    }

    /// Chooses the step and the noise for inputs of `values` values, in a cohort of E with the
    /// threshold t and a `declared` number of colluders.
    pub fn calibrate(
        self,
        field: Option<Field>,
        values: usize,
        (cohort, min_clients): (usize, usize),
        declared: Option<usize>,
    ) -> Result<Calibration, PrivacyError> {
        // Every client reads the sum and knows its own noise, so one never counts.
        let colluders = declared.unwrap_or(1).max(1);
        if collusion::most_colluders(cohort, min_clients) < Some(colluders) {
            let least = collusion::least_min_clients(cohort, colluders);
            return Err(PrivacyError::TooFewClients { colluders, min_clients, cohort, least });
        }
        let field = field.unwrap_or(Field::M31);
        let finest = |field| self.finest(field, values, cohort, min_clients - colluders);
        let is_usable = |found: &Calibration| found.sigma >= LEAST_SIGMA;
        let in_m61 = finest(Field::M61).filter(is_usable);
        let has_wider_field = in_m61.is_some();
        let would_m61_do = in_m61.is_some_and(|found| !found.has_excess_noise());
        match finest(field) {
            Some(found) if is_usable(&found) => Ok(Calibration { would_m61_do, ..found }),
            Some(_) => Err(PrivacyError::TooLittleNoise { has_wider_field }),
            None => Err(PrivacyError::TooMuchNoise { values, has_wider_field }),
        }
    }

    /// The calibration with the finest step that fits, if `sure` clients are sure to add noise.
    fn finest(
        self,
        field: Field,
        values: usize,
        cohort: usize,
        sure: usize,
    ) -> Option<Calibration> {
        let (limit, rounding) = (capacity(field, cohort), ceil_sqrt(values.into()));
        let fitting = |exponent: i32| {
            let steps =
                Some((self.clip / step(exponent)).ceil()).filter(|&n| n <= limit as f64)? as u64;
            let sensitivity = steps + u64::try_from(&rounding).ok()?;
            let sigma =
                TABLE_WIDTH * self.stretch(sensitivity, sure).filter(|&m| m <= MAX_STRETCH)?;
            let calibration = Calibration {
                privacy: self,
                field,
                exponent,
                sensitivity,
                sigma,
                limit,
                excess: sigma as f64 * step(exponent) * (sure as f64).sqrt()
                    / self.noise
                    / self.clip,
                would_m61_do: false,
            };
            (steps + ROOM * sigma <= limit as u64).then_some(calibration)
        };
        // S is from 2^-100 to 2^100, and a step above it is no better than the first such.
        (-170..=101).find_map(fitting)
    }

    /// m = ⌈ZΔ / (16√h)⌉, as the least m with 256·m²·h ≥ (ZΔ)².
    fn stretch(self, sensitivity: u64, sure: usize) -> Option<u64> {
        let (mantissa, exponent, _) = self.noise.integer_decode();
        let square = (BigUint::from(mantissa) * sensitivity).pow(2) << (2 * exponent.max(0));
        let divisor = BigUint::from(TABLE_WIDTH.pow(2) * sure as u64) << (-2 * exponent.min(0));
        ceil_sqrt(square.div_ceil(&divisor)).try_into().ok()
    }
}

impl Calibration {
    /// What the round costs in zero-concentrated differential privacy.
    pub fn rho(&self) -> f64 {
        rho(self.privacy.noise)
    }

    /// Whether the noise is so much more than the settings call for that users should hear of it.
    pub fn has_excess_noise(&self) -> bool {
        self.excess > TOLERATED_EXCESS
    }

    /// The standard deviation of the noise in each value of a sum of `contributors` inputs.
    pub fn noise_in_sum(&self, contributors: usize) -> f64 {
        self.sigma as f64 * step(self.exponent) * (contributors as f64).sqrt()
    }
}

/// What one round costs in zero-concentrated differential privacy.
pub(super) fn rho(noise: f64) -> f64 {
    1.0 / (2.0 * noise * noise)
}

fn ceil_sqrt(square: BigUint) -> BigUint {
    let root = square.sqrt();
    if root.pow(2) < square { root + 1_u8 } else { root }
}
