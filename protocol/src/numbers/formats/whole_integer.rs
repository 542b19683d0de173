//! An integer in one symbol. Protocol 1 uses it in sums and unweighted means.

use std::ops::Range;

use veilsum_kernels::elements;
use veilsum_kernels::fixed_point::{clip_in_place, nearest_quotients};

use super::interface::{Cause, Fault, Group, Measures, NumberFormat, Operand, Sums, Unusable};
use super::limits::{Limit, out_of_range};
use super::output::Output;
use crate::numbers::scale::Scale;
use crate::numbers::update::Update;

#[derive(Debug)]
pub struct WholeInteger {
    pub scale: Scale,
    pub clips: bool,
}

impl NumberFormat for WholeInteger {
    fn group(&self) -> Group {
        Group::SINGLE
    }

    fn check(&self, update: &Update, _: f64) -> Result<Measures, Fault> {
        let limit = self.scale.integer_limit();
        let cause = || match limit == self.scale.capacity {
            true => Cause::IntegerTooLarge { limit },
            false => out_of_range(&self.scale, None),
        };
        Limit { most: limit as f64, clips: self.clips, cause: &cause }
            .check_integers(update, limit.into())
    }

    fn encode(&self, input: &Operand, span: Range<usize>, symbols: &mut [i64]) {
        elements::to_integers(input.update.dtype.element(), input.values.bytes(span), symbols);
        clip_in_place(symbols, self.scale.integer_limit());
    }

    fn decode(&self, sums: &Sums, output: &mut Output) -> Result<(), Unusable> {
        let (quotients, rounding) = nearest_quotients(sums.symbols, sums.divisor.nearest as i64);
        output.buffer.push_integers(&quotients, rounding);
        Ok(())
    }
}
