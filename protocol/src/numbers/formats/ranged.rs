//! Block floating point: one symbol for each float, at a step that a run of values shares. The
//! range round chooses each step so that the cohort's sum cannot wrap.

use std::ops::Range;

use veilsum_kernels::fixed_point::{largest_magnitude, scale_small, scale_sums};
use veilsum_kernels::limbs::Window;

use super::interface::{CHUNK, Fault, Group, Measures, NumberFormat, Operand, Sums, Unusable};
use super::limits::Limit;
use super::output::{BOUND_SLACK, Output, ROUNDING_STEPS};
use crate::numbers::dtype::DType;
use crate::numbers::ranges::RunStep;
use crate::numbers::scale::step;
use crate::numbers::update::Update;
use crate::params::field::Field;

/// The number of values that share a step. A tensor's last run also takes what is left over.
pub const RUN: usize = 1024;
/// A run whose result is this many times smaller than its step has room for is worth a warning.
const FAR_COARSER: f64 = 65_536.0;
/// Covers the roundings of an update's subtraction and scaling.
const UPDATE_SLACK: f64 = 1.0 + 16.0 * f64::EPSILON;

#[derive(Debug)]
pub struct Ranged {
    pub field: Field,
    /// The window that weight × value has to fit, so that its block maximum can be sent.
    pub window: Window,
    /// The number of values in the tensor.
    pub values: usize,
    pub is_dequantised: bool,
}

impl NumberFormat for Ranged {
    fn group(&self) -> Group {
        Group::SINGLE
    }

    fn runs(&self) -> usize {
        if self.values == 0 { 0 } else { (self.values / RUN).max(1) }
    }

    fn check(&self, update: &Update, weight: f64) -> Result<Measures, Fault> {
        let runs = || (0..self.runs()).map(|run| self.span_of(run));
        let limit = Limit::of_window(self.window, weight);
        let mut measures = limit.check_spans(update, runs())?;
        let spacing = update.dtype.spacing();
        if update.is_plain() && self.is_dequantised {
            for largest in measures.run_maxima.iter_mut().filter(|largest| **largest > 0.0) {
                *largest = (*largest + spacing.largest_move(*largest)).next_up();
            }
        } else if !update.is_plain() && !update.is_frozen {
            let is_moved = self.is_dequantised || update.is_scaled();
            for (largest, run) in measures.run_maxima.iter_mut().zip(runs()) {
                // A move goes by the size of the value itself, which then has to fit the window too.
                let size = if is_moved { update.largest_value(run.clone()) } else { 0.0 };
                if size > limit.most {
                    limit.check_spans(&update.plain(), [run].into_iter())?;
                }
                *largest = (*largest + update.scale * spacing.largest_move(size)) * UPDATE_SLACK;
            }
        }
        Ok(measures.at_step(weight, step(self.window.low) / (self.field.half() + 1) as f64))
    }

    fn encode(&self, input: &Operand, span: Range<usize>, symbols: &mut [i64]) {
        for (run, piece) in self.split_by_run(span.clone()) {
            let symbols = &mut symbols[piece.start - span.start..piece.end - span.start];
            match input.steps[run].step() {
                0.0 => symbols.fill(0),
                step => {
                    let scaling = (input.measures.run_maxima[run], input.weight / step);
                    input.round(piece, scaling, self.is_dequantised, symbols);
                }
            }
        }
    }

    fn decode(&self, sums: &Sums, output: &mut Output) -> Result<(), Unusable> {
        let (divisor, mut buffer) = (sums.divisor.nearest, [0.0; CHUNK]);
        for (run, piece) in self.split_by_run(sums.span.clone()) {
            let symbols = &sums.symbols[piece.start - sums.span.start..][..piece.len()];
            let (values, measured) = (&mut buffer[..piece.len()], &sums.steps[run]);
            let step = measured.step();
            // A division is slower, and its last bit shows only in a float64.
            let largest = if self.field == Field::M31 && output.buffer.dtype() != DType::F64 {
                scale_small(values, symbols, step / divisor)
            } else {
                scale_sums(values, symbols, step, divisor);
                largest_magnitude(values)
            };
            let rounding = sums.divisor.contributors as f64 * ROUNDING_STEPS * step;
            if largest * divisor > (measured.total + rounding) * BOUND_SLACK {
                return Err(Unusable::BeyondRange);
            }
            if self.is_dequantised {
                output.note_moves(measured.total / divisor);
            }
            output.note_rounding(largest, step);
            output.push_clamped(values, largest, sums.divisor);
            output.run_magnitude = output.run_magnitude.max(largest);
            if piece.end == self.span_of(run).end {
                self.judge_step(measured, divisor, output);
            }
        }
        Ok(())
    }
}

impl Ranged {
    /// The positions of the values of one run.
    fn span_of(&self, run: usize) -> Range<usize> {
        run * RUN..if run + 1 == self.runs() { self.values } else { (run + 1) * RUN }
    }

    /// Each run that `span` meets, with the positions that they share. `span` is never empty.
    pub(super) fn split_by_run(
        &self,
        span: Range<usize>,
    ) -> impl Iterator<Item = (usize, Range<usize>)> {
        let run_at = |position: usize| (position / RUN).min(self.runs() - 1);
        (run_at(span.start)..=run_at(span.end - 1)).map(move |run| {
            let whole = self.span_of(run);
            (run, whole.start.max(span.start)..whole.end.min(span.end))
        })
    }

    /// Notes whether the run that has just ended had a far coarser step than its result needed.
    fn judge_step(&self, measured: &RunStep, divisor: f64, output: &mut Output) {
        // Where this client's own values need the step, a small result is only cancellation.
        let needed = (std::mem::take(&mut output.run_magnitude) * divisor).max(measured.own);
        let precise = if output.buffer.dtype() == DType::F64 { self.field } else { Field::M31 };
        output.is_far_too_coarse |= needed * FAR_COARSER < measured.step() * precise.half() as f64;
    }
}
