//! Tensor files, chosen by extension.

mod checkpoint;
mod contents;
mod conversion;
mod direct;
mod draft;
mod folder;
mod hugging_face;
mod image;
mod index;
mod json;
#[cfg(feature = "server")]
mod labels;
mod npy;
mod npz;
mod output;
mod safetensors;
mod same_file;
mod spool;
mod stored;
#[cfg(feature = "server")]
pub mod table;
#[cfg(all(test, feature = "server"))]
mod tests;

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};

use veilsum_protocol::numbers::lazy::{LazyBytes, LazyTensors, Unreadable};
use veilsum_protocol::numbers::tensor::{Form, MAX_DIMENSIONS};

pub use contents::Checkpoint;
#[cfg(feature = "server")]
pub use json::write as write_json;
pub use same_file::read_same_file;
pub use spool::Spool;

use crate::text::printable;
use crate::{DType, InputError, Tensors};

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
    #[error("{0}; {remedy}", remedy = remedy_of(.0, "check the path and its permissions"))]
    Io(io::Error),
    #[error("{0}; let whatever writes it finish, or see to the disk, and try again")]
    Unreadable(#[from] Unreadable),
    #[error(transparent)]
    Input(Box<InputError>),
    #[error("{0}; {remedy}, and run the same call again", remedy = remedy_of(.0, "make room for the result there, or allow files to be made"))]
    Spool(io::Error),
    #[error("veilsum handles .safetensors, .npy, .npz, .json, .csv and .tsv files. {0}")]
    OtherType(String),
    #[error("a table's rows are matched by their labels, so only the commands read it. {0}")]
    TableAsTensors(String),
    #[error(
        "only a table's result is written as .csv or .tsv. Use .safetensors, .npy, .npz or .json; \
         or, to fetch a round of tables, pass one of them as --like"
    )]
    TensorsAsTable,
    #[cfg(feature = "server")]
    #[error(transparent)]
    Table(#[from] table::TableProblem),
    #[error("it holds more than {0}; send it over several rounds, or in a binary format")]
    TooLarge(&'static str),
    #[error("it is truncated or not a valid {file_type} file ({reason}); save or copy it again")]
    Damaged { file_type: &'static str, reason: String },
    #[error("tensor {tensor:?} has dtype {dtype}; {}", remedy_for(dtype))]
    OtherDType { tensor: String, dtype: String },
    #[error("tensor {tensor:?} has more than {limit}; reshape it")]
    OtherShape { tensor: String, limit: &'static str },
    #[error("{0}, or name it in --exclude")]
    Excludable(Box<Problem>),
    #[error("array {tensor:?} {fault}")]
    Text { tensor: String, fault: &'static str },
    #[error("it is a SciPy sparse matrix, whose positions must not be added. {0}")]
    Sparse(String),
    #[error(transparent)]
    Folder(#[from] folder::FolderProblem),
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
    #[error(
        "this format cannot hold the {role} tensor {tensor:?}; give --out the input's extension"
    )]
    CannotKeep { role: &'static str, tensor: String },
    #[error("safetensors reserves the name of tensor \"__metadata__\"; rename it, or use .npz")]
    ReservedName,
}

/// What to do about `error`, which is the `usual` thing unless too many files are open.
fn remedy_of(error: &io::Error, usual: &'static str) -> &'static str {
    const TOO_MANY_OPEN_FILES: i32 = 24;
    match cfg!(unix) && error.raw_os_error() == Some(TOO_MANY_OPEN_FILES) {
        true => "raise `ulimit -n` to over three times the number of shards, plus 100",
        false => usual,
    }
}

fn remedy_for(dtype: &str) -> &'static str {
    match dtype.trim_start_matches(['<', '>', '|']).as_bytes() {
        [b'F', b'4' | b'6' | b'8', ..] => {
            "floats of 8 bits or fewer cannot hold a sum, so apply its scale and cast it to bfloat16"
        }
        [b'c' | b'C', ..] => "save it as pairs of floats, pass it from Python",
        [b'O', ..] => {
            "pickled objects are never loaded, so save text with .astype(str) and numbers with .astype(float)"
        }
        [b'U' | b'S', ..] => "text cannot be summed, so save numbers with .astype(float)",
        _ => "cast it to a float of 16 to 64 bits, an integer or bool",
    }
}

impl From<io::Error> for Problem {
    /// A writer passes on the error of a tensor that it could not read.
    fn from(error: io::Error) -> Self {
        error.downcast().map_or_else(Self::Io, |input| Self::Input(Box::new(input)))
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

    /// The limit that a tensor of this shape is past, if any.
    fn of_shape(tensor: &str, shape: &[usize]) -> Option<Self> {
        let limit = match (Form { dtype: DType::U8, shape: shape.to_vec() }).bytes() {
            None if shape.len() > MAX_DIMENSIONS => "32 dimensions",
            None if shape.contains(&0) => "16777216 empty rows",
            _ => return None,
        };
        Some(Self::OtherShape { tensor: printable(tensor, 200), limit })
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
        let refusal = if is_table(path) { Problem::TableAsTensors } else { Problem::OtherType };
        Self::of(path).ok_or_else(|| refusal(conversion::advice(path)))
    }

    fn of_output(path: &Path) -> Result<Self, Problem> {
        Self::of(path).ok_or_else(|| match is_table(path) {
            true => Problem::TensorsAsTable,
            false => Problem::OtherType("Use one of those extensions".to_owned()),
        })
    }

    fn parse(self, file: LazyBytes) -> Result<Checkpoint, Problem> {
        Ok(match self {
            Self::Safetensors => safetensors::parse(&file)?,
            Self::Npy => {
                let tensors =
                    [(super::UNNAMED.to_owned(), npy::parse(super::UNNAMED, file)?)].into();
                Checkpoint { tensors, ..Checkpoint::default() }
            }
            Self::Npz => npz::parse(&file.load()?)?,
            Self::Json => json::parse(&file.load()?)?,
        })
    }
}

pub fn is_table(path: &Path) -> bool {
    ["csv", "tsv"].contains(&extension(path).as_str())
}

fn extension(path: &Path) -> String {
    path.extension().unwrap_or_default().to_string_lossy().to_lowercase()
}

/// Reads a `.safetensors`, `.npy`, `.npz` or `.json` file, a sharded checkpoint by its index, or
/// the weights in a Hugging Face folder. A lone array is named [`super::UNNAMED`].
///
/// A `.csv` or `.tsv` file is refused, since tensors alone would lose the labels of its rows.
pub fn read_tensors(path: impl AsRef<Path>) -> Result<Tensors, FileError> {
    let path = path.as_ref();
    load(Checkpoint::read(path)?.take(path, |_| true)?, path)
}

/// Reads all of `tensors`, which come from `path`.
pub fn load(tensors: LazyTensors, path: &Path) -> Result<Tensors, FileError> {
    let loaded = tensors.into_iter().map(|(name, tensor)| Ok((name, tensor.load()?)));
    loaded.collect::<Result<_, Problem>>().map_err(|problem| problem.at("read", path))
}

/// Parses `bytes` as if they were the file `path`.
#[cfg(feature = "server")]
pub fn parse_as(path: &Path, bytes: bytes::Bytes) -> Result<Tensors, FileError> {
    let parse = || match FileType::of_input(path)? {
        FileType::Json if index::Index::parse(&bytes)?.is_some() => Ok(Checkpoint::default()),
        file_type => file_type.parse(LazyBytes::Held(bytes)),
    };
    load(parse().map_err(|problem| problem.at("read", path))?.take(path, |_| true)?, path)
}

/// Writes the whole file or none of it, as the file type that its extension names.
pub fn write_tensors(path: impl AsRef<Path>, tensors: &Tensors) -> Result<(), FileError> {
    Checkpoint::from(tensors.clone()).write(path.as_ref())
}
