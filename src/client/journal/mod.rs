//! What a client remembers between runs: a [`Ledger`] for each round name, in a locked file.

mod file;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rand::rngs::StdRng;
use tokio::time::{Instant, sleep};
use uuid::Uuid;
use zeroize::Zeroizing;

pub use file::usual_state_dir;

use super::error::Error;
use super::links::Links;
use super::setup::Setup;
use super::timers::{LOCK_PATIENCE, LOCK_PAUSE};
use super::warnings::Warnings;
use crate::compute;
use crate::protocol::declaration::Declaration;
use crate::protocol::join::Joined;
use crate::protocol::ledger::{Conflict, Digest, Ledger, Part, Purpose, Use};
use crate::protocol::sets::{self, Members};
use crate::protocol::stream::Seed;
use crate::protocol::version::Defence;
use crate::tensor::Checked;
use file::{JournalFile, VARIABLE};

pub struct Journal {
    pages: Arc<Mutex<Pages>>,
    /// `None` if it is kept in memory only.
    path: Option<PathBuf>,
    /// That of this call's input. It is entered with the first upload.
    input: Option<Digest>,
    warnings: Warnings,
}

struct Pages {
    ledger: Ledger,
    file: Option<JournalFile>,
}

/// Where this client keeps its journal for one name.
pub fn path(state_dir: Option<&Path>, links: &Links, name: Uuid) -> Option<PathBuf> {
    // By key and not by name, since the boxes of a round are sealed to the key.
    let client = blake3::hash(&links.identity.keys.public().to_bytes()).to_hex();
    let folder = state_dir.filter(|_| links.federation.protocol.has(Defence::Journal))?;
    Some(folder.join(links.federation.id()).join(format!("{name}.{}", &client[..16])))
}

impl Journal {
    /// Takes up the journal at `path`, or starts it with a seed from `rng`.
    pub async fn open(
        path: Option<PathBuf>,
        setup: &Setup,
        warnings: &Warnings,
        rng: &mut StdRng,
    ) -> Result<Self, Error> {
        let mut fresh = || Ledger::new(Seed::random(rng), purpose(setup));
        let cause = match path {
            None => "there is no home folder".to_owned(),
            Some(path) => match Self::on_disk(path, setup, fresh(), warnings).await {
                Err(Error::Journal { path, cause }) if !has_content(&path) => {
                    format!("{}: {cause}", path.ancestors().nth(2).unwrap_or(&path).display())
                }
                result => return result,
            },
        };
        warnings.alarm(format!(
            "cannot keep a journal in the state folder ({cause}). This client cannot rejoin the \
             round after a restart, and if the round's name is used again with dropouts, servers \
             that lie could expose an input; name a writable folder with --state-dir, state_dir= \
             or {VARIABLE}"
        ));
        Ok(Self::new(Pages { ledger: fresh(), file: None }, None, warnings))
    }

    /// The journal of a call that has uploaded and has not finished, if it is there to be had.
    pub async fn unfinished(path: Option<PathBuf>, warnings: &Warnings) -> Option<Self> {
        let path = path.filter(|path| has_content(path))?;
        let (file, bytes) = read(path.clone(), true).await.ok()??;
        let ledger = Ledger::from_bytes(&bytes).filter(|ledger| ledger.upload().is_some())?;
        Some(Self::new(Pages { ledger, file: Some(file) }, Some(path), warnings))
    }

    /// Notes this call's input, and fails if another was uploaded.
    pub async fn bind(&mut self, setup: &Setup, input: Checked) -> Result<Checked, Error> {
        let context = setup.terms.context;
        let mut hasher = self.pages.lock().ledger.hasher(&context);
        let (input, digest) = compute::run(setup.encoding.symbols, move || {
            // Another release may make other shards of the same input.
            input.hash_into(hasher.update(concat!(env!("CARGO_PKG_VERSION"), "\n").as_bytes()));
            (input, hasher.finalize().into())
        })
        .await;
        let checked = self.pages.lock().ledger.check(&context, Use::Input, digest);
        self.input = Some(digest);
        checked.map(|_| input).map_err(|conflict| self.refusal(conflict))
    }

    /// Whether a restart would find it.
    pub fn is_kept(&self) -> bool {
        self.path.is_some()
    }

    /// The round that it has uploaded in.
    pub fn upload(&self) -> Option<Purpose> {
        self.pages.lock().ledger.upload()
    }

    /// Whether it has uploaded in the round of `setup`.
    pub fn is_for(&self, setup: &Setup) -> bool {
        self.upload() == Some(purpose(setup))
    }

    pub fn declaration(&self, setup: &Setup) -> Declaration {
        Declaration { number: self.pages.lock().ledger.number(), round: setup.id }
    }

    /// A generator that gives the same for one round and `job` in every run.
    pub fn secrets(&self, setup: &Setup, job: &str) -> StdRng {
        self.pages.lock().ledger.secrets(&setup.terms.context, job)
    }

    /// Whether an earlier run masked for `joined`. Fails if it masked for anything else.
    pub fn has_masked_for(&self, setup: &Setup, joined: &Joined) -> Result<bool, Error> {
        let (what, digest) = (Use::Masks(part(setup)), self.digest(setup, joined, &[]));
        let checked = self.pages.lock().ledger.check(&setup.terms.context, what, digest);
        checked.map_err(|conflict| self.refusal(conflict))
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
        self.tidy(Ledger::withdraw).await;
    }

    /// Wipes the secrets, and leaves the mark of a used name.
    pub async fn finish(&self) {
        self.tidy(|ledger| *ledger = Ledger::finished()).await;
    }

    fn new(pages: Pages, path: Option<PathBuf>, warnings: &Warnings) -> Self {
        Self { pages: Arc::new(Mutex::new(pages)), path, input: None, warnings: warnings.clone() }
    }

    async fn on_disk(
        path: PathBuf,
        setup: &Setup,
        fresh: Ledger,
        warnings: &Warnings,
    ) -> Result<Self, Error> {
        let started = Instant::now();
        let (file, bytes) = loop {
            match read(path.clone(), setup.terms.has(Defence::Lock)).await {
                Ok(Some(found)) => break found,
                Ok(None) if started.elapsed() < LOCK_PATIENCE => sleep(LOCK_PAUSE).await,
                Ok(None) => return Err(Error::AlreadyRunning { path }),
                Err(cause) => return Err(Error::Journal { path, cause }),
            }
        };
        let is_new = bytes.is_empty();
        let Some(ledger) = (if is_new { Some(fresh) } else { Ledger::from_bytes(&bytes) }) else {
            return Err(Error::DamagedJournal { path });
        };
        let (journal, purpose) =
            (Self::new(Pages { ledger, file: Some(file) }, Some(path), warnings), purpose(setup));
        let stored = journal.change(move |ledger| ledger.resume(purpose)).await;
        if stored.is_err() && is_new {
            // Its seed was never used, so the round can go on with another.
            let _ = journal.pages.lock().file.as_ref().map(JournalFile::clear);
        }
        stored.map(|()| journal)
    }

    async fn enter(&self, setup: &Setup, entries: Vec<(Use, Digest)>) -> Result<(), Error> {
        let context = setup.terms.context;
        self.change(move |ledger| {
            entries.into_iter().try_for_each(|(what, digest)| ledger.enter(&context, what, digest))
        })
        .await
    }

    /// Returns once the change is on the disk. One that changes nothing is written too, since the
    /// run that made it may have died before its own write was.
    async fn change(
        &self,
        change: impl FnOnce(&mut Ledger) -> Result<(), Conflict> + Send + 'static,
    ) -> Result<(), Error> {
        let pages = self.pages.clone();
        let written = wait_for_disk(move || {
            let Pages { ledger, file } = &mut *pages.lock();
            change(ledger)?;
            Ok(file.as_mut().map_or(Ok(()), |file| file.write(&ledger.to_bytes())))
        });
        (written.await.map_err(|conflict| self.refusal(conflict))?)
            .map_err(|cause| Error::Journal { path: self.shown_path(), cause })
    }

    /// For a change that no mask depends on, and whose failure must not hide the call's outcome.
    async fn tidy(&self, change: fn(&mut Ledger)) {
        let changed = self.change(move |ledger| {
            change(ledger);
            Ok(())
        });
        if let Err(Error::Journal { path, cause }) = changed.await {
            self.warnings.warn(format!(
                "cannot close the journal {}: {cause}. It may still hold the round's secrets; \
                 check that folder",
                path.display()
            ));
        }
    }

    fn digest(&self, setup: &Setup, joined: &Joined, tail: &[u8]) -> Digest {
        let mut hasher = self.pages.lock().ledger.hasher(&setup.terms.context);
        hasher.update(joined.basis()).update(tail).finalize().into()
    }

    fn refusal(&self, conflict: Conflict) -> Error {
        let path = self.shown_path();
        let shown = match conflict {
            Conflict::Finished => "that the round has ended",
            Conflict::OtherSpec => "an upload with other tensors or options",
            Conflict::Other(Use::Input) => "an upload of another input or weight",
            Conflict::Other(Use::Masks(_)) => return Error::OtherSet { path, set: "joined" },
            Conflict::Other(Use::Shares(_)) => return Error::OtherSet { path, set: "uploaded" },
        };
        let server = format!("its journal {}, which shows {shown}", path.display());
        Error::AlreadyJoined { server }
    }

    fn shown_path(&self) -> PathBuf {
        self.path.clone().unwrap_or_default()
    }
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

/// The file and what it holds, unless another call has its lock.
async fn read(path: PathBuf, locks: bool) -> io::Result<Option<(JournalFile, Zeroizing<Vec<u8>>)>> {
    wait_for_disk(move || {
        let file = JournalFile::open(&path)?;
        if locks && !file.try_lock()? {
            return Ok(None);
        }
        file.read().map(|bytes| Some((file, bytes)))
    })
    .await
}

async fn wait_for_disk<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    // A simulation would not repeat exactly if a thread took part.
    if cfg!(test) { work() } else { compute::blocking(work).await }
}
