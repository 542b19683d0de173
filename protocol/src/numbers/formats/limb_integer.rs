//! Multi-limb integers, whose sums are exact and whose means are correctly rounded.

use std::ops::Range;

use veilsum_kernels::elements;
use veilsum_kernels::fixed_point::{largest_magnitude, nearest_i128_quotients};
use veilsum_kernels::limbs::{Window, join_integers, split_integers};

use super::interface::{Fault, Group, Measures, NumberFormat, Operand, Sums, Unusable};
use super::limits::{Limit, out_of_range};
use super::output::Output;
use crate::numbers::buffer::TooLarge;
use crate::numbers::exact::Exact;
use crate::numbers::scale::{Operation, Scale};
use crate::numbers::update::Update;

#[derive(Debug)]
pub struct LimbInteger {
    pub window: Window,
    /// The declared limits. The window holds any integer, but a `bound` still applies.
    pub scale: Option<Scale>,
    pub clips: bool,
}

impl NumberFormat for LimbInteger {
    fn group(&self) -> Group {
        Group { values: 1, symbols: self.window.limbs() }
    }

    fn check(&self, update: &Update, _: f64) -> Result<Measures, Fault> {
        let Some(scale @ Scale { bound: Some(most), .. }) = self.scale else {
            return Ok(Measures { limit: f64::INFINITY, ..Measures::default() });
        };
        Limit { most, clips: self.clips, cause: &|| out_of_range(&scale, None) }
            .check_integers(update, most as i128)
    }

    fn encode(&self, input: &Operand, span: Range<usize>, symbols: &mut [i64]) {
        let (element, mut values) = (input.update.dtype.element(), vec![0; span.len()]);
        let limit = input.measures.limit as i128;
        elements::to_i128(element, input.values.bytes(span), limit, &mut values);
        split_integers(&values, input.weight, self.window, symbols);
    }

    fn decode(&self, sums: &Sums, output: &mut Output) -> Result<(), Unusable> {
        let (values, rounding) = self.quotients(sums);
        output.buffer.push_i128(&values, rounding).map_err(|TooLarge| Unusable::Overflow)
    }
}

impl LimbInteger {
    /// The integers nearest to the quotients, and how far off they are at most.
    fn quotients(&self, Sums { symbols, divisor, .. }: &Sums) -> (Vec<i128>, f64) {
        if divisor.operation != Operation::WeightedMean {
            let mut values = join_integers(symbols, self.window);
            let rounding = nearest_i128_quotients(&mut values, divisor.nearest as i128);
            return (values, rounding);
        }
        let nearest = |limbs| Exact::join(limbs, self.window).nearest_integer_over(&divisor.exact);
        let (values, distances): (_, Vec<_>) =
            symbols.chunks_exact(self.window.limbs()).map(nearest).unzip();
        (values, largest_magnitude(&distances))
    }
}
