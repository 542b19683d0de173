//! All that a tensor file holds, so that a result can be put back among the rest.

use std::collections::BTreeMap;

use bytes::Bytes;
use safetensors::Dtype;

use super::Metadata;
use super::index::Index;
use crate::Tensors;

#[derive(Clone, Default)]
pub struct Checkpoint {
    pub(super) tensors: Tensors,
    pub(super) foreign: BTreeMap<String, Foreign>,
    pub(super) metadata: Option<Metadata>,
    pub(super) index: Option<Index>,
}

/// A tensor of a dtype that cannot be summed. It can only be copied to a file of its own type.
#[derive(Clone)]
pub(super) enum Foreign {
    Safetensors(Stored),
    Npy { dtype: String, file: Bytes },
}

/// A tensor as a safetensors file has it.
#[derive(Clone)]
pub struct Stored {
    pub dtype: Dtype,
    pub shape: Vec<usize>,
    pub data: Bytes,
}

impl From<Tensors> for Checkpoint {
    fn from(tensors: Tensors) -> Self {
        Self { tensors, ..Self::default() }
    }
}
