//! What a client encodes of one tensor: its values less those of `since`, scaled down to `max_norm`.

use std::ops::Range;

use veilsum_kernels::elements;
use veilsum_kernels::fixed_point::{largest_magnitude, sum_of_squares};
use veilsum_kernels::update::subtract;

use super::tensor::Tensor;

const CHUNK: usize = 2048;
/// The number of values that are measured together. Every chunk and every run starts at a multiple.
const PIECE: usize = 1024;

/// One tensor of an input. It has no `Debug`, since its scale says something of the input.
pub struct Update {
    pub tensor: Tensor,
    pub start: Option<Tensor>,
    /// It is below 1 only if the client has scaled its input down to `max_norm`.
    pub scale: f64,
    /// Whether the tensor equals its start. It is then sent as zeros, and is not dequantised.
    pub is_frozen: bool,
    /// The sum of the squares of the differences, if it was measured.
    pub sum_of_squares: Option<f64>,
    /// For each piece, if measured: the largest magnitudes of the differences and of the tensor.
    maxima: Option<[Vec<f64>; 2]>,
}

impl Update {
    /// A tensor that is sent as it is.
    pub fn plain(tensor: Tensor) -> Self {
        Self {
            tensor,
            start: None,
            scale: 1.0,
            is_frozen: false,
            sum_of_squares: None,
            maxima: None,
        }
    }

    /// Floats that count in a norm. One pass over them finds all that the checks need.
    pub fn measured(tensor: Tensor, start: Option<Tensor>) -> Self {
        let (element, mut squares, mut maxima) = (tensor.dtype().element(), 0.0, [vec![], vec![]]);
        let (mut values, mut starts) = ([0.0; PIECE], [0.0; PIECE]);
        for first in (0..tensor.len()).step_by(PIECE) {
            let span = first..tensor.len().min(first + PIECE);
            let values = &mut values[..span.len()];
            elements::to_floats(element, tensor.bytes(span.clone()), values);
            maxima[1].push(largest_magnitude(values));
            if let Some(start) = &start {
                elements::to_floats(element, start.bytes(span), &mut starts);
                subtract(values, &starts);
            }
            maxima[0].push(largest_magnitude(values));
            squares += sum_of_squares(values, 1.0);
        }
        let is_frozen = start.is_some() && largest_magnitude(&maxima[0]) == 0.0;
        let (sum_of_squares, maxima) = (Some(squares), Some(maxima));
        Self { tensor, start, scale: 1.0, is_frozen, sum_of_squares, maxima }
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
        let values = self.tensor.len();
        (0..values).step_by(CHUNK).map(move |at| at..values.min(at + CHUNK))
    }

    /// The values of the start in `span`, or zeros if there is none.
    pub fn starts(&self, span: Range<usize>) -> Vec<f64> {
        self.start
            .as_ref()
            .map_or_else(|| vec![0.0; span.len()], |start| start.floats(span.clone()))
    }

    /// The differences in `span`, before any scaling.
    pub fn differences(&self, span: Range<usize>) -> Vec<f64> {
        let mut values = self.tensor.floats(span.clone());
        if let Some(start) = &self.start {
            subtract(&mut values, &start.floats(span));
        }
        values
    }

    /// The largest magnitude of the scaled differences in a chunk or a run, or NaN if there is one.
    /// The tensor must hold floats.
    pub fn largest(&self, span: Range<usize>) -> f64 {
        match &self.maxima {
            Some([differences, _]) => largest_of_pieces(differences, span) * self.scale,
            None => self.largest_value(span),
        }
    }

    /// The same for the tensor's own values.
    pub fn largest_value(&self, span: Range<usize>) -> f64 {
        match &self.maxima {
            Some([_, values]) => largest_of_pieces(values, span),
            None => elements::largest_float(self.tensor.dtype().element(), self.tensor.bytes(span)),
        }
    }

    /// Σ (`factor` × difference)² for each chunk. The order of the additions is fixed, so a client
    /// that restarts on another machine gets the same sums.
    pub fn squares(&self, factor: f64) -> impl Iterator<Item = f64> {
        self.chunks().map(move |span| sum_of_squares(&self.differences(span), factor))
    }
}

fn largest_of_pieces(maxima: &[f64], span: Range<usize>) -> f64 {
    largest_magnitude(&maxima[span.start / PIECE..span.end.div_ceil(PIECE)])
}
