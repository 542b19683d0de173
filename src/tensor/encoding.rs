//! How each tensor of a round travels as symbols. It follows from the spec alone.

use std::ops::Range;

use veilsum_kernels::digits::Window;

use super::scale::{self, Grid, Operation, Scale};
use super::{DType, Form, InputError, Layout};
use crate::privacy::Calibration;
use crate::protocol::field::Field;
use crate::protocol::version::Protocol;
use crate::text::printable;

/// Values that share a step.
const RUN: usize = 1024;
/// With no more floats than this, all are wide and there is no range round, unless they are
/// dequantised.
const FEW_FLOATS: usize = 16_384;
/// Ends the name of the tensor in which the Python package sends a hash of a table's text.
const HASH_SUFFIX: &str = " (check of labels)";
const HASH_BITS: usize = 128;
/// The exponents of the window of a float or a weight, which holds every float32.
pub(super) const FLOATS: Range<i32> = -160..128;
/// That of weight × value: every float32 under weights from 1e-12 to 1e14.
pub(super) const PRODUCTS: Range<i32> = -208..176;

/// The settings that bear on a round's numbers.
#[derive(Clone, Copy, Debug)]
pub struct Numbers {
    pub protocol: Protocol,
    pub operation: Operation,
    pub field: Option<Field>,
    pub bound: Option<f64>,
    pub max_weight: Option<f64>,
    pub clip: bool,
    /// Whether floats are dequantised, which they are only in a weighted mean of protocol 2.
    pub dequantise: bool,
    pub cohort: usize,
    /// With differential privacy, which rules out the limits above and a weight.
    pub calibration: Option<Calibration>,
}

/// How a tensor, or the weight, is turned into symbols.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Way {
    /// An integer in one symbol.
    Whole {
        limit: i64,
    },
    /// One symbol, at a step that follows from declared limits.
    Fixed(Grid),
    Wide(Window),
    /// One symbol, at the step of its run.
    Ranged {
        first_run: usize,
    },
}

/// A tensor's part of the vector.
#[derive(Clone, Copy, Debug)]
pub(super) struct Place {
    pub start: usize,
    pub values: usize,
    pub way: Way,
    /// Whether its values are moved off the grid of their dtype.
    pub is_dequantised: bool,
}

/// The vector that every client of a round makes.
#[derive(Clone, Debug)]
pub struct Encoding {
    pub numbers: Numbers,
    pub field: Field,
    /// The declared limits, unless the floats need none.
    pub(super) scale: Option<Scale>,
    /// How the weight travels, ahead of the tensors.
    pub(super) weight: Option<Way>,
    pub(super) places: Vec<Place>,
    /// The length of the vector.
    pub symbols: usize,
    pub(super) runs: usize,
    /// Many floats are wide, only because their tensors are short.
    pub(super) is_mostly_short: bool,
}

impl Encoding {
    /// `layout` must have passed [`super::count_values`].
    pub fn new(numbers: Numbers, layout: &Layout) -> Result<Self, InputError> {
        let Numbers { protocol, operation, bound, max_weight, cohort, .. } = numbers;
        let is_private = numbers.calibration.is_some();
        if let Some((name, _)) = layout.iter().find(|(_, f)| is_private && !f.dtype.is_float()) {
            return Err(InputError::NotFloat { tensor: printable(name, 200) });
        }
        let is_declared = !protocol.has_wide_values() || bound.is_some() || numbers.clip;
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
        let scale = is_declared.then(|| Scale::new(field, operation, bound, max_weight, cohort));
        // The digits of a dequantised value would show its sign, and whether it is zero.
        let is_ranged = |form: &Form| {
            is_long(form) || numbers.dequantise && (form.dtype != DType::F64 || field == Field::M61)
        };
        let short_values: usize = floats().filter(|form| !is_ranged(form)).map(length).sum();
        let mut encoding = Self {
            numbers,
            field,
            scale: scale.transpose()?,
            weight: None,
            places: Vec::new(),
            symbols: 0,
            runs: 0,
            is_mostly_short: !is_declared
                && !is_private
                && float_values > FEW_FLOATS
                && 2 * short_values > float_values,
        };
        encoding.weight = encoding.is_weighted().then(|| match encoding.narrow_scale() {
            Some(scale) => Way::Fixed(scale.weights),
            None => Way::Wide(encoding.window(FLOATS)),
        });
        encoding.symbols = encoding.header_length();
        for (name, form) in layout {
            let is_input = is_input(name, form);
            let way = encoding.way(form.dtype, is_input && is_ranged(form));
            let is_dequantised = numbers.dequantise && is_input && !matches!(way, Way::Wide(_));
            let (start, values) = (encoding.symbols, length(form));
            let place = Place { start, values, way, is_dequantised };
            (encoding.symbols, encoding.runs) = (place.end(), encoding.runs + place.runs());
            encoding.places.push(place);
        }
        Ok(encoding)
    }

    /// The one step of all floats, if limits are declared.
    pub fn step_exponent(&self) -> Option<i32> {
        let of_noise = self.numbers.calibration.map(|calibration| calibration.exponent);
        of_noise.or(self.scale.map(|scale| scale.floats.exponent))
    }

    /// The length of the range round's vector, if there is such a round.
    pub fn range_symbols(&self) -> Option<usize> {
        (self.runs > 0).then(|| self.runs * self.range_window().digits())
    }

    pub(super) fn is_weighted(&self) -> bool {
        self.numbers.operation == Operation::WeightedMean
    }

    /// Whether the digits of weighted integers are many, and most of the vector.
    pub(super) fn is_mostly_weighted_integers(&self) -> bool {
        let is_meant =
            |place: &&Place| matches!(place.way, Way::Wide(w) if w != self.float_window());
        let digits: usize = self.places.iter().filter(is_meant).map(|p| p.end() - p.start).sum();
        self.is_weighted() && digits > (self.symbols / 2).max(1 << 20)
    }

    /// Symbols ahead of the tensors.
    pub(super) fn header_length(&self) -> usize {
        self.weight.map_or(0, Way::width)
    }

    /// The window of weight × value for a float.
    pub(super) fn float_window(&self) -> Window {
        self.window(if self.is_weighted() { PRODUCTS } else { FLOATS })
    }

    /// It has room for the random factor, and for rounding up.
    pub(super) fn range_window(&self) -> Window {
        Window { top: self.float_window().top + 2, ..self.float_window() }
    }

    /// The scale of integers and of the weight, in a protocol where they are not wide.
    fn narrow_scale(&self) -> Option<Scale> {
        self.scale.filter(|_| !self.numbers.protocol.has_wide_values())
    }

    fn way(&self, dtype: DType, is_ranged: bool) -> Way {
        if let Some(Calibration { privacy, exponent, .. }) = self.numbers.calibration {
            return Way::Fixed(Grid { limit: privacy.clip, exponent });
        }
        let scale = if dtype.is_float() { self.scale } else { self.narrow_scale() };
        let bits = if dtype == DType::Bool { 1 } else { 8 * dtype.size() as i32 };
        match scale {
            Some(scale) => {
                scale.grid(dtype).map_or(Way::Whole { limit: scale.integer_limit() }, Way::Fixed)
            }
            None if dtype.is_float() && is_ranged => Way::Ranged { first_run: self.runs },
            None if dtype.is_float() => Way::Wide(self.float_window()),
            None if self.is_weighted() => Way::Wide(self.window(FLOATS.start..FLOATS.end + bits)),
            None => Way::Wide(self.window(0..bits)),
        }
    }

    fn window(&self, exponents: Range<i32>) -> Window {
        let bits = (scale::capacity(self.field, self.numbers.cohort) + 1).ilog2();
        Window { low: exponents.start, top: exponents.end, bits }
    }
}

impl Way {
    /// Symbols for one value.
    pub fn width(self) -> usize {
        match self {
            Self::Wide(window) => window.digits(),
            _ => 1,
        }
    }
}

impl Place {
    pub fn end(&self) -> usize {
        self.start + self.values * self.way.width()
    }

    /// A ranged tensor that is shorter than a run is one run.
    pub fn runs(&self) -> usize {
        match self.way {
            Way::Ranged { .. } if self.values > 0 => (self.values / RUN).max(1),
            _ => 0,
        }
    }

    /// Which of a ranged tensor's runs holds the value at `offset`. The tail joins the last.
    pub fn run_at(&self, offset: usize) -> usize {
        (offset / RUN).min(self.runs() - 1)
    }

    /// The offsets of the values of one of its runs.
    pub fn span(&self, run: usize) -> Range<usize> {
        run * RUN..if run + 1 == self.runs() { self.values } else { (run + 1) * RUN }
    }
}

/// A hash is compared exactly and is not an input, so it is never dequantised.
fn is_hash(name: &str, form: &Form) -> bool {
    name.ends_with(HASH_SUFFIX) && form.dtype == DType::F64 && form.shape == [HASH_BITS]
}

fn length(form: &Form) -> usize {
    form.bytes().unwrap_or(0) / form.dtype.size()
}
