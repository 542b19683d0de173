//! Limits on the L2 norm of an input: that of `max_norm`, and that of differential privacy.

use super::error::InputError;
use super::privacy::calibration::Calibration;
use super::scale::step;
use super::update::Update;

/// The most roundings that a square goes through within its chunk.
const CHUNK: usize = 2048;
/// How far a result's norm may be above what the limit gives. It leaves room for honest rounding.
const ALLOWANCE: f64 = 1.25;

/// The limit on the L2 norm of each client's floats.
#[derive(Clone, Copy, Debug)]
pub struct NormLimit {
    /// The largest norm.
    pub most: f64,
    /// Whether this client scales a larger update down instead of declining. The spec omits it.
    pub clips: bool,
}

impl NormLimit {
    /// What to multiply an update of this `norm` by.
    pub(super) fn scale(self, norm: f64) -> Result<f64, InputError> {
        // Only a value that no number format takes gives such a norm, and the check will name it.
        if norm <= self.most || !norm.is_finite() {
            return Ok(1.0);
        }
        let scale = (self.most / norm).next_down();
        self.clips.then_some(scale).ok_or(InputError::OverNorm { norm, limit: self.most })
    }

    /// The largest norm that readers accept for the sum of `updates` updates, where a mean counts as
    /// one. It depends on no range total and no total weight, since a member can set those.
    pub(super) fn allowed(self, updates: usize, last_places: f64) -> f64 {
        ALLOWANCE * updates as f64 * self.most + last_places
    }
}

/// The factor that scales one input to the allowed norm and to units of the step.
#[derive(Clone, Copy)]
pub(super) struct Clipping {
    /// What each value is multiplied by. The exact products have a norm of S/g at most.
    pub factor: f64,
    /// The largest magnitude among the values.
    pub largest: f64,
    /// Whether its norm is above S.
    pub is_needed: bool,
}

impl Clipping {
    /// Measures finite floats. It uses only correctly rounded operations, in a fixed order, so a
    /// client that restarts on another machine makes the same upload.
    pub fn new<'a>(
        updates: impl Iterator<Item = &'a Update>,
        largest: f64,
        calibration: &Calibration,
    ) -> Result<Self, InputError> {
        // Brought near 1 first, so that squares neither overflow nor all vanish.
        let shift = step((1023 - (largest.to_bits() >> 52) as i32).clamp(-1000, 1000));
        let (mut squares, mut additions) = (0.0, CHUNK);
        for sum in updates.flat_map(|update| update.squares(shift)) {
            (squares, additions) = (squares + sum?, additions + 1);
        }
        let (norm, whole) = (f64::sqrt(squares), step(-calibration.exponent));
        // No square has been through more roundings than that.
        let at_most = norm * (1.0 + additions as f64 * f64::EPSILON);
        let fitting = |norm: f64| calibration.privacy.clip * whole / norm * shift;
        let factor = fitting(at_most).next_down().clamp(0.0, whole);
        Ok(Self { factor, largest, is_needed: fitting(norm) < whole })
    }
}
