//! Checks a client's tensors, then serves them as one vector of integers.

use veilsum_kernels::elements;
use veilsum_kernels::fixed_point::{all_within, clip_in_place, largest_magnitude, round_in_place};

use super::scale::{Operation, Scale};
use super::{Tensor, Tensors};
use crate::protocol::codec::Source;
use crate::text::printable;

const CHUNK: usize = 2048;

/// An input or a setting that a round cannot take. Nothing has been sent.
/// Messages name positions and limits, never values.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum InputError {
    #[error("the input holds no tensors; pass at least one")]
    NoTensors,
    #[error(
        "tensor {tensor:?} has NaN or infinity at index {index:?}; \
         fix the training step that made it, or replace it with a finite number"
    )]
    NotFinite { tensor: String, index: Vec<usize> },
    #[error(
        "tensor {tensor:?} is out of range at index {index:?}: {limit}. \
         Have every client declare a larger bound{also}, or ask for clip"
    )]
    OutOfRange { tensor: String, index: Vec<usize>, limit: String, also: &'static str },
    #[error(
        "tensor {tensor:?} is out of range at index {index:?}: this field sums integers of \
         magnitude up to {limit} for this cohort. Use field m61, send it as floats, or ask for clip"
    )]
    IntegerTooLarge { tensor: String, index: Vec<usize>, limit: i64 },
    #[error("{setting} must be a number between 1e-30 and 1e30")]
    BadLimit { setting: &'static str },
    #[error("field m31 needs {setting}; declare it at every client, or use the default field m61")]
    LimitNeeded { setting: &'static str },
    #[error("the weight must be a finite number, zero or more")]
    BadWeight,
    #[error("the weight is above {limit}; have every client declare a larger max_weight")]
    WeightTooLarge { limit: f64 },
    #[error(
        "the weight would round to zero at this round's step of {step:e}; \
         scale all weights up, or have every client declare a smaller max_weight"
    )]
    WeightTooSmall { step: f64 },
    #[error(
        "max_weight is declared but this client has no weight; give it one, or drop max_weight"
    )]
    WeightMissing,
    #[error("a sum takes no weight or max_weight; use mean, or scale the input yourself")]
    WeightedSum,
}

/// An input that has passed its checks.
pub struct Quantised {
    weight: Option<i64>,
    segments: Vec<Segment>,
    /// Values that were out of range and will be clipped.
    pub clipped: u64,
}

struct Segment {
    start: usize,
    tensor: Tensor,
    rule: Rule,
}

#[derive(Clone, Copy)]
enum Rule {
    Exact { limit: i64 },
    Scaled { limit: f64, factor: f64 },
}

impl Quantised {
    /// Checks every value. `weight` counts only in a weighted mean.
    pub fn new(
        tensors: Tensors,
        scale: &Scale,
        weight: f64,
        clip: bool,
    ) -> Result<Self, InputError> {
        if tensors.is_empty() {
            return Err(InputError::NoTensors);
        }
        let weighted = scale.operation == Operation::WeightedMean;
        let mut input = Self {
            weight: weighted.then(|| quantise_weight(scale, weight)).transpose()?,
            segments: Vec::new(),
            clipped: 0,
        };
        let weight = if weighted { weight.abs() } else { 1.0 };
        let mut start = scale.header_length();
        for (name, tensor) in tensors {
            let rule = match scale.grid(tensor.dtype()) {
                None => Rule::Exact { limit: scale.integer_limit() },
                Some(grid) => Rule::Scaled {
                    limit: scale.value_limit(tensor.dtype(), grid, weight),
                    factor: weight / grid.step(),
                },
            };
            let segment = Segment { start, tensor, rule };
            input.clipped +=
                segment.check(clip).map_err(|fault| segment.error(&name, fault, scale))?;
            start += segment.tensor.len();
            input.segments.push(segment);
        }
        Ok(input)
    }
}

impl Source for Quantised {
    fn fill(&self, mut start: usize, mut values: &mut [i64]) {
        if let (0, Some(weight)) = (start, self.weight) {
            values[0] = weight;
            (start, values) = (1, &mut values[1..]);
        }
        let first = self.segments.partition_point(|s| s.start + s.tensor.len() <= start);
        for segment in &self.segments[first..] {
            if values.is_empty() {
                return;
            }
            let (dtype, offset) = (segment.tensor.dtype(), start - segment.start);
            let run;
            (run, values) = values.split_at_mut(values.len().min(segment.tensor.len() - offset));
            let bytes = &segment.tensor.data()[offset * dtype.size()..];
            match segment.rule {
                Rule::Exact { limit } => {
                    elements::to_integers(dtype.element(), bytes, run);
                    clip_in_place(run, limit);
                }
                Rule::Scaled { limit, factor } => {
                    elements::to_floats(dtype.element(), bytes, bytemuck::cast_slice_mut(run));
                    round_in_place(run, limit, factor);
                }
            }
            start += run.len();
        }
        values.fill(0);
    }
}

struct Fault {
    position: usize,
    finite: bool,
}

impl Segment {
    /// Counts the values to clip, or finds the first that is not allowed.
    fn check(&self, clip: bool) -> Result<u64, Fault> {
        let dtype = self.tensor.dtype();
        let mut clipped = 0;
        let mut buffer = vec![0_i64; CHUNK.min(self.tensor.len())];
        for (chunk, bytes) in self.tensor.data().chunks(CHUNK * dtype.size()).enumerate() {
            let buffer = &mut buffer[..bytes.len() / dtype.size()];
            let mut outlier = |offset: usize, finite: bool| {
                clipped += 1;
                let fault = Fault { position: chunk * CHUNK + offset, finite };
                if clip && finite { Ok(()) } else { Err(fault) }
            };
            match self.rule {
                Rule::Exact { limit } => {
                    elements::to_integers(dtype.element(), bytes, buffer);
                    if all_within(buffer, -limit, limit) {
                        continue;
                    }
                    (buffer.iter().enumerate())
                        .filter(|(_, value)| !(-limit..=limit).contains(value))
                        .try_for_each(|(offset, _)| outlier(offset, true))?;
                }
                Rule::Scaled { limit, .. } => {
                    let values = bytemuck::cast_slice_mut(buffer);
                    elements::to_floats(dtype.element(), bytes, values);
                    if largest_magnitude(values) <= limit {
                        continue;
                    }
                    (values.iter().enumerate())
                        .filter(|(_, value)| !(-limit..=limit).contains(value))
                        .try_for_each(|(offset, value)| outlier(offset, value.is_finite()))?;
                }
            }
        }
        Ok(clipped)
    }

    fn error(&self, name: &str, fault: Fault, scale: &Scale) -> InputError {
        let tensor = printable(name, 200);
        let mut index = self.tensor.shape().to_vec();
        index.iter_mut().rev().fold(fault.position, |rest, length| {
            let outer = rest / *length;
            *length = rest % *length;
            outer
        });
        if !fault.finite {
            return InputError::NotFinite { tensor, index };
        }
        let weighted = scale.operation == Operation::WeightedMean;
        // The limit on one value depends on the weight, which is secret; name the public limits.
        let limit = match (scale.grid(self.tensor.dtype()), scale.bound) {
            (None, _) if scale.integer_limit() == scale.capacity => {
                return InputError::IntegerTooLarge { tensor, index, limit: scale.capacity };
            }
            (Some(grid), None) if weighted => {
                format!("|weight × value| may be at most {}", grid.limit)
            }
            (Some(grid), Some(bound)) if weighted && scale.max_weight.is_none() => {
                format!(
                    "|value| may be at most {bound}, and |weight × value| at most {}",
                    grid.limit
                )
            }
            (_, bound) => format!("|value| may be at most {}", bound.unwrap_or(scale.floats.limit)),
        };
        let also = if weighted && scale.max_weight.is_none() { " or max_weight" } else { "" };
        InputError::OutOfRange { tensor, index, limit, also }
    }
}

fn quantise_weight(scale: &Scale, weight: f64) -> Result<i64, InputError> {
    let grid = scale.weights;
    let steps = (weight / grid.step()).round_ties_even() as i64;
    if !weight.is_finite() || weight < 0.0 {
        Err(InputError::BadWeight)
    } else if weight > grid.limit {
        Err(InputError::WeightTooLarge { limit: grid.limit })
    } else if steps == 0 && weight > 0.0 {
        Err(InputError::WeightTooSmall { step: grid.step() })
    } else {
        Ok(steps)
    }
}
