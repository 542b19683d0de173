//! Serves a checked input as one vector of integers.

use std::ops::Range;

use rand::CryptoRng;
use veilsum_kernels::digits::{Window, split_floats, split_integers};
use veilsum_kernels::elements;
use veilsum_kernels::fixed_point::{clip_in_place, round_in_place};

use super::check::{Checked, Segment};
use super::dequantise::Dequantiser;
use super::encoding::Way;
use super::ranges::Steps;
use crate::privacy::Noise;
use crate::protocol::codec::Source;
#[cfg(feature = "server")]
use crate::protocol::generator::Generator;
use crate::protocol::stream::Seed;

/// An input, the steps that it is rounded to, and whatever random changes the round makes to it.
pub struct Quantised {
    input: Checked,
    steps: Steps,
    noise: Option<Noise>,
    dequantiser: Option<Dequantiser>,
}

impl Quantised {
    /// `steps` must hold this input's ranges, if it has any. `rng` seeds the random changes.
    pub fn new(input: Checked, steps: Steps, rng: &mut impl CryptoRng) -> Self {
        let (numbers, field) = (input.encoding.numbers, input.encoding.field);
        let noise = numbers.calibration.map(|noise| Noise::new(&Seed::random(rng), noise.sigma));
        let dequantiser = numbers.dequantise.then(|| Dequantiser::new(&Seed::random(rng), field));
        Self { input, steps, noise, dequantiser }
    }

    /// At the steps that its own ranges give, for work that has no cohort.
    #[cfg(feature = "server")]
    pub fn alone(input: Checked, rng: &mut impl CryptoRng) -> Self {
        let rng = &mut Generator::new(&Seed::random(rng));
        let mut totals = vec![0; input.encoding.range_symbols().unwrap_or(0)];
        input.ranges(rng).fill(0, &mut totals);
        let steps = Steps::measured(&input.encoding, &totals, None).expect("no figure is negative");
        Self::new(input, steps, rng)
    }

    /// What it is before the noise.
    #[cfg(all(test, feature = "server"))]
    pub fn without_noise(self) -> Self {
        Self { noise: None, ..self }
    }

    fn fill_weight(&self, way: Way, offset: usize, symbols: &mut [i64]) {
        let weight = self.input.weight;
        match way {
            Way::Wide(window) => fill_wide(window, offset, symbols, |_, digits| {
                split_floats(&[weight], 1.0, window, digits);
            }),
            Way::Fixed(grid) => symbols.fill((weight / grid.step()).round_ties_even() as i64),
            Way::Whole { .. } | Way::Ranged { .. } => unreachable!("a weight is wide or fixed"),
        }
    }

    /// Writes a tensor's symbols from `offset` on.
    fn fill_segment(&self, segment: &Segment, mut offset: usize, mut symbols: &mut [i64]) {
        let (Segment { place, limit, .. }, weight) = (segment, self.input.weight);
        let (dtype, element) = (segment.tensor.dtype(), segment.tensor.dtype().element());
        let round = |offset: usize, symbols: &mut [i64], limit: f64, factor: f64| {
            let bytes = segment.bytes(offset..offset + symbols.len());
            elements::to_floats(element, bytes, bytemuck::cast_slice_mut(symbols));
            match self.dequantiser.as_ref().filter(|_| place.is_dequantised) {
                Some(moves) => {
                    moves.round(place.start + offset, symbols, dtype.spacing(), limit, factor);
                }
                None => round_in_place(symbols, limit, factor),
            }
        };
        match place.way {
            Way::Whole { limit } => {
                let bytes = segment.bytes(offset..offset + symbols.len());
                elements::to_integers(element, bytes, symbols);
                clip_in_place(symbols, limit);
            }
            Way::Fixed(grid) => match self.input.clipping {
                Some(clipping) => round(offset, symbols, clipping.largest, clipping.factor),
                None => round(offset, symbols, *limit, weight / grid.step()),
            },
            Way::Wide(window) if dtype.is_float() => {
                fill_wide(window, offset, symbols, |span, digits| {
                    let mut values = vec![0.0; span.len()];
                    elements::to_floats(element, segment.bytes(span), &mut values);
                    split_floats(&values, weight, window, digits);
                });
            }
            Way::Wide(window) => fill_wide(window, offset, symbols, |span, digits| {
                let mut values = vec![0; span.len()];
                elements::to_wide_integers(
                    element,
                    segment.bytes(span),
                    *limit as i128,
                    &mut values,
                );
                split_integers(&values, weight, window, digits);
            }),
            Way::Ranged { first_run } => {
                while !symbols.is_empty() {
                    let (own_run, piece) = (place.run_at(offset), std::mem::take(&mut symbols));
                    let (run, length) = (first_run + own_run, place.span(own_run).end - offset);
                    let (piece, rest) = piece.split_at_mut(length.min(piece.len()));
                    match self.steps.of(run) {
                        0.0 => piece.fill(0),
                        step => round(offset, piece, self.input.largest[run], weight / step),
                    }
                    (offset, symbols) = (offset + piece.len(), rest);
                }
            }
        }
    }

    fn fill_rounded(&self, mut start: usize, mut values: &mut [i64]) {
        let Checked { encoding, segments, .. } = &self.input;
        let header = encoding.header_length();
        if let Some(way) = encoding.weight.filter(|_| start < header) {
            let piece;
            (piece, values) = values.split_at_mut(values.len().min(header - start));
            self.fill_weight(way, start, piece);
            start += piece.len();
        }
        let first = segments.partition_point(|segment| segment.place.end() <= start);
        for segment in &segments[first..] {
            if values.is_empty() {
                return;
            }
            let piece;
            (piece, values) = values.split_at_mut(values.len().min(segment.place.end() - start));
            self.fill_segment(segment, start - segment.place.start, piece);
            start += piece.len();
        }
        values.fill(0);
    }
}

impl Source for Quantised {
    fn fill(&self, start: usize, values: &mut [i64]) {
        self.fill_rounded(start, values);
        let encoding = &self.input.encoding;
        if let Some((noise, calibration)) = self.noise.as_ref().zip(encoding.numbers.calibration) {
            let length = encoding.symbols.saturating_sub(start).min(values.len());
            noise.add_to(start, &mut values[..length]);
            clip_in_place(values, calibration.limit);
        }
    }
}

/// Writes the digits from `offset` on, which may begin and end inside a value. `split` is given
/// the values that are needed, and room for all their digits.
pub(super) fn fill_wide(
    window: Window,
    offset: usize,
    symbols: &mut [i64],
    split: impl FnOnce(Range<usize>, &mut [i64]),
) {
    if symbols.is_empty() {
        return;
    }
    let width = window.digits();
    let span = offset / width..(offset + symbols.len()).div_ceil(width);
    let mut digits = vec![0; span.len() * width];
    split(span, &mut digits);
    symbols.copy_from_slice(&digits[offset % width..][..symbols.len()]);
}
