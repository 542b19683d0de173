//! What a client remembers between runs: a [`Ledger`] for each round name, and its claims.

mod claims;
mod disk;
mod file;
mod place;
mod store;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rand::rngs::StdRng;
use tokio::time::{Instant, sleep};
use uuid::Uuid;

pub use place::StateDir;

use super::error::Error;
use super::links::Links;
use super::setup::Setup;
use super::timers::{LOCK_PATIENCE, LOCK_PAUSE};
use super::warnings::Warnings;
use crate::compute;
use crate::protocol::declaration::Declaration;
use crate::protocol::generator::Generator;
use crate::protocol::join::Joined;
use crate::protocol::ledger::{Conflict, Digest, Ledger, Part, Purpose, Use};
use crate::protocol::sets::{self, Members};
use crate::protocol::stream::Seed;
use crate::protocol::version::Defence;
use crate::tensor::Checked;
use place::VARIABLE;
use store::{Failure, Store};

pub struct Journal {
    store: Arc<Mutex<Store>>,
    /// `None` if it is kept in memory only.
    path: Option<PathBuf>,
    /// Keyed hash of this call's input, which a restart must match. It is entered with the first upload.
    input: Option<Digest>,
    warnings: Warnings,
}

/// Where this client keeps its journal for one name.
pub fn path(state_dir: Option<&StateDir>, links: &Links, name: Uuid) -> Option<PathBuf> {
    // By key and not by name, since the boxes of a round are sealed to the key.
    let client = blake3::hash(&links.identity.keys.public().to_bytes()).to_hex();
    let folder = state_dir.filter(|_| links.federation.protocol.has(Defence::Journal))?;
    Some(folder.journal(links.federation.id(), &format!("{name}.{}", &client[..16])))
}

impl Journal {
    /// Takes up the journal at `path`, or starts it with a seed from `rng`.
    pub async fn open(
        path: Option<PathBuf>,
        setup: &Setup,
        warnings: &Warnings,
        rng: &mut StdRng,
    ) -> Result<Self, Error> {
        let cause = match path {
            None => "there is no home folder".to_owned(),
            Some(path) => match resume(&path, purpose(setup), rng).await {
                Ok(store) => return Ok(Self::new(store, Some(path), warnings)),
                Err(Failure::Io(cause)) if !has_content(&path) => {
                    format!("{}: {cause}", path.ancestors().nth(2).unwrap_or(&path).display())
                }
                Err(failure) => return Err(error(path, failure)),
            },
        };
        warnings.alarm(format!(
            "cannot keep a journal in the state folder ({cause}). This client cannot rejoin the \
             round after a restart, and if the round's name is used again with dropouts, servers \
             that lie could expose an input; name a writable folder with --state-dir, state_dir= \
             or {VARIABLE}"
        ));
        let ledger = Ledger::new(Seed::random(rng), purpose(setup));
        Ok(Self::new(Store::in_memory(ledger), None, warnings))
    }

    /// The journal of a call that has uploaded and has not finished, if it is there to be had.
    pub async fn unfinished(path: Option<PathBuf>, warnings: &Warnings) -> Option<Self> {
        let file = path.clone().filter(|path| has_content(path))?;
        let store = wait_for_disk(move || Store::read(&file)).await.ok()?;
        store.ledger.upload().map(|_| Self::new(store, path, warnings))
    }

    /// Notes this call's input, and fails if another was uploaded.
    pub async fn bind(&mut self, setup: &Setup, input: Checked) -> Result<Checked, Error> {
        let mut hasher = self.store.lock().ledger.input_hasher(&setup.terms.context);
        let (input, digest) = compute::run(setup.encoding.symbols, move || {
            input.hash_into(&mut hasher);
            (input, hasher.finalize().into())
        })
        .await;
        self.input = Some(digest);
        self.check(setup, Use::Input, digest).map(|_| input)
    }

    /// Whether a restart would find it.
    pub fn is_kept(&self) -> bool {
        self.path.is_some()
    }

    /// The round that it has uploaded in.
    pub fn upload(&self) -> Option<Purpose> {
        self.store.lock().ledger.upload()
    }

    /// Whether it has uploaded in the round of `setup`.
    pub fn is_for(&self, setup: &Setup) -> bool {
        self.upload() == Some(purpose(setup))
    }

    pub fn declaration(&self, setup: &Setup) -> Declaration {
        Declaration { number: self.store.lock().ledger.number(), round: setup.id }
    }

    /// A generator that gives the same for one round and `job` in every run.
    pub fn secrets(&self, setup: &Setup, job: &str) -> Generator {
        self.store.lock().ledger.secrets(&setup.terms.context, job)
    }

    /// Whether an earlier run masked for `joined`. Fails if it masked for anything else.
    pub fn has_masked_for(&self, setup: &Setup, joined: &Joined) -> Result<bool, Error> {
        self.check(setup, Use::Masks(part(setup)), self.digest(setup, joined, &[]))
    }

    /// Must come before an upload.
    pub async fn enter_masks(&self, setup: &Setup, joined: &Joined) -> Result<(), Error> {
        let masks = (Use::Masks(part(setup)), self.digest(setup, joined, &[]));
        let input = self.input.map(|digest| (Use::Input, digest));
        self.enter(setup, input.into_iter().chain([masks]).collect()).await
    }

    /// Must come before a confirmation or shares.
    pub async fn enter_shares(
        &self,
        setup: &Setup,
        joined: &Joined,
        uploaded: &Members,
    ) -> Result<(), Error> {
        let digest = self.digest(setup, joined, &sets::to_bitmap(uploaded, setup.terms.cohort));
        self.enter(setup, vec![(Use::Shares(part(setup)), digest)]).await
    }

    /// Lets the others tell this client's next declaration from the one that it has given up.
    pub async fn withdraw(&self) {
        self.tidy(Store::withdraw).await;
    }

    /// Wipes the secrets, and leaves the mark of a used name.
    pub async fn finish(&self) {
        self.tidy(Store::finish).await;
    }

    fn new(store: Store, path: Option<PathBuf>, warnings: &Warnings) -> Self {
        Self { store: Arc::new(Mutex::new(store)), path, input: None, warnings: warnings.clone() }
    }

    fn check(&self, setup: &Setup, what: Use, digest: Digest) -> Result<bool, Error> {
        let checked = self.store.lock().ledger.check(&setup.terms.context, what, digest);
        checked.map_err(|conflict| refusal(self.shown_path(), conflict))
    }

    async fn enter(&self, setup: &Setup, entries: Vec<(Use, Digest)>) -> Result<(), Error> {
        let context = setup.terms.context;
        self.change(move |store| store.enter(&context, &entries)).await
    }

    async fn change(
        &self,
        change: impl FnOnce(&mut Store) -> Result<(), Failure> + Send + 'static,
    ) -> Result<(), Error> {
        let store = self.store.clone();
        let changed = wait_for_disk(move || change(&mut store.lock())).await;
        changed.map_err(|failure| error(self.shown_path(), failure))
    }

    /// For a change that no mask depends on, and whose failure must not hide the call's outcome.
    async fn tidy(&self, change: fn(&mut Store) -> Result<(), Failure>) {
        if let Err(Error::Journal { path, cause }) = self.change(change).await {
            self.warnings.warn(format!(
                "cannot close the journal {}: {cause}. It may still hold the round's secrets; \
                 check that folder",
                path.display()
            ));
        }
    }

    fn digest(&self, setup: &Setup, joined: &Joined, tail: &[u8]) -> Digest {
        let mut hasher = self.store.lock().ledger.hasher(&setup.terms.context);
        hasher.update(joined.basis()).update(tail).finalize().into()
    }

    fn shown_path(&self) -> PathBuf {
        self.path.clone().unwrap_or_default()
    }
}

/// Waits a little for the lock, which a process that was just killed may still have.
async fn resume(path: &Path, purpose: Purpose, rng: &mut StdRng) -> Result<Store, Failure> {
    let started = Instant::now();
    loop {
        let (path, seed) = (path.to_owned(), Seed::random(rng));
        match wait_for_disk(move || Store::resume(&path, purpose, seed)).await {
            Err(Failure::Locked) if started.elapsed() < LOCK_PATIENCE => sleep(LOCK_PAUSE).await,
            result => return result,
        }
    }
}

fn error(path: PathBuf, failure: Failure) -> Error {
    match failure {
        Failure::Locked => Error::AlreadyRunning { path },
        Failure::Damaged => Error::DamagedJournal { path },
        Failure::Conflict(conflict) => refusal(path, conflict),
        Failure::Io(cause) => Error::Journal { path, cause },
    }
}

fn refusal(path: PathBuf, conflict: Conflict) -> Error {
    let shown = match conflict {
        Conflict::Finished => "that the round has ended",
        Conflict::OtherSpec => "an upload with other tensors or options",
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

fn purpose(setup: &Setup) -> Purpose {
    Purpose { round: setup.id, context: *setup.terms.context.as_bytes() }
}

fn part(setup: &Setup) -> Part {
    if setup.is_range_round() { Part::Range } else { Part::Main }
}

fn has_content(path: &Path) -> bool {
    path.metadata().is_ok_and(|found| found.len() > 0)
}

async fn wait_for_disk<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    // A simulation would not repeat exactly if a thread took part.
    if cfg!(test) { work() } else { compute::blocking(work).await }
}
