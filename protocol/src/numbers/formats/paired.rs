//! Sixteen bits a value: two ranged floats in one `m31` symbol, as q₀ + 46339·q₁. The range round
//! chooses each step so that the cohort's sum of one half cannot carry into the other.

use std::ops::Range;

use veilsum_kernels::pairs::{pack, sum_of_squares, unpack};

use super::interface::{CHUNK, Fault, Group, Measures, NumberFormat, Operand, Sums, Unusable};
use super::output::Output;
use super::ranged::Ranged;
use crate::numbers::update::Update;

/// Only a tensor's last run can have an odd length, so only the tensor's end is filled up.
#[derive(Debug)]
pub struct Paired(pub Ranged);

impl NumberFormat for Paired {
    fn group(&self) -> Group {
        Group { values: 2, symbols: 1 }
    }

    fn runs(&self) -> usize {
        self.0.runs()
    }

    fn check(&self, update: &Update, weight: f64) -> Result<Measures, Fault> {
        self.0.check(update, weight)
    }

    fn encode(&self, input: &Operand, span: Range<usize>, symbols: &mut [i64]) {
        let mut halves = [0; CHUNK];
        for (first, symbols) in span.clone().step_by(CHUNK).zip(symbols.chunks_mut(CHUNK / 2)) {
            let piece = first..span.end.min(first + CHUNK);
            let (values, fill) = halves[..2 * symbols.len()].split_at_mut(piece.len());
            self.0.encode(input, piece, values);
            fill.fill(0);
            pack(&halves, symbols);
        }
    }

    fn decode(&self, sums: &Sums, output: &mut Output) -> Result<(), Unusable> {
        let mut halves = [0; CHUNK];
        unpack(sums.symbols, &mut halves);
        let variance = sums.divisor.contributors as f64 / 12.0;
        for (run, piece) in self.0.split_by_run(sums.span.clone()) {
            let (step, first) = (sums.steps[run].step(), piece.start - sums.span.start);
            output.squares_of_sums += sum_of_squares(&halves[first..][..piece.len()]) * step * step;
            output.squares_of_rounding += piece.len() as f64 * variance * step * step;
        }
        let symbols = &halves[..sums.span.len()];
        self.0.decode(&Sums { symbols, span: sums.span.clone(), ..*sums }, output)?;
        // These steps are meant to be coarse, and the squares tell whether they are too coarse.
        output.is_far_too_coarse = false;
        Ok(())
    }
}
