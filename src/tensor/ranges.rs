//! The range round's vector, and the steps that follow from its sum.
//!
//! Neither has a `Debug`: ranges and steps say something of the inputs, and must reach no log.

use veilsum_kernels::digits::{Window, split_floats};

use super::Encoding;
use super::exact::{Exact, complete};
use super::quantise::fill_wide;
use super::scale::step;
use crate::protocol::codec::Source;
use crate::protocol::generator::Generator;

/// What the view covers for a run whose total is zero.
const NO_STEP: i32 = i32::MIN;

/// One client's figure for each run: at least weight × its largest magnitude, and at most twice that.
pub struct Ranges {
    figures: Vec<f64>,
    window: Window,
}

/// The step of each run. Only one that every client has reached alike gives masks that cancel.
#[derive(Clone, Default)]
pub struct Steps {
    /// The one step of a round with declared limits.
    declared: Option<i32>,
    /// `None` where every client has only zeros.
    exponents: Vec<Option<i32>>,
    /// The sum of the clients' figures for each run, rounded up.
    totals: Vec<f64>,
    /// This client's figures, if they are in the totals.
    own: Vec<f64>,
}

/// Works out the steps from pieces of the range round's sum, which must arrive in order.
pub struct Totals {
    steps: Steps,
    runs: usize,
    window: Window,
    /// What a total may come to: total / step + E / 2 ≤ p / 2.
    half_steps: u64,
    /// The digits so far of the next total.
    begun: Vec<i64>,
}

/// Some member put in a figure below zero.
#[derive(Debug)]
pub struct FalseTotal;

impl Ranges {
    pub(super) fn blur(largest: &[f64], weight: f64, window: Window, rng: &mut Generator) -> Self {
        let unit = step(window.low);
        let figure = |&largest: &f64| {
            // Every rounding is upwards, or the sum could wrap.
            let blurred = (weight * largest).next_up() * rng.blur_factor();
            if weight == 0.0 || largest == 0.0 { 0.0 } else { (blurred / unit).ceil() * unit }
        };
        Self { figures: largest.iter().map(figure).collect(), window }
    }
}

impl Source for Ranges {
    fn fill(&self, start: usize, values: &mut [i64]) {
        let length = self.figures.len() * self.window.digits();
        let (digits, padding) = values.split_at_mut(length.saturating_sub(start).min(values.len()));
        fill_wide(self.window, start, digits, |span, digits| {
            split_floats(&self.figures[span], 1.0, self.window, digits);
        });
        padding.fill(0);
    }
}

impl Totals {
    /// For a sum that holds `own`, if that is given.
    pub fn new(encoding: &Encoding, own: Option<&Ranges>) -> Self {
        let own = own.map_or(Vec::new(), |own| own.figures.clone());
        Self {
            steps: Steps { own, ..Steps::default() },
            runs: encoding.runs,
            window: encoding.range_window(),
            half_steps: encoding.field.modulus() - encoding.numbers.cohort as u64,
            begun: Vec::new(),
        }
    }

    /// Padding past the last total is ignored.
    pub fn push(&mut self, mut sums: &[i64]) -> Result<(), FalseTotal> {
        while self.steps.exponents.len() < self.runs
            && let Some(digits) = complete(&mut self.begun, &mut sums, self.window.digits())
        {
            let total = Exact::join(&digits, self.window);
            let (nearest, own) = (total.to_f64(), self.steps.own(self.steps.exponents.len()));
            // An honest figure has no digit below zero.
            if nearest < own || digits.iter().any(|&digit| digit < 0) {
                return Err(FalseTotal);
            }
            self.steps.totals.push(if nearest > 0.0 { nearest.next_up() } else { 0.0 });
            let exponent = || total.least_exponent(self.half_steps) + 1;
            self.steps.exponents.push(total.is_positive().then(exponent));
        }
        Ok(())
    }

    pub fn finish(self) -> Steps {
        self.steps
    }
}

impl Steps {
    /// Those of a round that has no range round.
    pub fn unmeasured(encoding: &Encoding) -> Self {
        Self { declared: encoding.step_exponent(), ..Self::default() }
    }

    /// From the whole of a range round's sum, which holds `own` if that is given.
    #[cfg(feature = "server")]
    pub fn measured(
        encoding: &Encoding,
        sum: &[i64],
        own: Option<&Ranges>,
    ) -> Result<Self, FalseTotal> {
        let mut totals = Totals::new(encoding, own);
        totals.push(sum).map(|()| totals.finish())
    }

    /// As the view covers them.
    pub fn to_bytes(&self) -> Vec<u8> {
        let measured = self.exponents.iter().map(|exponent| exponent.unwrap_or(NO_STEP));
        self.declared.into_iter().chain(measured).flat_map(i32::to_be_bytes).collect()
    }

    /// For a client whose input did not make it into the sum.
    pub fn without_own(self) -> Self {
        Self { own: Vec::new(), ..self }
    }

    /// The step of `run`, or zero if it has only zeros.
    pub(super) fn of(&self, run: usize) -> f64 {
        self.exponents[run].map_or(0.0, step)
    }

    /// No less than the sum of weight × |value| at any position in `run`, if no figure was false.
    pub(super) fn total(&self, run: usize) -> f64 {
        self.totals[run]
    }

    /// This client's figure for `run`, or zero if it has none.
    pub(super) fn own(&self, run: usize) -> f64 {
        self.own.get(run).copied().unwrap_or(0.0)
    }
}
