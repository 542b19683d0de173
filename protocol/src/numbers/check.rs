//! Checks a client's tensors before anything is sent, and measures them in the same pass.

use rand::CryptoRng;

use super::encoding::Encoding;
use super::error::InputError;
use super::formats::interface::{Cause, Fault, Measures};
use super::norm::Clipping;
use super::ranges::{BlockMaxima, Steps};
use super::source::Source;
use super::tensor::{Tensor, Tensors};
use super::warnings;
use crate::crypto::generator::Generator;
use crate::crypto::seed::Seed;
use crate::text::printable;

/// An input that has passed its checks.
pub struct Checked {
    pub(super) encoding: Encoding,
    /// The client's weight, which is 1 outside a weighted mean.
    pub(super) weight: f64,
    /// The tensors in the order of the encoding's places.
    pub(super) tensors: Vec<(Tensor, Measures)>,
    /// The scaling to a bounded norm, in a round with differential privacy.
    pub(super) clipping: Option<Clipping>,
    /// The number of values that will be clipped. That is all of them if their norm is too large.
    pub clipped: u64,
    /// What the user should know about this input.
    pub warnings: Vec<String>,
}

impl Checked {
    /// Checks every value of `tensors`, which must have the layout that `encoding` was made for.
    /// `weight` counts only in a weighted mean.
    pub fn new(tensors: Tensors, encoding: Encoding, weight: f64) -> Result<Self, InputError> {
        if tensors.is_empty() {
            return Err(InputError::NoTensors);
        }
        let weight = encoding.weight.map_or(Ok(1.0), |encoding| encoding.check(weight))?;
        let (mut checked, mut wiped_out) = (Vec::new(), Vec::new());
        for ((name, tensor), place) in tensors.into_iter().zip(&encoding.places) {
            let measures = place.format.check(&tensor, weight);
            let measures = measures.map_err(|fault| refusal(&name, &tensor, fault))?;
            wiped_out.extend(measures.is_wiped_out.then_some(name));
            checked.push((tensor, measures));
        }
        let largest = checked.iter().map(|(_, measures)| measures.largest).fold(0.0, f64::max);
        let tensors = checked.iter().map(|(tensor, _)| tensor);
        let clipping = encoding.numbers.calibration.map(|c| Clipping::new(tensors, largest, &c));
        let clipped = match clipping {
            Some(Clipping { is_needed: true, .. }) => encoding.symbols as u64,
            _ => checked.iter().map(|(_, measures)| measures.clipped).sum(),
        };
        let warnings = warnings::of_input(&encoding, &wiped_out);
        Ok(Self { encoding, weight, tensors: checked, clipping, clipped, warnings })
    }

    /// The steps that this input would get as the only one in a range round. A benchmark, which has
    /// no cohort, can use them.
    pub fn steps_alone(&self, rng: &mut impl CryptoRng) -> Steps {
        let Some(length) = self.encoding.range_symbols() else {
            return self.encoding.declared_steps();
        };
        let (mut totals, mut sum) = (self.encoding.range_totals(None), vec![0; length]);
        self.block_maxima(&mut Generator::new(&Seed::random(rng))).fill(0, &mut sum);
        totals.push(&sum).expect("no honest block maximum is negative");
        totals.finish()
    }

    /// Hashes all that its upload depends on and the spec does not fix.
    pub(crate) fn hash_into(&self, hasher: &mut blake3::Hasher) {
        hasher.update(&self.weight.to_be_bytes());
        self.tensors.iter().for_each(|(tensor, _)| _ = hasher.update(tensor.data()));
    }

    /// Its input to the range round.
    pub(crate) fn block_maxima(&self, rng: &mut Generator) -> BlockMaxima {
        let runs = self.tensors.iter().flat_map(|(_, measures)| &measures.run_maxima);
        let largest: Vec<f64> = runs.copied().collect();
        BlockMaxima::blur(&largest, self.weight, self.encoding.range_window(), rng)
    }
}

fn refusal(name: &str, values: &Tensor, Fault { position, cause }: Fault) -> InputError {
    let (tensor, mut index) = (printable(name, 200), values.shape().to_vec());
    index.iter_mut().rev().fold(position, |rest, length| {
        let outer = rest / *length;
        *length = rest % *length;
        outer
    });
    match cause {
        Cause::NotFinite => InputError::NotFinite { tensor, index },
        Cause::BeyondWindow => InputError::BeyondWindow { tensor, index },
        Cause::IntegerTooLarge { limit } => InputError::IntegerTooLarge { tensor, index, limit },
        Cause::OutOfRange { limit, also } => InputError::OutOfRange { tensor, index, limit, also },
    }
}
