//! Tensor files, chosen by extension.

mod json;
mod npy;
mod npz;
mod safetensors;

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use tempfile::NamedTempFile;

#[cfg(feature = "server")]
pub use json::write as write_json;

use super::{DType, Tensors};
use crate::text::printable;

/// The most a file may hold, unpacked.
const MAX_FILE_BYTES: u64 = 64 << 30;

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
    OtherFormat(&'static str),
    #[error("it holds more than {0}; send it over several rounds, or in a binary format")]
    TooLarge(&'static str),
    #[error("it is truncated or not a valid {format} file ({reason}); save or copy it again")]
    Damaged { format: &'static str, reason: String },
    #[error("tensor {tensor:?} has dtype {dtype}; cast it to a float, integer or bool dtype")]
    OtherDType { tensor: String, dtype: String },
    #[error(transparent)]
    Json(#[from] json::JsonProblem),
    #[error("a .npy file holds one tensor and there are {0}; use .npz or .safetensors")]
    SeveralTensors(usize),
    #[error("NumPy has no bfloat16, which tensor {0:?} is; use .safetensors")]
    NoBFloat16(String),
}

impl Problem {
    fn damaged(format: &'static str, reason: impl ToString) -> Self {
        Self::Damaged { format, reason: printable(&reason.to_string(), 120) }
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
enum Format {
    Safetensors,
    Npy,
    Npz,
    Json,
}

impl Format {
    fn of(path: &Path) -> Result<Self, Problem> {
        let extension = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
        Err(Problem::OtherFormat(match extension.as_str() {
            "safetensors" => return Ok(Self::Safetensors),
            "npy" => return Ok(Self::Npy),
            "npz" => return Ok(Self::Npz),
            "json" => return Ok(Self::Json),
            "pt" | "pth" | "bin" | "ckpt" => {
                "Convert a PyTorch file with \
                 safetensors.torch.save_file(torch.load(\"model.pt\"), \"model.safetensors\")"
            }
            "csv" | "tsv" | "txt" => {
                "Convert a table with \
                 numpy.save(\"data.npy\", numpy.loadtxt(\"data.csv\", delimiter=\",\"))"
            }
            "h5" | "hdf5" | "keras" => {
                "Convert Keras weights with numpy.savez(\"model.npz\", *model.get_weights())"
            }
            _ => {
                "Use one of those extensions; numpy.savez(\"data.npz\", **arrays) converts any arrays"
            }
        }))
    }

    fn parse(self, bytes: Bytes) -> Result<Tensors, Problem> {
        match self {
            Self::Safetensors => safetensors::parse(&bytes),
            Self::Npy => {
                Ok([(super::UNNAMED.to_owned(), npy::parse(super::UNNAMED, bytes)?)].into())
            }
            Self::Npz => npz::parse(&bytes),
            Self::Json => json::parse(&bytes),
        }
    }
}

/// Reads a `.safetensors`, `.npy`, `.npz` or `.json` file. A lone array is named [`super::UNNAMED`].
pub fn read_tensors(path: impl AsRef<Path>) -> Result<Tensors, FileError> {
    let path = path.as_ref();
    let read = || {
        let format = Format::of(path)?;
        match fs::metadata(path)?.len() {
            size if size > MAX_FILE_BYTES => Err(Problem::TooLarge("64 GiB")),
            size if size > 256 << 20 && format == Format::Json => Err(Problem::TooLarge("256 MiB")),
            _ => format.parse(fs::read(path)?.into()),
        }
    };
    read().map_err(|problem| problem.at("read", path))
}

/// Parses `bytes` as if they were the file `path`.
#[cfg(feature = "server")]
pub fn parse_as(path: &Path, bytes: Bytes) -> Result<Tensors, FileError> {
    Format::of(path)
        .and_then(|format| format.parse(bytes))
        .map_err(|problem| problem.at("read", path))
}

/// Writes the whole file or none of it, in the format its extension names.
pub fn write_tensors(path: impl AsRef<Path>, tensors: &Tensors) -> Result<(), FileError> {
    let path = path.as_ref();
    let write = || {
        let (format, draft) = prepare(path, Some(tensors))?;
        let mut writer = BufWriter::new(draft.as_file());
        match format {
            Format::Safetensors => safetensors::write(draft.path(), tensors)?,
            Format::Npy => {
                tensors.values().try_for_each(|tensor| npy::write(&mut writer, tensor))?
            }
            Format::Npz => npz::write(&mut writer, tensors)?,
            Format::Json => json::write(&mut writer, tensors)?,
        }
        writer.flush()?;
        drop(writer);
        File::options().write(true).open(draft.path())?.sync_all()?;
        draft.persist(path).map_err(|error| error.error)?;
        Ok(())
    };
    write().map_err(|problem: Problem| problem.at("write", path))
}

/// Finds out before a round starts whether its result can be written to `path`.
#[cfg(feature = "server")]
pub fn check_destination(path: &Path, like: Option<&Tensors>) -> Result<(), FileError> {
    prepare(path, like).map(drop).map_err(|problem| problem.at("write", path))
}

/// Checks that the format can hold `tensors`, and opens a draft beside `path`.
fn prepare(path: &Path, tensors: Option<&Tensors>) -> Result<(Format, NamedTempFile), Problem> {
    let format =
        Format::of(path).map_err(|_| Problem::OtherFormat("Use one of those extensions"))?;
    if let (Format::Npy | Format::Npz, Some(tensors)) = (format, tensors) {
        if format == Format::Npy && tensors.len() != 1 {
            return Err(Problem::SeveralTensors(tensors.len()));
        }
        if let Some((name, _)) = tensors.iter().find(|(_, tensor)| tensor.dtype() == DType::BF16) {
            return Err(Problem::NoBFloat16(printable(name, 200)));
        }
    }
    if path.is_dir() {
        return Err(io::Error::from(io::ErrorKind::IsADirectory).into());
    }
    let folder = path.parent().unwrap_or(Path::new(""));
    // `File::create_new` follows the umask, where a plain temporary file would be owner-only.
    let draft =
        tempfile::Builder::new().prefix(".veilsum").make_in(folder, |p| File::create_new(p))?;
    Ok((format, draft))
}
