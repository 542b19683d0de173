//! NumPy's `.npz`: a zip of `.npy` files, stored or deflated.

use std::io::{self, Cursor, Read, Seek, Write};

use bytes::Bytes;
use veilsum_protocol::numbers::lazy::LazyBytes;
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, DateTime, ZipArchive, ZipWriter};

use super::contents::{Checkpoint, Foreign};
use super::{MAX_FILE_BYTES, Problem, npy};

pub fn parse(bytes: &[u8]) -> Result<Checkpoint, Problem> {
    let mut archive = ZipArchive::new(Cursor::new(bytes)).map_err(damaged)?;
    if archive.decompressed_size().is_some_and(|size| size > MAX_FILE_BYTES.into()) {
        return Err(Problem::TooLarge("64 GiB"));
    }
    let mut found = Checkpoint::default();
    for index in 0..archive.len() {
        let entry = archive.by_index(index).map_err(damaged)?;
        let path = entry.name().map_err(damaged)?.into_owned();
        if entry.is_dir() || path.starts_with("__MACOSX/") {
            continue;
        }
        let name = (path.strip_suffix(".npy"))
            .ok_or_else(|| damaged(format_args!("its entry {path:?} is not a .npy file")))?;
        // One byte past the stated size, so that the reader reaches the end and checks the CRC.
        let limit = entry.size().min(MAX_FILE_BYTES) + 1;
        let mut content = Vec::with_capacity((limit as usize).min(bytes.len()));
        entry.take(limit).read_to_end(&mut content).map_err(damaged)?;
        if found.tensors.contains_key(name) || found.foreign.contains_key(name) {
            return Err(damaged(format_args!("it holds {name:?} twice")));
        }
        let file = Bytes::from(content);
        match npy::parse(name, LazyBytes::Held(file.clone())) {
            Err(Problem::OtherDType { .. } | Problem::OtherShape { .. }) => {
                found.foreign.insert(name.to_owned(), Foreign::Npy(file));
            }
            tensor => _ = found.tensors.insert(name.to_owned(), tensor?),
        }
    }
    Ok(found)
}

pub fn write(writer: impl Write + Seek, checkpoint: &Checkpoint) -> io::Result<()> {
    let mut archive = ZipWriter::new(writer);
    // A fixed date keeps every client's file identical.
    let options = SimpleFileOptions::default()
        .compression_method(CompressionMethod::Stored)
        .last_modified_time(DateTime::default())
        .large_file(true);
    for name in checkpoint.names_in_order() {
        archive.start_file(format!("{name}.npy"), options)?;
        match (checkpoint.tensors.get(name), checkpoint.foreign.get(name)) {
            (Some(tensor), _) => npy::image(name, tensor)?.write_to(&mut archive)?,
            (_, Some(Foreign::Npy(file))) => archive.write_all(file)?,
            _ => return Err(io::ErrorKind::Unsupported.into()),
        }
    }
    archive.finish()?;
    Ok(())
}

fn damaged(reason: impl ToString) -> Problem {
    Problem::damaged(".npz", reason)
}
