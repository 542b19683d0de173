//! Writing one entry under the site's rules: charging for it, and warning or failing if it is lost.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::budget::{Cost, Totals};
use super::entry::{Call, Event};
use super::log::{Log, recent};
use super::parts::Parts;
use super::{HistoryError, Settings};
use crate::client::Client;
use crate::client::journal::{StateDir, disk, wait_for_disk};
use crate::client::links::Links;
use crate::client::roster::folder::Folder;
use crate::client::warnings::Warnings;

/// The folders that this process has warned of. Some callers make a new client for each round.
static WARNED: Mutex<BTreeSet<Option<PathBuf>>> = Mutex::new(BTreeSet::new());

/// One member's log, with the key that signs its next entries.
#[derive(Clone)]
pub struct Writer {
    pub links: Arc<Links>,
    pub settings: Settings,
    state_dir: Option<StateDir>,
    warnings: Warnings,
}

impl Writer {
    pub fn new(client: &Client, links: &Arc<Links>, warnings: &Warnings) -> Self {
        let (settings, state_dir) = (client.history.clone(), client.state_dir.clone());
        Self { links: links.clone(), settings, state_dir, warnings: warnings.clone() }
    }

    /// The member's own folder.
    pub fn folder(&self) -> Option<PathBuf> {
        Some(self.root()?.join(self.links.federation.id()).join(&self.links.name))
    }

    /// Appends the event that `make` returns, if any, and returns its number. `make` gets the
    /// member's folder and runs under the lock. A failure is a warning unless the log is required.
    pub async fn write(
        &self,
        make: impl FnOnce(&Path) -> io::Result<Option<Event>> + Send + 'static,
    ) -> Result<Option<u64>, HistoryError> {
        self.run(|writer| {
            let written = writer.open().and_then(|(folder, mut log)| {
                make(&folder)?.map(|event| log.append(&writer.links, event)).transpose()
            });
            written.or_else(|cause| writer.do_without(cause))
        })
        .await
    }

    /// Appends the first entry of a round with noise, and charges its `cost` under the same lock.
    pub async fn write_and_charge(
        &self,
        cost: Cost,
        make: impl FnOnce(&Parts) -> io::Result<Call> + Send + 'static,
    ) -> Result<Option<u64>, HistoryError> {
        self.run(move |writer| writer.charge(&cost, make)).await
    }

    /// Makes `rho` the total, if no copy that is left shows more.
    #[cfg(feature = "server")]
    pub fn restate(&self, rho: f64) -> Result<(), HistoryError> {
        let (_, mut log) = self.open().map_err(|cause| self.uncounted(cause))?;
        let least = self.totals().read().0.max(log.rho_spent.unwrap_or(0.0));
        if !(least..f64::INFINITY).contains(&rho) {
            return Err(HistoryError::Understated { least });
        }
        log.rho_spent = Some(rho);
        log.append(&self.links, Event::Restated {}).map_err(|cause| self.uncounted(cause))?;
        self.totals().write(rho)
    }

    /// The total, which is zero if there has never been a log.
    #[cfg(feature = "server")]
    pub fn rho_spent(&self) -> Result<f64, HistoryError> {
        if self.folder().is_none_or(|folder| !folder.join(super::LOG_FILE).exists()) {
            return self.confirm(Some(0.0));
        }
        let (_, log) = self.open().map_err(|cause| self.uncounted(cause))?;
        self.confirm(log.rho_spent)
    }

    /// Fails unless `logged` is a total that no copy puts in doubt.
    fn confirm(&self, logged: Option<f64>) -> Result<f64, HistoryError> {
        let (copied, is_sound) = self.totals().read();
        logged.filter(|&logged| is_sound && logged >= copied).ok_or_else(|| {
            let least = copied.max(logged.unwrap_or(0.0));
            HistoryError::LostRecord { folder: self.folder().unwrap_or_default(), least }
        })
    }

    pub fn warn_once(&self, cause: &io::Error) {
        // A forked child may have inherited the lock, so the wait is bounded.
        let mut warned = WARNED.try_lock_for(Duration::from_millis(100));
        if warned.as_mut().is_none_or(|warned| warned.insert(self.root())) {
            drop(warned);
            let place = self.root().map(|root| format!(" in {}", root.display()));
            self.warnings.warn(format!(
                "cannot write the history{} ({cause}), so calls go unrecorded; name a writable \
                 folder with --history-dir, history_dir= or VEILSUM_HISTORY_DIR",
                place.unwrap_or_default()
            ));
        }
    }

    async fn run(
        &self,
        work: impl FnOnce(&Self) -> Result<Option<u64>, HistoryError> + Send + 'static,
    ) -> Result<Option<u64>, HistoryError> {
        if self.settings.is_off() {
            return Ok(None);
        }
        let writer = self.clone();
        wait_for_disk(move || work(&writer)).await
    }

    fn charge(
        &self,
        cost: &Cost,
        make: impl FnOnce(&Parts) -> io::Result<Call>,
    ) -> Result<Option<u64>, HistoryError> {
        let (mut opened, totals) = (self.open(), self.totals());
        let (charge, has_budget) = (cost.unpaid(), !self.settings.limits.is_empty());
        let logged = opened.as_ref().ok().and_then(|(_, log)| log.rho_spent);
        if has_budget {
            opened = Ok(self.within_budget(opened, charge)?);
        }
        let total = totals.read().0.max(logged.unwrap_or(0.0)) + charge;
        // The lock is kept until the copies and the receipt are written too.
        let written = opened.and_then(|(folder, mut log)| {
            let call = Call { rho_charged: Some(charge), ..make(&Parts::of(&folder))? };
            log.rho_spent = logged.map(|_| total);
            Ok((log.append(&self.links, Event::Call(call))?, log))
        });
        let (number, _lock) = match written {
            Ok((number, log)) => (Some(number), Some(log)),
            Err(cause) if has_budget => return Err(self.uncounted(cause)),
            // The copies still count the round, for a budget that is set later.
            Err(cause) => (self.do_without(cause)?, None),
        };
        let copied = totals.write(total);
        // Without its receipt a restart is charged again, which errs on the safe side.
        if charge > 0.0 && (number.is_some() || copied.is_ok()) {
            let _ = cost.note_as_paid();
        }
        if has_budget { copied.map(|()| number) } else { Ok(number) }
    }

    fn within_budget(
        &self,
        opened: io::Result<(PathBuf, Log)>,
        charge: f64,
    ) -> Result<(PathBuf, Log), HistoryError> {
        let (folder, log) = opened.map_err(|cause| self.uncounted(cause))?;
        if !log.is_locked {
            return Err(self.uncounted(io::Error::other("its file system has no locks")));
        }
        let spent = self.confirm(log.rho_spent)?;
        self.settings.limits.iter().try_for_each(|limit| limit.allow(spent, charge))?;
        // A copy that cannot be kept should stop the call before it is charged.
        let state = self.state_copy().ok_or_else(|| self.uncounted(no_home()))?;
        let made = state.parent().map_or(Ok(()), disk::make_folder);
        made.map_err(|cause| HistoryError::Uncounted { path: state, cause })?;
        Ok((folder, log))
    }

    fn do_without(&self, cause: io::Error) -> Result<Option<u64>, HistoryError> {
        if self.settings.is_required {
            let folder = self.folder().unwrap_or_default();
            return Err(HistoryError::Unwritable { folder, cause });
        }
        self.warn_once(&cause);
        Ok(None)
    }

    fn uncounted(&self, cause: io::Error) -> HistoryError {
        HistoryError::Uncounted { path: self.folder().unwrap_or_default(), cause }
    }

    fn open(&self) -> io::Result<(PathBuf, Log)> {
        let folder = self.folder().ok_or_else(no_home)?;
        let (mut log, own) = (Log::open(&folder)?, self.links.identity.public_key());
        // Whichever process writes first under a rotated key links that to the old one.
        if log.last_key.as_ref().is_some_and(|last| *last != own)
            && let Some(change) =
                Folder::of(&self.links.federation).and_then(|f| f.key_change(&self.links.identity))
            && let keys = Vec::from_iter(recent(&folder).into_iter().map(|entry| entry.key))
            && keys.contains(&change.old_key)
            && !keys.contains(&own)
        {
            log.append(&self.links, Event::KeyChange(change))?;
        }
        Ok((folder, log))
    }

    fn root(&self) -> Option<PathBuf> {
        self.settings.folder(self.state_dir.as_ref())
    }

    fn totals(&self) -> Totals {
        let beside_log = self.folder().map(|folder| folder.join("rho-spent"));
        Totals(self.state_copy().into_iter().chain(beside_log).collect())
    }

    fn state_copy(&self) -> Option<PathBuf> {
        let folder = format!("{}.budget", self.links.federation.id());
        Some(
            self.state_dir
                .as_ref()?
                .folder()
                .join(folder)
                .join(format!("{}.spent", self.links.name)),
        )
    }
}

fn no_home() -> io::Error {
    io::Error::other("there is no home folder")
}
