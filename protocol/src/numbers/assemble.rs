//! Turns the summed integers back into tensors, and bounds their error.

use super::encoding::{Encoding, Place};
use super::error::NoResult;
use super::exact::Exact;
use super::formats::interface::{CHUNK, Group, Sums, Unusable};
use super::formats::output::{BOUND_SLACK, Divisor, Output, ROUNDING_STEPS};
use super::guard::Cursor;
use super::ranges::Steps;
use super::scale::Operation;
use super::source::complete_group;
use super::tensor::{Form, Layout, Tensors, is_float_input};
use super::warnings;
use super::weight::WeightEncoding;
use crate::params::version::Defence;
use crate::text::printable;

/// Covers the few float64 roundings between the exact integer sum and the quotient.
const FLOAT_SLACK: f64 = 2.0 * f64::EPSILON;

/// A result that is drained leaves in pieces of about this size, which fit the cache.
const DRAINED_BYTES: usize = 256 << 10;
/// With sixteen bits a value, rounding past this share of a tensor's size is worth a warning.
const NOTABLE_ROUNDING: f64 = 0.01;

/// A finished result.
pub struct Assembled {
    /// The sum or the mean. It is empty if the result was drained.
    pub tensors: Tensors,
    /// The contributors' total weight, in a weighted mean.
    pub total_weight: Option<f64>,
    /// The L2 norm of the floats before the start is added, with `since` or `max_norm`.
    pub norm: Option<f64>,
    /// The most that any value differs from the exact result, not counting noise.
    pub max_error: f64,
    /// The standard deviation of the noise in each value, with differential privacy.
    pub noise_std: Option<f64>,
    /// The integer tensors whose mean was not whole.
    pub rounded: Vec<String>,
    /// What the user should know about this result.
    pub warnings: Vec<String>,
}

/// Builds the result from pieces of the sum, which must arrive in order.
pub struct Assembler {
    encoding: Encoding,
    steps: Steps,
    divisor: Divisor,
    /// The total weight, once its symbols have all arrived.
    total_weight: Option<f64>,
    /// Whether the symbols ahead of the tensors are still to come.
    awaits_header: bool,
    /// The sum of the squares of the floats so far that count in the norm.
    squares: f64,
    /// The first symbols of a group, or of the header, whose others are still to come.
    begun: Vec<i64>,
    outputs: Vec<(String, Output)>,
    /// The number of tensors that are complete.
    finished: usize,
    /// The number of tensors that have left whole, if the result is drained.
    drained: Option<usize>,
    start: Cursor,
}

impl Assembler {
    /// Expects the sum of the vectors of `contributors` clients.
    pub(crate) fn new(
        layout: &Layout,
        encoding: Encoding,
        steps: Steps,
        contributors: usize,
    ) -> Self {
        let output = |((name, form), place): ((&String, &Form), &Place)| {
            let has_norm = encoding.has_norms() && is_float_input(name, form);
            (name.clone(), Output::new(form.clone(), place.values, has_norm))
        };
        let outputs = layout.iter().zip(&encoding.places).map(output).collect();
        let operation = encoding.numbers.operation;
        let count = if operation == Operation::Sum { 1 } else { contributors };
        let (exact, nearest) = (Exact::whole(count), count as f64);
        let divisor = Divisor { operation, contributors, exact, nearest };
        Self {
            awaits_header: encoding.header_length() > 0,
            squares: 0.0,
            encoding,
            steps,
            divisor,
            total_weight: None,
            begun: Vec::new(),
            outputs,
            finished: 0,
            drained: None,
            start: Cursor::default(),
        }
    }

    /// Takes the next piece of the sum. The zero fill past the last tensor is ignored.
    pub fn push(&mut self, mut sums: &[i64]) -> Result<(), NoResult> {
        if self.awaits_header {
            let width = self.encoding.header_length();
            let Some(symbols) = complete_group(&mut self.begun, &mut sums, width) else {
                return Ok(());
            };
            self.read_header(&symbols)?;
        }
        while let Some(place) = self.encoding.places.get(self.finished) {
            let (group, missing) =
                (place.format.group(), self.outputs[self.finished].1.buffer.missing());
            if missing == 0 {
                self.finished += 1;
            } else if self.begun.is_empty() && sums.len() >= group.symbols {
                let groups = (sums.len() / group.symbols).min(CHUNK / group.values);
                let whole;
                (whole, sums) =
                    sums.split_at(group.symbols_for(missing).min(groups * group.symbols));
                self.decode(whole)?;
            } else if let Some(symbols) = complete_group(&mut self.begun, &mut sums, group.symbols)
            {
                self.decode(&symbols)?;
            } else {
                break;
            }
        }
        Ok(())
    }

    /// Hands the elements so far to `take` in order, so that the result is never held whole. A
    /// caller does this before the first push and after each.
    ///
    /// Every tensor comes at least once, with its name and its form. A sum that does not fit its
    /// dtype has a wider one from some piece on.
    pub fn drain<E>(
        &mut self,
        mut take: impl FnMut(&str, &Form, &[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let first = self.drained.replace(self.finished).unwrap_or(0);
        let outputs = self.outputs.iter_mut().enumerate().take(self.finished + 1).skip(first);
        for (index, (name, Output { buffer, .. })) in outputs {
            let (form, data) = buffer.held();
            if index < self.finished || data.len() >= DRAINED_BYTES {
                take(name, form, data)?;
                buffer.clear();
            }
        }
        Ok(())
    }

    /// The result, once the whole sum has been pushed.
    pub fn finish(self) -> Assembled {
        let outputs = || self.outputs.iter().map(|(_, output)| output);
        assert!(self.finished == self.outputs.len(), "the whole sum has been pushed");
        let is_float = |output: &Output| output.buffer.dtype().is_float();
        let has_floats = (outputs().zip(&self.encoding.places))
            .any(|(output, place)| is_float(output) && place.values > 0);
        let error = |output: &Output| match self.error(output) {
            // A counter rounded to the nearest integer would hide the floats' far smaller error.
            error if has_floats && !is_float(output) && error < 0.5 => 0.0,
            error => error + output.buffer.rounding,
        };
        let names = |is_meant: &dyn Fn(&Output) -> bool| -> Vec<String> {
            self.outputs.iter().filter(|(_, o)| is_meant(o)).map(|(name, _)| name.clone()).collect()
        };
        let movable = names(&|o| !is_float(o) && self.error(o) >= 0.5);
        let calibration = self.encoding.numbers.calibration;
        let noise = calibration.map(|noise| noise.noise_in_sum(self.divisor.contributors));
        let mut warnings = warnings::of_result(&movable, &names(&|o| o.is_far_too_coarse));
        let is_blurred = |o: &Output| {
            o.squares_of_rounding > NOTABLE_ROUNDING * NOTABLE_ROUNDING * o.squares_of_sums
        };
        warnings.extend(warnings::of_sixteen_bits(&names(&is_blurred)));
        warnings.extend(calibration.as_ref().and_then(warnings::of_noise));
        Assembled {
            noise_std: noise.map(|noise| noise / self.divisor.nearest),
            total_weight: self.total_weight,
            norm: self.encoding.has_norms().then(|| self.squares.sqrt()),
            max_error: outputs().map(error).fold(0.0, f64::max),
            rounded: names(&|o| !is_float(o) && o.buffer.rounding > self.error(o)),
            warnings,
            tensors: (self.outputs.into_iter().filter(|_| self.drained.is_none()))
                .map(|(name, output)| (name, output.buffer.finish()))
                .collect(),
        }
    }

    fn read_header(&mut self, symbols: &[i64]) -> Result<(), NoResult> {
        self.awaits_header = false;
        let (of_weight, of_hash) = symbols.split_at(self.encoding.weight.map_or(0, |w| w.width()));
        let contributors = self.divisor.contributors as i64;
        let expected = self.encoding.masked_hash.iter().flatten().map(|own| own * contributors);
        if !expected.eq(of_hash.iter().copied()) {
            return Err(NoResult::OtherStart);
        }
        self.encoding.weight.map_or(Ok(()), |weight| self.divide_by(weight.decode(of_weight)))
    }

    fn divide_by(&mut self, total_weight: Exact) -> Result<(), NoResult> {
        if !total_weight.is_positive() {
            return Err(NoResult::ZeroWeight);
        }
        (self.divisor.nearest, self.divisor.exact) = (total_weight.to_f64(), total_weight);
        self.total_weight = Some(self.divisor.nearest);
        Ok(())
    }

    /// Decodes whole groups of the tensor that is next.
    fn decode(&mut self, symbols: &[i64]) -> Result<(), NoResult> {
        let (place, (name, output)) =
            (&self.encoding.places[self.finished], &mut self.outputs[self.finished]);
        let Group { values, symbols: width } = place.format.group();
        let start = place.values - output.buffer.missing();
        let span = start..place.values.min(start + symbols.len() / width * values);
        let steps = self.steps.of(place.runs.clone());
        output.buffer.reserve(
            self.drained.map_or(usize::MAX, |_| DRAINED_BYTES + 2 * size_of::<[u64; CHUNK]>()),
        );
        if let Some((dtype, start)) = self.encoding.start_of(name) {
            let bytes = self.start.read(start, span.start * dtype.size()..span.end * dtype.size());
            output
                .start_with(*dtype, bytes.map_err(|cause| NoResult::Start(cause.of(name, true)))?);
        }
        let sums = Sums { symbols, span, steps, divisor: &self.divisor };
        place.format.decode(&sums, output).map_err(|cause| match cause {
            Unusable::Overflow => NoResult::Overflow { tensor: printable(name, 200) },
            Unusable::BeyondRange => NoResult::BeyondRange { tensor: printable(name, 200) },
        })?;
        if output.buffer.missing() == 0 {
            output.start = Vec::new();
        }
        self.squares += output.squares.as_mut().map_or(0.0, std::mem::take);
        self.check_norm()
    }

    /// Refuses a result that no updates within `max_norm` add up to.
    fn check_norm(&self) -> Result<(), NoResult> {
        let Encoding { numbers, start, .. } = &self.encoding;
        let Some(limit) = numbers.max_norm.filter(|_| numbers.protocol.has(Defence::NormCheck))
        else {
            return Ok(());
        };
        let updates =
            if numbers.operation == Operation::Sum { self.divisor.contributors } else { 1 };
        let allowed = limit.allowed(updates, start.as_ref().map_or(0.0, |start| start.last_places));
        let refusal = NoResult::BeyondNorm { has_bound: numbers.bound.is_some() };
        (self.squares.sqrt() <= allowed).then_some(()).ok_or(refusal)
    }

    /// The worst distance of a tensor from the exact result, before it is stored in its dtype.
    fn error(&self, output: &Output) -> f64 {
        if output.coarsest_step == 0.0 {
            return 0.0;
        }
        let (steps, divisor) =
            (self.divisor.contributors as f64 * ROUNDING_STEPS, self.divisor.nearest);
        let (weight_error, slack) = match self.encoding.weight {
            Some(WeightEncoding::Rounded(grid)) => (steps * grid.step(), FLOAT_SLACK),
            _ if self.encoding.numbers.protocol.has_limbs() => (0.0, 1.5 * FLOAT_SLACK),
            _ => (0.0, FLOAT_SLACK),
        };
        // No weight is rounded up to more than twice itself.
        let least_divisor = (divisor - weight_error).max(divisor / 2.0);
        (steps * output.coarsest_step + output.magnitude * weight_error) / least_divisor
            + output.magnitude * slack
            + dequantising_error(output)
    }
}

/// The most that the clients' random moves can have changed the mean.
fn dequantising_error(output: &Output) -> f64 {
    let Some(of_updates) = output.moved_magnitude else { return 0.0 };
    let magnitude = of_updates + output.start_magnitude;
    // Some clients' values may be subnormal while others' are large, so both bounds add up.
    let spacing = output.buffer.dtype().spacing();
    let subnormal = spacing.largest_move(magnitude.min(spacing.least_normal));
    (magnitude * spacing.epsilon / 2.0 + subnormal) * BOUND_SLACK
}
