//! Temporary files that take an output's name only when they are whole.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use tempfile::{Builder, TempDir, TempPath};

use super::Problem;

const PREFIX: &str = ".veilsum";

/// A file to be written, and the draft that will take its place.
pub type Draft = (PathBuf, TempPath);

/// Makes an empty draft beside `path`. It is closed, since Windows renames nothing onto an open
/// file.
pub fn file(path: PathBuf) -> Result<Draft, Problem> {
    if path.is_dir() {
        return Err(io::Error::from(io::ErrorKind::IsADirectory).into());
    }
    // `File::create_new` follows the umask, where a plain temporary file would be owner-only.
    let draft = Builder::new().prefix(PREFIX).make_in(parent(&path), |p| File::create_new(p))?;
    Ok((path, draft.into_temp_path()))
}

/// Makes an empty folder beside `path`.
pub fn folder(path: &Path) -> Result<TempDir, Problem> {
    Ok(Builder::new().prefix(PREFIX).tempdir_in(parent(path))?)
}

pub fn fill(
    draft: &Path,
    write: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>,
) -> io::Result<()> {
    let mut writer = BufWriter::new(File::options().write(true).open(draft)?);
    write(&mut writer)?;
    writer.flush()
}

pub fn sync(drafts: &[Draft]) -> io::Result<()> {
    drafts.iter().try_for_each(|(_, draft)| File::options().write(true).open(draft)?.sync_all())
}

/// Gives each draft its name, in their order.
pub fn persist(drafts: Vec<Draft>) -> io::Result<()> {
    drafts
        .into_iter()
        .try_for_each(|(path, draft)| draft.persist(path).map_err(|error| error.error))
}

fn parent(path: &Path) -> &Path {
    path.parent().unwrap_or(Path::new(""))
}
