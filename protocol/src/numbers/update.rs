//! What a client encodes of one tensor: its values less those of `since`, scaled down to `max_norm`.

use std::ops::Range;

use veilsum_kernels::elements;
use veilsum_kernels::fixed_point::{largest_magnitude, sum_of_squares};
use veilsum_kernels::update::subtract;

use super::tensor::Tensor;

const CHUNK: usize = 2048;

/// One tensor of an input. It has no `Debug`, since its scale says something of the input.
pub struct Update {
    pub tensor: Tensor,
    pub start: Option<Tensor>,
    /// It is below 1 only if the client has scaled its input down to `max_norm`.
    pub scale: f64,
    /// Whether the tensor equals its start. It is then sent as zeros, and is not dequantised.
    pub is_frozen: bool,
}

impl Update {
    pub fn new(tensor: Tensor, start: Option<Tensor>) -> Self {
        let mut update = Self { tensor, start, scale: 1.0, is_frozen: false };
        update.is_frozen =
            update.start.is_some() && update.chunks().all(|span| update.largest(span) == 0.0);
        update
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

    /// The largest magnitude in `span` after scaling, or NaN if there is one. The tensor must hold
    /// floats.
    pub fn largest(&self, span: Range<usize>) -> f64 {
        let largest = match self.start {
            Some(_) => largest_magnitude(&self.differences(span)),
            None => elements::largest_float(self.tensor.dtype().element(), self.tensor.bytes(span)),
        };
        largest * self.scale
    }

    /// Σ (`factor` × difference)² for each chunk. The order of the additions is fixed, so a client
    /// that restarts on another machine gets the same sums.
    pub fn squares(&self, factor: f64) -> impl Iterator<Item = f64> {
        self.chunks().map(move |span| sum_of_squares(&self.differences(span), factor))
    }
}
