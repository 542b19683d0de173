//! A client's memory between restarts, which keeps each mask to one use.
//!
//! The rules are here, and the files are behind [`JournalStore`]. Every write returns only once it
//! would outlast a loss of power. A write that changes nothing is made too, since the process that
//! made the change may have died before its own write was complete.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use zeroize::Zeroizing;

use super::ledger::{Conflict, Digest, Job, Ledger, Purpose, Use};
use crate::crypto::generator::Generator;
use crate::crypto::seed::Seed;
use crate::messages::absence::AbsenceKind;
use crate::messages::declaration::Declaration;
use crate::messages::setup::Setup;
use crate::params::context::Context;

/// Lasting storage for one journal. Masks are used once only if it keeps these promises.
pub trait JournalStore: Send {
    /// The bytes that were last written, by this client or by another copy of it.
    fn read(&mut self) -> io::Result<Zeroizing<Vec<u8>>>;

    /// Replaces the stored bytes, and returns once they would outlast a loss of power.
    fn write(&mut self, bytes: &[u8]) -> io::Result<()>;

    /// Undoes a first write that has failed.
    fn clear(&mut self) -> io::Result<()>;

    /// Stores `digest` for `what` unless something is stored for it, and returns what is stored.
    /// Of two copies of a client that claim one use at the same time, both get the same answer.
    fn claim(&mut self, what: Use, digest: Digest) -> io::Result<Vec<u8>>;
}

/// The journal of one client under one round name. Its clones are handles to the same journal.
#[derive(Clone)]
pub struct Journal(Arc<Mutex<Content>>);

struct Content {
    ledger: Ledger,
    store: Option<Box<dyn JournalStore>>,
}

/// Why a journal cannot be opened or changed.
#[derive(Debug)]
pub enum JournalError {
    /// Its checksum fails, so there is no telling what the client has sent.
    Damaged,
    /// It rules out what was asked.
    Conflict(Conflict),
    /// The store has failed.
    Store(io::Error),
}

impl Journal {
    /// Continues the journal in `store` for `purpose`. An empty one starts with `seed`.
    pub fn resume(
        mut store: Box<dyn JournalStore>,
        purpose: Purpose,
        seed: Seed,
    ) -> Result<Self, JournalError> {
        let bytes = store.read()?;
        let mut ledger = match bytes.is_empty() {
            true => Ledger::new(seed, purpose),
            false => Ledger::from_bytes(&bytes).ok_or(JournalError::Damaged)?,
        };
        ledger.resume(purpose)?;
        save_first(&mut *store, &ledger, bytes.is_empty())?;
        Ok(Self::new(ledger, Some(store)))
    }

    /// Takes the next number of the journal in `store` for an absence notice. An empty journal starts
    /// with `seed`. One that is damaged, finished or shows an upload is left as it is.
    pub fn number_absence(
        mut store: Box<dyn JournalStore>,
        kind: AbsenceKind,
        seed: Seed,
    ) -> Result<u32, JournalError> {
        let (bytes, mut ledger) = (store.read()?, Ledger::new(seed, Purpose::NONE));
        if !bytes.is_empty() {
            ledger = Ledger::from_bytes(&bytes).ok_or(JournalError::Damaged)?;
            ledger.advance()?;
        }
        if kind == AbsenceKind::Declined {
            ledger.yield_to_decline(ledger.number());
        }
        save_first(&mut *store, &ledger, bytes.is_empty())?;
        Ok(ledger.number())
    }

    /// The journal in `store`, if it is that of a call that has uploaded and has not finished.
    pub fn unfinished(mut store: Box<dyn JournalStore>) -> Option<Self> {
        let ledger = Ledger::from_bytes(&store.read().ok()?)?;
        ledger.upload().map(|_| Self::new(ledger, Some(store)))
    }

    /// Whether the journal in `store` shows a decline, the client's own or one that it stopped for.
    pub fn shows_a_decline(mut store: Box<dyn JournalStore>) -> bool {
        let ledger = store.read().ok().and_then(|bytes| Ledger::from_bytes(&bytes));
        ledger.is_some_and(|ledger| ledger.follows_decline())
    }

    /// A journal that ends with its process. `seed` must be fresh, so that no restart has its
    /// masks. It cannot tell that a name was used before.
    pub fn in_memory(purpose: Purpose, seed: Seed) -> Self {
        Self::new(Ledger::new(seed, purpose), None)
    }

    /// The round that it has uploaded in.
    pub fn upload(&self) -> Option<Purpose> {
        self.lock().ledger.upload()
    }

    /// The client's current declaration, for the main round of `setup`.
    pub fn declaration(&self, setup: &Setup) -> Declaration {
        Declaration { number: self.lock().ledger.number(), round: setup.id }
    }

    /// Whether the client has declined under this name, or has stopped for another's decline.
    pub fn follows_decline(&self) -> bool {
        self.lock().ledger.follows_decline()
    }

    /// Gives up a spec that nothing was uploaded for, so that the next declaration counts as new.
    /// If a `decline` is the cause, that declaration is numbered above it.
    pub fn withdraw(&self, decline: Option<u32>) -> Result<(), JournalError> {
        let mut content = self.lock();
        // Another copy has gone on meanwhile, and its entries must stay.
        if content.stored()?.is_some_and(|other| other.is_finished() || other.upload().is_some()) {
            return Ok(());
        }
        content.ledger.withdraw();
        decline.into_iter().for_each(|number| content.ledger.yield_to_decline(number));
        content.save()
    }

    /// Wipes the secrets, and leaves the mark of a used name.
    pub fn finish(&self) -> Result<(), JournalError> {
        let mut content = self.lock();
        content.ledger = Ledger::finished();
        content.save()
    }

    pub(super) fn secrets(&self, context: &Context, job: Job) -> Generator {
        self.lock().ledger.secrets(context, job)
    }

    pub(super) fn input_hasher(&self, context: &Context) -> blake3::Hasher {
        self.lock().ledger.input_hasher(context)
    }

    /// The keyed hash of `contents`, as an entry holds it.
    pub(super) fn digest(&self, context: &Context, contents: [&[u8]; 2]) -> Digest {
        let mut hasher = self.lock().ledger.hasher(context);
        hasher.update(contents[0]).update(contents[1]).finalize().into()
    }

    /// Whether `what` was entered already. Fails if that was with another digest.
    pub(super) fn check(&self, what: Use, digest: Digest) -> Result<bool, Conflict> {
        self.lock().ledger.check(what, digest)
    }

    /// Fixes what the seed is used for, for this process and for every other copy of the client.
    pub(crate) fn enter(&self, entries: &[(Use, Digest)]) -> Result<(), JournalError> {
        let content = &mut *self.lock();
        // Another copy may have written the ledger, and one from before there were claims has noted
        // its uses there alone.
        if let Some(stored) = content.stored()? {
            for &(what, digest) in entries {
                stored.check(what, digest)?;
            }
            content.ledger.absorb(&stored);
        }
        for &(what, digest) in entries {
            // A use that was entered has been claimed, so a restart needs no room on the disk.
            let is_new = !content.ledger.check(what, digest)?;
            if let Some(store) = content.store.as_mut().filter(|_| is_new)
                && store.claim(what, digest)? != digest
            {
                return Err(Conflict::Other(what).into());
            }
        }
        for &(what, digest) in entries {
            content.ledger.enter(what, digest)?;
        }
        content.save()
    }

    fn new(ledger: Ledger, store: Option<Box<dyn JournalStore>>) -> Self {
        Self(Arc::new(Mutex::new(Content { ledger, store })))
    }

    /// A panic cannot leave a ledger that allows too much, since entries are only ever added.
    fn lock(&self) -> MutexGuard<'_, Content> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Stores a ledger that was just read, or that `is_new`.
fn save_first(store: &mut dyn JournalStore, ledger: &Ledger, is_new: bool) -> io::Result<()> {
    let written = store.write(&ledger.to_bytes());
    if written.is_err() && is_new {
        // Its seed was never used, so the round can go on with another.
        let _ = store.clear();
    }
    written
}

impl Content {
    /// The ledger that the store holds now. Where locks do not work, another copy may have written
    /// it.
    fn stored(&mut self) -> io::Result<Option<Ledger>> {
        let Some(store) = &mut self.store else { return Ok(None) };
        Ok(Ledger::from_bytes(&store.read()?))
    }

    fn save(&mut self) -> Result<(), JournalError> {
        let Some(store) = &mut self.store else { return Ok(()) };
        Ok(store.write(&self.ledger.to_bytes())?)
    }
}

impl Purpose {
    /// The purpose of a journal for the main round of `setup`.
    pub fn of(setup: &Setup) -> Self {
        Self { round: setup.id, context: *setup.terms.context().as_bytes() }
    }
}

impl From<Conflict> for JournalError {
    fn from(conflict: Conflict) -> Self {
        Self::Conflict(conflict)
    }
}

impl From<io::Error> for JournalError {
    fn from(cause: io::Error) -> Self {
        Self::Store(cause)
    }
}
