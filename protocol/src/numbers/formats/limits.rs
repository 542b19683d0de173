//! The comparison of values with a limit, which all number formats share.

use std::ops::Range;

use veilsum_kernels::elements;
use veilsum_kernels::fixed_point::{all_within, largest_magnitude};
use veilsum_kernels::limbs::Window;

use super::interface::{CHUNK, Cause, Fault, Measures};
use crate::numbers::scale::{Grid, Operation, Scale, step};
use crate::numbers::update::{Cursors, Slice, Update};

/// The exponents of the window of a float or a weight, which holds every float32.
pub const FLOATS: Range<i32> = -160..128;

/// What a tensor's values are held to.
pub struct Limit<'a> {
    /// The largest magnitude that is allowed.
    pub most: f64,
    /// Whether a finite value above that is clipped instead of refused.
    pub clips: bool,
    /// Describes a finite value above it.
    pub cause: &'a dyn Fn() -> Cause,
}

impl Limit<'_> {
    /// The limit of floats whose products with `weight` have to fit `window`.
    pub fn of_window(window: Window, weight: f64) -> Self {
        let most = step(FLOATS.end).min(step(window.top) / weight).next_down();
        Self { most, clips: false, cause: &|| Cause::BeyondWindow }
    }

    /// Checks the values as floats, one of `spans` at a time. `run_maxima` has the largest
    /// magnitude in each span.
    pub fn check_spans(
        &self,
        update: &Update,
        spans: impl Iterator<Item = Range<usize>>,
    ) -> Result<Measures, Fault> {
        let (dtype, mut measures) = (update.dtype, self.measures());
        let mut cursors = Cursors::default();
        for span in spans {
            let largest = if dtype.is_float() { update.largest(span.clone()) } else { 0.0 };
            // A NaN fails this comparison, and so is looked for.
            let is_within = dtype.is_float() && largest <= self.most;
            if !is_within {
                let values = update.slice(span.clone(), &mut cursors).map_err(Fault::Read)?;
                measures.clipped += self.check_each(&values, update.scale, span)?;
            }
            measures.largest = measures.largest.max(largest);
            measures.run_maxima.push(largest);
        }
        Ok(measures)
    }

    /// Checks the values as floats, for a number format that has no runs.
    pub fn check_floats(&self, update: &Update) -> Result<Measures, Fault> {
        Ok(Measures { run_maxima: Vec::new(), ..self.check_spans(update, update.chunks())? })
    }

    /// Checks integers exactly against `most`, which a float may not be able to hold.
    pub fn check_integers(&self, update: &Update, most: i128) -> Result<Measures, Fault> {
        let (element, mut measures) = (update.dtype.element(), self.measures());
        let mut cursors = Cursors::default();
        for span in update.chunks() {
            let tensor = update.slice(span.clone(), &mut cursors).map_err(Fault::Read)?;
            // This quicker look is enough wherever the limit is below what an i64 saturates at.
            if let Some(most) = i64::try_from(most).ok().filter(|&most| most < i64::MAX) {
                let values = &mut [0; CHUNK][..span.len()];
                elements::to_integers(element, tensor.bytes(span.clone()), values);
                if all_within(values, -most, most) {
                    continue;
                }
            }
            let mut values = vec![0; span.len()];
            elements::to_i128(element, tensor.bytes(span.clone()), i128::MAX, &mut values);
            for (position, _) in span.zip(values).filter(|(_, value)| value.abs() > most) {
                measures.clipped += self.clip(position)?;
            }
        }
        Ok(measures)
    }

    pub fn measures(&self) -> Measures {
        Measures { limit: self.most, ..Measures::default() }
    }

    /// The number of values in `span` to clip, or else the first that is not allowed.
    fn check_each(&self, tensor: &Slice, scale: f64, span: Range<usize>) -> Result<u64, Fault> {
        let mut values = tensor.differences(span.clone());
        values.iter_mut().for_each(|value| *value *= scale);
        if largest_magnitude(&values) <= self.most {
            return Ok(0);
        }
        let outliers = span.zip(values).filter(|(_, x)| !(-self.most..=self.most).contains(x));
        let clip = |(position, value): (usize, f64)| match value.is_finite() {
            true => self.clip(position),
            false => Err(Fault::Value { position, cause: Cause::NotFinite }),
        };
        outliers.map(clip).sum()
    }

    fn clip(&self, position: usize) -> Result<u64, Fault> {
        if self.clips { Ok(1) } else { Err(Fault::Value { position, cause: (self.cause)() }) }
    }
}

impl Measures {
    /// Notes whether values under `weight` would all round to zero at the `finest` step.
    pub fn at_step(self, weight: f64, finest: f64) -> Self {
        let is_wiped_out =
            self.largest > 0.0 && weight > 0.0 && self.largest * weight <= finest / 2.0;
        Self { is_wiped_out, ..self }
    }
}

/// Describes a value past a declared limit. The limit on one value depends on the weight, which is
/// secret, so this names the public limits. `grid` is the one that the value is rounded to, if any.
pub fn out_of_range(scale: &Scale, grid: Option<Grid>) -> Cause {
    let of_products = grid.filter(|_| scale.operation == Operation::WeightedMean);
    let limit = match (of_products, scale.bound) {
        (Some(grid), None) => format!("|weight × value| may be at most {}", grid.limit),
        (Some(grid), Some(bound)) if scale.max_weight.is_none() => {
            format!("|value| may be at most {bound}, and |weight × value| at most {}", grid.limit)
        }
        (_, bound) => format!("|value| may be at most {}", bound.unwrap_or(scale.floats.limit)),
    };
    let lacks_max_weight = of_products.is_some() && scale.max_weight.is_none();
    Cause::OutOfRange { limit, also: if lacks_max_weight { " or max_weight" } else { "" } }
}
