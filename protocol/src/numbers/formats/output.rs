//! One tensor of the result while it is decoded, with what bounds its error.

use crate::numbers::buffer::OutputBuffer;
use crate::numbers::exact::Exact;
use crate::numbers::scale::Operation;
use crate::numbers::tensor::Form;

/// One client's rounding error in steps: half a step, and the rounding of its own multiplication.
pub const ROUNDING_STEPS: f64 = 0.5 + 1e-6;
/// Covers the float64 roundings in a bound that is far above them.
pub const BOUND_SLACK: f64 = 1.0001;

/// What the sums of a round are divided by.
pub struct Divisor {
    pub operation: Operation,
    pub contributors: usize,
    /// It is 1 in a sum, and otherwise the number of contributors or their total weight.
    pub exact: Exact,
    /// The float nearest to `exact`.
    pub nearest: f64,
}

/// The values of one tensor so far.
pub struct Output {
    pub buffer: OutputBuffer,
    /// The largest magnitude among them.
    pub magnitude: f64,
    /// The largest step that any of them was rounded to. It is zero while all are exact.
    pub coarsest_step: f64,
    /// If the inputs were dequantised, a bound on the weighted mean of their magnitudes.
    pub moved_magnitude: Option<f64>,
    /// The largest magnitude so far in the current run.
    pub run_magnitude: f64,
    /// Whether some run's step was far coarser than its result needed.
    pub is_far_too_coarse: bool,
}

impl Output {
    pub fn new(form: Form, values: usize) -> Self {
        Self {
            buffer: OutputBuffer::new(form, values),
            magnitude: 0.0,
            coarsest_step: 0.0,
            moved_magnitude: None,
            run_magnitude: 0.0,
            is_far_too_coarse: false,
        }
    }

    /// Notes values of up to the `largest` magnitude, whose inputs were rounded to `step`.
    pub fn note_rounding(&mut self, largest: f64, step: f64) {
        self.magnitude = self.magnitude.max(largest);
        self.coarsest_step = self.coarsest_step.max(step);
    }

    /// Notes values whose dequantised inputs had a weighted mean magnitude of up to `bound`.
    pub fn note_moves(&mut self, bound: f64) {
        self.moved_magnitude = Some(self.moved_magnitude.unwrap_or(0.0).max(bound));
    }

    /// Appends floats of up to the `largest` magnitude, and keeps a mean within its dtype.
    pub fn push_clamped(&mut self, values: &mut [f64], largest: f64, divisor: &Divisor) {
        let limit = self.buffer.dtype().largest_float();
        // The true mean fits the dtype, so only rounding can have carried this one past it.
        if largest > limit && divisor.operation != Operation::Sum {
            values.iter_mut().for_each(|value| *value = value.clamp(-limit, limit));
        }
        self.buffer.push_floats(values);
    }
}
