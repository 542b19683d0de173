//! The interface of a number format.

use std::fmt::Debug;
use std::ops::Range;

use veilsum_kernels::elements;
use veilsum_kernels::fixed_point::round_in_place;

use super::output::{Divisor, Output};
use crate::numbers::dequantise::{Dequantiser, round_unmoved};
use crate::numbers::error::InputError;
use crate::numbers::norm::Clipping;
use crate::numbers::ranges::RunStep;
use crate::numbers::update::{Slice, Update};

/// The most values that are checked or decoded at once, so that they fit the cache.
pub const CHUNK: usize = 2048;

/// Turns the values of one tensor into symbols, and sums of those symbols back into values.
pub trait NumberFormat: Debug + Send + Sync {
    /// The smallest unit that it encodes and decodes.
    fn group(&self) -> Group;

    /// How many steps the tensor needs from the range round.
    fn runs(&self) -> usize {
        0
    }

    /// Checks that every value can be encoded under `weight`, before anything is sent.
    fn check(&self, update: &Update, weight: f64) -> Result<Measures, Fault>;

    /// Writes the symbols of the values in `span`. The span is whole groups, except that the last
    /// group of a tensor may lack values.
    fn encode(&self, input: &Operand, span: Range<usize>, symbols: &mut [i64]);

    /// Appends the values in `sums.span` to `output`, and notes what bounds their error.
    /// A member can put any symbols into a sum, so no sum may make this panic.
    fn decode(&self, sums: &Sums, output: &mut Output) -> Result<(), Unusable>;
}

/// So many values in so many symbols.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Group {
    pub values: usize,
    pub symbols: usize,
}

impl Group {
    /// One value in one symbol.
    pub const SINGLE: Self = Self { values: 1, symbols: 1 };

    /// The number of symbols that a tensor of `values` values takes.
    pub fn symbols_for(self, values: usize) -> usize {
        values.div_ceil(self.values) * self.symbols
    }
}

/// What checking a tensor has found. It has no `Debug`, since it describes an input.
#[derive(Default)]
pub struct Measures {
    /// The largest magnitude that a value may have. A larger one is clipped to it.
    pub limit: f64,
    /// The largest magnitude among the values, or zero for integers.
    pub largest: f64,
    /// For each run, a bound on the magnitudes that will be encoded.
    pub run_maxima: Vec<f64>,
    /// The number of values above the limit.
    pub clipped: u64,
    /// Whether the values are not all zero, but would all round to zero.
    pub is_wiped_out: bool,
}

/// Why a number format cannot take a tensor.
pub enum Fault {
    /// This is the first value that it refuses.
    Value { position: usize, cause: Cause },
    /// A closer look at some values has failed.
    Read(InputError),
}

/// Why a value is refused. It names public limits only.
pub enum Cause {
    NotFinite,
    BeyondWindow,
    IntegerTooLarge { limit: i64 },
    OutOfRange { limit: String, also: &'static str },
}

/// One checked tensor, with all that its encoding may depend on.
pub struct Operand<'a> {
    pub update: &'a Update,
    /// The elements that are to be encoded.
    pub values: Slice<'a>,
    pub weight: f64,
    pub measures: &'a Measures,
    /// The step of each of its runs.
    pub steps: &'a [RunStep],
    /// Where its random moves begin. No two values of a vector share a position.
    pub position: usize,
    /// The scaling of the whole input, in a round with differential privacy.
    pub clipping: Option<Clipping>,
    /// The client's random moves, if it makes any.
    pub dequantiser: Option<&'a Dequantiser>,
}

impl Operand<'_> {
    /// Writes the integer nearest to `factor` × each value of the update in `span`, which is first
    /// clamped to `limit`. The tensor's floats are moved before that if it `is_dequantised`.
    pub fn round(
        &self,
        span: Range<usize>,
        (limit, factor): (f64, f64),
        is_dequantised: bool,
        integers: &mut [i64],
    ) {
        let (update @ Update { dtype, scale, .. }, position) =
            (self.update, self.position + span.start);
        if update.is_frozen {
            return integers.fill(0);
        }
        let (bytes, spacing) = (self.values.bytes(span.clone()), dtype.spacing());
        elements::to_floats(dtype.element(), bytes, bytemuck::cast_slice_mut(integers));
        let moves = self.dequantiser.filter(|_| is_dequantised || update.is_scaled());
        if update.is_plain() {
            return match moves {
                Some(moves) => moves.round(position, integers, spacing, limit, factor),
                None => round_in_place(integers, limit, factor),
            };
        }
        // The limit is lowered by more than these two roundings can raise their product.
        let scaling = match update.is_scaled() {
            true => ((limit / scale).min(f64::MAX) * (1.0 - 2.0 * f64::EPSILON), factor * scale),
            false => (limit, factor),
        };
        let start = self.values.starts(span);
        match moves {
            Some(moves) => moves.round_update(position, integers, (&start, spacing), scaling),
            None => round_unmoved(integers, &start, scaling),
        }
    }
}

/// The summed symbols of up to [`CHUNK`] values of one tensor.
pub struct Sums<'a> {
    pub symbols: &'a [i64],
    /// The positions of those values in the tensor.
    pub span: Range<usize>,
    /// The step of each of the tensor's runs.
    pub steps: &'a [RunStep],
    pub divisor: &'a Divisor,
}

/// Why a sum gives no values.
pub enum Unusable {
    /// No integer dtype holds it.
    Overflow,
    /// It is larger than the range total that its step came from.
    BeyondRange,
}
