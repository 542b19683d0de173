//! The caller's arrays as tensors that are read piece by piece, and a result on its way into them.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use numpy::{PyArray1, PyArrayMethods, PyUntypedArrayMethods};
use pyo3::exceptions::{PyOSError, PyValueError};
use pyo3::prelude::*;
use veilsum::DType;
use veilsum::internals::{LazyBytes, LazyTensor, LazyTensors, Storage, Unreadable};

use crate::errors::InputError;

/// The copied blocks that are kept: two for each part that is being encoded.
const KEPT_BLOCKS: usize = 8;
/// How much of a torch tensor is copied for one wait for the GIL.
const MOVABLE_BLOCK_BYTES: u64 = 1 << 20;

/// A tensor's name, dtype, shape and bytes.
pub type Flat<Bytes> = (String, String, Vec<usize>, Bytes);

#[derive(FromPyObject)]
pub enum Data<'py> {
    Contiguous(Bound<'py, PyArray1<u8>>),
    /// These two are the classes of `_blocks.py`.
    Movable(Bound<'py, PyAny>, usize),
    Scattered(Bound<'py, PyAny>),
}

/// One tensor of a result that waits to be written into the caller's own.
#[pyclass(frozen)]
pub struct Stored(pub LazyBytes);

#[pymethods]
impl Stored {
    #[getter]
    fn nbytes(&self) -> usize {
        self.0.size()
    }

    fn read<'py>(
        &self,
        py: Python<'py>,
        start: usize,
        length: usize,
    ) -> PyResult<Bound<'py, PyArray1<u8>>> {
        if start.checked_add(length).is_none_or(|end| end > self.0.size()) {
            return Err(PyValueError::new_err("those bytes are past the tensor's end"));
        }
        let mut bytes = vec![0; length];
        py.detach(|| self.0.read(start, &mut bytes))
            .map_err(|e| PyOSError::new_err(e.to_string()))?;
        Ok(PyArray1::from_vec(py, bytes))
    }
}

/// No values are copied. Other threads may change them meanwhile, which the call then notices.
pub fn borrow_all(tensors: Vec<Flat<Data<'_>>>) -> PyResult<LazyTensors> {
    let kept = Arc::default();
    tensors.into_iter().enumerate().map(|(number, flat)| borrow(flat, number, &kept)).collect()
}

fn borrow(
    (name, dtype, shape, data): Flat<Data<'_>>,
    number: usize,
    kept: &Arc<KeptBlocks>,
) -> PyResult<(String, LazyTensor)> {
    let refusal = || {
        let remedy = match dtype.starts_with("float8") || dtype.starts_with("float4") {
            true => {
                "floats of 8 bits or fewer cannot hold a sum, so apply its scale and cast it to bfloat16"
            }
            false => "cast it to a float of 16 to 64 bits, an integer or bool",
        };
        InputError::new_err(format!(
            "tensor {name:?} has dtype {dtype}; {remedy}, or name it in exclude"
        ))
    };
    let dtype = DType::from_name(&dtype).ok_or_else(refusal)?;
    let in_blocks = |array| Arc::new(Blocks { array, number, kept: kept.clone() });
    let (length, storage): (usize, Arc<dyn Storage>) = match data {
        Data::Contiguous(array) if array.is_contiguous() => {
            let (address, length) = (array.data().expose_provenance(), array.len());
            (length, Arc::new(Contiguous { address, length, _array: array.unbind() }))
        }
        Data::Contiguous(_) => return Err(PyValueError::new_err("the bytes must be contiguous")),
        Data::Movable(tensor, length) => {
            (length, in_blocks(Array::Movable(tensor.unbind(), length)))
        }
        Data::Scattered(array) => {
            (array.getattr("nbytes")?.extract()?, in_blocks(Array::Scattered(array.unbind())))
        }
    };
    let tensor = LazyTensor::new(dtype, shape, LazyBytes::Stored { storage, offset: 0, length });
    Ok((name, tensor.map_err(|error| InputError::new_err(error.to_string()))?))
}

/// A NumPy array's own memory, which is read without the GIL.
struct Contiguous {
    address: usize,
    length: usize,
    _array: Py<PyArray1<u8>>,
}

impl Storage for Contiguous {
    fn read(&self, offset: u64, bytes: &mut [u8]) -> Result<(), Unreadable> {
        assert!(offset as usize + bytes.len() <= self.length, "a read lies within its array");
        let source = std::ptr::with_exposed_provenance::<u8>(self.address + offset as usize);
        // SAFETY: the view in `_array` keeps this memory alive, and NumPy refuses to resize an
        // array that has a view. Another thread may write to it, so no reference to it is made,
        // and only the copy is ever looked at.
        unsafe { std::ptr::copy_nonoverlapping(source, bytes.as_mut_ptr(), bytes.len()) };
        Ok(())
    }
}

/// A copy of some bytes, with its array's number and its offset.
type Block = (usize, u64, Arc<Vec<u8>>);
/// The blocks that a call has begun to read.
type KeptBlocks = Mutex<VecDeque<Block>>;

/// An array that is copied a block at a time, with the GIL held.
struct Blocks {
    array: Array,
    number: usize,
    kept: Arc<KeptBlocks>,
}

enum Array {
    /// A contiguous torch tensor in this process's memory, and the number of its bytes.
    Movable(Py<PyAny>, usize),
    /// An array on another device or in another order, which Python copies.
    Scattered(Py<PyAny>),
}

impl Array {
    /// The block that has the byte at `offset`, and where it starts.
    fn copy(&self, py: Python<'_>, offset: u64) -> PyResult<(u64, Vec<u8>)> {
        match self {
            Self::Scattered(array) => {
                let answer = array.bind(py).call_method1("block_at", (offset,))?;
                let (start, block): (u64, Bound<'_, PyArray1<u8>>) = answer.extract()?;
                Ok((start, block.to_vec()?))
            }
            Self::Movable(tensor, length) => {
                let start = offset - offset % MOVABLE_BLOCK_BYTES;
                let mut block = vec![0; (*length as u64 - start).min(MOVABLE_BLOCK_BYTES) as usize];
                let address: usize = tensor.bind(py).call_method0("data_ptr")?.extract()?;
                let source = std::ptr::with_exposed_provenance::<u8>(address + start as usize);
                // SAFETY: torch moves a tensor's memory only with the GIL, which is held since the
                // address was read. It refuses to resize memory that has had a NumPy view.
                unsafe { std::ptr::copy_nonoverlapping(source, block.as_mut_ptr(), block.len()) };
                Ok((start, block))
            }
        }
    }
}

impl Storage for Blocks {
    fn read(&self, mut offset: u64, mut bytes: &mut [u8]) -> Result<(), Unreadable> {
        while !bytes.is_empty() {
            let (start, block) = self.block_at(offset)?;
            let held = &block[(offset - start) as usize..];
            let piece;
            (piece, bytes) = bytes.split_at_mut(held.len().min(bytes.len()));
            piece.copy_from_slice(&held[..piece.len()]);
            offset += piece.len() as u64;
            if piece.len() == held.len() {
                // The next pass must see the array itself, or it would miss a change.
                self.kept().retain(|(of, at, _)| (*of, *at) != (self.number, start));
            }
        }
        Ok(())
    }
}

impl Blocks {
    fn kept(&self) -> MutexGuard<'_, VecDeque<Block>> {
        self.kept.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The block that has the byte at `offset`, and where it starts.
    fn block_at(&self, offset: u64) -> Result<(u64, Arc<Vec<u8>>), Unreadable> {
        let has_it =
            |start: u64, block: &[u8]| (start..start + block.len() as u64).contains(&offset);
        let found = self
            .kept()
            .iter()
            .find(|(of, at, block)| *of == self.number && has_it(*at, block))
            .cloned();
        if let Some((_, start, block)) = found {
            return Ok((start, block));
        }
        // An exception's own message could quote the values.
        let kind = |py: Python<'_>, error: PyErr| error.get_type(py).to_string();
        let (start, block) =
            Python::try_attach(|py| self.array.copy(py, offset).map_err(|error| kind(py, error)))
                .ok_or_else(|| Unreadable::Failed("Python is shutting down".to_owned()))?
                .map_err(|kind| {
                    Unreadable::Failed(format!("copying a slice of it raised {kind}"))
                })?;
        if !has_it(start, &block) {
            return Err(Unreadable::Changed);
        }
        let (block, mut kept) = (Arc::new(block), self.kept());
        kept.truncate(KEPT_BLOCKS - 1);
        kept.push_front((self.number, start, block.clone()));
        Ok((start, block))
    }
}
