//! Tensors whose elements stay where they are, in a file or in a caller's array, until a piece of
//! them is needed.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

use super::dtype::DType;
use super::error::InputError;
use super::tensor::{Form, ShapeError, Tensor};
use crate::text::printable;

/// Lazy tensors by name.
pub type LazyTensors = BTreeMap<String, LazyTensor>;

/// Bytes outside this crate. They may change at any time.
pub trait Storage: Send + Sync {
    /// Fills `bytes` with a copy of those from `offset` on.
    fn read(&self, offset: u64, bytes: &mut [u8]) -> Result<(), Unreadable>;
}

/// Why a read gives no bytes.
#[derive(Debug, thiserror::Error)]
pub enum Unreadable {
    /// They are not what they were.
    #[error("it has changed since the call began")]
    Changed,
    /// The storage has failed, for this reason.
    #[error("{0}")]
    Failed(String),
}

/// A string of bytes that is read piece by piece. Its clones share the bytes.
#[derive(Clone)]
pub enum LazyBytes {
    /// They are in this process's own memory, and cannot change.
    Held(Bytes),
    /// They are the `length` bytes from `offset` on in `storage`.
    #[allow(missing_docs)]
    Stored { storage: Arc<dyn Storage>, offset: u64, length: usize },
}

/// An array in row-major order with little-endian elements, which are read piece by piece.
#[derive(Clone)]
pub struct LazyTensor {
    form: Form,
    data: LazyBytes,
}

impl Unreadable {
    /// The error for the tensor `name` of the input, or of the starting model if it `is_start`.
    pub fn of(self, name: &str, is_start: bool) -> InputError {
        let (tensor, of) = (printable(name, 200), if is_start { "since" } else { "the input" });
        match self {
            Self::Changed => InputError::Changed { tensor, of },
            Self::Failed(cause) => InputError::Unreadable { tensor, of, cause },
        }
    }
}

impl LazyBytes {
    /// The number of bytes.
    pub fn size(&self) -> usize {
        match self {
            Self::Held(bytes) => bytes.len(),
            Self::Stored { length, .. } => *length,
        }
    }

    /// The `length` bytes from `start` on, which must be among these.
    pub fn slice(&self, start: usize, length: usize) -> Self {
        assert!(start + length <= self.size(), "a slice lies within its bytes");
        match self {
            Self::Held(bytes) => Self::Held(bytes.slice(start..start + length)),
            Self::Stored { storage, offset, .. } => {
                Self::Stored { storage: storage.clone(), offset: offset + start as u64, length }
            }
        }
    }

    /// Fills `bytes` with those from `start` on, which must be among these.
    pub fn read(&self, start: usize, bytes: &mut [u8]) -> Result<(), Unreadable> {
        assert!(start + bytes.len() <= self.size(), "a read lies within its bytes");
        match self {
            Self::Held(held) => bytes.copy_from_slice(&held[start..][..bytes.len()]),
            Self::Stored { storage, offset, .. } => storage.read(offset + start as u64, bytes)?,
        }
        Ok(())
    }

    /// All the bytes, in memory.
    pub fn load(&self) -> Result<Bytes, Unreadable> {
        if let Self::Held(bytes) = self {
            return Ok(bytes.clone());
        }
        let mut bytes = vec![0; self.size()];
        self.read(0, &mut bytes).map(|()| bytes.into())
    }
}

impl LazyTensor {
    /// Wraps raw elements.
    pub fn new(dtype: DType, shape: Vec<usize>, data: LazyBytes) -> Result<Self, ShapeError> {
        Ok(Self { form: Form { dtype, shape }.holding(data.size())?, data })
    }

    /// The dtype and the shape.
    pub fn form(&self) -> &Form {
        &self.form
    }

    /// The raw elements.
    pub fn data(&self) -> &LazyBytes {
        &self.data
    }

    /// The whole tensor, in memory.
    pub fn load(&self) -> Result<Tensor, Unreadable> {
        Ok(Tensor { form: self.form.clone(), data: self.data.load()? })
    }
}

impl From<Tensor> for LazyTensor {
    fn from(Tensor { form, data }: Tensor) -> Self {
        Self { form, data: LazyBytes::Held(data) }
    }
}

impl AsRef<Form> for LazyTensor {
    fn as_ref(&self) -> &Form {
        &self.form
    }
}

/// `tensors` as lazy ones. No values are copied.
pub fn lazy(tensors: BTreeMap<String, impl Into<LazyTensor>>) -> LazyTensors {
    tensors.into_iter().map(|(name, tensor)| (name, tensor.into())).collect()
}
