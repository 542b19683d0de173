//! Turns the summed integers back into tensors, and bounds their error.

use veilsum_kernels::digits::{Window, join_integers};
use veilsum_kernels::fixed_point::{
    largest_magnitude, nearest_integers, nearest_quotients, nearest_wide_quotients, scale_small,
    scale_sums,
};

use super::encoding::{Encoding, Place, Way};
use super::exact::{Exact, complete};
use super::growing::{Growing, TooLarge};
use super::scale::{Grid, Operation, step};
use super::{DType, Form, Layout, Steps, Tensors, warnings};
use crate::protocol::field::Field;
use crate::text::printable;

const CHUNK: usize = 2048;
/// Covers the few float64 roundings between the exact integer sum and the quotient.
const FLOAT_SLACK: f64 = 2.0 * f64::EPSILON;
/// Half a step, and the rounding inside the client's own multiplication.
const ROUNDING_STEPS: f64 = 0.5 + 1e-6;
/// Covers the float64 roundings in a bound that is far above them.
const BOUND_SLACK: f64 = 1.0001;
/// A run whose result is this many times smaller than its step has room for is worth a warning.
const FAR_COARSER: f64 = 65_536.0;

/// Why a sum that passed its check gives no tensors.
#[derive(Debug)]
pub enum NoResult {
    /// The weights of a mean add up to zero.
    ZeroWeight,
    /// No dtype holds this integer tensor's sum.
    Overflow { tensor: String },
    /// A sum is larger than the range total that its step came from, so others may have wrapped.
    BeyondRange { tensor: String },
}

/// A finished result.
pub struct Assembled {
    pub tensors: Tensors,
    pub total_weight: Option<f64>,
    pub max_error: f64,
    /// The standard deviation of the noise in each value, with differential privacy.
    pub noise_std: Option<f64>,
    /// Integer tensors whose mean was not whole.
    pub rounded: Vec<String>,
    pub warnings: Vec<String>,
}

/// Builds the result from pieces of the sum, which must arrive in order.
pub struct Assembler {
    terms: Terms,
    /// The start of a wide value or of the weight, whose other digits are still to come.
    begun: Vec<i64>,
    outputs: Vec<Output>,
    finished: usize,
}

/// What all tensors are worked out with.
struct Terms {
    encoding: Encoding,
    steps: Steps,
    contributors: usize,
    total_weight: Option<f64>,
    /// What wide values are divided by.
    exact_divisor: Exact,
}

struct Output {
    name: String,
    place: Place,
    tensor: Growing,
    magnitude: f64,
    coarsest_step: f64,
    /// A bound on the weighted mean of the inputs' magnitudes, from the ranges or the limit.
    input_magnitude: f64,
    /// The largest magnitude so far in the current run.
    run_magnitude: f64,
    is_far_too_coarse: bool,
}

impl Assembler {
    pub fn new(layout: &Layout, encoding: Encoding, steps: Steps, contributors: usize) -> Self {
        let output = |((name, form), &place): ((&String, &Form), &Place)| Output {
            name: name.clone(),
            place,
            tensor: Growing::new(form.clone(), place.values),
            magnitude: 0.0,
            coarsest_step: 0.0,
            input_magnitude: 0.0,
            run_magnitude: 0.0,
            is_far_too_coarse: false,
        };
        let outputs = layout.iter().zip(&encoding.places).map(output).collect();
        let is_sum = encoding.numbers.operation == Operation::Sum;
        let exact_divisor = Exact::whole(if is_sum { 1 } else { contributors });
        let terms = Terms { encoding, steps, contributors, total_weight: None, exact_divisor };
        Self { terms, begun: Vec::new(), outputs, finished: 0 }
    }

    /// Takes the next piece of the sum. Padding past the last tensor is ignored.
    pub fn push(&mut self, mut sums: &[i64]) -> Result<(), NoResult> {
        if let Some(way) = self.terms.encoding.weight.filter(|_| self.terms.total_weight.is_none())
        {
            let Some(totals) = complete(&mut self.begun, &mut sums, way.width()) else {
                return Ok(());
            };
            self.terms.take_weight(way, &totals)?;
        }
        while let Some(output) = self.outputs.get_mut(self.finished) {
            let (width, missing) = (output.place.way.width(), output.tensor.missing());
            if missing == 0 {
                self.finished += 1;
            } else if self.begun.is_empty() && sums.len() >= width {
                let whole;
                (whole, sums) = sums.split_at(missing.min(sums.len() / width).min(CHUNK) * width);
                output.push(whole, &self.terms)?;
            } else if let Some(totals) = complete(&mut self.begun, &mut sums, width) {
                output.push(&totals, &self.terms)?;
            } else {
                break;
            }
        }
        Ok(())
    }

    pub fn finish(self) -> Assembled {
        let Self { terms, outputs, finished, .. } = self;
        assert!(finished == outputs.len(), "every part is pushed before the result is taken");
        let is_float = |output: &Output| output.tensor.dtype().is_float();
        let has_floats = outputs.iter().any(|output| is_float(output) && output.place.values > 0);
        let error = |output: &Output| match output.error(&terms) {
            // A counter rounded to the nearest integer would hide the floats' far smaller error.
            error if has_floats && !is_float(output) && error < 0.5 => 0.0,
            error => error + output.tensor.rounding,
        };
        let names = |is_meant: &dyn Fn(&Output) -> bool| -> Vec<String> {
            outputs.iter().filter(|o| is_meant(o)).map(|o| o.name.clone()).collect()
        };
        let movable = names(&|o| !is_float(o) && o.error(&terms) >= 0.5);
        let calibration = terms.encoding.numbers.calibration;
        let noise = calibration.map(|calibration| calibration.noise_in_sum(terms.contributors));
        let mut warnings = warnings::of_result(&movable, &names(&|o| o.is_far_too_coarse));
        warnings.extend(calibration.as_ref().and_then(warnings::of_noise));
        Assembled {
            noise_std: noise.map(|noise| noise / terms.divisor()),
            total_weight: terms.total_weight,
            max_error: outputs.iter().map(error).fold(0.0, f64::max),
            rounded: names(&|o| !is_float(o) && o.tensor.rounding > o.error(&terms)),
            warnings,
            tensors: outputs.into_iter().map(|o| (o.name, o.tensor.finish())).collect(),
        }
    }
}

impl Terms {
    fn take_weight(&mut self, way: Way, totals: &[i64]) -> Result<(), NoResult> {
        let window = match way {
            Way::Wide(window) => window,
            Way::Fixed(Grid { exponent, .. }) => Window { low: exponent, top: exponent, bits: 0 },
            Way::Whole { .. } | Way::Ranged { .. } => unreachable!("a weight is wide or fixed"),
        };
        self.exact_divisor = Exact::join(totals, window);
        self.total_weight = Some(self.exact_divisor.to_f64());
        self.exact_divisor.is_positive().then_some(()).ok_or(NoResult::ZeroWeight)
    }

    fn divisor(&self) -> f64 {
        match self.encoding.numbers.operation {
            Operation::Sum => 1.0,
            _ => self.total_weight.unwrap_or(self.contributors as f64),
        }
    }
}

impl Output {
    /// Takes the symbols of up to [`CHUNK`] whole values.
    fn push(&mut self, sums: &[i64], terms: &Terms) -> Result<(), NoResult> {
        self.tensor.reserve();
        match self.place.way {
            Way::Whole { .. } => {
                let (quotients, rounding) = nearest_quotients(sums, terms.divisor() as i64);
                self.tensor.push_integers(&quotients, rounding);
            }
            Way::Fixed(grid) => self.push_fixed(sums, grid, terms),
            Way::Ranged { first_run } => self.push_ranged(sums, first_run, terms)?,
            Way::Wide(window) if self.tensor.dtype().is_float() => {
                let quotient = |totals| Exact::join(totals, window).over(&terms.exact_divisor);
                let mut values: Vec<_> = sums.chunks_exact(window.digits()).map(quotient).collect();
                let largest = largest_magnitude(&values);
                self.push_measured(&mut values, largest, step(window.low), terms);
            }
            Way::Wide(window) => {
                let (values, rounding) = wide_quotients(sums, window, terms);
                let overflow = |TooLarge| NoResult::Overflow { tensor: printable(&self.name, 200) };
                self.tensor.push_wide_integers(&values, rounding).map_err(overflow)?;
            }
        }
        Ok(())
    }

    fn push_fixed(&mut self, sums: &[i64], grid: Grid, terms: &Terms) {
        let values = &mut [0.0; CHUNK][..sums.len()];
        scale_sums(values, sums, grid.step(), terms.divisor());
        let largest = largest_magnitude(values);
        if self.place.is_dequantised {
            let of_products = terms.contributors as f64 * grid.limit / terms.divisor();
            self.input_magnitude =
                of_products.min(terms.encoding.numbers.bound.unwrap_or(f64::MAX));
            return self.push_measured(values, largest, grid.step(), terms);
        }
        self.magnitude = self.magnitude.max(largest);
        self.coarsest_step = grid.step();
        if self.tensor.dtype().is_float() {
            return self.tensor.push_floats(values);
        }
        let (least, most) = self.tensor.dtype().integer_range().into_inner();
        let (integers, rounding) = nearest_integers(values, least, most);
        self.tensor.push_integers(&integers, rounding);
    }

    fn push_ranged(
        &mut self,
        mut sums: &[i64],
        first_run: usize,
        terms: &Terms,
    ) -> Result<(), NoResult> {
        let (field, divisor, mut buffer) = (terms.encoding.field, terms.divisor(), [0.0; CHUNK]);
        while !sums.is_empty() {
            let offset = self.place.values - self.tensor.missing();
            let own_run = self.place.run_at(offset);
            let (run, left) = (first_run + own_run, self.place.span(own_run).end - offset);
            let (piece, rest) = sums.split_at(left.min(sums.len()));
            let (values, step) = (&mut buffer[..piece.len()], terms.steps.of(run));
            // A division is slower, and its last bit shows only in a float64.
            let largest = if field == Field::M31 && self.tensor.dtype() != DType::F64 {
                scale_small(values, piece, step / divisor)
            } else {
                scale_sums(values, piece, step, divisor);
                largest_magnitude(values)
            };
            let rounding = terms.contributors as f64 * ROUNDING_STEPS * step;
            let total = terms.steps.total(run);
            if largest * divisor > (total + rounding) * BOUND_SLACK {
                return Err(NoResult::BeyondRange { tensor: printable(&self.name, 200) });
            }
            self.input_magnitude = self.input_magnitude.max(total / divisor);
            self.push_measured(values, largest, step, terms);
            self.run_magnitude = self.run_magnitude.max(largest);
            if piece.len() == left {
                // Where this client's own values need the step, a small result is only cancellation.
                let needed =
                    (std::mem::take(&mut self.run_magnitude) * divisor).max(terms.steps.own(run));
                let precise = if self.tensor.dtype() == DType::F64 { field } else { Field::M31 };
                self.is_far_too_coarse |= needed * FAR_COARSER < step * precise.half() as f64;
            }
            sums = rest;
        }
        Ok(())
    }

    fn push_measured(&mut self, values: &mut [f64], largest: f64, step: f64, terms: &Terms) {
        self.magnitude = self.magnitude.max(largest);
        self.coarsest_step = self.coarsest_step.max(step);
        let limit = self.tensor.dtype().largest_float();
        // The true mean fits the dtype, so only rounding can have carried this one past it.
        if largest > limit && terms.encoding.numbers.operation != Operation::Sum {
            values.iter_mut().for_each(|value| *value = value.clamp(-limit, limit));
        }
        self.tensor.push_floats(values);
    }

    /// The worst distance from the exact result before it is stored in its dtype.
    fn error(&self, terms: &Terms) -> f64 {
        if self.coarsest_step == 0.0 {
            return 0.0;
        }
        let steps = terms.contributors as f64 * ROUNDING_STEPS;
        let (weight_error, slack) = match terms.encoding.weight {
            Some(Way::Fixed(grid)) => (steps * grid.step(), FLOAT_SLACK),
            _ if terms.encoding.numbers.protocol.has_wide_values() => (0.0, 1.5 * FLOAT_SLACK),
            _ => (0.0, FLOAT_SLACK),
        };
        // No weight is rounded up to more than twice itself.
        let least_divisor = (terms.divisor() - weight_error).max(terms.divisor() / 2.0);
        (steps * self.coarsest_step + self.magnitude * weight_error) / least_divisor
            + self.magnitude * slack
            + self.dequantising_error()
    }

    /// The most that the clients' random moves can have changed the mean.
    fn dequantising_error(&self) -> f64 {
        if !self.place.is_dequantised {
            return 0.0;
        }
        // Some clients' values may be subnormal while others' are large, so both bounds add up.
        let spacing = self.tensor.dtype().spacing();
        let subnormal = spacing.largest_move(self.input_magnitude.min(spacing.least_normal));
        (self.input_magnitude * spacing.epsilon / 2.0 + subnormal) * BOUND_SLACK
    }
}

/// The nearest integers to wide integers' means, and how far off they are at most.
fn wide_quotients(sums: &[i64], window: Window, terms: &Terms) -> (Vec<i128>, f64) {
    if terms.total_weight.is_none() {
        let mut values = join_integers(sums, window);
        let rounding = nearest_wide_quotients(&mut values, terms.divisor() as i128);
        return (values, rounding);
    }
    let nearest = |totals| Exact::join(totals, window).nearest_integer_over(&terms.exact_divisor);
    let (values, distances): (_, Vec<_>) = sums.chunks_exact(window.digits()).map(nearest).unzip();
    (values, largest_magnitude(&distances))
}
