//! One tensor of the result while it is decoded, with what bounds its error.

use veilsum_kernels::elements;
use veilsum_kernels::fixed_point::{largest_magnitude, sum_of_squares};
use veilsum_kernels::update::add_start;

use crate::numbers::buffer::OutputBuffer;
use crate::numbers::dtype::DType;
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
    /// The values that the next decoded ones are updates to. It is empty if
    /// there is no starting model.
    pub start: Vec<f64>,
    /// The largest magnitude so far in that start.
    pub start_magnitude: f64,
    /// The sum of the squares of the decoded values, if the tensor counts in a norm.
    pub squares: Option<f64>,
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
    /// With sixteen bits a value: the sum of the squares of the decoded sums.
    pub squares_of_sums: f64,
    /// The sum of the squares that their rounding errors are expected to have.
    pub squares_of_rounding: f64,
    /// How many values of `start` have been added.
    added: usize,
}

impl Output {
    pub fn new(form: Form, values: usize, has_norm: bool) -> Self {
        Self {
            buffer: OutputBuffer::new(form, values),
            start: Vec::new(),
            start_magnitude: 0.0,
            squares: has_norm.then_some(0.0),
            magnitude: 0.0,
            coarsest_step: 0.0,
            moved_magnitude: None,
            run_magnitude: 0.0,
            is_far_too_coarse: false,
            squares_of_sums: 0.0,
            squares_of_rounding: 0.0,
            added: 0,
        }
    }

    /// Takes the raw elements of `dtype` that the next decoded values are updates to.
    pub fn start_with(&mut self, dtype: DType, bytes: &[u8]) {
        self.start.resize(bytes.len() / dtype.size(), 0.0);
        elements::to_floats(dtype.element(), bytes, &mut self.start);
        self.added = 0;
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

    /// Appends floats of up to the `largest` magnitude.
    pub fn push(&mut self, values: &mut [f64], largest: f64) {
        self.add_start(values, largest);
        self.buffer.push_floats(values);
    }

    /// The same, but it keeps a mean within its dtype.
    pub fn push_clamped(&mut self, values: &mut [f64], largest: f64, divisor: &Divisor) {
        let (largest, limit) =
            (self.add_start(values, largest), self.buffer.dtype().largest_float());
        // The true mean fits the dtype, so only rounding can have carried this one past it.
        if largest > limit && divisor.operation != Operation::Sum {
            values.iter_mut().for_each(|value| *value = value.clamp(-limit, limit));
        }
        self.buffer.push_floats(values);
    }

    /// Measures decoded values, and adds the start if there is one. Returns their new `largest`
    /// magnitude.
    fn add_start(&mut self, values: &mut [f64], largest: f64) -> f64 {
        if let Some(squares) = &mut self.squares {
            *squares += sum_of_squares(values, 1.0);
        }
        if self.start.is_empty() {
            return largest;
        }
        let start = &self.start[self.added..][..values.len()];
        add_start(values, start);
        self.added += values.len();
        let size = largest_magnitude(start);
        self.start_magnitude = self.start_magnitude.max(size);
        // An addition rounds, but a copy of the start does not.
        if largest > 0.0 {
            self.magnitude = self.magnitude.max(size + largest);
        }
        size + largest
    }
}
