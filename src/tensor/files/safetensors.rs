//! `.safetensors`. Tensors read from one share its buffer.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::Path;

use bytes::Bytes;
use safetensors::tensor::TensorView;
use safetensors::{Dtype, SafeTensorError, SafeTensors};

use super::contents::{Checkpoint, Foreign, Stored};
use super::{Metadata, Problem};
use crate::{DType, Tensor};

const FILE_TYPE: &str = ".safetensors";

pub fn parse(bytes: &Bytes) -> Result<Checkpoint, Problem> {
    let damaged = |error| Problem::damaged(FILE_TYPE, error);
    let mut found = Checkpoint::default();
    found.metadata.clone_from(SafeTensors::read_metadata(bytes).map_err(damaged)?.1.metadata());
    for (name, view) in SafeTensors::deserialize(bytes).map_err(damaged)?.iter() {
        let (shape, data) = (view.shape().to_vec(), bytes.slice_ref(view.data()));
        let dtype = DType::ALL.into_iter().find(|&d| stored_as(d) == view.dtype());
        if let Some(dtype) = dtype.filter(|_| Problem::of_shape(name, &shape).is_none()) {
            let tensor = Tensor::new(dtype, shape, data);
            found
                .tensors
                .insert(name.to_owned(), tensor.map_err(|e| Problem::damaged(FILE_TYPE, e))?);
        } else {
            let stored = Stored { dtype: view.dtype(), shape, data };
            found.foreign.insert(name.to_owned(), Foreign::Safetensors(stored));
        }
    }
    Ok(found)
}

/// Writes the tensors that belong in this file, and returns how many bytes they have.
pub fn write(
    path: &Path,
    checkpoint: &Checkpoint,
    metadata: &Option<Metadata>,
    belongs: impl Fn(&str) -> bool,
) -> io::Result<usize> {
    let own = (checkpoint.tensors.iter())
        .map(|(name, tensor)| (name, stored_as(tensor.dtype()), tensor.shape(), tensor.data()));
    let foreign = checkpoint.foreign.iter().filter_map(|(name, foreign)| match foreign {
        Foreign::Safetensors(held) => Some((name, held.dtype, &held.shape[..], &held.data[..])),
        Foreign::Npy(_) | Foreign::Json(_) => None,
    });
    let entries: Vec<_> = own.chain(foreign).filter(|(name, ..)| belongs(name)).collect();
    let views = entries.iter().map(|&(name, dtype, shape, data)| {
        TensorView::new(dtype, shape.to_vec(), data).map(|view| (name, view))
    });
    // The library replaces the file with an owner-only one.
    let permissions = fs::metadata(path)?.permissions();
    (views.collect::<Result<Vec<_>, _>>())
        .and_then(|views| safetensors::serialize_to_file(views, metadata.clone(), path))
        .map_err(|error| match error {
            SafeTensorError::IoError(error) => error,
            error => io::Error::other(error),
        })?;
    if metadata.as_ref().is_some_and(|metadata| metadata.len() > 1) {
        sort_header(path)?;
    }
    fs::set_permissions(path, permissions)?;
    Ok(entries.iter().map(|(.., data)| data.len()).sum())
}

/// The library writes metadata in a random order, and clients compare their files by hash.
fn sort_header(path: &Path) -> io::Result<()> {
    let (mut file, mut length) = (File::options().read(true).write(true).open(path)?, [0; 8]);
    file.read_exact(&mut length)?;
    let mut header = vec![0; u64::from_le_bytes(length) as usize];
    file.read_exact(&mut header)?;
    let mut fields: serde_json::Value = serde_json::from_slice(&header)?;
    fields.sort_all_objects();
    let sorted = fields.to_string();
    if sorted.len() == header.trim_ascii_end().len() {
        file.seek(SeekFrom::Start(8))?;
        file.write_all(sorted.as_bytes())?;
    }
    Ok(())
}

/// Each dtype with its name in a file. Its length makes the compiler notice a new dtype.
const STORED_AS: [(DType, Dtype); DType::ALL.len()] = [
    (DType::Bool, Dtype::BOOL),
    (DType::U8, Dtype::U8),
    (DType::U16, Dtype::U16),
    (DType::U32, Dtype::U32),
    (DType::U64, Dtype::U64),
    (DType::I8, Dtype::I8),
    (DType::I16, Dtype::I16),
    (DType::I32, Dtype::I32),
    (DType::I64, Dtype::I64),
    (DType::F16, Dtype::F16),
    (DType::BF16, Dtype::BF16),
    (DType::F32, Dtype::F32),
    (DType::F64, Dtype::F64),
];

fn stored_as(dtype: DType) -> Dtype {
    let row = STORED_AS.into_iter().find(|row| row.0 == dtype);
    row.expect("the table has every dtype").1
}
