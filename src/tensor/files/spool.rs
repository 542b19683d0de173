//! A result on its way to a file or into a caller's arrays.
//!
//! It waits in temporary files until every check has passed. They have no names, so not even a
//! killed client leaves any of it behind.

use std::collections::{BTreeMap, btree_map};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use veilsum_protocol::numbers::buffer::widened;
use veilsum_protocol::numbers::lazy::{LazyTensor, LazyTensors};
use veilsum_protocol::numbers::tensor::Form;

use super::direct::DirectWriter;
use super::image::Image;
use super::stored::{COPIED_BYTES, OpenFile};
use super::{FileError, Problem};

/// Takes a result piece by piece, in place of the memory that it would fill.
pub struct Spool {
    folder: PathBuf,
    /// What an error calls the result.
    shown: PathBuf,
    /// Where tensors are to lie in the files of the output, if they come with the size expected.
    planned: BTreeMap<String, (Place, usize)>,
    state: Mutex<State>,
}

#[derive(Clone, Copy, PartialEq)]
struct Place {
    /// The number of a file of the output, or `None` for the file of tensors that have no plan.
    file: Option<usize>,
    offset: u64,
}

#[derive(Default)]
struct State {
    files: BTreeMap<Option<usize>, Arc<OpenFile>>,
    /// The room that has been given out in the file of tensors that have no plan.
    unplanned_bytes: u64,
    tensors: BTreeMap<String, Entry>,
    /// The number of tensors that have been given a place in each file.
    counts: BTreeMap<Option<usize>, usize>,
    /// For the files of the output. The other file is read again, so the cache is of use there.
    writer: DirectWriter,
}

struct Entry {
    form: Form,
    place: Place,
    written: u64,
}

impl Spool {
    /// One that keeps the result in `folder`. Nothing is made there until the first piece comes.
    pub fn new(folder: PathBuf) -> Self {
        let (planned, state) = Default::default();
        Self { shown: folder.clone(), folder, planned, state }
    }

    /// One for the output at `path`, whose `files` will have the result's tensors in `expected`.
    #[cfg_attr(not(feature = "server"), expect(dead_code, reason = "only the command calls it"))]
    pub(super) fn planned(
        folder: &Path,
        path: &Path,
        files: &[Image],
        expected: &LazyTensors,
    ) -> Self {
        let mut planned = BTreeMap::new();
        for (number, image) in files.iter().enumerate() {
            for (name, offset, data) in
                image.placed().filter(|(name, ..)| expected.contains_key(*name))
            {
                planned
                    .insert(name.to_owned(), (Place { file: Some(number), offset }, data.size()));
            }
        }
        Self { shown: path.to_owned(), planned, ..Self::new(folder.to_owned()) }
    }

    /// Takes the next elements of the tensor `name`, which has this `form` from now on.
    pub(crate) fn append(&self, name: &str, form: &Form, data: &[u8]) -> Result<(), FileError> {
        let append = || {
            let state = &mut *self.state.lock();
            if state.tensors.get(name).is_none_or(|entry| entry.form != *form) {
                self.make_room(state, name, form)?;
            }
            let entry = state.tensors.get_mut(name).expect("room has been made");
            let (file, offset) =
                (&state.files[&entry.place.file], entry.place.offset + entry.written);
            entry.written += data.len() as u64;
            match entry.place.file {
                Some(_) => state.writer.write(file, offset, data),
                None => file.write_at(offset, data),
            }
        };
        append().map_err(|error| Problem::Spool(error).at("write", &self.shown))
    }

    /// Writes what is left, once the last piece has come.
    pub(crate) fn flush(&self) -> Result<(), FileError> {
        let flushed = self.state.lock().writer.flush();
        flushed.map_err(|error| Problem::Spool(error).at("write", &self.shown))
    }

    /// The result of a call that has succeeded.
    pub fn tensors(&self) -> LazyTensors {
        let state = self.state.lock();
        let tensor = |(name, Entry { form, place, written }): (&String, &Entry)| {
            let data = state.files[&place.file].lazy(place.offset, *written as usize);
            let tensor = LazyTensor::new(form.dtype, form.shape.clone(), data);
            (name.clone(), tensor.expect("the whole result has come"))
        };
        state.tensors.iter().map(tensor).collect()
    }

    pub(super) fn has(&self, name: &str) -> bool {
        self.state.lock().tensors.contains_key(name)
    }

    /// The file that has all the result's tensors of `image` where they belong, and no others.
    pub(super) fn file_for(&self, image: &Image) -> Option<Arc<OpenFile>> {
        let state = self.state.lock();
        let held = |(name, offset, _)| Some((state.tensors.get::<str>(name)?.place, offset));
        let held: Vec<_> = image.placed().filter_map(held).collect();
        let file = held.first()?.0.file;
        let is_in_place = held.iter().all(|&(place, offset)| place == Place { file, offset })
            && state.counts[&file] == held.len()
            // A tensor that has left its place, or never took it, may have left a gap.
            && !state.counts.contains_key(&None);
        is_in_place.then(|| state.files[&file].clone())
    }

    /// Finds a place for a new tensor, or moves one that has been widened.
    fn make_room(&self, state: &mut State, name: &str, form: &Form) -> io::Result<()> {
        let size = form.bytes().ok_or(io::ErrorKind::FileTooLarge)?;
        let narrow = state.tensors.remove(name);
        let place = match self.planned.get(name) {
            Some(&(place, expected)) if expected == size && narrow.is_none() => place,
            _ => {
                state.unplanned_bytes += size as u64;
                Place { file: None, offset: state.unplanned_bytes - size as u64 }
            }
        };
        if let btree_map::Entry::Vacant(entry) = state.files.entry(place.file) {
            entry.insert(OpenFile::new(tempfile::tempfile_in(&self.folder)?));
        }
        *state.counts.entry(place.file).or_default() += 1;
        let mut written = 0;
        if let Some(narrow) = narrow {
            state.writer.flush()?;
            for start in (0..narrow.written).step_by(COPIED_BYTES) {
                let mut piece = vec![0; COPIED_BYTES.min((narrow.written - start) as usize)];
                state.files[&narrow.place.file].read_at(narrow.place.offset + start, &mut piece)?;
                let piece = widened(&piece, narrow.form.dtype, form.dtype);
                state.files[&place.file].write_at(place.offset + written, &piece)?;
                written += piece.len() as u64;
            }
        }
        state.tensors.insert(name.to_owned(), Entry { form: form.clone(), place, written });
        Ok(())
    }
}
