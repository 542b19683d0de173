//! From noise and rounds to ε and δ, and back (Canonne, Kamath and Steinke, 2020).

use serde::Serialize;

use super::calibration::rho;
use super::error::{PrivacyError, check_scale};

/// Removing one patient can turn a clipped input into its opposite, which is twice as far from it
/// as zeros are, and ρ grows with the square of that distance.
pub const PATIENT_FACTOR: f64 = 4.0;

/// What some rounds with one `dp_noise` cost together. No credit is taken for sampling.
///
/// `rho` and `epsilon` compare a client's input with zeros, so they cover whether a whole site took
/// part. `patient_rho` and `patient_epsilon` cover any change to its data, such as one patient.
///
/// ```
/// # use veilsum_protocol::numbers::privacy::{budget::Budget, error::PrivacyError};
/// let budget = Budget::of_noise(5.0, 100, 1e-5)?;
/// assert_eq!(format!("{:.6}", budget.epsilon), "10.724824");
/// # Ok::<_, PrivacyError>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Budget {
    /// The `dp_noise` of each round.
    pub noise: f64,
    /// How many rounds one client's data goes into.
    pub rounds: u64,
    /// Their total in zero-concentrated differential privacy.
    pub rho: f64,
    /// The least ε that this gives at `delta`.
    pub epsilon: f64,
    /// The δ that goes with `epsilon`.
    pub delta: f64,
    /// The total for one patient, or any other change to one client's data: four times `rho`.
    pub patient_rho: f64,
    /// The least ε that this gives at `delta`.
    pub patient_epsilon: f64,
}

impl Budget {
    /// What `rounds` rounds with this `dp_noise` cost.
    pub fn of_noise(noise: f64, rounds: u64, delta: f64) -> Result<Self, PrivacyError> {
        check_scale("the noise", noise)?;
        require(rounds > 0, "rounds", "1 or more")?;
        check_delta(delta)?;
        let rho = rounds as f64 * rho(noise);
        let patient_rho = PATIENT_FACTOR * rho;
        let (epsilon, patient_epsilon) = (epsilon(rho, delta), epsilon(patient_rho, delta));
        Ok(Self { noise, rounds, rho, epsilon, delta, patient_rho, patient_epsilon })
    }

    /// The least `dp_noise` of six significant digits that keeps `rounds` rounds within `epsilon`.
    /// Twice that noise keeps `patient_epsilon` within it.
    pub fn of_epsilon(epsilon: f64, rounds: u64, delta: f64) -> Result<Self, PrivacyError> {
        require((1e-9..=1e9).contains(&epsilon), "epsilon", "a number between 1e-9 and 1e9")?;
        let budget = |noise| Self::of_noise(noise, rounds, delta);
        budget(1.0)?;
        let is_enough = |noise| budget(noise).is_ok_and(|budget| budget.epsilon <= epsilon);
        let least = first_where(1e-10, 1e25, is_enough);
        // Short enough to type, and the same on machines whose logarithms differ in the last bit.
        let exponent = least.log10().floor() as i32 - 5;
        let digits = (least / 10_f64.powi(exponent)) as u32..;
        let decimal = |digits| format!("{digits}e{exponent}").parse().expect("it is a number");
        budget(digits.map(decimal).find(|&noise| is_enough(noise)).expect("more noise costs less"))
    }
}

/// The least ε at `delta` of rounds whose costs add up to `rho`, whatever noise each had.
pub fn epsilon_of(rho: f64, delta: f64) -> Result<f64, PrivacyError> {
    check_delta(delta)?;
    require((0.0..f64::INFINITY).contains(&rho), "rho", "a number, zero or more")?;
    Ok(if rho == 0.0 { 0.0 } else { epsilon(rho, delta) })
}

/// The least δ is far above what the ends of the noise table leave out.
fn check_delta(delta: f64) -> Result<(), PrivacyError> {
    require((1e-20..1.0).contains(&delta), "delta", "at least 1e-20 and below 1, such as 1e-5")
}

fn require(holds: bool, setting: &'static str, allowed: &'static str) -> Result<(), PrivacyError> {
    holds.then_some(()).ok_or(PrivacyError::OutOfRange { setting, allowed })
}

/// The least αρ + ln(1 − 1/α) − ln(αδ)/(α − 1) over α > 1. It is worked out in a = α − 1, which
/// keeps its digits when α is near 1.
fn epsilon(rho: f64, delta: f64) -> f64 {
    let log_alpha_delta = |a: f64| a.ln_1p() + delta.ln();
    let a = first_where(1e-100, 1e100, |a| rho * a * a + log_alpha_delta(a) >= 0.0);
    ((1.0 + a) * rho - a.recip().ln_1p() - log_alpha_delta(a) / a).max(0.0)
}

/// The least number from `low` to `high` that `holds`, for a test that holds for all above it.
fn first_where(mut low: f64, mut high: f64, holds: impl Fn(f64) -> bool) -> f64 {
    for _ in 0..80 {
        let middle = (low * high).sqrt();
        *(if holds(middle) { &mut high } else { &mut low }) = middle;
    }
    high
}
