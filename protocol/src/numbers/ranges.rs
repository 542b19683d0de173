//! The range round: each client's block maxima, and the steps that follow from their sum.
//!
//! Nothing here has a `Debug`, because maxima and steps say something of the inputs.

use std::ops::Range;
use std::sync::Arc;

use veilsum_kernels::limbs::{Window, split_floats};

use super::error::InputError;
use super::exact::Exact;
use super::scale::step;
use super::source::{Cursors, Source, complete_group, fill_groups};
use crate::crypto::generator::Generator;

/// The exponent that the view covers for a run whose total is zero.
const NO_STEP: i32 = i32::MIN;

/// One client's input to the range round. For each run of values it has weight × their largest
/// magnitude, times a secret factor from 1 to 2.
pub(crate) struct BlockMaxima {
    maxima: Vec<f64>,
    window: Window,
}

/// The steps of a main round. The view covers them, so clients that reach different steps make
/// masks that do not cancel.
#[derive(Clone, Default)]
pub struct Steps {
    /// The exponent of the one step of a round with declared limits.
    declared: Option<i32>,
    runs: Arc<Vec<RunStep>>,
}

/// What the range round has shown of one run of values.
#[derive(Clone, Copy)]
pub(super) struct RunStep {
    /// The exponent of the step, or `None` if every client has only zeros.
    exponent: Option<i32>,
    /// The sum of the block maxima, rounded up. It bounds the sum of weight × |value| at every
    /// position of the run, unless a member has lied.
    pub total: f64,
    /// This client's block maximum, or zero if that is not in the total.
    pub own: f64,
}

/// Works out the steps from pieces of the range round's sum, which must arrive in order.
pub struct RangeTotals {
    runs: Vec<RunStep>,
    expected: usize,
    own: Vec<f64>,
    window: Window,
    /// Twice the number of steps that a total may come to, so that no sum can wrap.
    half_steps: u64,
    /// The limbs so far of the next total.
    begun: Vec<i64>,
}

/// Some member has put in a block maximum below zero.
#[derive(Debug)]
pub struct FalseTotal;

impl BlockMaxima {
    /// Multiplies the `largest` magnitude of each run by the weight and a random factor.
    pub(super) fn blur(largest: &[f64], weight: f64, window: Window, rng: &mut Generator) -> Self {
        let unit = step(window.low);
        let maximum = |&largest: &f64| {
            // Every rounding is upwards, or the sum could wrap.
            let blurred = (weight * largest).next_up() * rng.blur_factor();
            if weight == 0.0 || largest == 0.0 { 0.0 } else { (blurred / unit).ceil() * unit }
        };
        Self { maxima: largest.iter().map(maximum).collect(), window }
    }
}

impl Source for BlockMaxima {
    fn read(&self, start: usize, symbols: &mut [i64], _: &mut Cursors) -> Result<(), InputError> {
        let length = self.maxima.len() * self.window.limbs();
        let (limbs, rest) = symbols.split_at_mut(length.saturating_sub(start).min(symbols.len()));
        fill_groups(self.window.limbs(), start, limbs, |span, limbs| {
            split_floats(&self.maxima[span], 1.0, self.window, limbs);
        });
        rest.fill(0);
        Ok(())
    }
}

impl RangeTotals {
    /// Expects the totals of `runs` runs, which include the maxima in `own` if those are given.
    pub(super) fn new(
        runs: usize,
        window: Window,
        half_steps: u64,
        own: Option<&BlockMaxima>,
    ) -> Self {
        Self {
            runs: Vec::with_capacity(runs.min(1 << 20)),
            expected: runs,
            own: own.map_or(Vec::new(), |own| own.maxima.clone()),
            window,
            half_steps,
            begun: Vec::new(),
        }
    }

    /// Takes the next piece of the sum. The zero fill past the last total is ignored.
    pub fn push(&mut self, mut sums: &[i64]) -> Result<(), FalseTotal> {
        let width = self.window.limbs();
        while self.runs.len() < self.expected {
            if self.begun.is_empty() && sums.len() >= width {
                self.add_total(&sums[..width])?;
                sums = &sums[width..];
            } else if let Some(limbs) = complete_group(&mut self.begun, &mut sums, width) {
                self.add_total(&limbs)?;
            } else {
                break;
            }
        }
        Ok(())
    }

    /// The steps, once the whole sum has been pushed.
    pub fn finish(self) -> Steps {
        Steps { declared: None, runs: self.runs.into() }
    }

    fn add_total(&mut self, limbs: &[i64]) -> Result<(), FalseTotal> {
        // An honest block maximum has no limb below zero.
        if limbs.iter().any(|&limb| limb < 0) {
            return Err(FalseTotal);
        }
        let (nearest, exponent) = Exact::measure(limbs, self.window, self.half_steps);
        let own = *self.own.get(self.runs.len()).unwrap_or(&0.0);
        let total = if nearest > 0.0 { nearest.next_up() } else { 0.0 };
        self.runs.push(RunStep { exponent: exponent.map(|least| least + 1), total, own });
        (nearest >= own).then_some(()).ok_or(FalseTotal)
    }
}

impl Steps {
    /// The steps of a round that has no range round.
    pub(crate) fn declared(exponent: Option<i32>) -> Self {
        Self { declared: exponent, runs: Arc::default() }
    }

    /// The bytes that the view covers.
    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let measured = self.runs.iter().map(|run| run.exponent.unwrap_or(NO_STEP));
        self.declared.into_iter().chain(measured).flat_map(i32::to_be_bytes).collect()
    }

    /// Forgets this client's block maxima, because its input is not in the sum.
    pub(crate) fn forget_own(&mut self) {
        Arc::make_mut(&mut self.runs).iter_mut().for_each(|run| run.own = 0.0);
    }

    /// The steps of the runs of one tensor.
    pub(super) fn of(&self, runs: Range<usize>) -> &[RunStep] {
        &self.runs[runs]
    }
}

impl RunStep {
    /// The step, or zero if the run has only zeros.
    pub fn step(&self) -> f64 {
        self.exponent.map_or(0.0, step)
    }
}
