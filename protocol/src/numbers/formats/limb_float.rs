//! Multi-limb floats: weight × value in a fixed-point window that is wide enough for any float32.

use std::ops::Range;

use veilsum_kernels::elements;
use veilsum_kernels::fixed_point::largest_magnitude;
use veilsum_kernels::limbs::{Window, split_floats};

use super::interface::{Fault, Group, Measures, NumberFormat, Operand, Sums, Unusable};
use super::limits::Limit;
use super::output::Output;
use crate::numbers::exact::Exact;
use crate::numbers::scale::step;
use crate::numbers::tensor::Tensor;

#[derive(Debug)]
pub struct LimbFloat {
    pub window: Window,
}

impl NumberFormat for LimbFloat {
    fn group(&self) -> Group {
        Group { values: 1, symbols: self.window.limbs() }
    }

    fn check(&self, tensor: &Tensor, weight: f64) -> Result<Measures, Fault> {
        let measures = Limit::of_window(self.window, weight).check_floats(tensor)?;
        Ok(measures.at_step(weight, step(self.window.low)))
    }

    fn encode(&self, input: &Operand, span: Range<usize>, symbols: &mut [i64]) {
        let mut values = vec![0.0; span.len()];
        elements::to_floats(input.tensor.dtype().element(), input.tensor.bytes(span), &mut values);
        split_floats(&values, input.weight, self.window, symbols);
    }

    fn decode(&self, sums: &Sums, output: &mut Output) -> Result<(), Unusable> {
        let quotient = |limbs| Exact::join(limbs, self.window).over(&sums.divisor.exact);
        let mut values: Vec<_> =
            sums.symbols.chunks_exact(self.window.limbs()).map(quotient).collect();
        let largest = largest_magnitude(&values);
        output.note_rounding(largest, step(self.window.low));
        output.push_clamped(&mut values, largest, sums.divisor);
        Ok(())
    }
}
