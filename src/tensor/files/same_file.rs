//! A file that must be equal at all clients, such as a list of classes or a tokenizer.

use std::fs::{self, File};
use std::io::Read;
use std::path::Path;

use veilsum_protocol::messages::same::Label;

use super::{FileError, Problem, extension};
use crate::text;

const MAX_BYTES: u64 = 256 << 20;

#[derive(Debug, thiserror::Error)]
pub enum SameFileProblem {
    #[error("it is not a regular file; name each file that is to be compared")]
    NotAFile,
    #[error("a file that is compared may have 256 MiB; compare a file that holds its checksum")]
    TooLarge,
}

/// The name by which clients match the file, and what they compare of it: the value of a `.json`
/// file, the lines of other text, or else the bytes.
pub fn read_same_file(path: &Path) -> Result<(String, Label), FileError> {
    let bytes = read(path).map_err(|problem| problem.at("compare", path))?;
    let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
    let Ok(text) = text::decode(&bytes) else { return Ok((name, Label::Bytes(bytes.into()))) };
    let value = (extension(path) == "json").then(|| serde_json::from_str(&text).ok()).flatten();
    Ok((name, Label::Json(value.unwrap_or_else(|| text.replace("\r\n", "\n").into()))))
}

fn read(path: &Path) -> Result<Vec<u8>, Problem> {
    // A pipe or a device could be read for ever.
    if !fs::metadata(path)?.is_file() {
        return Err(SameFileProblem::NotAFile.into());
    }
    let mut bytes = Vec::new();
    match File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)? as u64 {
        ..=MAX_BYTES => Ok(bytes),
        _ => Err(SameFileProblem::TooLarge.into()),
    }
}
