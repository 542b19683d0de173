//! The part of a spec that only clients read.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use uuid::Uuid;

use super::canonical::CanonicalObject;
use super::options::SpecOptions;
use super::same::Label;
use super::spec::RoundSpec;
use super::spec_error::SpecError;
use super::templates::{self, Templates};
use crate::numbers::error::InputError;
use crate::numbers::scale::Operation;
use crate::numbers::tensor::Layout;
use crate::params::geometry::MAX_PART_BYTES;
use crate::text::printable;

/// The `details` of a spec, which servers compare and do not interpret.
///
/// It is read from other members' specs, so it has no `Value` and no flattened field. Either would
/// have the parser build a tree of whatever they wrote.
#[derive(Serialize, Deserialize)]
pub(super) struct Details {
    pub protocol: u32,
    pub federation_file: String,
    pub operation: Operation,
    /// Limits are strings so that the canonical form does not depend on how floats are printed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bound: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_weight: Option<String>,
    /// It is set only where it alone rules out the range round.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub clip: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub dequantise: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bits: Option<u32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub dp_clip: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub dp_noise: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_norm: Option<String>,
    /// The hash of the starting model, or `true` if that has to stay secret.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub since: Option<Box<RawValue>>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub same: BTreeMap<String, String>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub same_files: BTreeMap<String, String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub step_exponent: Option<i32>,
    pub block_length: usize,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub range_block_length: Option<usize>,
    /// It is empty if there are templates.
    pub tensors: Layout,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub templates: Option<Templates>,
}

impl Details {
    /// Becomes the details of `spec`, with `layout` in its plain form if the spec has room for that.
    pub fn complete(mut self, spec: &mut RoundSpec, layout: &Layout) -> Result<(), SpecError> {
        let has_templates = spec.protocol.has_templates();
        let mut fits = |details: &Self| {
            spec.details = CanonicalObject::of(details);
            spec.canonical().len() <= MAX_PART_BYTES
        };
        if layout.keys().map(String::len).sum::<usize>() <= MAX_PART_BYTES {
            self.tensors = layout.clone();
            if fits(&self) {
                return Ok(());
            }
        }
        if !has_templates {
            return Err(SpecError::TooLarge);
        }
        let refusal = || SpecError::TooManyTensors { count: layout.len() };
        let templates = templates::contract(layout).ok_or_else(refusal)?;
        (self.tensors, self.templates) = (Layout::new(), Some(templates));
        fits(&self).then_some(()).ok_or_else(refusal)
    }
}

/// The hash of each pattern's labels, and of each compared file.
pub(super) struct LabelHashes {
    pub same: BTreeMap<String, String>,
    pub same_files: BTreeMap<String, String>,
}

impl LabelHashes {
    /// Hashes the labels in `options`, for the round name that has the id `name`.
    pub fn of(options: &SpecOptions, name: Uuid) -> Self {
        let hashes = |labels: &BTreeMap<String, Arc<Label>>| {
            labels.iter().map(|(key, label)| (key.clone(), label.hash(name))).collect()
        };
        Self { same: hashes(&options.same), same_files: hashes(&options.same_files) }
    }

    /// Fails unless the round has each of the labels that a reader brings.
    pub fn include(&self, own: &Self) -> Result<(), InputError> {
        let kinds =
            [("same", &self.same, &own.same), ("the file", &self.same_files, &own.same_files)];
        for (kind, theirs, own) in kinds {
            if let Some((key, _)) = own.iter().find(|(key, hash)| theirs.get(*key) != Some(hash)) {
                let what = format!("{kind} {:?}", printable(key, 200));
                return Err(InputError::NotTheRounds { what });
            }
        }
        Ok(())
    }
}
