//! Reading a checkpoint, whether it is one file or has an index and shards.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Read;
use std::path::Path;

use veilsum_protocol::numbers::lazy::{LazyBytes, LazyTensors};

use super::contents::Checkpoint;
use super::index::{Index, IndexProblem};
use super::stored::OpenFile;
use super::{FileError, FileType, MAX_FILE_BYTES, Problem, conversion};
use crate::text::printable;

impl Checkpoint {
    /// It keeps `.safetensors` and `.npy` files open, and reads their tensors when they are needed.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        if path.is_dir() {
            return Self::read_folder(path);
        }
        let at = |problem: Problem| problem.at("read", path);
        let file_type = FileType::of_input(path).map_err(at)?;
        let file = open(path, file_type).map_err(at)?;
        let index = match (file_type, &file) {
            (FileType::Json, LazyBytes::Held(text)) => Index::parse(text).map_err(at)?,
            _ => None,
        };
        match index {
            Some(index) => Self::read_shards(path, index),
            None => file_type.parse(file).map_err(at),
        }
    }

    /// Takes out the tensors that are to be sent. It was read from `path`.
    pub fn take(
        &mut self,
        path: &Path,
        is_sent: impl Fn(&str) -> bool,
    ) -> Result<LazyTensors, FileError> {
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

    fn read_shards(path: &Path, mut index: Index) -> Result<Self, FileError> {
        let files = index.by_file();
        let size = |file| fs::metadata(path.with_file_name(file)).map_or(0, |found| found.len());
        if files.keys().map(size).fold(0, u64::saturating_add) > MAX_FILE_BYTES {
            return Err(Problem::TooLarge("64 GiB").at("read", path));
        }
        let (mut whole, mut shards) = (Self::default(), BTreeMap::new());
        for (file, listed) in files {
            let source = path.with_file_name(file);
            // A pipe or a device could be read for ever.
            if fs::metadata(&source).is_ok_and(|found| !found.is_file()) {
                return Err(
                    Problem::from(IndexProblem::OtherType(printable(file, 200))).at("read", path)
                );
            }
            let shard = Self::read(&source)?;
            Index::check(file, &shard.names().collect(), &listed)
                .map_err(|mismatch| Problem::from(mismatch).at("read", path))?;
            whole.tensors.extend(shard.tensors);
            whole.foreign.extend(shard.foreign);
            whole.metadata = whole.metadata.or(shard.metadata.clone());
            shards.insert(file.clone(), (shard.metadata, source));
        }
        index.shards = shards;
        Ok(Self { index: Some(index), ..whole })
    }
}

/// JSON is read at once, and so is a pipe, which can be read only once.
fn open(path: &Path, file_type: FileType) -> Result<LazyBytes, Problem> {
    let mut file = File::open(path)?;
    let (found, mut bytes) = (file.metadata()?, Vec::new());
    match found.len() {
        size if size > MAX_FILE_BYTES => Err(Problem::TooLarge("64 GiB")),
        size if size > 256 << 20 && file_type == FileType::Json => {
            Err(Problem::TooLarge("256 MiB"))
        }
        size if found.is_file() && file_type != FileType::Json => {
            Ok(OpenFile::new(file).lazy(0, size as usize))
        }
        _ => Ok(file.read_to_end(&mut bytes).map(|_| LazyBytes::Held(bytes.into()))?),
    }
}
