//! `.safetensors`. Tensors read from one share its buffer.

use std::path::Path;
use std::{fs, io};

use bytes::Bytes;
use safetensors::tensor::TensorView;
use safetensors::{Dtype, SafeTensorError, SafeTensors};

use super::Problem;
use crate::tensor::{DType, Tensor, Tensors};

const FORMAT: &str = ".safetensors";

pub fn parse(bytes: &Bytes) -> Result<Tensors, Problem> {
    let file = SafeTensors::deserialize(bytes).map_err(|error| Problem::damaged(FORMAT, error))?;
    let tensor = |(name, view): (&str, TensorView<'_>)| {
        let dtype = (DType::ALL.into_iter().find(|dtype| stored_as(*dtype) == view.dtype()))
            .ok_or_else(|| Problem::other_dtype(name, view.dtype()))?;
        let tensor = Tensor::new(dtype, view.shape().to_vec(), bytes.slice_ref(view.data()));
        Ok((name.to_owned(), tensor.map_err(|error| Problem::damaged(FORMAT, error))?))
    };
    file.iter().map(tensor).collect()
}

pub fn write(path: &Path, tensors: &Tensors) -> io::Result<()> {
    let views = tensors.iter().map(|(name, tensor)| {
        TensorView::new(stored_as(tensor.dtype()), tensor.shape().to_vec(), tensor.data())
            .map(|view| (name, view))
    });
    // The library replaces the file with an owner-only one.
    let permissions = fs::metadata(path)?.permissions();
    (views.collect::<Result<Vec<_>, _>>())
        .and_then(|views| safetensors::serialize_to_file(views, None, path))
        .map_err(|error| match error {
            SafeTensorError::IoError(error) => error,
            error => io::Error::other(error),
        })?;
    fs::set_permissions(path, permissions)
}

fn stored_as(dtype: DType) -> Dtype {
    match dtype {
        DType::Bool => Dtype::BOOL,
        DType::U8 => Dtype::U8,
        DType::U16 => Dtype::U16,
        DType::U32 => Dtype::U32,
        DType::U64 => Dtype::U64,
        DType::I8 => Dtype::I8,
        DType::I16 => Dtype::I16,
        DType::I32 => Dtype::I32,
        DType::I64 => Dtype::I64,
        DType::F16 => Dtype::F16,
        DType::BF16 => Dtype::BF16,
        DType::F32 => Dtype::F32,
        DType::F64 => Dtype::F64,
    }
}
