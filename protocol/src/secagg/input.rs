//! An input that is bound to a journal, which is the only kind that can be masked.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::journal::Journal;
use super::ledger::{Conflict, Digest, Job, Use};
use crate::crypto::seed::Seed;
use crate::messages::setup::Setup;
use crate::numbers::check::Checked;
use crate::numbers::error::InputError;
use crate::numbers::lazy::{LazyTensor, lazy};
use crate::numbers::quantise::quantise;
use crate::numbers::ranges::{BlockMaxima, Steps};
use crate::numbers::source::Source;
use crate::numbers::tensor::layout_of;
use crate::params::terms::RoundKind;

/// Tensors that have passed the checks of one main round.
pub struct CheckedInput {
    setup: Arc<Setup>,
    checked: Checked,
}

/// One call's input to its range round and to its main round. Its clones share the values.
#[derive(Clone)]
pub struct Input {
    /// The main round that it was checked for.
    setup: Arc<Setup>,
    checked: Arc<Checked>,
    maxima: Option<Arc<BlockMaxima>>,
    /// The keyed hash of the input and the weight, which a restart must match.
    digest: Digest,
}

impl CheckedInput {
    /// Checks every value. Panics unless `tensors` have the layout that `setup` was proposed for.
    ///
    /// The journal's digest covers only the values and the weight. The spec fixes the rest, so the
    /// layout and the encoding must be those of the spec.
    pub fn new(
        setup: Arc<Setup>,
        tensors: BTreeMap<String, impl Into<LazyTensor>>,
        weight: f64,
    ) -> Result<Self, InputError> {
        let tensors = lazy(tensors);
        assert!(layout_of(&tensors) == setup.layout, "the round was proposed for these tensors");
        Ok(Self { checked: Checked::new(tensors, setup.encoding.clone(), weight)?, setup })
    }

    /// What the checks have found.
    pub fn checked(&self) -> &Checked {
        &self.checked
    }

    /// Hashes the input. Fails if the journal shows an upload of another.
    pub fn bind(self, journal: &Journal) -> Result<Input, Conflict> {
        let Self { setup, checked } = self;
        let mut hasher = journal.input_hasher(setup.terms.context());
        checked.hash_into(&mut hasher);
        let mut digest = hasher.finalize().into();
        if let Err(conflict) = journal.check(Use::Input, digest) {
            let mut hasher = journal.input_hasher(setup.terms.context());
            // An input that has changed by now is not the journal's either.
            checked.hash_as_released(&mut hasher).map_err(|_| conflict)?;
            digest = hasher.finalize().into();
            journal.check(Use::Input, digest)?;
        }
        let maxima = setup.range_round().map(|range| {
            Arc::new(checked.block_maxima(&mut journal.secrets(range.terms.context(), Job::Blur)))
        });
        Ok(Input { setup, checked: Arc::new(checked), maxima, digest })
    }
}

impl Input {
    /// A hash of its tensors under `key`. It leaves the weight out.
    pub fn keyed_hash(&self, key: &Seed) -> blake3::Hash {
        self.checked.keyed_hash(key, &self.setup.layout)
    }

    pub(crate) fn digest(&self) -> Digest {
        self.digest
    }

    pub(super) fn maxima(&self) -> Option<&BlockMaxima> {
        self.maxima.as_deref()
    }

    /// The integers to mask in the round of `setup`. They follow from the input, the steps and the
    /// journal's seed, so a restart makes the same ones.
    pub(super) fn vector(self, setup: &Setup, steps: &Steps, journal: &Journal) -> Arc<dyn Source> {
        assert!(self.setup.id == setup.creation().0, "the input was checked for this call");
        match setup.terms.kind() {
            RoundKind::Range => self.maxima.expect("a call with a range round has block maxima"),
            RoundKind::Main => {
                let mut rng = journal.secrets(setup.terms.context(), Job::Perturb);
                quantise(self.checked, steps.clone(), &mut rng)
            }
        }
    }
}
