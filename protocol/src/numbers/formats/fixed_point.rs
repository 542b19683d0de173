//! Fixed point: one symbol for each value, at a step that follows from declared limits.

use std::ops::Range;

use veilsum_kernels::fixed_point::{largest_magnitude, nearest_integers, scale_sums};

use super::interface::{CHUNK, Fault, Group, Measures, NumberFormat, Operand, Sums, Unusable};
use super::limits::{Limit, out_of_range};
use super::output::Output;
use crate::numbers::scale::{Grid, Scale};
use crate::numbers::update::Update;

#[derive(Debug)]
pub struct FixedPoint {
    pub scale: Scale,
    pub grid: Grid,
    pub clips: bool,
    pub is_dequantised: bool,
}

impl NumberFormat for FixedPoint {
    fn group(&self) -> Group {
        Group::SINGLE
    }

    fn check(&self, update: &Update, weight: f64) -> Result<Measures, Fault> {
        let limit = Limit {
            most: self.scale.value_limit(update.dtype, self.grid, weight),
            clips: self.clips,
            cause: &|| out_of_range(&self.scale, Some(self.grid)),
        };
        Ok(limit.check_floats(update)?.at_step(weight, self.grid.step()))
    }

    fn encode(&self, input: &Operand, span: Range<usize>, symbols: &mut [i64]) {
        let scaling = (input.measures.limit, input.weight / self.grid.step());
        input.round(span, scaling, self.is_dequantised, symbols);
    }

    fn decode(&self, sums: &Sums, output: &mut Output) -> Result<(), Unusable> {
        let (divisor, dtype) = (sums.divisor, output.buffer.dtype());
        let values = &mut [0.0; CHUNK][..sums.symbols.len()];
        scale_sums(values, sums.symbols, self.grid.step(), divisor.nearest);
        let largest = largest_magnitude(values);
        output.note_rounding(largest, self.grid.step());
        if self.is_dequantised {
            let of_products = divisor.contributors as f64 * self.grid.limit / divisor.nearest;
            output.note_moves(of_products.min(self.scale.bound.unwrap_or(f64::MAX)));
            output.push_clamped(values, largest, divisor);
        } else if dtype.is_float() {
            output.push(values, largest);
        } else {
            let (least, most) = dtype.integer_range().into_inner();
            let (integers, rounding) = nearest_integers(values, least, most);
            output.buffer.push_integers(&integers, rounding);
        }
        Ok(())
    }
}
