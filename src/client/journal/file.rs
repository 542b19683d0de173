//! A journal's file: its lock, and writes that last.

use std::fs::{File, TryLockError};
use std::io::{self, Read, Seek, Write};
use std::path::{Path, PathBuf};

use veilsum_protocol::secagg::ledger::LEDGER_BYTES;

use zeroize::Zeroizing;

use super::disk;

/// A journal is written in place, because a rename would leave the lock and the old secrets behind.
pub struct JournalFile {
    file: File,
    path: PathBuf,
}

impl JournalFile {
    /// Opens the file, and creates it empty if it is not there.
    pub fn open(path: &Path) -> io::Result<Self> {
        path.parent().map_or(Ok(()), disk::make_folder)?;
        let file = disk::private_file().read(true).create(true).truncate(false).open(path)?;
        path.parent().map_or(Ok(()), disk::sync_folder)?;
        Ok(Self { file, path: path.to_owned() })
    }

    /// False if another call has it. The system frees a lock when its process dies.
    ///
    /// The lock only turns a second copy away early, and the claims keep the masks safe. So a file
    /// system that has no locks is no reason to stop.
    pub fn try_lock(&self) -> bool {
        !matches!(self.file.try_lock(), Err(TryLockError::WouldBlock))
    }

    pub fn read(&mut self) -> io::Result<Zeroizing<Vec<u8>>> {
        let mut bytes = Zeroizing::new(Vec::with_capacity(2 * LEDGER_BYTES));
        self.file.rewind()?;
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
