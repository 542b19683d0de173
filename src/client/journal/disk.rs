//! Folders and files that only their owner can read, and that last.

use std::fs::{DirBuilder, File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::path::Path;

/// The error number for a bad file descriptor, which is the same on every Unix.
const EBADF: i32 = 9;

/// Makes `folder` and those above it, unless it is there.
pub fn make_folder(folder: &Path) -> io::Result<()> {
    if folder.is_dir() {
        return Ok(());
    }
    let mut folders = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut folders, 0o700);
    folders.recursive(true).create(folder)?;
    // Any of them may be new. One that cannot be opened is not ours, so it is old.
    folder.ancestors().for_each(|ancestor| _ = sync_folder(ancestor));
    Ok(())
}

/// Options for writing a file that only its owner can read.
pub fn private_file() -> OpenOptions {
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.write(true);
    options
}

/// Gives `path` this content, whole or not at all, and makes its folder if need be. A file that is
/// there keeps its permissions.
pub fn replace(path: &Path, content: &[u8]) -> io::Result<()> {
    let folder = path.parent().ok_or(ErrorKind::InvalidInput)?;
    make_folder(folder)?;
    let mut draft = tempfile::NamedTempFile::new_in(folder)?;
    draft.write_all(content)?;
    if let Ok(old) = path.metadata() {
        draft.as_file().set_permissions(old.permissions())?;
    }
    draft.as_file().sync_data()?;
    draft.persist(path)?;
    sync_folder(folder)
}

/// Makes the names in `folder` last. Windows and some file systems offer no way to ask for that.
pub fn sync_folder(folder: &Path) -> io::Result<()> {
    let is_refusal = |error: &io::Error| {
        matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported)
            || error.raw_os_error() == Some(EBADF)
    };
    if !cfg!(unix) {
        return Ok(());
    }
    File::open(folder)?.sync_all().or_else(|error| is_refusal(&error).then_some(()).ok_or(error))
}
