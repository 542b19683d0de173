//! The folder of a Hugging Face model or a PEFT adapter.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use bytes::Bytes;

use super::contents::Checkpoint;
use super::draft::{self, Draft};
use super::hugging_face::{self, WEIGHTS};
use super::index::IndexProblem;
use super::{FileError, FileType, Problem, conversion, same_file};
use crate::text::printable;

#[derive(Debug, thiserror::Error)]
pub enum FolderProblem {
    #[error("this folder has no model.safetensors, index of one or adapter_model.safetensors. {0}")]
    NoWeights(String),
    #[error("this folder has both {0} and {1}; move the one that is not meant out of it")]
    TwoModels(&'static str, &'static str),
    #[error("it holds {0:?}, which would be mixed with the result; name a new or empty folder")]
    OtherModel(String),
    #[error("it is a file, and the result is a folder; name a new or empty folder")]
    NotAFolder,
}

/// What a model's folder holds beside its tensors.
#[derive(Clone)]
pub(super) struct Folder {
    path: PathBuf,
    /// The name of the file of tensors, or of their index.
    weights: &'static str,
    /// The other files that loading needs, by name.
    files: BTreeMap<String, Bytes>,
}

impl Checkpoint {
    pub(super) fn read_folder(path: &Path) -> Result<Self, FileError> {
        let names = names_in(path).map_err(|error| Problem::from(error).at("read", path))?;
        let weights = weights_in(path).map_err(|problem| problem.at("read", path))?;
        let read = |name: &String| {
            let file = path.join(name);
            let bytes = same_file::read(&file).map_err(|problem| problem.at("read", &file))?;
            Ok((name.clone(), Bytes::from(bytes)))
        };
        let copied = names.iter().filter(|name| hugging_face::is_copied(name));
        let mut files: BTreeMap<_, _> = copied.map(read).collect::<Result<_, FileError>>()?;
        for config in ["config.json", "tokenizer_config.json"] {
            let config = files.get(config).and_then(|bytes| same_file::parse_json(bytes));
            let code = config.iter().flat_map(hugging_face::code_named_by);
            for name in code.filter(|name| names.contains(name)) {
                files.extend([read(&name)?]);
            }
        }
        let folder = Folder { path: path.to_owned(), weights, files };
        Ok(Self { folder: Some(folder), ..Self::read(&path.join(weights))? })
    }

    /// The files of its folder that must be equal at all clients.
    #[cfg(feature = "server")]
    pub fn same_files(&self) -> Vec<PathBuf> {
        let Some(folder) = &self.folder else { return Vec::new() };
        let names = folder.files.keys().filter(|name| hugging_face::is_compared(name));
        names.map(|name| folder.path.join(name)).collect()
    }

    /// If it was read from the lone safetensors file or index at `path`: the files beside that
    /// which would be compared in a folder, and that folder if it can take the file's place.
    #[cfg(feature = "server")]
    pub fn beside<'a>(&self, path: &'a Path) -> (Vec<PathBuf>, Option<&'a Path>) {
        let is_weights = self.index.is_some() || FileType::of(path) == Some(FileType::Safetensors);
        let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
        let folder = parent.unwrap_or(Path::new("."));
        let names = (is_weights && self.folder.is_none()).then(|| names_in(folder).ok()).flatten();
        let files = (names.into_iter().flatten())
            .filter(|name| hugging_face::is_compared(name))
            .map(|name| path.with_file_name(name));
        let is_the_model = weights_in(folder).is_ok_and(|weights| path.ends_with(weights));
        (files.collect(), is_the_model.then_some(folder))
    }

    /// Fails if an output at `path` would replace anything of the folder that it was read from.
    pub fn check_spared(&self, path: &Path) -> Result<(), FileError> {
        let (Some(folder), Ok(target)) = (&self.folder, path.canonicalize()) else { return Ok(()) };
        // In a download cache each file is a link, and may lead into another folder.
        let is_replaced = |name: &&str| {
            let source = folder.path.join(name).canonicalize();
            source.is_ok_and(|source| source == target || source.parent() == Some(&target))
        };
        let is_input = folder.path.canonicalize().is_ok_and(|source| source == target);
        let replaced = self.names_in(folder).into_iter().find(is_replaced);
        match is_input.then_some(folder.weights).or(replaced) {
            Some(name) => Err(Problem::from(IndexProblem::Overwrites(printable(name, 200)))),
            None => Ok(()),
        }
        .map_err(|problem| problem.at("write", path))
    }

    /// Its folder, if the output at `path` is to be one too.
    pub(super) fn folder_for(&self, path: &Path) -> Option<&Folder> {
        let is_file =
            FileType::of(path).is_some() || super::is_table(path) || conversion::is_pytorch(path);
        self.folder.as_ref().filter(|_| path.is_dir() || !is_file)
    }

    /// The file of tensors, or their index, in the output at `path`.
    #[cfg(feature = "server")]
    pub(super) fn weights_at(&self, path: &Path) -> PathBuf {
        self.folder_for(path).map_or(path.to_owned(), |folder| path.join(folder.weights))
    }

    pub(super) fn check_folder(&self, folder: &Folder, path: &Path) -> Result<(), Problem> {
        if !path.exists() {
            return draft::folder(path).map(drop);
        } else if !path.is_dir() {
            return Err(FolderProblem::NotAFolder.into());
        }
        let written = self.names_in(folder);
        let is_of_a_model =
            |name: &str| name.contains(".safetensors") || hugging_face::is_copied(name);
        match names_in(path)?
            .iter()
            .find(|name| is_of_a_model(name) && !written.contains(&&***name))
        {
            Some(name) => Err(FolderProblem::OtherModel(printable(name, 200)).into()),
            None => written.iter().try_for_each(|name| draft::file(path.join(name)).map(drop)),
        }
    }

    /// A new folder gets its name when it is whole. One that exists may be a mount point, which
    /// cannot be renamed, so there the weights go first and come last: no mixture can be loaded.
    pub(super) fn write_folder(&self, folder: &Folder, path: &Path) -> Result<(), Problem> {
        self.check_folder(folder, path)?;
        let new = (!path.exists()).then(|| draft::folder(path)).transpose()?;
        let place = new.as_ref().map_or(path, |new| new.path());
        let copy = |(name, bytes): (&String, &Bytes)| {
            let (target, draft) = draft::file(place.join(name))?;
            fs::write(&draft, bytes)?;
            Ok((target, draft))
        };
        let mut drafts: Vec<Draft> =
            folder.files.iter().map(copy).collect::<Result<_, Problem>>()?;
        let weights = place.join(folder.weights);
        drafts.extend(self.write_drafts(&weights)?);
        draft::sync(&drafts)?;
        if weights.exists() {
            fs::remove_file(weights)?;
        }
        draft::persist(drafts)?;
        if let Some(mut new) = new {
            fs::rename(new.path(), path)?;
            new.disable_cleanup(true);
        }
        Ok(())
    }

    /// The names of all the files of `folder` that are read and written.
    fn names_in<'a>(&'a self, folder: &'a Folder) -> Vec<&'a str> {
        let shards = self.index.iter().flat_map(|index| index.files());
        shards.chain(folder.files.keys()).map(String::as_str).chain([folder.weights]).collect()
    }
}

/// The names of the files in `folder`, without hidden ones such as those that macOS adds.
fn names_in(folder: &Path) -> io::Result<BTreeSet<String>> {
    let entries = fs::read_dir(folder)?.collect::<io::Result<Vec<_>>>()?;
    let names = entries.into_iter().filter_map(|entry| entry.file_name().into_string().ok());
    Ok(names.filter(|name| !name.starts_with('.') && !folder.join(name).is_dir()).collect())
}

fn weights_in(folder: &Path) -> Result<&'static str, Problem> {
    let mut found = WEIGHTS.into_iter().filter(|name| folder.join(name).is_file());
    match (found.next(), found.next()) {
        (Some(only), None) => Ok(only),
        (Some(one), Some(other)) => Err(FolderProblem::TwoModels(one, other).into()),
        (None, _) => Err(FolderProblem::NoWeights(conversion::for_folder(folder)).into()),
    }
}
