//! Scaling an input down to the L2 norm that differential privacy allows.

use veilsum_kernels::elements;
use veilsum_kernels::fixed_point::sum_of_squares;

use super::privacy::calibration::Calibration;
use super::scale::step;
use super::tensor::Tensor;

const CHUNK: usize = 2048;

/// The factor that scales one input to the allowed norm and to units of the step.
#[derive(Clone, Copy)]
pub struct Clipping {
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
        tensors: impl Iterator<Item = &'a Tensor>,
        largest: f64,
        calibration: &Calibration,
    ) -> Self {
        // Brought near 1 first, so that squares neither overflow nor all vanish.
        let shift = step((1023 - (largest.to_bits() >> 52) as i32).clamp(-1000, 1000));
        let (mut squares, mut additions, mut values) = (0.0, CHUNK, [0.0; CHUNK]);
        for tensor in tensors {
            let (element, size) = (tensor.dtype().element(), tensor.dtype().size());
            for bytes in tensor.data().chunks(CHUNK * size) {
                let values = &mut values[..bytes.len() / size];
                elements::to_floats(element, bytes, values);
                (squares, additions) = (squares + sum_of_squares(values, shift), additions + 1);
            }
        }
        let (norm, whole) = (f64::sqrt(squares), step(-calibration.exponent));
        // No square has been through more roundings than that.
        let at_most = norm * (1.0 + additions as f64 * f64::EPSILON);
        let fitting = |norm: f64| calibration.privacy.clip * whole / norm * shift;
        let factor = fitting(at_most).next_down().clamp(0.0, whole);
        Self { factor, largest, is_needed: fitting(norm) < whole }
    }
}
