//! The layout of a round's vector, and the number format of each tensor. Both follow from the spec
//! alone, so all clients choose alike. The spec also fixes the starting model, by its hash.

use std::ops::Range;
use std::sync::Arc;

use veilsum_kernels::limbs::Window;
use veilsum_kernels::pairs;

use super::dtype::DType;
use super::error::InputError;
use super::formats::fixed_point::FixedPoint;
use super::formats::interface::NumberFormat;
use super::formats::limb_float::LimbFloat;
use super::formats::limb_integer::LimbInteger;
use super::formats::limits::FLOATS;
use super::formats::norm_clipped::NormClipped;
use super::formats::paired::Paired;
use super::formats::ranged::{RUN, Ranged};
use super::formats::whole_integer::WholeInteger;
use super::guard::Guarded;
use super::norm::NormLimit;
use super::privacy::calibration::Calibration;
use super::ranges::{BlockMaxima, RangeTotals, Steps};
use super::scale::{self, Operation, Scale, step};
use super::start::{HASH_SYMBOLS, Start};
use super::tensor::{Form, Layout, is_hash};
use super::weight::WeightEncoding;
use crate::params::field::Field;
use crate::params::version::Protocol;
use crate::text::printable;

/// With no more floats than this, all are multi-limb and there is no range round, unless they are
/// dequantised.
const FEW_FLOATS: usize = 16_384;
/// The exponents of the window of weight × value. It holds every float32 under weights from 1e-12
/// to 1e14.
const PRODUCTS: Range<i32> = -208..176;

/// The settings that bear on a round's numbers.
#[derive(Clone, Copy, Debug)]
pub struct Numbers {
    /// The protocol, which sets the number formats that there are.
    pub protocol: Protocol,
    /// What the round computes.
    pub operation: Operation,
    /// The field, if the clients have chosen one.
    pub field: Option<Field>,
    /// The declared limit on each value's magnitude.
    pub bound: Option<f64>,
    /// The declared limit on each weight.
    pub max_weight: Option<f64>,
    /// Whether values past the limits are clipped instead of refused.
    pub clip: bool,
    /// Whether floats are dequantised, which they are only in a weighted mean of protocol 2.
    pub dequantise: bool,
    /// Whether two ranged floats share a symbol, as `bits=16` asks. The field must be `m31`.
    pub is_paired: bool,
    /// The declared limit on the norm of each client's floats.
    pub max_norm: Option<NormLimit>,
    /// The number of clients whose sum must not wrap.
    pub cohort: usize,
    /// The step and the noise of differential privacy, which rules out limits and a weight.
    pub calibration: Option<Calibration>,
}

/// The vector that every client of a round makes.
#[derive(Clone)]
pub struct Encoding {
    /// The settings that it follows from.
    pub numbers: Numbers,
    /// The field that its symbols are in.
    pub field: Field,
    /// The length of the vector.
    pub symbols: usize,
    /// The declared limits, unless the floats need none.
    pub(super) scale: Option<Scale>,
    /// The encoding of the weight, which comes ahead of the tensors.
    pub(super) weight: Option<WeightEncoding>,
    /// The model that the floats are sent as updates to.
    pub(super) start: Option<Arc<Start>>,
    /// The hash of that model, if it follows the weight in the vector.
    pub(super) masked_hash: Option<[i64; HASH_SYMBOLS]>,
    pub(super) places: Vec<Place>,
    /// The number of steps that the range round has to choose.
    pub(super) runs: usize,
    /// Whether many floats are multi-limb only because their tensors are short.
    pub(super) is_mostly_short: bool,
    /// Whether the limbs of weighted integers are many, and most of the vector.
    pub(super) is_mostly_weighted_integers: bool,
}

/// Where one tensor is in the vector, and how it is encoded.
#[derive(Clone)]
pub(super) struct Place {
    pub format: Arc<dyn NumberFormat>,
    pub values: usize,
    pub symbols: Range<usize>,
    /// Which of the range round's steps are its own.
    pub runs: Range<usize>,
}

impl Encoding {
    /// Lays out the tensors in `layout`, whose number of values must not overflow.
    pub fn new(numbers: Numbers, layout: &Layout) -> Result<Self, InputError> {
        Self::since(numbers, layout, None)
    }

    /// The same for a round that may have a `start`, which must have been made for `layout`.
    pub fn since(
        numbers: Numbers,
        layout: &Layout,
        start: Option<Start>,
    ) -> Result<Self, InputError> {
        let Numbers { protocol, operation, bound, max_weight, cohort, .. } = numbers;
        let is_private = numbers.calibration.is_some();
        if let Some((name, _)) = layout.iter().find(|(_, f)| is_private && !f.dtype.is_float()) {
            return Err(InputError::NotFloat { tensor: printable(name, 200) });
        }
        let is_declared = !protocol.has_limbs() || bound.is_some() || numbers.clip;
        let is_input = |name: &str, form: &Form| !(numbers.dequantise && is_hash(name, form));
        let inputs = || layout.iter().filter(|(name, form)| is_input(name, form));
        let floats = || inputs().map(|(_, form)| form).filter(|form| form.dtype.is_float());
        let float_values: usize = floats().map(length).sum();
        let may_be_ranged = numbers.dequantise || float_values > FEW_FLOATS;
        let is_long = |form: &Form| may_be_ranged && length(form) >= RUN;
        // Beside a model's long tensors, short ones of float64 are taken for its metrics.
        let are_all_short = numbers.dequantise && !floats().any(is_long);
        let needs_m61 = is_declared
            || floats().any(|form| form.dtype == DType::F64 && (is_long(form) || are_all_short));
        let field = numbers.calibration.map(|calibration| calibration.field).or(numbers.field);
        let field = field.unwrap_or(if needs_m61 { Field::M61 } else { Field::M31 });
        scale::check_limit("max_weight", max_weight)?;
        scale::check_limit("max_norm", numbers.max_norm.map(|limit| limit.most))?;
        let scale = is_declared.then(|| Scale::new(field, operation, bound, max_weight, cohort));
        // The limbs of a dequantised value would show its sign, and whether it is zero.
        let is_ranged = |form: &Form| {
            is_long(form) || numbers.dequantise && (form.dtype != DType::F64 || field == Field::M61)
        };
        let short_values: usize = floats().filter(|form| !is_ranged(form)).map(length).sum();
        let mut encoding = Self {
            numbers,
            field,
            symbols: 0,
            scale: scale.transpose()?,
            weight: None,
            // Noise would spoil the hash.
            masked_hash: (start.as_ref())
                .filter(|start| start.public_hash().is_none() && !is_private)
                .map(Start::hash_symbols),
            start: start.map(Arc::new),
            places: Vec::new(),
            runs: 0,
            is_mostly_short: !is_declared
                && !is_private
                && float_values > FEW_FLOATS
                && 2 * short_values > float_values,
            is_mostly_weighted_integers: false,
        };
        encoding.weight = encoding.is_weighted().then(|| match encoding.integer_scale() {
            Some(scale) => WeightEncoding::Rounded(scale.weights),
            None => WeightEncoding::Limbs { window: encoding.window(FLOATS), max_weight },
        });
        encoding.symbols = encoding.header_length();
        let mut integer_symbols = 0;
        for (name, form) in layout {
            let is_input = is_input(name, form);
            let format = encoding.format(form, is_input && is_ranged(form), is_input);
            let symbols = encoding.append(format, length(form));
            integer_symbols += if form.dtype.is_float() { 0 } else { symbols };
        }
        encoding.is_mostly_weighted_integers = encoding.is_weighted()
            && protocol.has_limbs()
            && integer_symbols > (encoding.symbols / 2).max(1 << 20);
        Ok(encoding)
    }

    /// The exponent of the one step of all floats, if limits are declared.
    pub fn step_exponent(&self) -> Option<i32> {
        let of_noise = self.numbers.calibration.map(|calibration| calibration.exponent);
        of_noise.or(self.scale.map(|scale| scale.floats.exponent))
    }

    /// The length of the range round's vector, if there is such a round.
    pub fn range_symbols(&self) -> Option<usize> {
        (self.runs > 0).then(|| self.runs * self.range_window().limbs())
    }

    /// The steps of a round that has no range round.
    pub fn declared_steps(&self) -> Steps {
        Steps::declared(self.step_exponent())
    }

    /// A reader of the range round's sum, which includes the maxima in `own` if those are given.
    pub(crate) fn range_totals(&self, own: Option<&BlockMaxima>) -> RangeTotals {
        let room =
            if self.numbers.is_paired { 2 * pairs::LIMIT as u64 } else { self.field.modulus() };
        // Each client's rounding may add half a step.
        RangeTotals::new(self.runs, self.range_window(), room - self.numbers.cohort as u64, own)
    }

    /// The most values that any symbol holds.
    pub(super) fn values_per_symbol(&self) -> usize {
        1 + usize::from(self.numbers.is_paired)
    }

    /// The number of symbols ahead of the tensors.
    pub(super) fn header_length(&self) -> usize {
        self.weight.map_or(0, WeightEncoding::width) + self.masked_hash.map_or(0, |hash| hash.len())
    }

    /// Whether the norms of a client's floats and of the result's are worked out.
    pub(super) fn has_norms(&self) -> bool {
        self.start.is_some() || self.numbers.max_norm.is_some()
    }

    /// The values that the tensor `name` is an update to, if it is one.
    pub(super) fn start_of(&self, name: &str) -> Option<&(DType, Guarded)> {
        self.start.as_ref()?.tensors.get(name)
    }

    /// The window of weight × value for a float.
    pub(super) fn float_window(&self) -> Window {
        self.window(if self.is_weighted() { PRODUCTS } else { FLOATS })
    }

    /// The window of a block maximum. It has room for the random factor, and for rounding up.
    pub(super) fn range_window(&self) -> Window {
        Window { top: self.float_window().top + 2, ..self.float_window() }
    }

    /// Puts a tensor at the end of the vector, and returns the number of symbols that it takes.
    fn append(&mut self, format: Arc<dyn NumberFormat>, values: usize) -> usize {
        let symbols = self.symbols..self.symbols + format.group().symbols_for(values);
        let (runs, length) = (self.runs..self.runs + format.runs(), symbols.len());
        (self.symbols, self.runs) = (symbols.end, runs.end);
        self.places.push(Place { format, values, symbols, runs });
        length
    }

    /// The number format of one tensor. Floats with no declared limit take the range round's steps
    /// if they are `ranged`. A tensor that is no `input` is never dequantised.
    fn format(&self, form: &Form, ranged: bool, input: bool) -> Arc<dyn NumberFormat> {
        let (Numbers { calibration, clip: clips, .. }, dtype) = (self.numbers, form.dtype);
        if let Some(calibration) = calibration {
            return Arc::new(NormClipped { step: step(calibration.exponent) });
        }
        let is_dequantised = self.numbers.dequantise && input;
        let scale = if dtype.is_float() { self.scale } else { self.integer_scale() };
        match scale.map(|scale| (scale, scale.grid(dtype))) {
            Some((scale, Some(grid))) => {
                Arc::new(FixedPoint { scale, grid, clips, is_dequantised })
            }
            Some((scale, None)) => Arc::new(WholeInteger { scale, clips }),
            None if dtype.is_float() && ranged => {
                let (field, window) = (self.field, self.float_window());
                let ranged = Ranged { field, window, values: length(form), is_dequantised };
                if self.numbers.is_paired { Arc::new(Paired(ranged)) } else { Arc::new(ranged) }
            }
            None if dtype.is_float() => Arc::new(LimbFloat { window: self.float_window() }),
            None => {
                let bits = if dtype == DType::Bool { 1 } else { 8 * dtype.size() as i32 };
                let weights = if self.is_weighted() { FLOATS } else { 0..0 };
                let window = self.window(weights.start..weights.end + bits);
                Arc::new(LimbInteger { window, scale: self.scale, clips })
            }
        }
    }

    fn is_weighted(&self) -> bool {
        self.numbers.operation == Operation::WeightedMean
    }

    /// The scale of integers and of the weight, in a protocol where they are not multi-limb.
    fn integer_scale(&self) -> Option<Scale> {
        self.scale.filter(|_| !self.numbers.protocol.has_limbs())
    }

    fn window(&self, exponents: Range<i32>) -> Window {
        let bits = (scale::capacity(self.field, self.numbers.cohort) + 1).ilog2();
        Window { low: exponents.start, top: exponents.end, bits }
    }
}

fn length(form: &Form) -> usize {
    form.bytes().unwrap_or(0) / form.dtype.size()
}
