//! From a call's tensors and options to its round and its checked input. Nothing is sent yet.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use veilsum_protocol::messages::options::SpecOptions;
use veilsum_protocol::messages::same::Label;
use veilsum_protocol::messages::setup::Setup;
use veilsum_protocol::numbers::error::InputError;
use veilsum_protocol::numbers::lazy::LazyTensors;
use veilsum_protocol::numbers::scale::Operation;
use veilsum_protocol::numbers::tensor::Tensors;
use veilsum_protocol::secagg::input::CheckedInput;

use super::error::Error;
use super::links::Links;
use super::options::Options;
use crate::compute;
use crate::tensor::{compared, read_same_file};
use crate::text::printable;

/// A label's size is not known beforehand, so it counts as large enough for a thread.
const LABEL_COST: usize = 1 << 20;

/// A call that has passed every check of its own.
pub struct Prepared {
    pub setup: Arc<Setup>,
    pub input: CheckedInput,
    /// The tensors that `same` matches, which go back into the result.
    pub labels: Tensors,
}

pub async fn prepare(
    links: &Arc<Links>,
    round: &str,
    operation: Operation,
    mut input: LazyTensors,
    options: &Options,
) -> Result<Prepared, Error> {
    let (links, round, patterns) = (links.clone(), round.to_owned(), options.same.clone());
    let mut spec = with_files(options).await?;
    compute::run(cost(&spec) + bytes(&input), move || {
        let labels = take_labels(&mut input, &patterns, &mut spec)?;
        let federation = links.federation.shared();
        let setup = Setup::propose(&federation, &links.name, &round, operation, &input, &spec)?;
        let (setup, weight) = (Arc::new(setup), spec.weight.unwrap_or(1.0));
        Ok(Prepared { input: CheckedInput::new(setup.clone(), input, weight)?, setup, labels })
    })
    .await
}

/// The spec's options, with the content of each file that is compared.
pub async fn with_files(options: &Options) -> Result<SpecOptions, Error> {
    let (mut spec, paths) = (options.spec.clone(), BTreeSet::from_iter(options.same_files.clone()));
    for path in paths {
        let (name, label) = compute::run(LABEL_COST, move || read_same_file(&path)).await?;
        let hash = |label: &Label| label.hash(Default::default());
        if spec.same_files.get(&name).is_some_and(|other| hash(other) != hash(&label)) {
            return Err(InputError::SameFileTwice { name: printable(&name, 200) }.into());
        }
        spec.same_files.insert(name, Arc::new(label));
    }
    Ok(spec)
}

/// The rough size of the hashing that `spec` calls for.
pub fn cost(spec: &SpecOptions) -> usize {
    spec.since.as_deref().map_or(0, bytes) + LABEL_COST * (spec.same.len() + spec.same_files.len())
}

fn bytes(tensors: &LazyTensors) -> usize {
    tensors.values().map(|tensor| tensor.data().size()).sum()
}

/// Moves the tensors that `patterns` match out of `input`, and has `spec` compare them.
fn take_labels(
    input: &mut LazyTensors,
    patterns: &[String],
    spec: &mut SpecOptions,
) -> Result<Tensors, InputError> {
    let (names, mut taken) = (Vec::from_iter(input.keys().cloned()), Tensors::new());
    for pattern in patterns {
        let mut leaves = BTreeMap::new();
        for name in compared(&names, pattern)? {
            let tensor = input[&name].load().map_err(|cause| cause.of(&name, false))?;
            leaves.insert(name.clone(), Label::Tensor(tensor.clone()));
            taken.insert(name, tensor);
        }
        spec.same.insert(pattern.clone(), Arc::new(Label::Leaves(leaves)));
    }
    if !taken.is_empty() && taken.len() == names.len() {
        return Err(InputError::AllCompared);
    }
    input.retain(|name, _| !taken.contains_key(name));
    Ok(taken)
}
