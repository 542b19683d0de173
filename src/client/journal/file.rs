//! A journal's file: where it is, its lock, and writes that last.

use std::fs::{DirBuilder, File, TryLockError};
use std::io::{self, Read, Seek, Write};
use std::path::{Path, PathBuf};

use etcetera::BaseStrategy;
use zeroize::Zeroizing;

use crate::protocol::ledger::LEDGER_BYTES;

pub const VARIABLE: &str = "VEILSUM_STATE_DIR";

/// The folder that `VEILSUM_STATE_DIR` names, or else the platform's.
pub fn usual_state_dir() -> Option<PathBuf> {
    let named = std::env::var_os(VARIABLE).filter(|folder| !folder.is_empty());
    named.map(PathBuf::from).or_else(|| {
        let platform = etcetera::choose_base_strategy().ok()?;
        Some(platform.state_dir().unwrap_or_else(|| platform.data_dir()).join("veilsum"))
    })
}

/// It is written in place: a rename would leave the lock behind, and the old secrets on the disk.
pub struct JournalFile {
    file: File,
    path: PathBuf,
}

impl JournalFile {
    /// Opens it, and makes it empty if it is not there.
    pub fn open(path: &Path) -> io::Result<Self> {
        if let Some(folder) = path.parent().filter(|folder| !folder.is_dir()) {
            let mut folders = DirBuilder::new();
            #[cfg(unix)]
            std::os::unix::fs::DirBuilderExt::mode(&mut folders, 0o700);
            folders.recursive(true).create(folder)?;
            // Any of them may be new. One that cannot be opened is not ours, so it is old.
            folder.ancestors().for_each(|ancestor| _ = sync(ancestor));
        }
        let mut options = File::options();
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        let file = options.read(true).write(true).create(true).truncate(false).open(path)?;
        path.parent().map_or(Ok(()), sync)?;
        Ok(Self { file, path: path.to_owned() })
    }

    /// False if another call has it. The system frees a lock when its process dies.
    pub fn try_lock(&self) -> io::Result<bool> {
        match self.file.try_lock() {
            Ok(()) => Ok(true),
            Err(TryLockError::WouldBlock) => Ok(false),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    pub fn read(&self) -> io::Result<Zeroizing<Vec<u8>>> {
        let mut bytes = Zeroizing::new(Vec::with_capacity(2 * LEDGER_BYTES));
        (&self.file).take(LEDGER_BYTES as u64 + 1).read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    pub fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.rewind()?;
        self.file.write_all(bytes)?;
        self.file.sync_data()?;
        self.check_place()
    }

    /// Undoes a first write that failed.
    pub fn clear(&self) -> io::Result<()> {
        self.file.set_len(0)
    }

    /// A write to a file that was removed or replaced succeeds, but the next run would not see it.
    fn check_place(&self) -> io::Result<()> {
        let found = self.path.metadata()?;
        #[cfg(unix)]
        {
            use std::os::unix::fs::MetadataExt;
            let held = self.file.metadata()?;
            if (found.dev(), found.ino()) != (held.dev(), held.ino()) {
                return Err(io::Error::other("another file has taken its place"));
            }
        }
        found.is_file().then_some(()).ok_or(io::ErrorKind::InvalidInput.into())
    }
}

impl Drop for JournalFile {
    /// Closing is not enough if a forked child still has the file open.
    fn drop(&mut self) {
        let _ = self.file.unlock();
    }
}

/// Only Unix can open a folder.
fn sync(folder: &Path) -> io::Result<()> {
    if cfg!(unix) { File::open(folder)?.sync_all() } else { Ok(()) }
}
