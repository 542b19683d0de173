//! Turns the summed integers back into tensors, and bounds their error.

use std::collections::VecDeque;

use veilsum_kernels::elements;
use veilsum_kernels::fixed_point::{
    all_within, dequantise, largest_magnitude, nearest_integers, nearest_quotients,
};

use super::scale::{Grid, Operation, Scale};
use super::{DType, Form, Layout, Tensor, Tensors};

const CHUNK: usize = 2048;
/// Covers the few float64 roundings between the exact integer sum and the quotient.
const FLOAT_SLACK: f64 = 2.0 * f64::EPSILON;
/// Half a step, and the rounding inside the client's own multiplication.
const ROUNDING_STEPS: f64 = 0.5 + 1e-6;

/// The weights of a mean add up to zero.
#[derive(Debug)]
pub struct ZeroWeight;

/// A finished result.
pub struct Assembled {
    pub tensors: Tensors,
    pub total_weight: Option<f64>,
    pub max_error: f64,
    /// Integer tensors whose mean was not whole.
    pub rounded: Vec<String>,
}

/// Builds the result from runs of the sum, which must arrive in order.
pub struct Assembler {
    scale: Scale,
    contributors: usize,
    total_weight: Option<f64>,
    waiting: VecDeque<Growing>,
    finished: Vec<Growing>,
}

struct Growing {
    name: String,
    form: Form,
    grid: Option<Grid>,
    missing: usize,
    data: Vec<u8>,
    magnitude: f64,
    /// The most that storing a value in the tensor's dtype changed it.
    rounding: f64,
}

impl Assembler {
    pub fn new(layout: &Layout, scale: Scale, contributors: usize) -> Self {
        let growing = |(name, form): (&String, &Form)| Growing {
            name: name.clone(),
            form: form.clone(),
            grid: scale.grid(form.dtype),
            missing: form.shape.iter().product(),
            data: Vec::new(),
            magnitude: 0.0,
            rounding: 0.0,
        };
        let waiting = layout.iter().map(growing).collect();
        Self { scale, contributors, total_weight: None, waiting, finished: Vec::new() }
    }

    /// Takes the next run of the sum. Padding past the last tensor is ignored.
    pub fn push(&mut self, mut sums: &[i64]) -> Result<(), ZeroWeight> {
        if self.scale.operation == Operation::WeightedMean && self.total_weight.is_none() {
            let weight = *sums.split_off_first().filter(|&&steps| steps > 0).ok_or(ZeroWeight)?;
            self.total_weight = Some(weight as f64 * self.scale.weights.step());
        }
        let divisor = self.divisor();
        while let Some(tensor) = self.waiting.front_mut() {
            let run;
            (run, sums) = sums.split_at(tensor.missing.min(sums.len()));
            tensor.data.reserve_exact(tensor.missing * tensor.form.dtype.size());
            run.chunks(CHUNK).for_each(|chunk| tensor.push(chunk, divisor));
            if tensor.missing > 0 {
                break;
            }
            self.finished.extend(self.waiting.pop_front());
        }
        Ok(())
    }

    pub fn finish(self) -> Assembled {
        assert!(self.waiting.is_empty(), "every part is pushed before the result is taken");
        let is_float = |tensor: &Growing| tensor.form.dtype.is_float();
        let has_floats = self.finished.iter().any(|t| is_float(t) && !t.data.is_empty());
        let error = |tensor: &Growing| match self.fixed_point_error(tensor) {
            // A counter rounded to the nearest integer would hide the floats' far smaller error.
            error if has_floats && !is_float(tensor) && error < 0.5 => 0.0,
            error => error + tensor.rounding,
        };
        let max_error = self.finished.iter().map(error).fold(0.0, f64::max);
        let was_rounded = |t: &&Growing| !is_float(t) && t.rounding > self.fixed_point_error(t);
        let rounded = self.finished.iter().filter(was_rounded).map(|t| t.name.clone()).collect();
        let tensor = |t: Growing| (t.name, Tensor { form: t.form, data: t.data.into() });
        let tensors = self.finished.into_iter().map(tensor).collect();
        Assembled { tensors, total_weight: self.total_weight, max_error, rounded }
    }

    fn divisor(&self) -> f64 {
        match self.scale.operation {
            Operation::Sum => 1.0,
            _ => self.total_weight.unwrap_or(self.contributors as f64),
        }
    }

    /// The worst distance from the exact result before it is stored in its dtype.
    fn fixed_point_error(&self, tensor: &Growing) -> f64 {
        let Some(grid) = tensor.grid.filter(|_| !tensor.data.is_empty()) else { return 0.0 };
        let steps = self.contributors as f64 * ROUNDING_STEPS;
        let weight_error = self.total_weight.map_or(0.0, |_| steps * self.scale.weights.step());
        // No weight is rounded up to more than twice itself.
        let least_divisor = (self.divisor() - weight_error).max(self.divisor() / 2.0);
        (steps * grid.step() + tensor.magnitude * weight_error) / least_divisor
            + tensor.magnitude * FLOAT_SLACK
    }
}

impl Growing {
    fn push(&mut self, sums: &[i64], divisor: f64) {
        let Some(grid) = self.grid else {
            let (quotients, rounding) = nearest_quotients(sums, divisor as i64);
            return self.push_integers(&quotients, rounding);
        };
        let values = &mut [0.0; CHUNK][..sums.len()];
        dequantise(values, sums, grid.step(), divisor);
        self.magnitude = self.magnitude.max(largest_magnitude(values));
        if self.form.dtype.is_float() {
            return self.push_floats(values);
        }
        let (least, most) = self.form.dtype.integer_range().into_inner();
        let (integers, rounding) = nearest_integers(values, least, most);
        self.push_integers(&integers, rounding);
    }

    fn push_integers(&mut self, values: &[i64], rounding: f64) {
        let fits = |dtype: DType| {
            let (least, most) = dtype.integer_range().into_inner();
            all_within(values, least, most)
        };
        self.rounding = self.rounding.max(rounding);
        while !fits(self.form.dtype) && self.widen() {}
        elements::push_integers(self.form.dtype.element(), values, &mut self.data);
        self.missing -= values.len();
    }

    fn push_floats(&mut self, values: &[f64]) {
        let start = self.data.len();
        self.data.resize(start + values.len() * self.form.dtype.size(), 0);
        let rounding =
            elements::from_floats(self.form.dtype.element(), values, &mut self.data[start..]);
        if rounding.is_infinite() && self.form.dtype.wider().is_some() {
            self.data.truncate(start);
            self.widen();
            return self.push_floats(values);
        }
        self.rounding = self.rounding.max(rounding);
        self.missing -= values.len();
    }

    /// Moves what is stored so far to the next wider dtype, if there is one.
    fn widen(&mut self) -> bool {
        let narrow = self.form.dtype;
        let Some(wide) = narrow.wider() else { return false };
        let mut data =
            Vec::with_capacity((self.data.len() / narrow.size() + self.missing) * wide.size());
        for bytes in self.data.chunks(CHUNK * narrow.size()) {
            let values = &mut [0_i64; CHUNK][..bytes.len() / narrow.size()];
            if narrow.is_float() {
                let (values, start) = (bytemuck::cast_slice_mut(values), data.len());
                elements::to_floats(narrow.element(), bytes, values);
                data.resize(start + values.len() * wide.size(), 0);
                elements::from_floats(wide.element(), values, &mut data[start..]);
            } else {
                elements::to_integers(narrow.element(), bytes, values);
                elements::push_integers(wide.element(), values, &mut data);
            }
        }
        (self.form.dtype, self.data) = (wide, data);
        true
    }
}
