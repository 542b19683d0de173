//! All that a tensor file holds, so that a result can be put back among the rest.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use safetensors::Dtype;
use serde_json::Value;
use veilsum_protocol::numbers::lazy::{LazyBytes, LazyTensors, lazy};

use super::folder::Folder;
use super::index::Index;
use super::spool::Spool;
use super::{Metadata, Problem, json, npy};
use crate::Tensors;

#[derive(Clone, Default)]
pub struct Checkpoint {
    pub(super) tensors: LazyTensors,
    pub(super) foreign: BTreeMap<String, Foreign>,
    /// The names that are labels. The others that are not sent are excluded.
    pub(super) compared: BTreeSet<String>,
    /// Where each name stands among the columns, if it was a table.
    pub(super) positions: BTreeMap<String, usize>,
    pub(super) metadata: Option<Metadata>,
    pub(super) index: Option<Index>,
    pub(super) folder: Option<Folder>,
    /// Where the result among `tensors` is.
    pub(super) spool: Option<Arc<Spool>>,
}

/// An entry that cannot be summed. It can be copied to a file of its own type, and text to JSON.
#[derive(Clone)]
pub(super) enum Foreign {
    Safetensors(Stored),
    Npy(Bytes),
    Json(Value),
}

/// A tensor as a safetensors file has it.
#[derive(Clone)]
pub struct Stored {
    pub dtype: Dtype,
    pub shape: Vec<usize>,
    pub data: LazyBytes,
}

impl From<Tensors> for Checkpoint {
    fn from(tensors: Tensors) -> Self {
        Self { tensors: lazy(tensors), ..Self::default() }
    }
}

impl Checkpoint {
    pub fn names(&self) -> impl Iterator<Item = &String> {
        self.tensors.keys().chain(self.foreign.keys())
    }

    /// The tensors that could be summed.
    #[cfg(feature = "server")]
    pub fn into_tensors(self) -> LazyTensors {
        self.tensors
    }

    /// The names in the order of an output. It is that of the alphabet, but `arr_10` follows
    /// `arr_9`, since programs read unnamed arrays by their position. A table keeps its own order.
    pub fn names_in_order(&self) -> Vec<&String> {
        let mut names = Vec::from_iter(self.names());
        names.sort_by_key(|&name| {
            let number = name.strip_prefix("arr_").and_then(|rest| rest.split('.').next());
            match number.and_then(|digits| digits.parse::<u64>().ok()) {
                Some(position) => ("arr_", position, name),
                None => (name.as_str(), 0, name),
            }
        });
        names.sort_by_key(|&name| self.positions.get(name));
        names
    }
}

impl Foreign {
    /// Why it cannot be summed.
    pub(super) fn problem(&self, name: &str) -> Option<Problem> {
        match self {
            Self::Safetensors(held) => Problem::of_shape(name, &held.shape)
                .or_else(|| Some(Problem::other_dtype(name, held.dtype))),
            Self::Npy(file) => npy::parse(name, LazyBytes::Held(file.clone())).err(),
            Self::Json(value) => json::flatten(name, value).err().map(Problem::from),
        }
    }

    /// Its value, if JSON can hold it.
    pub(super) fn to_json(&self, name: &str) -> Result<Option<Value>, Problem> {
        match self {
            Self::Npy(file) if npy::is_text(file) => npy::parse_text(name, file).map(Some),
            Self::Json(value) => Ok(Some(value.clone())),
            Self::Npy(_) | Self::Safetensors(_) => Ok(None),
        }
    }
}
