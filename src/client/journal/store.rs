//! A journal's file and its claims, as the store that the protocol writes to.

use std::io;
use std::path::Path;

use veilsum_protocol::secagg::journal::JournalStore;
use veilsum_protocol::secagg::ledger::{Digest, Use};

use zeroize::Zeroizing;

use super::claims::Claims;
use super::file::JournalFile;

pub struct FileStore {
    file: JournalFile,
    claims: Claims,
}

impl FileStore {
    /// Opens and locks the journal at `path`. `None` if another call has its lock.
    pub fn lock(path: &Path) -> io::Result<Option<Box<Self>>> {
        let (file, claims) = (JournalFile::open(path)?, Claims::of(path)?);
        Ok(file.try_lock().then(|| Box::new(Self { file, claims })))
    }

    /// A claim is made before the ledger is written, so a crash can leave it alone.
    pub fn has_claimed(&self, what: Use) -> bool {
        self.claims.has(what)
    }
}

impl JournalStore for FileStore {
    fn read(&mut self) -> io::Result<Zeroizing<Vec<u8>>> {
        self.file.read()
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write(bytes)
    }

    fn clear(&mut self) -> io::Result<()> {
        self.file.clear()
    }

    fn claim(&mut self, what: Use, digest: Digest) -> io::Result<Vec<u8>> {
        self.claims.claim(what, digest)
    }
}
