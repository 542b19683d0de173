//! Reading and writing a checkpoint, whether it is one file or has an index and shards.

use std::fs;
use std::path::Path;

use bytes::Bytes;

use super::contents::{Checkpoint, Foreign};
use super::draft::{self, Draft, fill};
use super::index::{Index, IndexProblem};
use super::{
    FileError, FileType, MAX_FILE_BYTES, Problem, conversion, json, npy, npz, safetensors,
};
use crate::text::printable;
use crate::{DType, Tensor, Tensors};

impl Checkpoint {
    pub fn read(path: &Path) -> Result<Self, FileError> {
        if path.is_dir() {
            return Self::read_folder(path);
        }
        let at = |problem: Problem| problem.at("read", path);
        let file_type = FileType::of_input(path).map_err(at)?;
        let bytes = read_whole(path, file_type).map_err(at)?;
        match (file_type == FileType::Json).then(|| Index::parse(&bytes)).transpose().map_err(at)? {
            Some(Some(index)) => Self::read_shards(path, index),
            _ => file_type.parse(bytes).map_err(at),
        }
    }

    /// Takes out the tensors that are to be sent. It was read from `path`.
    pub fn take(
        &mut self,
        path: &Path,
        is_sent: impl Fn(&str) -> bool,
    ) -> Result<Tensors, FileError> {
        if is_sent("format") {
            self.check_dense(path)?;
        }
        let mut sent = self.foreign.iter().filter(|(name, _)| is_sent(name));
        let problem = match sent.find_map(|(name, entry)| entry.problem(name)) {
            None => return Ok(self.tensors.extract_if(.., |name, _| is_sent(name)).collect()),
            Some(problem @ Problem::Json(_)) => problem,
            Some(problem) => Problem::Excludable(Box::new(problem)),
        };
        Err(problem.at("read", path))
    }

    pub fn check_dense(&self, path: &Path) -> Result<(), FileError> {
        self.advice_if_sparse(path)
            .map_or(Ok(()), |line| Err(Problem::Sparse(line).at("read", path)))
    }

    /// How to make it dense, if `scipy.sparse.save_npz` wrote it to `path`.
    pub fn advice_if_sparse(&self, path: &Path) -> Option<String> {
        let format = self.foreign.get("format")?.to_json("format").ok()??;
        let has = |name| self.names().any(|held| held == name);
        let is_sparse = ["bsr", "coo", "csc", "csr", "dia"].contains(&format.as_str()?)
            && ["data", "shape"].into_iter().all(has)
            && ["indptr", "row", "coords", "offsets"].into_iter().any(has);
        is_sparse.then(|| conversion::for_sparse(path))
    }

    /// This checkpoint with `tensors` put in. No values are copied.
    #[cfg(feature = "server")]
    pub fn with(&self, tensors: &Tensors) -> Self {
        let mut whole = self.clone();
        whole.tensors.extend(tensors.clone());
        whole
    }

    /// Finds out before a round starts whether it can be written, with a result like `input` put
    /// in, to `path` or else as JSON to standard output.
    #[cfg(feature = "server")]
    pub fn check_destination(&self, path: Option<&Path>, input: &Tensors) -> Result<(), FileError> {
        path.into_iter().try_for_each(|path| self.check_spared(path))?;
        let check = || {
            if let Some((folder, path)) = path.and_then(|p| Some((self.folder_for(p)?, p))) {
                return self.check_folder(folder, path);
            }
            let whole = self.with(input);
            let (file_type, index) =
                path.map_or(Ok((FileType::Json, None)), |p| whole.layout_at(p))?;
            whole.check_fit(file_type)?;
            let is_lost = |tensor: &Tensor| {
                file_type == FileType::Json
                    && tensor.to_f64().iter().any(|value| !value.is_finite())
            };
            if let Some((name, _)) = self.tensors.iter().find(|(_, tensor)| is_lost(tensor)) {
                return Err(self.cannot_keep(name));
            }
            let Some(path) = path else { return Ok(()) };
            let files = index.iter().flat_map(Index::files).map(|file| path.with_file_name(file));
            files.chain([path.to_owned()]).try_for_each(|file| draft::file(file).map(drop))
        };
        check().map_err(|problem| problem.at("write", path.unwrap_or(Path::new("JSON"))))
    }

    /// No file is replaced before all are written, and an index is the last.
    pub fn write(&self, path: &Path) -> Result<(), FileError> {
        self.check_spared(path)?;
        let write = || {
            if let Some(folder) = self.folder_for(path) {
                return self.write_folder(folder, path);
            }
            let drafts = self.write_drafts(path)?;
            draft::sync(&drafts)?;
            Ok(draft::persist(drafts)?)
        };
        write().map_err(|problem: Problem| problem.at("write", path))
    }

    pub(super) fn write_drafts(&self, path: &Path) -> Result<Vec<Draft>, Problem> {
        let (file_type, index) = self.layout_at(path)?;
        self.check_fit(file_type)?;
        match index {
            Some(index) => self.write_shards(path, &index),
            None => Ok(vec![self.write_file(path, file_type)?]),
        }
    }

    fn read_shards(path: &Path, mut index: Index) -> Result<Self, FileError> {
        let files: Vec<_> = index.files().into_iter().cloned().collect();
        let size = |file| fs::metadata(path.with_file_name(file)).map_or(0, |found| found.len());
        if files.iter().map(size).fold(0, u64::saturating_add) > MAX_FILE_BYTES {
            return Err(Problem::TooLarge("64 GiB").at("read", path));
        }
        let mut whole = Self::default();
        for file in files {
            let source = path.with_file_name(&file);
            // A pipe or a device could be read for ever.
            if fs::metadata(&source).is_ok_and(|found| !found.is_file()) {
                return Err(
                    Problem::from(IndexProblem::OtherType(printable(&file, 200))).at("read", path)
                );
            }
            let shard = Self::read(&source)?;
            (index.check(&file, shard.names().collect()))
                .map_err(|mismatch| Problem::from(mismatch).at("read", path))?;
            whole.tensors.extend(shard.tensors);
            whole.foreign.extend(shard.foreign);
            whole.metadata = whole.metadata.or(shard.metadata.clone());
            index.shards.insert(file, (shard.metadata, source));
        }
        Ok(Self { index: Some(index), ..whole })
    }

    /// The format of the files that hold the tensors, and their index if `path` is one.
    fn layout_at(&self, path: &Path) -> Result<(FileType, Option<Index>), Problem> {
        let file_type = FileType::of(path)
            .ok_or_else(|| Problem::OtherType("Use one of those extensions".to_owned()))?;
        let is_index =
            file_type == FileType::Json && Index::is_meant_by(path, self.index.is_some());
        let index = is_index
            .then(|| self.index.clone().unwrap_or_else(|| Index::whole(path, self.names())));
        // Shards are replaced one by one, and a crash in between would leave half of each model.
        for (file, (_, source)) in self.index.iter().flat_map(|index| &index.shards) {
            let target = if is_index { path.with_file_name(file) } else { path.to_owned() };
            if target.canonicalize().is_ok_and(|t| source.canonicalize().is_ok_and(|s| s == t)) {
                return Err(IndexProblem::Overwrites(printable(file, 200)).into());
            }
        }
        Ok((if is_index { FileType::Safetensors } else { file_type }, index))
    }

    fn check_fit(&self, file_type: FileType) -> Result<(), Problem> {
        let name_of = |is_meant: &dyn Fn(&Tensor) -> bool| {
            self.tensors.iter().find(|(_, t)| is_meant(t)).map(|(name, _)| printable(name, 200))
        };
        let fits = |name, entry: &Foreign| match (entry, file_type) {
            (Foreign::Safetensors(_), FileType::Safetensors) | (Foreign::Npy(_), FileType::Npz) => {
                true
            }
            (_, FileType::Json) => matches!(entry.to_json(name), Ok(Some(_))),
            _ => false,
        };
        if let Some((name, _)) = self.foreign.iter().find(|(name, entry)| !fits(name, entry)) {
            return Err(self.cannot_keep(name));
        }
        let problem = match file_type {
            FileType::Npy if self.tensors.len() > 1 => {
                Some(Problem::SeveralTensors(self.tensors.len()))
            }
            FileType::Npy | FileType::Npz => {
                name_of(&|t| t.dtype() == DType::BF16).map(Problem::NoBFloat16)
            }
            FileType::Safetensors => {
                self.tensors.contains_key("__metadata__").then_some(Problem::ReservedName)
            }
            FileType::Json => None,
        };
        problem.map_or(Ok(()), Err)
    }

    fn cannot_keep(&self, name: &str) -> Problem {
        let role = if self.compared.contains(name) { "compared" } else { "excluded" };
        Problem::CannotKeep { role, tensor: printable(name, 200) }
    }

    fn write_file(&self, path: &Path, file_type: FileType) -> Result<Draft, Problem> {
        let (path, draft) = draft::file(path.to_owned())?;
        match file_type {
            FileType::Safetensors => {
                _ = safetensors::write(&draft, self, &self.metadata, |_| true)?
            }
            FileType::Npy => {
                let only = self.tensors.values().next().ok_or(Problem::SeveralTensors(0))?;
                fill(&draft, |writer| npy::write(writer, only))?;
            }
            FileType::Npz => fill(&draft, |writer| npz::write(writer, self))?,
            FileType::Json => fill(&draft, |writer| json::write(writer, self))?,
        }
        Ok((path, draft))
    }

    fn write_shards(&self, path: &Path, index: &Index) -> Result<Vec<Draft>, Problem> {
        let (mut drafts, mut total_size) = (Vec::new(), 0);
        for file in index.files() {
            let metadata = index.shards.get(file).map_or(&self.metadata, |(metadata, _)| metadata);
            let (target, shard) = draft::file(path.with_file_name(file))?;
            total_size += safetensors::write(&shard, self, metadata, |t| index.puts(t, file))?;
            drafts.push((target, shard));
        }
        let (target, last) = draft::file(path.to_owned())?;
        fs::write(&last, index.to_json(total_size))?;
        drafts.push((target, last));
        Ok(drafts)
    }
}

fn read_whole(path: &Path, file_type: FileType) -> Result<Bytes, Problem> {
    match fs::metadata(path)?.len() {
        size if size > MAX_FILE_BYTES => Err(Problem::TooLarge("64 GiB")),
        size if size > 256 << 20 && file_type == FileType::Json => {
            Err(Problem::TooLarge("256 MiB"))
        }
        _ => Ok(fs::read(path)?.into()),
    }
}
