//! Checks a client's tensors before anything is sent, and measures their runs in the same pass.

use std::ops::{Range, RangeInclusive};

use veilsum_kernels::elements::{self, largest_float};
use veilsum_kernels::fixed_point::{all_within, largest_magnitude};

use super::encoding::{Encoding, FLOATS, Place, Way};
use super::norm::Clipping;
use super::scale::{Grid, Scale, step};
use super::{Ranges, Tensor, Tensors, warnings};
use crate::protocol::generator::Generator;
use crate::text::printable;

const CHUNK: usize = 2048;
/// Every float64 in here is exact in the window of a weight.
const WIDE_WEIGHTS: RangeInclusive<f64> = 1e-32..=1e38;

/// An input or a setting that a round cannot take. Nothing has been sent.
/// Messages name positions and limits, never values.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum InputError {
    #[error("the input holds no tensors; pass at least one")]
    NoTensors,
    #[error(
        "the exclude pattern {pattern:?} matches no tensor. It must match a whole name, such as \
         one of {examples:?}, with * for any part of it"
    )]
    NothingExcluded { pattern: String, examples: Vec<String> },
    #[error("exclude matches every tensor, so there is nothing to send; narrow its patterns")]
    AllExcluded,
    #[error(
        "tensor {tensor:?} has NaN or infinity at index {index:?}; fix the training step that made \
         it, or, if it is a mask or the like, have every client name it in exclude"
    )]
    NotFinite { tensor: String, index: Vec<usize> },
    #[error(
        "tensor {tensor:?} is out of range at index {index:?}: {limit}. \
         Have every client declare a larger bound{also}, or ask for clip"
    )]
    OutOfRange { tensor: String, index: Vec<usize>, limit: String, also: &'static str },
    #[error(
        "tensor {tensor:?} is out of range at index {index:?}: this field sums integers of \
         magnitude up to {limit} for this cohort. {}, or ask for clip",
        match *limit < 1 << 31 {
            true => "Use field m61, send it as floats",
            false => "Move the federation to format 2, which takes all 64 bits, name it in exclude",
        }
    )]
    IntegerTooLarge { tensor: String, index: Vec<usize>, limit: i64 },
    #[error(
        "tensor {tensor:?} is out of range at index {index:?}: floats must be below 2^128 (3.4e38), \
         and weight × value below 2^176 (9.6e52). Scale it down at every client"
    )]
    BeyondWindow { tensor: String, index: Vec<usize> },
    #[error("{setting} must be a number between 1e-30 and 1e30")]
    BadLimit { setting: &'static str },
    #[error("field m31 needs {setting}; declare it at every client, or use the default field m61")]
    LimitNeeded { setting: &'static str },
    #[error("the weight must be a finite number, zero or more")]
    BadWeight,
    #[error("the weight must be zero or from 1e-32 to 1e38; scale all clients' weights alike")]
    WeightBeyondWindow,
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
    #[error(
        "tensor {tensor:?} holds integers or bools, and differential privacy adds noise to floats \
         alone; have every client name it in exclude, or cast it to a float"
    )]
    NotFloat { tensor: String },
}

/// An input that has passed its checks.
pub struct Checked {
    pub(super) encoding: Encoding,
    /// It is 1 outside a weighted mean.
    pub(super) weight: f64,
    pub(super) segments: Vec<Segment>,
    /// The largest magnitude in each run, which dequantising does not exceed either.
    pub(super) largest: Vec<f64>,
    /// With differential privacy.
    pub(super) clipping: Option<Clipping>,
    /// Values that were out of range and will be clipped, or all if their norm is.
    pub clipped: u64,
    pub warnings: Vec<String>,
}

pub(super) struct Segment {
    pub place: Place,
    pub tensor: Tensor,
    /// The largest magnitude that it may have, unless it is [`Way::Whole`].
    pub limit: f64,
}

struct Fault {
    position: usize,
    finite: bool,
}

impl Checked {
    /// Checks every value. `weight` counts only in a weighted mean.
    pub fn new(tensors: Tensors, encoding: Encoding, weight: f64) -> Result<Self, InputError> {
        if tensors.is_empty() {
            return Err(InputError::NoTensors);
        }
        let weight = encoding.weight.map_or(Ok(1.0), |way| check_weight(&encoding, way, weight))?;
        let (mut segments, mut largest) = (Vec::new(), Vec::with_capacity(encoding.runs));
        let (mut clipped, mut wiped_out, mut overall) = (0, Vec::new(), 0.0_f64);
        for ((name, tensor), &place) in tensors.into_iter().zip(&encoding.places) {
            let segment =
                Segment { place, limit: limit(&encoding, &tensor, place, weight), tensor };
            let mut magnitude = 0.0_f64;
            for span in segment.spans() {
                let (most, outliers) = (segment.check(span, encoding.numbers.clip))
                    .map_err(|fault| segment.error(&name, fault, &encoding))?;
                (magnitude, clipped) = (magnitude.max(most), clipped + outliers);
                largest.extend((place.runs() > 0).then(|| segment.once_moved(most)));
            }
            let is_zeroed =
                weight > 0.0 && magnitude * weight <= finest_step(&encoding, place) / 2.0;
            if segment.tensor.dtype().is_float() && magnitude > 0.0 && is_zeroed {
                wiped_out.push(name);
            }
            overall = overall.max(magnitude);
            segments.push(segment);
        }
        let tensors = segments.iter().map(|segment| &segment.tensor);
        let clipping = encoding.numbers.calibration.map(|c| Clipping::new(tensors, overall, &c));
        if let Some(clipping) = clipping {
            clipped = if clipping.is_needed { encoding.symbols as u64 } else { 0 };
            // Whatever rounds to zero is far below the noise.
            wiped_out.clear();
        }
        let warnings = warnings::of_input(&encoding, &wiped_out);
        Ok(Self { encoding, weight, segments, largest, clipping, clipped, warnings })
    }

    /// Adds all that its upload depends on and the spec does not fix.
    pub fn hash_into(&self, hasher: &mut blake3::Hasher) {
        hasher.update(&self.weight.to_be_bytes());
        self.segments.iter().for_each(|segment| _ = hasher.update(segment.tensor.data()));
    }

    /// What it puts into the range round.
    pub fn ranges(&self, rng: &mut Generator) -> Ranges {
        Ranges::blur(&self.largest, self.weight, self.encoding.range_window(), rng)
    }
}

impl Segment {
    pub fn bytes(&self, span: Range<usize>) -> &[u8] {
        let size = self.tensor.dtype().size();
        &self.tensor.data()[span.start * size..span.end * size]
    }

    /// The most that one of its values of up to this magnitude can come to.
    fn once_moved(&self, magnitude: f64) -> f64 {
        if !self.place.is_dequantised || magnitude == 0.0 {
            return magnitude;
        }
        (magnitude + self.tensor.dtype().spacing().largest_move(magnitude)).next_up()
    }

    /// Its runs, or else pieces that fit the cache.
    fn spans(&self) -> Vec<Range<usize>> {
        let (place, values) = (self.place, self.place.values);
        match place.way {
            Way::Ranged { .. } => (0..place.runs()).map(|run| place.span(run)).collect(),
            _ => (0..values).step_by(CHUNK).map(|at| at..values.min(at + CHUNK)).collect(),
        }
    }

    /// The largest magnitude of a float in `span` and the number of values to clip, or else the
    /// first value that is not allowed.
    fn check(&self, span: Range<usize>, clip: bool) -> Result<(f64, u64), Fault> {
        let (dtype, bytes) = (self.tensor.dtype(), self.bytes(span.clone()));
        let largest = if dtype.is_float() { largest_float(dtype.element(), bytes) } else { 0.0 };
        if dtype.is_float() && largest <= self.limit || self.limit.is_infinite() {
            return Ok((largest, 0));
        }
        let outliers = self.outliers(bytes, span.start);
        let clipped = outliers.len() as u64;
        outliers.into_iter().find(|o| !(clip && o.finite)).map_or(Ok((largest, clipped)), Err)
    }

    fn outliers(&self, bytes: &[u8], start: usize) -> Vec<Fault> {
        let (dtype, count) = (self.tensor.dtype(), bytes.len() / self.tensor.dtype().size());
        let fault = |offset: usize, finite: bool| Fault { position: start + offset, finite };
        match self.place.way {
            Way::Whole { limit } => {
                let mut values = vec![0; count];
                elements::to_integers(dtype.element(), bytes, &mut values);
                if all_within(&values, -limit, limit) {
                    return Vec::new();
                }
                let outside = (0..count).filter(|&at| !(-limit..=limit).contains(&values[at]));
                outside.map(|at| fault(at, true)).collect()
            }
            Way::Wide(_) if !dtype.is_float() => {
                let mut values = vec![0; count];
                elements::to_wide_integers(dtype.element(), bytes, i128::MAX, &mut values);
                let outside = (0..count).filter(|&at| values[at].abs() > self.limit as i128);
                outside.map(|at| fault(at, true)).collect()
            }
            _ => {
                let mut values = vec![0.0; count];
                elements::to_floats(dtype.element(), bytes, &mut values);
                if largest_magnitude(&values) <= self.limit {
                    return Vec::new();
                }
                let allowed = -self.limit..=self.limit;
                let outside = (0..count).filter(|&at| !allowed.contains(&values[at]));
                outside.map(|at| fault(at, values[at].is_finite())).collect()
            }
        }
    }

    fn error(&self, name: &str, fault: Fault, encoding: &Encoding) -> InputError {
        let tensor = printable(name, 200);
        let mut index = self.tensor.shape().to_vec();
        index.iter_mut().rev().fold(fault.position, |rest, length| {
            let outer = rest / *length;
            *length = rest % *length;
            outer
        });
        match (encoding.scale, self.place.way) {
            _ if !fault.finite => InputError::NotFinite { tensor, index },
            (None, _) => InputError::BeyondWindow { tensor, index },
            (Some(scale), Way::Whole { limit }) if limit == scale.capacity => {
                InputError::IntegerTooLarge { tensor, index, limit }
            }
            (Some(scale), way) => {
                let grid = if let Way::Fixed(grid) = way { Some(grid) } else { None };
                let grid = grid.filter(|_| encoding.is_weighted());
                let lacks_max_weight = grid.is_some() && scale.max_weight.is_none();
                let also = if lacks_max_weight { " or max_weight" } else { "" };
                InputError::OutOfRange { tensor, index, limit: limit_in_words(&scale, grid), also }
            }
        }
    }
}

/// The limit on one value depends on the weight, which is secret, so this names the public ones.
fn limit_in_words(scale: &Scale, of_products: Option<Grid>) -> String {
    match (of_products, scale.bound) {
        (Some(grid), None) => format!("|weight × value| may be at most {}", grid.limit),
        (Some(grid), Some(bound)) if scale.max_weight.is_none() => {
            format!("|value| may be at most {bound}, and |weight × value| at most {}", grid.limit)
        }
        (_, bound) => format!("|value| may be at most {}", bound.unwrap_or(scale.floats.limit)),
    }
}

fn limit(encoding: &Encoding, tensor: &Tensor, place: Place, weight: f64) -> f64 {
    match (encoding.scale, place.way) {
        _ if encoding.numbers.calibration.is_some() => f64::MAX,
        (Some(scale), Way::Fixed(grid)) => scale.value_limit(tensor.dtype(), grid, weight),
        (_, Way::Whole { limit }) => limit as f64,
        _ if !tensor.dtype().is_float() => encoding.numbers.bound.unwrap_or(f64::INFINITY),
        _ => step(FLOATS.end).min(step(encoding.float_window().top) / weight).next_down(),
    }
}

fn finest_step(encoding: &Encoding, place: Place) -> f64 {
    match place.way {
        Way::Fixed(grid) => grid.step(),
        Way::Wide(window) => step(window.low),
        _ => step(encoding.range_window().low) / (encoding.field.half() + 1) as f64,
    }
}

fn check_weight(encoding: &Encoding, way: Way, weight: f64) -> Result<f64, InputError> {
    let limit = match way {
        Way::Fixed(grid) => grid.limit,
        _ => encoding.numbers.max_weight.unwrap_or(f64::MAX),
    };
    match way {
        _ if !weight.is_finite() || weight < 0.0 => Err(InputError::BadWeight),
        _ if weight > limit => Err(InputError::WeightTooLarge { limit }),
        _ if weight == 0.0 => Ok(0.0),
        Way::Fixed(grid) if weight <= grid.step() / 2.0 => {
            Err(InputError::WeightTooSmall { step: grid.step() })
        }
        Way::Wide(_) if !WIDE_WEIGHTS.contains(&weight) => Err(InputError::WeightBeyondWindow),
        _ => Ok(weight),
    }
}
