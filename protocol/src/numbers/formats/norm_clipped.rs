//! Fixed point for differential privacy: the whole input is first scaled down to a bounded L2 norm.
//! The noise is added afterwards, to the vector as a whole.

use std::ops::Range;

use veilsum_kernels::fixed_point::{largest_magnitude, scale_sums};

use super::interface::{
    CHUNK, Cause, Fault, Group, Measures, NumberFormat, Operand, Sums, Unusable,
};
use super::limits::Limit;
use super::output::Output;
use crate::numbers::update::Update;

#[derive(Debug)]
pub struct NormClipped {
    pub step: f64,
}

impl NumberFormat for NormClipped {
    fn group(&self) -> Group {
        Group::SINGLE
    }

    /// Any finite value can be scaled down, and whatever rounds to zero is far below the noise.
    fn check(&self, update: &Update, _: f64) -> Result<Measures, Fault> {
        Limit { most: f64::MAX, clips: false, cause: &|| Cause::BeyondWindow }.check_floats(update)
    }

    fn encode(&self, input: &Operand, span: Range<usize>, symbols: &mut [i64]) {
        let clipping = input.clipping.expect("an input with differential privacy has been clipped");
        input.round(span, (clipping.largest, clipping.factor), false, symbols);
    }

    fn decode(&self, sums: &Sums, output: &mut Output) -> Result<(), Unusable> {
        let values = &mut [0.0; CHUNK][..sums.symbols.len()];
        scale_sums(values, sums.symbols, self.step, sums.divisor.nearest);
        let largest = largest_magnitude(values);
        output.note_rounding(largest, self.step);
        output.push(values, largest);
        Ok(())
    }
}
