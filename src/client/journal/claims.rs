//! One file for each use of a journal's seed, created exclusively and holding that use's digest.
//!
//! On a cluster's shared disk a lock may reach only its own node, and two copies of a client then
//! each go by their own ledger. The file system still lets only one of them create a file.
//! A claim is never removed, because a copy that has stalled may come for it at any time.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;
use veilsum_protocol::params::terms::RoundKind;
use veilsum_protocol::secagg::ledger::{Digest, Use};

use super::disk;

/// The claims of one journal.
pub struct Claims {
    folder: PathBuf,
    journal: OsString,
}

impl Claims {
    /// The claims of the journal `FEDERATION/JOURNAL` are the files
    /// `FEDERATION.claims/JOURNAL.USE`.
    pub fn of(journal: &Path) -> io::Result<Self> {
        let (folder, name) =
            journal.parent().zip(journal.file_name()).ok_or(ErrorKind::InvalidInput)?;
        let mut folder = folder.as_os_str().to_owned();
        folder.push(".claims");
        Ok(Self { folder: folder.into(), journal: name.to_owned() })
    }

    /// Claims `what` for `digest` unless it is claimed already. Returns what the claim holds, once
    /// that would outlast a loss of power.
    pub fn claim(&self, what: Use, digest: Digest) -> io::Result<Vec<u8>> {
        let (path, mut held) = (self.path(what), Vec::new());
        let result = match self.create(&path, digest) {
            Ok(()) => Ok(digest.to_vec()),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => File::open(&path)
                .and_then(|file| file.take(digest.len() as u64 + 1).read_to_end(&mut held))
                .map(|_| held),
            Err(error) => Err(error),
        };
        let lasting = result.and_then(|held| disk::sync_folder(&self.folder).map(|()| held));
        lasting.map_err(|cause| {
            io::Error::new(
                cause.kind(),
                format!("its claims in {}: {cause}", self.folder.display()),
            )
        })
    }

    pub fn has(&self, what: Use) -> bool {
        self.path(what).exists()
    }

    fn path(&self, what: Use) -> PathBuf {
        let mut name = self.journal.clone();
        name.push(suffix(what));
        self.folder.join(name)
    }

    /// Links a whole file into place, so that a crash leaves no claim without its digest.
    fn create(&self, path: &Path, digest: Digest) -> io::Result<()> {
        disk::make_folder(&self.folder)?;
        let mut draft = NamedTempFile::new_in(&self.folder)?;
        fill(draft.as_file_mut(), digest)?;
        match fs::hard_link(&draft, path) {
            // Some file systems have no links. There a crash at this point costs the round.
            Err(error) if error.kind() != ErrorKind::AlreadyExists => {
                let mut file = disk::private_file().create_new(true).open(path)?;
                fill(&mut file, digest)
            }
            result => result,
        }
    }
}

fn fill(file: &mut File, digest: Digest) -> io::Result<()> {
    file.write_all(&digest)?;
    file.sync_data()
}

fn suffix(what: Use) -> &'static str {
    match what {
        Use::Input => ".input",
        Use::Masks(RoundKind::Main) => ".masks",
        Use::Masks(RoundKind::Range) => ".range-masks",
        Use::Shares(RoundKind::Main) => ".shares",
        Use::Shares(RoundKind::Range) => ".range-shares",
    }
}
