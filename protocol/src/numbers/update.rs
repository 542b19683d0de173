//! What a client encodes of one tensor: its values less those of `since`, scaled down to `max_norm`.

use std::ops::Range;

use veilsum_kernels::elements;
use veilsum_kernels::fixed_point::{largest_magnitude, sum_of_squares};
use veilsum_kernels::update::subtract;

use super::dtype::DType;
use super::error::InputError;
use super::guard::{Cursor, Guarded};
use super::lazy::LazyTensor;

const CHUNK: usize = 2048;
/// The number of values that are measured together. Every chunk and every run starts at a multiple.
const MEASURED: usize = 1024;

/// One tensor of an input. It has no `Debug`, since its scale says something of the input.
#[derive(Clone)]
pub struct Update {
    pub name: String,
    pub dtype: DType,
    pub data: Guarded,
    start: Option<Guarded>,
    /// It is below 1 only if the client has scaled its input down to `max_norm`.
    pub scale: f64,
    /// Whether the tensor equals its start. It is then sent as zeros, and is not dequantised.
    pub is_frozen: bool,
    /// The sum of the squares of the differences, if the tensor counts in a norm.
    pub sum_of_squares: Option<f64>,
    /// The largest magnitude among each [`MEASURED`] floats.
    maxima: Vec<f64>,
    /// The same for their differences, if there is a start.
    maxima_of_differences: Vec<f64>,
}

/// One reader's place in an input and in its starting model.
#[derive(Default)]
pub struct Cursors {
    input: Cursor,
    start: Cursor,
}

/// Consecutive elements of a tensor and of its start, as they were in the first pass. Its methods
/// take positions in the whole tensor.
pub struct Slice<'a> {
    dtype: DType,
    first: usize,
    data: &'a [u8],
    start: Option<&'a [u8]>,
}

impl Update {
    /// The first pass over a tensor, which finds all that the checks of floats need.
    pub fn read(
        name: String,
        tensor: &LazyTensor,
        start: Option<Guarded>,
        has_norm: bool,
    ) -> Result<Self, InputError> {
        let dtype = tensor.form().dtype;
        let (mut maxima, mut maxima_of_differences, mut squares) = (Vec::new(), Vec::new(), 0.0);
        let (mut values, mut starts) = ([0.0; MEASURED], [0.0; MEASURED]);
        let (mut cursor, mut offset) = (Cursor::default(), 0);
        let measure = |piece: &[u8]| {
            for bytes in piece.chunks(MEASURED * dtype.size()).filter(|_| dtype.is_float()) {
                maxima.push(elements::largest_float(dtype.element(), bytes));
                if !has_norm {
                    continue;
                }
                let values = &mut values[..bytes.len() / dtype.size()];
                elements::to_floats(dtype.element(), bytes, values);
                if let Some(start) = &start {
                    let start = cursor.read(start, offset..offset + bytes.len());
                    let start = start.map_err(|cause| cause.of(&name, true))?;
                    elements::to_floats(dtype.element(), start, &mut starts);
                    subtract(values, &starts);
                    maxima_of_differences.push(largest_magnitude(values));
                }
                (squares, offset) = (squares + sum_of_squares(values, 1.0), offset + bytes.len());
            }
            Ok(())
        };
        let data = Guarded::new(tensor.data().clone(), |cause| cause.of(&name, false), measure)?;
        Ok(Self {
            is_frozen: start.is_some() && largest_magnitude(&maxima_of_differences) == 0.0,
            sum_of_squares: has_norm.then_some(squares),
            name,
            dtype,
            data,
            start,
            scale: 1.0,
            maxima,
            maxima_of_differences,
        })
    }

    /// The tensor as it would be sent with no start and no scale.
    pub fn plain(&self) -> Self {
        Self { start: None, scale: 1.0, is_frozen: false, ..self.clone() }
    }

    /// The number of values.
    pub fn length(&self) -> usize {
        self.data.size() / self.dtype.size()
    }

    /// Whether it is just the tensor.
    pub fn is_plain(&self) -> bool {
        self.start.is_none() && !self.is_scaled()
    }

    /// A scale acts as a weight does, so a scaled client dequantises in any round.
    pub fn is_scaled(&self) -> bool {
        self.scale < 1.0
    }

    /// Spans that cover the tensor, and that are short enough for the cache.
    pub fn chunks(&self) -> impl Iterator<Item = Range<usize>> + use<> {
        let values = self.length();
        (0..values).step_by(CHUNK).map(move |at| at..values.min(at + CHUNK))
    }

    /// Reads the elements in `span` again. Fails if they have changed since the first pass.
    pub fn slice<'a>(
        &'a self,
        span: Range<usize>,
        cursors: &'a mut Cursors,
    ) -> Result<Slice<'a>, InputError> {
        let bytes = span.start * self.dtype.size()..span.end * self.dtype.size();
        let data = cursors.input.read(&self.data, bytes.clone());
        let start = self.start.as_ref().map(|start| cursors.start.read(start, bytes));
        Ok(Slice {
            dtype: self.dtype,
            first: span.start,
            data: data.map_err(|cause| cause.of(&self.name, false))?,
            start: start.transpose().map_err(|cause| cause.of(&self.name, true))?,
        })
    }

    /// The largest magnitude of the scaled differences in a chunk or a run, or NaN if there is one.
    /// The tensor must hold floats.
    pub fn largest(&self, span: Range<usize>) -> f64 {
        let maxima = if self.start.is_some() { &self.maxima_of_differences } else { &self.maxima };
        largest_in(maxima, span) * self.scale
    }

    /// The same for the tensor's own values.
    pub fn largest_value(&self, span: Range<usize>) -> f64 {
        largest_in(&self.maxima, span)
    }

    /// Σ (`factor` × difference)² for each chunk. The order of the additions is fixed, so a client
    /// that restarts on another machine gets the same sums.
    pub fn squares(&self, factor: f64) -> impl Iterator<Item = Result<f64, InputError>> {
        let mut cursors = Cursors::default();
        self.chunks().map(move |span| {
            Ok(sum_of_squares(&self.slice(span.clone(), &mut cursors)?.differences(span), factor))
        })
    }
}

impl Slice<'_> {
    /// The tensor's raw elements in `span`.
    pub fn bytes(&self, span: Range<usize>) -> &[u8] {
        self.cut(self.data, span)
    }

    /// The tensor's elements in `span`, as float64.
    pub fn floats(&self, span: Range<usize>) -> Vec<f64> {
        self.convert(self.data, span)
    }

    /// The values of the start in `span`, or zeros if there is none.
    pub fn starts(&self, span: Range<usize>) -> Vec<f64> {
        self.start.map_or_else(|| vec![0.0; span.len()], |start| self.convert(start, span.clone()))
    }

    /// The differences in `span`, before any scaling.
    pub fn differences(&self, span: Range<usize>) -> Vec<f64> {
        let mut values = self.floats(span.clone());
        if let Some(start) = self.start {
            subtract(&mut values, &self.convert(start, span));
        }
        values
    }

    fn cut<'a>(&self, data: &'a [u8], span: Range<usize>) -> &'a [u8] {
        &data[(span.start - self.first) * self.dtype.size()..][..span.len() * self.dtype.size()]
    }

    fn convert(&self, data: &[u8], span: Range<usize>) -> Vec<f64> {
        let mut values = vec![0.0; span.len()];
        elements::to_floats(self.dtype.element(), self.cut(data, span), &mut values);
        values
    }
}

fn largest_in(maxima: &[f64], span: Range<usize>) -> f64 {
    largest_magnitude(&maxima[span.start / MEASURED..span.end.div_ceil(MEASURED)])
}
