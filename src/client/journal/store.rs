//! A ledger with its file and its claims. Each change returns once it is on the disk.
//!
//! One that changes nothing is written too, since the run that made it may have died before its
//! own write was.

use std::io;
use std::path::Path;

use super::claims::Claims;
use super::file::JournalFile;
use crate::protocol::ledger::{Conflict, Digest, Ledger, Purpose, Use};
use crate::protocol::record::Context;
use crate::protocol::stream::Seed;

pub struct Store {
    pub ledger: Ledger,
    /// `None` if it is kept in memory only.
    files: Option<(JournalFile, Claims)>,
}

/// Why a journal cannot be opened or changed.
pub enum Failure {
    /// Another call has its lock.
    Locked,
    Damaged,
    Conflict(Conflict),
    Io(io::Error),
}

impl From<Conflict> for Failure {
    fn from(conflict: Conflict) -> Self {
        Self::Conflict(conflict)
    }
}

impl From<io::Error> for Failure {
    fn from(cause: io::Error) -> Self {
        Self::Io(cause)
    }
}

impl Store {
    pub fn in_memory(ledger: Ledger) -> Self {
        Self { ledger, files: None }
    }

    /// Locks the journal at `path` and reads it.
    pub fn read(path: &Path) -> Result<Self, Failure> {
        let mut file = lock(path)?;
        let ledger = Ledger::from_bytes(&file.read()?).ok_or(Failure::Damaged)?;
        Ok(Self { ledger, files: Some((file, Claims::of(path)?)) })
    }

    /// Locks it and takes it up for `purpose`. If it is empty, it starts with `seed`.
    pub fn resume(path: &Path, purpose: Purpose, seed: Seed) -> Result<Self, Failure> {
        let (mut file, claims) = (lock(path)?, Claims::of(path)?);
        let bytes = file.read()?;
        let mut ledger = match bytes.is_empty() {
            true => Ledger::new(seed, purpose),
            false => Ledger::from_bytes(&bytes).ok_or(Failure::Damaged)?,
        };
        ledger.resume(purpose)?;
        let written = file.write(&ledger.to_bytes());
        if written.is_err() && bytes.is_empty() {
            // Its seed was never used, so the round can go on with another.
            let _ = file.clear();
        }
        written?;
        Ok(Self { ledger, files: Some((file, claims)) })
    }

    /// Fixes what the seed is used for, for this run and for every other copy of the client.
    pub fn enter(&mut self, context: &Context, entries: &[(Use, Digest)]) -> Result<(), Failure> {
        // Another copy may have written the file, and one from before there were claims has noted
        // its uses there alone.
        if let Some(stored) = self.stored()? {
            for &(what, digest) in entries {
                stored.check(context, what, digest)?;
            }
            self.ledger.absorb(&stored);
        }
        for &(what, digest) in entries {
            // A use that was entered has been claimed, so a restart needs no room on the disk.
            let is_new = !self.ledger.check(context, what, digest)?;
            if let Some((_, claims)) = self.files.as_ref().filter(|_| is_new) {
                what.require(context, &claims.claim(what, digest)?, digest)?;
            }
        }
        for &(what, digest) in entries {
            self.ledger.enter(context, what, digest)?;
        }
        self.save()
    }

    pub fn withdraw(&mut self) -> Result<(), Failure> {
        // Another copy has gone on meanwhile, and its entries must stay.
        if self.stored()?.is_some_and(|stored| stored.is_finished() || stored.upload().is_some()) {
            return Ok(());
        }
        self.ledger.withdraw();
        self.save()
    }

    pub fn finish(&mut self) -> Result<(), Failure> {
        self.ledger = Ledger::finished();
        self.save()
    }

    /// What the file holds now. Where locks do not work, another copy may have written it.
    fn stored(&mut self) -> io::Result<Option<Ledger>> {
        let Some((file, _)) = &mut self.files else { return Ok(None) };
        Ok(Ledger::from_bytes(&file.read()?))
    }

    fn save(&mut self) -> Result<(), Failure> {
        let Some((file, _)) = &mut self.files else { return Ok(()) };
        Ok(file.write(&self.ledger.to_bytes())?)
    }
}

fn lock(path: &Path) -> Result<JournalFile, Failure> {
    Some(JournalFile::open(path)?).filter(JournalFile::try_lock).ok_or(Failure::Locked)
}

#[cfg(all(test, unix))]
mod tests {
    use uuid::Uuid;

    use super::*;
    use crate::protocol::ledger::Part;
    use crate::protocol::version::Protocol;

    #[test]
    fn entries_that_a_copy_without_claims_has_written_meanwhile_stay_and_are_obeyed() {
        let (folder, context) =
            (tempfile::tempdir().unwrap(), Context::new(Protocol::Two, Uuid::max(), b""));
        let path = folder.path().join("federation/journal");
        let purpose = Purpose { round: Uuid::max(), context: *context.as_bytes() };
        let Ok(mut store) = Store::resume(&path, purpose, Seed::from([7; 32])) else { panic!() };
        let (masks, shares) = (Use::Masks(Part::Main), Use::Shares(Part::Main));
        let mut other = Ledger::new(Seed::from([7; 32]), purpose);
        other.enter(&context, masks, [1; 32]).unwrap();
        other.enter(&context, shares, [2; 32]).unwrap();
        std::fs::write(&path, other.to_bytes()).unwrap();

        assert!(store.withdraw().is_ok() && store.enter(&context, &[(masks, [1; 32])]).is_ok());
        assert_eq!(std::fs::read(&path).unwrap(), *other.to_bytes());
        let refusal = store.enter(&context, &[(shares, [3; 32])]);
        assert!(matches!(refusal, Err(Failure::Conflict(Conflict::Other(what))) if what == shares));
    }
}
