//! A file that must be equal at all clients, such as a list of classes or a tokenizer.

use std::fs::{self, File};
use std::io::Read;
use std::path::Path;

use serde_json::Value;
use veilsum_protocol::messages::same::Label;

use super::{FileError, Problem, extension, hugging_face};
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
/// file, the lines of other text, or else the bytes. Of a Hugging Face file they compare only what
/// gives the weights their meaning.
pub fn read_same_file(path: &Path) -> Result<(String, Label), FileError> {
    let bytes = read(path).map_err(|problem| problem.at("compare", path))?;
    let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
    let label = if let Some(mut value) =
        (extension(path) == "json").then(|| parse_json(&bytes)).flatten()
    {
        hugging_face::normalise(&name, &mut value);
        Label::Json(value)
    } else if let Ok(text) = text::decode(&bytes) {
        Label::Json(text.replace("\r\n", "\n").into())
    } else {
        Label::Bytes(bytes.into())
    };
    Ok((name, label))
}

pub(super) fn parse_json(bytes: &[u8]) -> Option<Value> {
    let text = text::decode(bytes).ok()?;
    // Python writes these two words, which JSON lacks, and some configs have them as limits.
    let finite = || text.replace("Infinity", "1e308").replace("NaN", "null");
    serde_json::from_str(&text).or_else(|_| serde_json::from_str(&finite())).ok()
}

pub(super) fn read(path: &Path) -> Result<Vec<u8>, Problem> {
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

#[cfg(test)]
mod tests {
    use uuid::Uuid;

    use super::*;

    fn hash(name: &str, bytes: &[u8]) -> String {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join(name), bytes).unwrap();
        read_same_file(&folder.path().join(name)).unwrap().1.hash(Uuid::nil())
    }

    #[test]
    fn only_what_changes_the_meaning_changes_the_hash() {
        for (name, one, same, other) in [
            ("x.json", r#"{"a": 1, "b": [2]}"#, "\u{feff}{\"b\":[2.0],\r\n\"a\":1}", r#"{"a": 1}"#),
            ("x.json", "[1] // Not JSON\n", "[1] // Not JSON\r\n", "[2] // Not JSON\n"),
            ("x.txt", "[1]\n", "\u{feff}[1]\r\n", "[1.0]\n"),
            ("x.bin", "\0\0\n", "\0\0\n", "\0\0\r\n"),
            (
                "config.json",
                r#"{"limit": Infinity, "text_config": {"_name_or_path": "a"}}"#,
                r#"{"limit": Infinity, "text_config": {}, "transformers_version": "4"}"#,
                r#"{"limit": 1, "text_config": {}}"#,
            ),
            (
                "config.json",
                r#"{"label2id": {"dtype": 0}}"#,
                r#"{"label2id": {"dtype": 0}, "dtype": "float32"}"#,
                r#"{"label2id": {"dtype": 1}}"#,
            ),
            (
                "tokenizer.json",
                r#"{"model": {"merges": ["a b"], "vocab": {"padding": 0}}}"#,
                r#"{"model": {"merges": [["a", "b"]], "vocab": {"padding": 0}}, "padding": {}}"#,
                r#"{"model": {"merges": ["a b"], "vocab": {"padding": 1}}}"#,
            ),
            (
                "special_tokens_map.json",
                r#"{"pad_token": "<p>"}"#,
                r#"{"pad_token": {"content": "<p>", "lstrip": false}}"#,
                r#"{"pad_token": {"content": "<q>", "lstrip": false}}"#,
            ),
        ] {
            let [one, same, other] = [one, same, other].map(|text| hash(name, text.as_bytes()));
            assert!(one == same && one != other, "{name}");
        }
    }

    #[test]
    fn a_folder_and_a_file_over_the_limit_are_refused() {
        let folder = tempfile::tempdir().unwrap();
        let large = folder.path().join("large");
        File::create(&large).unwrap().set_len(MAX_BYTES + 1).unwrap();
        for (path, words) in [(folder.path(), "not a regular file"), (&large, "256 MiB")] {
            assert!(read_same_file(path).err().unwrap().to_string().contains(words));
        }
    }
}
