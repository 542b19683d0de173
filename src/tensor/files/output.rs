//! Writing a checkpoint, as one file or as an index and shards.

use std::fs;
use std::path::{Path, PathBuf};
#[cfg(feature = "server")]
use std::sync::Arc;

use veilsum_protocol::numbers::lazy::LazyTensor;
#[cfg(feature = "server")]
use veilsum_protocol::numbers::{guard::Guarded, lazy::LazyBytes, lazy::LazyTensors};

use super::contents::{Checkpoint, Foreign};
use super::draft::{self, Draft, fill};
use super::image::Image;
use super::index::{Index, IndexProblem};
#[cfg(feature = "server")]
use super::spool::Spool;
use super::{FileError, FileType, Problem, json, npy, npz, safetensors};
use crate::DType;
use crate::text::printable;

impl Checkpoint {
    /// This checkpoint with `tensors` put in. No values are copied.
    #[cfg(feature = "server")]
    pub fn with(&self, tensors: &LazyTensors) -> Self {
        let mut whole = self.clone();
        whole.tensors.extend(tensors.clone());
        whole
    }

    /// This checkpoint with the result in `spool` put in.
    #[cfg(feature = "server")]
    pub fn with_spooled(&self, spool: Arc<Spool>) -> Self {
        let mut whole = self.clone();
        whole.tensors.extend(spool.tensors());
        Self { spool: Some(spool), ..whole }
    }

    /// Reads all that it holds once, so that an output cannot get a tensor that has changed since.
    /// It was read from `path`.
    #[cfg(feature = "server")]
    pub fn guard(&mut self, path: &Path) -> Result<(), FileError> {
        let guarded = |data: &LazyBytes| match data {
            LazyBytes::Held(_) => Ok(data.clone()),
            _ => Guarded::new(
                data.clone(),
                |cause| Problem::from(cause).at("read", path),
                |_| Ok(()),
            )
            .map(Guarded::into_lazy),
        };
        for tensor in self.tensors.values_mut() {
            let (form, data) = (tensor.form().clone(), guarded(tensor.data())?);
            *tensor = LazyTensor::new(form.dtype, form.shape, data).expect("it has the same size");
        }
        for entry in self.foreign.values_mut() {
            if let Foreign::Safetensors(held) = entry {
                held.data = guarded(&held.data)?;
            }
        }
        Ok(())
    }

    /// A spool for a result like `input` that is to be written to `path` with this checkpoint.
    #[cfg(feature = "server")]
    pub fn spool(&self, path: &Path, input: &LazyTensors) -> Spool {
        let (whole, weights) = (self.with(input), self.weights_at(path));
        // A fetch may not know the tensors yet. Its result then has no plan, and is copied.
        let layout = whole.layout_at(&weights).ok();
        let images = layout.iter().flat_map(|layout| whole.images(&weights, layout)).flatten();
        let images = Vec::from_iter(images.map(|(_, image)| image));
        let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
        let folder = if path.is_dir() { path } else { parent.unwrap_or(Path::new(".")) };
        Spool::planned(folder, path, &images, input)
    }

    /// Finds out before a round starts whether it can be written, with a result like `input` put
    /// in, to `path` or else as JSON to standard output.
    #[cfg(feature = "server")]
    pub fn check_destination(
        &self,
        path: Option<&Path>,
        input: &LazyTensors,
    ) -> Result<(), FileError> {
        path.into_iter().try_for_each(|path| self.check_spared(path))?;
        let check = || {
            if let Some((folder, path)) = path.and_then(|p| Some((self.folder_for(p)?, p))) {
                return self.check_folder(folder, path);
            }
            let whole = self.with(input);
            let (file_type, index) =
                path.map_or(Ok((FileType::Json, None)), |p| whole.layout_at(p))?;
            whole.check_fit(file_type)?;
            for (name, tensor) in self.tensors.iter().filter(|_| file_type == FileType::Json) {
                if tensor.load()?.to_f64().iter().any(|value| !value.is_finite()) {
                    return Err(self.cannot_keep(name));
                }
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
        let layout = self.layout_at(path)?;
        self.check_fit(layout.0)?;
        let (mut drafts, mut total_size) = (Vec::new(), 0);
        for (file, image) in self.images(path, &layout)? {
            let (target, draft) = draft::file(file)?;
            image.write(&draft, self.spool.as_deref())?;
            total_size += image.size();
            drafts.push((target, draft));
        }
        if let (FileType::Safetensors | FileType::Npy, None) = layout {
            return Ok(drafts);
        }
        let (target, last) = draft::file(path.to_owned())?;
        match layout {
            (_, Some(index)) => fs::write(&last, index.to_json(total_size))?,
            (FileType::Npz, _) => fill(&last, |writer| npz::write(writer, self))?,
            _ => fill(&last, |writer| json::write(writer, self))?,
        }
        drafts.push((target, last));
        Ok(drafts)
    }

    /// The format of the files that hold the tensors, and their index if `path` is one.
    fn layout_at(&self, path: &Path) -> Result<(FileType, Option<Index>), Problem> {
        let file_type = FileType::of_output(path)?;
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
        let name_of = |is_meant: &dyn Fn(&LazyTensor) -> bool| {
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
                name_of(&|t| t.form().dtype == DType::BF16).map(Problem::NoBFloat16)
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

    /// The `.safetensors` or `.npy` files of the output at `path`. Other types have none.
    fn images<'a>(
        &'a self,
        path: &Path,
        (file_type, index): &'a (FileType, Option<Index>),
    ) -> Result<Vec<(PathBuf, Image<'a>)>, Problem> {
        let lone = match (file_type, index) {
            (_, Some(index)) => {
                let shard = |(file, names)| {
                    let metadata = index.shards.get(file).map_or(&self.metadata, |(own, _)| own);
                    Ok((path.with_file_name(file), safetensors::image(self, metadata, names)?))
                };
                return index.by_file().into_iter().map(shard).collect();
            }
            (FileType::Safetensors, _) => safetensors::image(self, &self.metadata, self.names())?,
            (FileType::Npy, _) => {
                let (name, only) = self.tensors.iter().next().ok_or(Problem::SeveralTensors(0))?;
                npy::image(name, only)?
            }
            (FileType::Npz | FileType::Json, _) => return Ok(Vec::new()),
        };
        Ok(vec![(path.to_owned(), lone)])
    }
}
