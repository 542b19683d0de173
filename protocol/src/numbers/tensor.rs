//! Named tensors, and the layout that all clients of a round must share.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::dtype::DType;

/// The most dimensions that a tensor may have.
pub const MAX_DIMENSIONS: usize = 32;
/// An empty tensor takes no room in a binary file, but each of its empty rows does in JSON.
const MAX_EMPTY_ROWS: usize = 1 << 24;
/// Ends the name of the tensor in which the Python package sends a hash of a table's text.
const HASH_SUFFIX: &str = " (check of labels)";
const HASH_BITS: usize = 128;

/// Tensors by name. Clients' tensors are matched by name alone.
pub type Tensors = BTreeMap<String, Tensor>;

/// An array in row-major order with little-endian elements.
#[derive(Clone, PartialEq, Eq)]
pub struct Tensor {
    pub(super) form: Form,
    pub(super) data: Bytes,
}

/// A shape that does not describe the data given with it.
#[derive(Debug, thiserror::Error)]
#[error(
    "{bytes} bytes cannot be a {dtype} tensor of shape {shape:?} \
     (at most {MAX_DIMENSIONS} dimensions and {MAX_EMPTY_ROWS} empty rows)"
)]
pub struct ShapeError {
    dtype: DType,
    shape: Vec<usize>,
    bytes: usize,
}

impl Tensor {
    /// Wraps raw elements.
    pub fn new(
        dtype: DType,
        shape: Vec<usize>,
        data: impl Into<Bytes>,
    ) -> Result<Self, ShapeError> {
        let data = data.into();
        Ok(Self { form: Form { dtype, shape }.holding(data.len())?, data })
    }

    /// A float32 tensor.
    pub fn from_f32(shape: Vec<usize>, values: &[f32]) -> Result<Self, ShapeError> {
        Self::new(DType::F32, shape, bytemuck::cast_slice(values).to_vec())
    }

    /// The element type.
    pub fn dtype(&self) -> DType {
        self.form.dtype
    }

    /// The length of each dimension; empty for a scalar.
    pub fn shape(&self) -> &[usize] {
        &self.form.shape
    }

    /// The raw elements.
    pub fn data(&self) -> &[u8] {
        &self.data
    }

    /// The raw elements, without a copy when nothing else shares them.
    pub fn into_data(self) -> Vec<u8> {
        self.data.into()
    }

    /// The elements as float64.
    pub fn to_f64(&self) -> Vec<f64> {
        let mut values = vec![0.0; self.data.len() / self.dtype().size()];
        veilsum_kernels::elements::to_floats(self.dtype().element(), &self.data, &mut values);
        values
    }
}

#[doc(hidden)]
impl AsRef<Form> for Tensor {
    fn as_ref(&self) -> &Form {
        &self.form
    }
}

/// Shows no values, so that an input cannot reach a log.
impl std::fmt::Debug for Tensor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Tensor({}, {:?})", self.dtype(), self.shape())
    }
}

/// A tensor without its values.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Form {
    /// The element type.
    pub dtype: DType,
    /// The length of each dimension.
    pub shape: Vec<usize>,
}

impl Form {
    /// The size of its data. `None` for too many dimensions or empty rows, or if that overflows.
    pub fn bytes(&self) -> Option<usize> {
        let mut leading = self.shape.iter().take_while(|&&length| length > 0);
        let count = leading.try_fold(1_usize, |count, &length| count.checked_mul(length))?;
        if self.shape.len() > MAX_DIMENSIONS {
            None
        } else if self.shape.contains(&0) {
            (count <= MAX_EMPTY_ROWS).then_some(0)
        } else {
            count.checked_mul(self.dtype.size())
        }
    }

    /// Fails unless its data has this many `bytes`.
    pub(super) fn holding(self, bytes: usize) -> Result<Self, ShapeError> {
        match self.bytes() == Some(bytes) {
            true => Ok(self),
            false => Err(ShapeError { dtype: self.dtype, shape: self.shape, bytes }),
        }
    }
}

/// What every client of a round must agree on about its tensors.
pub type Layout = BTreeMap<String, Form>;

/// The names, dtypes and shapes of `tensors`.
pub fn layout_of(tensors: &BTreeMap<String, impl AsRef<Form>>) -> Layout {
    tensors.iter().map(|(name, tensor)| (name.clone(), tensor.as_ref().clone())).collect()
}

/// The number of values in `layout`; `None` if it overflows.
pub fn count_values(layout: &Layout) -> Option<usize> {
    let add = |total: usize, form: &Form| total.checked_add(form.bytes()? / form.dtype.size());
    layout.values().try_fold(0, add)
}

/// A hash is compared exactly and is not an input. It is never dequantised, scaled or subtracted
/// from, and it counts in no norm.
pub(super) fn is_hash(name: &str, form: &Form) -> bool {
    name.ends_with(HASH_SUFFIX) && form.dtype == DType::F64 && form.shape == [HASH_BITS]
}

/// Whether `since` and `max_norm` apply to a tensor.
pub(super) fn is_float_input(name: &str, form: &Form) -> bool {
    form.dtype.is_float() && !is_hash(name, form)
}
