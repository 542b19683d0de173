//! Multi-limb floats: weight × value in a fixed-point window that is wide enough for any float32.

use std::ops::Range;

use veilsum_kernels::elements;
use veilsum_kernels::fixed_point::largest_magnitude;
use veilsum_kernels::limbs::{Window, split_floats};
use veilsum_kernels::update::difference;

use super::interface::{Fault, Group, Measures, NumberFormat, Operand, Sums, Unusable};
use super::limits::Limit;
use super::output::Output;
use crate::numbers::exact::Exact;
use crate::numbers::scale::step;
use crate::numbers::update::Update;

#[derive(Debug)]
pub struct LimbFloat {
    pub window: Window,
}

impl NumberFormat for LimbFloat {
    fn group(&self) -> Group {
        Group { values: 1, symbols: self.window.limbs() }
    }

    fn check(&self, update: &Update, weight: f64) -> Result<Measures, Fault> {
        let measures = Limit::of_window(self.window, weight).check_floats(update)?;
        Ok(measures.at_step(weight, step(self.window.low)))
    }

    fn encode(&self, input: &Operand, span: Range<usize>, symbols: &mut [i64]) {
        let (update, weight) = (input.update, input.weight);
        let mut values = input.values.floats(span.clone());
        if update.is_plain() {
            return split_floats(&values, weight, self.window, symbols);
        }
        let start = input.values.starts(span.clone());
        if let Some(moves) = input.dequantiser.filter(|_| update.is_scaled() && !update.is_frozen) {
            let dtype = update.dtype;
            moves.move_limbs((input.position, span.start), &mut values, (&start, dtype.spacing()));
            // Limbs are summed one by one, so digits below the others' last places would show this
            // client's signs. It sends an ordinary value of the dtype instead.
            let (most, pairs) = (dtype.largest_float(), values.iter_mut().zip(&start));
            pairs.for_each(|(x, start)| *x = (start + *x * update.scale).clamp(-most, most));
            let mut rounded = vec![0; values.len() * dtype.size()];
            elements::from_floats(dtype.element(), &values, &mut rounded);
            elements::to_floats(dtype.element(), &rounded, &mut values);
        }
        let pairs = values.into_iter().zip(start);
        for ((value, start), limbs) in pairs.zip(symbols.chunks_exact_mut(self.window.limbs())) {
            match difference(value, start) {
                (exact, 0.0) => split_floats(&[exact], weight, self.window, limbs),
                _ => Exact::of(value).minus(&Exact::of(start)).split(weight, self.window, limbs),
            }
        }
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
