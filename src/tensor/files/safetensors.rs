//! `.safetensors`. Only the header is read at first.

use std::io;

use safetensors::tensor::{Metadata as Header, TensorInfo};
use safetensors::{Dtype, SafeTensorError};
use veilsum_protocol::numbers::lazy::{LazyBytes, LazyTensor};

use super::contents::{Checkpoint, Foreign, Stored};
use super::image::Image;
use super::{Metadata, Problem};
use crate::DType;

const FILE_TYPE: &str = ".safetensors";
/// The header's length comes first, and the data is aligned to as many bytes.
const LENGTH_BYTES: usize = size_of::<u64>();
/// The format's own limit.
const MAX_HEADER_BYTES: usize = 100_000_000;

pub fn parse(file: &LazyBytes) -> Result<Checkpoint, Problem> {
    let (header, start) = read_header(file)?;
    let mut found = Checkpoint { metadata: header.metadata().clone(), ..Checkpoint::default() };
    for (name, TensorInfo { dtype: stored, shape, data_offsets: (from, to) }) in header.tensors() {
        let (shape, data) = (shape.clone(), file.slice(start + from, to - from));
        let dtype = DType::ALL.into_iter().find(|&d| stored_as(d) == *stored);
        if let Some(dtype) = dtype.filter(|_| Problem::of_shape(&name, &shape).is_none()) {
            let tensor = LazyTensor::new(dtype, shape, data);
            found.tensors.insert(name, tensor.map_err(|e| Problem::damaged(FILE_TYPE, e))?);
        } else {
            found
                .foreign
                .insert(name, Foreign::Safetensors(Stored { dtype: *stored, shape, data }));
        }
    }
    Ok(found)
}

/// The file of the tensors that belong in it, in the order that the library gives them.
pub fn image<'a>(
    checkpoint: &'a Checkpoint,
    metadata: &Option<Metadata>,
    names: impl IntoIterator<Item = &'a String>,
) -> io::Result<Image<'a>> {
    let entry =
        |name: &'a String| match (checkpoint.tensors.get(name), checkpoint.foreign.get(name)) {
            (Some(own), _) => {
                Some((name, stored_as(own.form().dtype), &own.form().shape, own.data()))
            }
            (_, Some(Foreign::Safetensors(held))) => {
                Some((name, held.dtype, &held.shape, &held.data))
            }
            _ => None,
        };
    let mut entries: Vec<_> = names.into_iter().filter_map(entry).collect();
    entries.sort_by_key(|&(name, dtype, ..)| (std::cmp::Reverse(dtype), name));
    let described = entries.iter().scan(0, |end, &(name, dtype, shape, data)| {
        let data_offsets = (std::mem::replace(end, *end + data.size()), *end);
        Some((name.clone(), TensorInfo { dtype, shape: shape.clone(), data_offsets }))
    });
    let header = Header::new(metadata.clone(), described.collect()).map_err(io::Error::other)?;
    let mut text = if metadata.as_ref().is_some_and(|metadata| metadata.len() > 1) {
        // The library writes metadata in a random order, and clients compare their files by hash.
        let mut fields = serde_json::to_value(&header)?;
        fields.sort_all_objects();
        serde_json::to_vec(&fields)?
    } else {
        serde_json::to_vec(&header)?
    };
    text.resize(text.len().next_multiple_of(LENGTH_BYTES), b' ');
    if text.len() > MAX_HEADER_BYTES {
        return Err(io::Error::other(SafeTensorError::HeaderTooLarge));
    }
    Ok(Image {
        header: [&(text.len() as u64).to_le_bytes()[..], &text].concat(),
        tensors: entries.into_iter().map(|(name, .., data)| (&**name, data)).collect(),
    })
}

/// The header, and where the data starts. The library checks that its offsets fit together.
fn read_header(file: &LazyBytes) -> Result<(Header, usize), Problem> {
    use SafeTensorError::*;
    let damaged = |error| Problem::damaged(FILE_TYPE, error);
    let rest = file.size().checked_sub(LENGTH_BYTES).ok_or_else(|| damaged(HeaderTooSmall))?;
    let mut length = [0; LENGTH_BYTES];
    file.read(0, &mut length)?;
    let length = match usize::try_from(u64::from_le_bytes(length)).unwrap_or(usize::MAX) {
        length if length > MAX_HEADER_BYTES => return Err(damaged(HeaderTooLarge)),
        length if length > rest => return Err(damaged(InvalidHeaderLength)),
        length => length,
    };
    let header: Header = serde_json::from_slice(&file.slice(LENGTH_BYTES, length).load()?)
        .map_err(|error| damaged(InvalidHeaderDeserialization(error)))?;
    match header.data_len() == rest - length {
        true => Ok((header, LENGTH_BYTES + length)),
        false => Err(damaged(MetadataIncompleteBuffer)),
    }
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
