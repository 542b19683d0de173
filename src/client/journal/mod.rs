//! Opening a client's journal in its state folder, and waiting for its writes.

mod claims;
pub mod disk;
mod file;
mod place;
mod store;

use std::path::{Path, PathBuf};

use rand::rngs::StdRng;
use tokio::time::{Instant, sleep};
use uuid::Uuid;
use veilsum_protocol::crypto::keys::PublicKeys;
use veilsum_protocol::crypto::seed::Seed;
use veilsum_protocol::messages::absence::AbsenceKind;
use veilsum_protocol::messages::setup::Setup;
use veilsum_protocol::secagg::input::{CheckedInput, Input};
use veilsum_protocol::secagg::journal::{Journal, JournalError};
use veilsum_protocol::secagg::ledger::{Conflict, Purpose, Use};

pub use place::StateDir;

use super::error::Error;
use super::timers::{LOCK_PATIENCE, LOCK_PAUSE};
use super::warnings::Warnings;
use crate::compute;
use place::VARIABLE;
use store::FileStore;

/// A call's journal, with the path that its errors name.
pub struct OpenJournal {
    pub journal: Journal,
    /// `None` if it is kept in memory only.
    path: Option<PathBuf>,
    warnings: Warnings,
}

/// Where a client of the federation `id` keeps its journal for one name.
pub fn path(
    state_dir: Option<&StateDir>,
    id: &str,
    keys: &PublicKeys,
    name: Uuid,
) -> Option<PathBuf> {
    // It goes by the key and not by the client's name, since a round's boxes are sealed to the key.
    let client = blake3::hash(&keys.to_bytes()).to_hex();
    Some(state_dir?.journal(id, &format!("{name}.{}", &client[..16])))
}

/// The next number of the journal at `path`, for an absence notice. A client that can keep no
/// journal numbers every attempt 1.
pub async fn number_absence(path: Option<PathBuf>, kind: AbsenceKind) -> Result<u32, Error> {
    let Some(path) = path else { return Ok(1) };
    let (file, seed) = (path.clone(), Seed::random(&mut crate::system_rng()));
    let number = move || {
        forget_old_charge(&file)?;
        FileStore::lock(&file)?.map(|store| Journal::number_absence(store, kind, seed)).transpose()
    };
    let cause = match wait_for_disk(number).await {
        Ok(Some(number)) => return Ok(number),
        Err(JournalError::Store(_)) if !has_content(&path) => return Ok(1),
        Ok(None) => "another call of this client is in the round; end that call first",
        Err(JournalError::Conflict(Conflict::Finished)) => "the round has ended for this client",
        Err(JournalError::Conflict(_)) => {
            "this client has uploaded already; run that call again or fetch, to finish its part"
        }
        Err(cause) => return Err(error(path, cause)),
    };
    Err(Error::CannotDecline { path, cause })
}

/// Whether the journal at `path` can be opened, and shows a decline.
pub async fn shows_a_decline(path: Option<PathBuf>) -> bool {
    let Some(file) = path.filter(|path| has_content(path)) else { return false };
    wait_for_disk(move || {
        FileStore::lock(&file).ok().flatten().is_some_and(|s| Journal::shows_a_decline(s))
    })
    .await
}

/// Whether the journal at `path` is tied to an input, which it has uploaded or was about to. Fails
/// while a call has its lock.
pub async fn shows_an_upload(path: Option<PathBuf>) -> Result<bool, Error> {
    let Some(path) = path.filter(|path| has_content(path)) else { return Ok(false) };
    let is_tied = |store: Box<FileStore>| {
        store.has_claimed(Use::Input) || Journal::unfinished(store).is_some()
    };
    let started = Instant::now();
    loop {
        let file = path.clone();
        let look = move || FileStore::lock(&file).map(|store| store.map(is_tied));
        match wait_for_disk(look).await {
            Ok(None) if started.elapsed() < LOCK_PATIENCE => sleep(LOCK_PAUSE).await,
            Ok(None) => return Err(Error::AlreadyRunning { path }),
            Ok(Some(has_uploaded)) => return Ok(has_uploaded),
            Err(cause) => return Err(error(path, cause.into())),
        }
    }
}

impl OpenJournal {
    /// Continues the journal at `path`, or starts it with a seed from `rng`.
    pub async fn open(
        path: Option<PathBuf>,
        setup: &Setup,
        warnings: &Warnings,
        rng: &mut StdRng,
    ) -> Result<Self, Error> {
        let (purpose, warnings) = (Purpose::of(setup), warnings.clone());
        let cause = match path {
            None => "there is no home folder".to_owned(),
            Some(path) => match resume(&path, purpose, rng).await {
                Ok(Some(journal)) => return Ok(Self { journal, path: Some(path), warnings }),
                Ok(None) => return Err(Error::AlreadyRunning { path }),
                Err(JournalError::Store(cause)) if !has_content(&path) => {
                    format!("{}: {cause}", path.ancestors().nth(2).unwrap_or(&path).display())
                }
                Err(cause) => return Err(error(path, cause)),
            },
        };
        warnings.alarm(format!(
            "cannot keep a journal in the state folder ({cause}). This client cannot rejoin the \
             round after a restart, and if the round's name is used again with dropouts, servers \
             that lie could expose an input; name a writable folder with --state-dir, state_dir= \
             or {VARIABLE}"
        ));
        Ok(Self { journal: Journal::in_memory(purpose, Seed::random(rng)), path: None, warnings })
    }

    /// The journal of a call that has uploaded and has not finished, if it can be opened.
    pub async fn unfinished(path: Option<PathBuf>, warnings: &Warnings) -> Option<Self> {
        let file = path.clone().filter(|path| has_content(path))?;
        let journal = wait_for_disk(move || Journal::unfinished(FileStore::lock(&file).ok()??));
        Some(Self { journal: journal.await?, path, warnings: warnings.clone() })
    }

    /// Hashes this call's input, and fails if another was uploaded.
    pub async fn bind(&self, setup: &Setup, input: CheckedInput) -> Result<Input, Error> {
        let journal = self.journal.clone();
        let bound = compute::run(setup.encoding.symbols, move || input.bind(&journal));
        bound.await.map_err(|conflict| self.refusal(conflict))
    }

    /// The file that says what the privacy budget has been charged for this journal's upload.
    pub fn receipt(&self) -> Option<PathBuf> {
        self.path.as_deref().and_then(receipt)
    }

    /// Whether a restart would find it.
    pub fn is_kept(&self) -> bool {
        self.path.is_some()
    }

    /// The round that it has uploaded in.
    pub fn upload(&self) -> Option<Purpose> {
        self.journal.upload()
    }

    /// Runs one of the protocol's writes to this journal, off the async runtime.
    pub async fn complete<T: Send + 'static>(
        &self,
        write: impl FnOnce() -> Result<T, JournalError> + Send + 'static,
    ) -> Result<T, Error> {
        wait_for_disk(write).await.map_err(|cause| error(self.shown_path(), cause))
    }

    /// The error for something that the journal rules out.
    pub fn refusal(&self, conflict: Conflict) -> Error {
        refusal(self.shown_path(), conflict)
    }

    /// Lets the others tell this client's next declaration from the one that it has given up, and
    /// from the `decline` that it has stopped for.
    pub async fn withdraw(&self, decline: Option<u32>) {
        self.close(move |journal| journal.withdraw(decline)).await;
    }

    /// Wipes the secrets, and leaves the mark of a used name.
    pub async fn finish(&self) {
        self.close(Journal::finish).await;
    }

    /// Makes a change that no mask depends on. Its failure must not hide the call's outcome.
    async fn close(
        &self,
        change: impl FnOnce(&Journal) -> Result<(), JournalError> + Send + 'static,
    ) {
        let journal = self.journal.clone();
        if let Err(Error::Journal { path, cause }) = self.complete(move || change(&journal)).await {
            self.warnings.warn(format!(
                "cannot close the journal {}: {cause}. It may still hold the round's secrets; \
                 check that folder",
                path.display()
            ));
        }
    }

    fn shown_path(&self) -> PathBuf {
        self.path.clone().unwrap_or_default()
    }
}

/// `None` if another call has the lock. It waits a little, since a process that was just killed
/// may still have it.
async fn resume(
    path: &Path,
    purpose: Purpose,
    rng: &mut StdRng,
) -> Result<Option<Journal>, JournalError> {
    let started = Instant::now();
    loop {
        let (path, seed) = (path.to_owned(), Seed::random(rng));
        let resume = move || {
            forget_old_charge(&path)?;
            FileStore::lock(&path)?.map(|store| Journal::resume(store, purpose, seed)).transpose()
        };
        match wait_for_disk(resume).await {
            Ok(None) if started.elapsed() < LOCK_PATIENCE => sleep(LOCK_PAUSE).await,
            result => return result,
        }
    }
}

fn error(path: PathBuf, cause: JournalError) -> Error {
    match cause {
        JournalError::Damaged => Error::DamagedJournal { path },
        JournalError::Conflict(conflict) => refusal(path, conflict),
        JournalError::Store(cause) => Error::Journal { path, cause },
    }
}

fn refusal(path: PathBuf, conflict: Conflict) -> Error {
    let shown = match conflict {
        Conflict::Finished => "that the round has ended",
        Conflict::OtherSpec => "an upload with other tensors or options",
        Conflict::Uploaded => "an upload",
        Conflict::OtherEncoder => {
            "an upload by a version of veilsum that encodes inputs differently, and that alone \
             can repeat it"
        }
        Conflict::Other(Use::Input) => "an upload of another input or weight",
        Conflict::Other(Use::Masks(_)) => return Error::OtherSet { path, set: "joined" },
        Conflict::Other(Use::Shares(_)) => return Error::OtherSet { path, set: "uploaded" },
    };
    let server = format!("its journal {}, which shows {shown}", path.display());
    Error::AlreadyJoined { server }
}

fn receipt(journal: &Path) -> Option<PathBuf> {
    Some(journal.parent()?.with_added_extension("budget").join(journal.file_name()?))
}

/// A journal that starts afresh draws new noise, which a lost one's charge does not cover.
fn forget_old_charge(journal: &Path) -> std::io::Result<()> {
    let stale = receipt(journal).filter(|receipt| receipt.exists() && !has_content(journal));
    stale.map_or(Ok(()), std::fs::remove_file)
}

fn has_content(path: &Path) -> bool {
    path.metadata().is_ok_and(|found| found.len() > 0)
}

/// Runs `work` off the async runtime.
pub async fn wait_for_disk<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    // A simulation would not repeat exactly if a thread took part.
    if cfg!(test) { work() } else { compute::blocking(work).await }
}
