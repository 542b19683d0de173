//! An input that is bound to a journal, which is the only kind that can be masked.

use std::sync::Arc;

use super::journal::Journal;
use super::ledger::{Conflict, Digest, Job, Use};
use crate::messages::setup::Setup;
use crate::numbers::check::Checked;
use crate::numbers::quantise::quantise;
use crate::numbers::ranges::{BlockMaxima, Steps};
use crate::numbers::source::Source;
use crate::params::terms::{RoundKind, Terms};

/// One call's input to its range round and to its main round. Its clones share the values.
#[derive(Clone)]
pub struct Input {
    checked: Arc<Checked>,
    maxima: Option<Arc<BlockMaxima>>,
    /// The keyed hash of the input and the weight, which a restart must match.
    digest: Digest,
}

impl Input {
    /// Hashes `checked` for the main round of `setup`. Fails if the journal shows an upload of
    /// another input.
    pub fn bind(checked: Checked, setup: &Setup, journal: &Journal) -> Result<Self, Conflict> {
        let mut hasher = journal.input_hasher(setup.terms.context());
        checked.hash_into(&mut hasher);
        let digest = hasher.finalize().into();
        journal.check(Use::Input, digest)?;
        let maxima = setup.range_round().map(|range| {
            Arc::new(checked.block_maxima(&mut journal.secrets(range.terms.context(), Job::Blur)))
        });
        Ok(Self { checked: Arc::new(checked), maxima, digest })
    }

    pub(super) fn digest(&self) -> Digest {
        self.digest
    }

    pub(super) fn maxima(&self) -> Option<&BlockMaxima> {
        self.maxima.as_deref()
    }

    /// The integers to mask in the round of `terms`. They follow from the input, the steps and the
    /// journal's seed, so a restart makes the same ones.
    pub(super) fn vector(self, terms: &Terms, steps: &Steps, journal: &Journal) -> Arc<dyn Source> {
        match terms.kind() {
            RoundKind::Range => self.maxima.expect("the input was bound for this call"),
            RoundKind::Main => {
                let mut rng = journal.secrets(terms.context(), Job::Perturb);
                quantise(self.checked, steps.clone(), &mut rng)
            }
        }
    }
}
