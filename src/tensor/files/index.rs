//! The index of a sharded safetensors checkpoint, which says which file each tensor is in.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Component, Path, PathBuf};

use serde::Deserialize;
use serde_json::{Map, Value};

use super::{FileType, Metadata, Problem};
use crate::text::{self, printable};

const SUFFIX: &str = ".safetensors.index.";

#[derive(Debug, thiserror::Error)]
pub enum IndexProblem {
    #[error("it names {0:?}, and an index may name only files beside it; move that one there")]
    Elsewhere(String),
    #[error(
        "it names {0:?}, which is not a .safetensors file; save the model again in that format"
    )]
    OtherType(String),
    #[error("it and {file:?} disagree on tensor {tensor:?}; save or copy the checkpoint again")]
    Mismatch { file: String, tensor: String },
    #[error("that would overwrite the input's {0:?}; write to another folder")]
    Overwrites(String),
}

#[derive(Clone, Deserialize)]
pub struct Index {
    /// Each tensor's file.
    weight_map: BTreeMap<String, String>,
    #[serde(flatten)]
    rest: Map<String, Value>,
    /// Each file's metadata, and where it was read from.
    #[serde(skip)]
    pub shards: BTreeMap<String, (Option<Metadata>, PathBuf)>,
}

impl Index {
    /// `None` for other JSON. No file of tensors has an object of strings in it.
    pub fn parse(bytes: &[u8]) -> Result<Option<Self>, Problem> {
        let text = text::decode(bytes).ok().filter(|text| text.contains("\"weight_map\""));
        let Some(index) = text.and_then(|text| serde_json::from_str::<Self>(&text).ok()) else {
            return Ok(None);
        };
        for file in index.files() {
            let is_beside = !file.contains(['/', '\\', '\0'])
                && matches!(Path::new(file).components().next(), Some(Component::Normal(_)));
            if !is_beside {
                return Err(IndexProblem::Elsewhere(printable(file, 200)).into());
            } else if FileType::of(Path::new(file)) != Some(FileType::Safetensors) {
                return Err(IndexProblem::OtherType(printable(file, 200)).into());
            }
        }
        Ok(Some(index))
    }

    /// Whether a JSON file at `path` is to be written as an index.
    pub fn is_meant_by(path: &Path, is_input_sharded: bool) -> bool {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        name.contains(SUFFIX) || is_input_sharded && name.contains(".index.")
    }

    /// One for `path` that has all of `names` in one file.
    pub fn whole<'a>(path: &Path, names: impl Iterator<Item = &'a String>) -> Self {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let file =
            format!("{}-00001-of-00001.safetensors", name.split(SUFFIX).next().unwrap_or(""));
        let weight_map = names.map(|name| (name.clone(), file.clone())).collect();
        Self { weight_map, rest: Map::new(), shards: BTreeMap::new() }
    }

    pub fn files(&self) -> BTreeSet<&String> {
        self.weight_map.values().collect()
    }

    /// The tensors of each file.
    pub fn by_file(&self) -> BTreeMap<&String, BTreeSet<&String>> {
        let mut files = BTreeMap::<_, BTreeSet<_>>::new();
        self.weight_map
            .iter()
            .for_each(|(tensor, file)| _ = files.entry(file).or_default().insert(tensor));
        files
    }

    /// Fails unless `file` has `held` just what the index has `listed` for it.
    pub fn check(
        file: &str,
        held: &BTreeSet<&String>,
        listed: &BTreeSet<&String>,
    ) -> Result<(), IndexProblem> {
        held.symmetric_difference(listed).next().map_or(Ok(()), |tensor| {
            Err(IndexProblem::Mismatch {
                file: printable(file, 200),
                tensor: printable(tensor, 200),
            })
        })
    }

    /// Its text, for tensors of `total_size` bytes in all. A sum may have widened some.
    pub fn to_json(&self, total_size: usize) -> String {
        let mut fields = self.rest.clone();
        if let Value::Object(metadata) = fields.entry("metadata").or_insert(Map::new().into()) {
            metadata.insert("total_size".to_owned(), total_size.into());
        }
        fields.insert("weight_map".to_owned(), serde_json::json!(self.weight_map));
        format!("{:#}\n", Value::Object(fields))
    }
}
