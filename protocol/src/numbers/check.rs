//! Checks a client's tensors before anything is sent, and measures them in the same pass.

use std::collections::BTreeMap;

use rand::CryptoRng;

use super::encoding::Encoding;
use super::error::InputError;
use super::formats::interface::{Cause, Fault, Measures};
use super::hashes;
use super::lazy::{LazyTensor, lazy};
use super::norm::Clipping;
use super::ranges::{BlockMaxima, Steps};
use super::source::{Cursors, Source};
use super::tensor::{Layout, is_float_input};
use super::update::Update;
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
    pub(super) tensors: Vec<(Update, Measures)>,
    /// The scaling to a bounded norm, in a round with differential privacy.
    pub(super) clipping: Option<Clipping>,
    /// The L2 norm of its floats, less the start, in a round with `since` or `max_norm`.
    pub norm: Option<f64>,
    /// The number of values that will be clipped. That is all floats if their norm is too large.
    pub clipped: u64,
    /// What the user should know about this input.
    pub warnings: Vec<String>,
}

impl Checked {
    /// Checks every value of `tensors`, which must have the layout that `encoding` was made for.
    /// `weight` counts only in a weighted mean.
    pub fn new(
        tensors: BTreeMap<String, impl Into<LazyTensor>>,
        encoding: Encoding,
        weight: f64,
    ) -> Result<Self, InputError> {
        if tensors.is_empty() {
            return Err(InputError::NoTensors);
        }
        let weight = encoding.weight.map_or(Ok(1.0), |encoding| encoding.check(weight))?;
        let (tensors, mut updates) = (lazy(tensors), Vec::new());
        for (name, tensor) in &tensors {
            let has_norm = encoding.has_norms() && is_float_input(name, tensor.form());
            let start = encoding.start_of(name).map(|(_, start)| start.clone());
            updates.push(Update::read(name.clone(), tensor, start, has_norm)?);
        }
        let squares = updates.iter().filter_map(|update| update.sum_of_squares);
        let norm = encoding.has_norms().then(|| squares.fold(0.0, |all, sum| all + sum).sqrt());
        let mut scaled = 0;
        if let Some((limit, norm)) = encoding.numbers.max_norm.zip(norm) {
            let scale = limit.scale(norm)?;
            let floats = updates.iter_mut().filter(|update| update.sum_of_squares.is_some());
            for update in floats.filter(|_| scale < 1.0) {
                (update.scale, scaled) = (scale, scaled + update.length() as u64);
            }
        }
        let can_clip = encoding.numbers.max_norm.is_none();
        let (mut checked, mut wiped_out) = (Vec::new(), Vec::new());
        for ((update, place), (name, tensor)) in
            updates.into_iter().zip(&encoding.places).zip(tensors)
        {
            let measures = place.format.check(&update, weight);
            let measures =
                measures.map_err(|fault| refusal(&name, &tensor.form().shape, fault, can_clip))?;
            wiped_out.extend(measures.is_wiped_out.then_some(name));
            checked.push((update, measures));
        }
        let largest = checked.iter().map(|(_, measures)| measures.largest).fold(0.0, f64::max);
        let updates = checked.iter().map(|(update, _)| update);
        let clipping = encoding.numbers.calibration.map(|c| Clipping::new(updates, largest, &c));
        let clipping = clipping.transpose()?;
        let clipped = match clipping {
            Some(Clipping { is_needed: true, .. }) => encoding.symbols as u64,
            _ => scaled + checked.iter().map(|(_, measures)| measures.clipped).sum::<u64>(),
        };
        let warnings = warnings::of_input(&encoding, &wiped_out);
        Ok(Self { encoding, weight, tensors: checked, clipping, norm, clipped, warnings })
    }

    /// The steps that this input would get as the only one in a range round. A benchmark, which has
    /// no cohort, can use them.
    pub fn steps_alone(&self, rng: &mut impl CryptoRng) -> Steps {
        let Some(length) = self.encoding.range_symbols() else {
            return self.encoding.declared_steps();
        };
        let (mut totals, mut sum) = (self.encoding.range_totals(None), vec![0; length]);
        let maxima = self.block_maxima(&mut Generator::new(&Seed::random(rng)));
        maxima.read(0, &mut sum, &mut Cursors::default()).expect("block maxima are in memory");
        totals.push(&sum).expect("no honest block maximum is negative");
        totals.finish()
    }

    /// Hashes all that its upload depends on and the spec does not fix.
    pub(crate) fn hash_into(&self, hasher: &mut blake3::Hasher) {
        // No weight has these bytes, so the digest of one input is never the older one of another.
        hasher.update(&f64::NEG_INFINITY.to_be_bytes()).update(&self.weight.to_be_bytes());
        self.tensors.iter().for_each(|(update, _)| update.data.hash_into(hasher));
        self.encoding.start.iter().for_each(|start| _ = hasher.update(start.hash()));
    }

    /// Hashes the tensors, which have this `layout`, without reading them again.
    pub(crate) fn keyed_hash(&self, key: &Seed, layout: &Layout) -> blake3::Hash {
        let mut hasher = blake3::Hasher::new_keyed(key.expose());
        for ((name, form), (update, _)) in layout.iter().zip(&self.tensors) {
            hashes::add_tensor(&mut hasher, name, form, &update.data);
        }
        hasher.finalize()
    }

    /// The same as released clients have put it into their journals. It takes another pass.
    pub(crate) fn hash_as_released(&self, hasher: &mut blake3::Hasher) -> Result<(), InputError> {
        let mut cursors = Cursors::default();
        hasher.update(&self.weight.to_be_bytes());
        for (update, _) in &self.tensors {
            for span in update.chunks() {
                hasher.update(update.slice(span.clone(), &mut cursors)?.bytes(span));
            }
        }
        self.encoding.start.iter().for_each(|start| _ = hasher.update(start.hash()));
        Ok(())
    }

    /// Its input to the range round.
    pub(crate) fn block_maxima(&self, rng: &mut Generator) -> BlockMaxima {
        let runs = self.tensors.iter().flat_map(|(_, measures)| &measures.run_maxima);
        let largest: Vec<f64> = runs.copied().collect();
        BlockMaxima::blur(&largest, self.weight, self.encoding.range_window(), rng)
    }
}

fn refusal(name: &str, shape: &[usize], fault: Fault, can_clip: bool) -> InputError {
    let (position, cause) = match fault {
        Fault::Value { position, cause } => (position, cause),
        Fault::Read(error) => return error,
    };
    let (tensor, mut index) = (printable(name, 200), shape.to_vec());
    index.iter_mut().rev().fold(position, |rest, length| {
        let outer = rest / *length;
        *length = rest % *length;
        outer
    });
    match cause {
        Cause::NotFinite => InputError::NotFinite { tensor, index },
        Cause::BeyondWindow => InputError::BeyondWindow { tensor, index },
        Cause::IntegerTooLarge { limit } => InputError::IntegerTooLarge { tensor, index, limit },
        Cause::OutOfRange { limit, also } if can_clip => {
            InputError::OutOfRange { tensor, index, limit, also }
        }
        Cause::OutOfRange { limit, also } => InputError::BeyondBound { tensor, index, limit, also },
    }
}
