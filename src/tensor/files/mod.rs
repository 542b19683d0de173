//! Tensor files, chosen by extension.

mod checkpoint;
mod contents;
mod conversion;
mod index;
mod json;
mod npy;
mod npz;
mod safetensors;
mod same_file;
#[cfg(all(test, feature = "server"))]
mod tests;

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};

use bytes::Bytes;

pub use contents::Checkpoint;
#[cfg(feature = "server")]
pub use json::write as write_json;
pub use same_file::read_same_file;

use crate::Tensors;
use crate::text::printable;

/// The most a file or a sharded checkpoint may hold, unpacked.
const MAX_FILE_BYTES: u64 = 64 << 30;

/// The free-form text in the header of a safetensors file.
type Metadata = HashMap<String, String>;

/// A tensor file that cannot be read or written.
#[derive(Debug, thiserror::Error)]
#[error("cannot {action} {}: {problem}", path.display())]
pub struct FileError {
    action: &'static str,
    path: PathBuf,
    problem: Problem,
}

#[derive(Debug, thiserror::Error)]
enum Problem {
    #[error("{0}; check the path and its permissions")]
    Io(#[from] io::Error),
    #[error("veilsum handles .safetensors, .npy, .npz and .json files. {0}")]
    OtherType(String),
    #[error("it holds more than {0}; send it over several rounds, or in a binary format")]
    TooLarge(&'static str),
    #[error("it is truncated or not a valid {file_type} file ({reason}); save or copy it again")]
    Damaged { file_type: &'static str, reason: String },
    #[error("tensor {tensor:?} has dtype {dtype}; {}, or name it in --exclude", remedy_for(dtype))]
    OtherDType { tensor: String, dtype: String },
    #[error(transparent)]
    Json(#[from] json::JsonProblem),
    #[error(transparent)]
    Index(#[from] index::IndexProblem),
    #[error(transparent)]
    SameFile(#[from] same_file::SameFileProblem),
    #[error("a .npy file holds one tensor and there are {0}; use .npz or .safetensors")]
    SeveralTensors(usize),
    #[error("NumPy has no bfloat16, which tensor {0:?} is; use .safetensors")]
    NoBFloat16(String),
    #[error("this format cannot hold the excluded tensor {0:?}; give --out the input's extension")]
    CannotKeep(String),
}

fn remedy_for(dtype: &str) -> &'static str {
    match dtype.trim_start_matches(['<', '>']).as_bytes() {
        [b'F', b'4' | b'6' | b'8', ..] => {
            "floats of 8 bits or fewer cannot hold a sum, so apply its scale and cast it to bfloat16"
        }
        [b'c' | b'C', ..] => "save it as pairs of floats, pass it from Python",
        _ => "cast it to a float of 16 to 64 bits, an integer or bool",
    }
}

impl Problem {
    fn damaged(file_type: &'static str, reason: impl ToString) -> Self {
        Self::Damaged { file_type, reason: printable(&reason.to_string(), 120) }
    }

    fn other_dtype(tensor: &str, dtype: impl ToString) -> Self {
        Self::OtherDType {
            tensor: printable(tensor, 200),
            dtype: printable(&dtype.to_string(), 60),
        }
    }

    fn at(self, action: &'static str, path: &Path) -> FileError {
        FileError { action, path: path.to_owned(), problem: self }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum FileType {
    Safetensors,
    Npy,
    Npz,
    Json,
}

impl FileType {
    fn of(path: &Path) -> Option<Self> {
        match extension(path).as_str() {
            "safetensors" => Some(Self::Safetensors),
            "npy" => Some(Self::Npy),
            "npz" => Some(Self::Npz),
            "json" => Some(Self::Json),
            _ => None,
        }
    }

    fn of_input(path: &Path) -> Result<Self, Problem> {
        Self::of(path).ok_or_else(|| Problem::OtherType(conversion::advice(path)))
    }

    fn parse(self, bytes: Bytes) -> Result<Checkpoint, Problem> {
        Ok(match self {
            Self::Safetensors => safetensors::parse(&bytes)?,
            Self::Npy => {
                Tensors::from([(super::UNNAMED.to_owned(), npy::parse(super::UNNAMED, bytes)?)])
                    .into()
            }
            Self::Npz => npz::parse(&bytes)?,
            Self::Json => json::parse(&bytes)?.into(),
        })
    }
}

fn extension(path: &Path) -> String {
    path.extension().unwrap_or_default().to_string_lossy().to_lowercase()
}

/// Reads a `.safetensors`, `.npy`, `.npz` or `.json` file, or a sharded checkpoint by its index.
/// A lone array is named [`super::UNNAMED`].
pub fn read_tensors(path: impl AsRef<Path>) -> Result<Tensors, FileError> {
    Checkpoint::read(path.as_ref())?.take(path.as_ref(), |_| true)
}

/// Parses `bytes` as if they were the file `path`.
#[cfg(feature = "server")]
pub fn parse_as(path: &Path, bytes: Bytes) -> Result<Tensors, FileError> {
    let parse = || match FileType::of_input(path)? {
        FileType::Json if index::Index::parse(&bytes)?.is_some() => Ok(Checkpoint::default()),
        file_type => file_type.parse(bytes),
    };
    parse().map_err(|problem| problem.at("read", path))?.take(path, |_| true)
}

/// Writes the whole file or none of it, as the file type that its extension names.
pub fn write_tensors(path: impl AsRef<Path>, tensors: &Tensors) -> Result<(), FileError> {
    Checkpoint::from(tensors.clone()).write(path.as_ref())
}
