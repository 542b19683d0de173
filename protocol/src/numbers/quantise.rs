//! Serves a checked input as one vector of integers.

use std::sync::Arc;

use rand::CryptoRng;

use super::check::Checked;
use super::dequantise::Dequantiser;
use super::error::InputError;
use super::formats::interface::{Group, Operand};
use super::privacy::noise::Noisy;
use super::ranges::Steps;
use super::source::{Cursors, Source, fill_groups};
use crate::crypto::seed::Seed;

/// The vector that a client masks. `steps` must cover the input's block maxima, if it has any.
/// `rng` seeds the noise or the dequantising, in a round that has either.
pub fn quantise(input: Arc<Checked>, steps: Steps, rng: &mut impl CryptoRng) -> Arc<dyn Source> {
    let (numbers, field) = (input.encoding.numbers, input.encoding.field);
    let symbols = input.encoding.symbols;
    let moves = numbers.dequantise || input.tensors.iter().any(|(update, _)| update.is_scaled());
    let dequantiser = moves.then(|| Dequantiser::new(&Seed::random(rng), field));
    let quantiser = Quantiser { input, steps, dequantiser };
    match numbers.calibration {
        Some(noise) => Arc::new(Noisy::new(quantiser, symbols, &noise, &Seed::random(rng))),
        None => Arc::new(quantiser),
    }
}

/// Encodes the weight and a masked hash, and then each tensor in its number format.
pub(crate) struct Quantiser {
    pub input: Arc<Checked>,
    pub steps: Steps,
    pub dequantiser: Option<Dequantiser>,
}

impl Quantiser {
    fn fill_header(&self, symbols: &mut [i64]) {
        let encoding = &self.input.encoding;
        let hash = encoding.masked_hash.as_ref().map_or(&[][..], |hash| hash);
        let (of_weight, of_hash) = symbols.split_at_mut(symbols.len() - hash.len());
        encoding.weight.iter().for_each(|weight| weight.encode(self.input.weight, of_weight));
        of_hash.copy_from_slice(hash);
    }

    /// Writes the symbols of one tensor from `offset` on.
    fn fill_tensor(
        &self,
        index: usize,
        offset: usize,
        symbols: &mut [i64],
        cursors: &mut Cursors,
    ) -> Result<(), InputError> {
        let (place, (update, measures)) =
            (&self.input.encoding.places[index], &self.input.tensors[index]);
        let Group { values, symbols: width } = place.format.group();
        let end = (offset + symbols.len()).div_ceil(width) * values;
        let span = offset / width * values..place.values.min(end);
        let operand = Operand {
            update,
            values: update.slice(span.clone(), cursors)?,
            weight: self.input.weight,
            measures,
            steps: self.steps.of(place.runs.clone()),
            position: place.symbols.start * self.input.encoding.values_per_symbol(),
            clipping: self.input.clipping,
            dequantiser: self.dequantiser.as_ref(),
        };
        fill_groups(width, offset, symbols, |_, symbols| {
            place.format.encode(&operand, span, symbols)
        });
        Ok(())
    }
}

impl Source for Quantiser {
    fn read(
        &self,
        mut start: usize,
        mut symbols: &mut [i64],
        cursors: &mut Cursors,
    ) -> Result<(), InputError> {
        let encoding = &self.input.encoding;
        let mut piece;
        let header = encoding.header_length();
        if start < header {
            (piece, symbols) = symbols.split_at_mut(symbols.len().min(header - start));
            fill_groups(header, start, piece, |_, all| self.fill_header(all));
            start += piece.len();
        }
        let first = encoding.places.partition_point(|place| place.symbols.end <= start);
        for (index, place) in encoding.places.iter().enumerate().skip(first) {
            if symbols.is_empty() {
                break;
            }
            (piece, symbols) = symbols.split_at_mut(symbols.len().min(place.symbols.end - start));
            self.fill_tensor(index, start - place.symbols.start, piece, cursors)?;
            start += piece.len();
        }
        symbols.fill(0);
        Ok(())
    }
}
