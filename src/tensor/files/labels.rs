//! The entries of a checkpoint that clients compare instead of adding.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use serde_json::{Value, json};
use veilsum_protocol::messages::same::Label;
use veilsum_protocol::numbers::lazy::LazyBytes;

use super::contents::{Checkpoint, Foreign};
use super::{FileError, Problem, npy};

impl Checkpoint {
    /// The names of NumPy's arrays of text.
    pub fn texts(&self) -> impl Iterator<Item = &String> {
        let is_text = |entry: &Foreign| matches!(entry, Foreign::Npy(file) if npy::is_text(file));
        self.foreign.iter().filter(move |(_, entry)| is_text(entry)).map(|(name, _)| name)
    }

    /// Makes labels of `names`, and gives their leaves. It was read from `path`.
    pub fn compare(
        &mut self,
        path: &Path,
        names: BTreeSet<String>,
    ) -> Result<BTreeMap<String, Label>, FileError> {
        let mut leaves = BTreeMap::new();
        for name in &names {
            // A label stays in memory, so that the result has the very one that was compared.
            if let Some(tensor) = self.tensors.get_mut(name) {
                let held = tensor.load().map_err(|cause| Problem::from(cause).at("read", path))?;
                *tensor = held.clone().into();
                add_leaves(&mut leaves, name.clone(), Label::Tensor(held));
            } else if let Some(entry) = self.foreign.get_mut(name) {
                let label = entry.label(name).map_err(|problem| problem.at("read", path))?;
                add_leaves(&mut leaves, name.clone(), label);
            }
        }
        self.compared.extend(names);
        Ok(leaves)
    }

    pub fn is_compared(&self, name: &str) -> bool {
        self.compared.contains(name)
    }

    /// Its labels alone.
    pub fn labels(&self) -> Self {
        let mut labels = self.clone();
        labels.tensors.retain(|name, _| self.is_compared(name));
        labels.foreign.retain(|name, _| self.is_compared(name));
        labels
    }
}

/// An object's entries get dotted names, as those of a dict do at a Python client.
fn add_leaves(leaves: &mut BTreeMap<String, Label>, mut name: String, label: Label) {
    if let Label::Json(Value::Object(entries)) = label {
        for (key, value) in entries {
            add_leaves(leaves, format!("{name}.{key}"), Label::Json(value));
        }
        return;
    }
    // A key with a dot in it can give a name twice, and both values must be compared.
    while leaves.contains_key(&name) {
        name.push('.');
    }
    leaves.insert(name, label);
}

impl Foreign {
    fn label(&mut self, name: &str) -> Result<Label, Problem> {
        Ok(match self {
            Self::Npy(file) => {
                let bytes = Label::Bytes(file.clone());
                self.to_json(name)?.map_or(bytes, Label::Json)
            }
            Self::Json(value) => Label::Json(value.clone()),
            Self::Safetensors(held) => {
                let form = Label::Json(json!([held.dtype.to_string(), held.shape]));
                let bytes = held.data.load()?;
                held.data = LazyBytes::Held(bytes.clone());
                let data = Label::Bytes(bytes);
                Label::Leaves([("form".to_owned(), form), ("data".to_owned(), data)].into())
            }
        })
    }
}
