//! One round's SQLite file of shards: its lock, its creation and its removal. A file that turns out
//! to be damaged is removed, so that its parts can be sent again.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use tokio::sync::{OwnedRwLockReadGuard, RwLock, oneshot};

use super::Part;
use super::parts::{self, Parts, Receipt};
use crate::compute::blocking;
use crate::server::store::{Result, StoreError};

/// What SQLite adds to the file's name for its journal.
pub const JOURNAL: &str = "-journal";

/// Keeps writers away from the file until it is dropped.
pub type ReadGuard = OwnedRwLockReadGuard<u64>;

type Reply = oneshot::Sender<Result<Option<Receipt>>>;

/// A connection lasts for one use, so idle rounds hold no file open and no memory.
pub struct ShardFile {
    path: PathBuf,
    /// Requests wait on this lock, because waiting for SQLite's own locks means polling. It holds
    /// the number of times that the file was removed as damaged.
    lock: Arc<RwLock<u64>>,
    queue: Mutex<Vec<(Part, Reply)>>,
    /// The store's count of losses, which a damaged file adds to.
    losses: Arc<AtomicU64>,
}

impl ShardFile {
    pub fn new(path: PathBuf, losses: Arc<AtomicU64>) -> Self {
        Self { path, lock: Arc::default(), queue: Mutex::default(), losses }
    }

    pub fn exists(&self) -> Result<bool> {
        Ok(self.path.try_exists()?)
    }

    /// Creates an empty file, which SQLite takes as an empty database. The folder needs no sync
    /// here, since SQLite syncs it when it creates the journal.
    pub async fn create(self: Arc<Self>) -> Result<()> {
        // Closing any descriptor of a file drops the process's POSIX locks on it, so one that
        // exists is not opened, and none is written until this one is closed.
        let guard = self.lock.clone().write_owned().await;
        blocking(move || {
            match std::fs::File::create_new(&self.path).map(|file| drop((file, guard))) {
                Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error.into()),
                _ => Ok(()),
            }
        })
        .await
    }

    /// Stores a part. The next request to get the lock commits every queued part, so they share
    /// syncs. `None` if the file is gone, or was damaged and is gone now.
    pub async fn write(self: Arc<Self>, part: Part) -> Result<Option<Receipt>> {
        let (reply, mut receipt) = oneshot::channel();
        // A request that has been dropped no longer counts against its sender's allowance.
        self.queue.lock().retain(|(_, reply)| !reply.is_closed());
        self.queue.lock().push((part, reply));
        let mut guard = tokio::select! {
            biased;
            done = &mut receipt => return done.map_err(|_| StoreError::Closed)?,
            guard = self.lock.clone().write_owned() => guard,
        };
        // The commit runs to the end even if this request is dropped, since others wait for it.
        tokio::task::spawn_blocking(move || {
            let (parts, replies): (Vec<_>, Vec<_>) =
                std::mem::take(&mut *self.queue.lock()).into_iter().unzip();
            let receipts = self.commit(&parts, &mut guard);
            for (index, reply) in replies.into_iter().enumerate() {
                let receipt = receipts.as_ref().map(|all| all.get(index).copied());
                let _ = reply.send(receipt.map_err(Clone::clone));
            }
            drop(guard);
        });
        receipt.await.map_err(|_| StoreError::Closed)?
    }

    /// Lets `look` add to `found`, unless the file is gone or empty. If the file turns out to be
    /// damaged, it is removed, `found` keeps what had been added before, and there is no guard.
    pub async fn read<T: Send + 'static>(
        self: Arc<Self>,
        mut found: T,
        look: impl FnOnce(&Parts, &mut T) -> Result<()> + Send + 'static,
    ) -> Result<(T, Option<ReadGuard>)> {
        let (guard, file) = (self.lock.clone().read_owned().await, self.clone());
        let (found, result, guard) = blocking(move || {
            let result =
                file.if_present(|| parts::read(&file.path, |parts| look(parts, &mut found)));
            (found, result, guard)
        })
        .await;
        let Err(StoreError::DamagedShards(cause)) = result else {
            return result.map(|()| (found, Some(guard)));
        };
        let seen = *guard;
        drop(guard);
        let mut removals = self.lock.clone().write_owned().await;
        // Another request may have replaced the file by a sound one meanwhile.
        if *removals == seen {
            blocking(move || self.remove_damaged(&cause, &mut removals)).await?;
        }
        Ok((found, None))
    }

    pub async fn remove(self: Arc<Self>) -> Result<()> {
        let guard = self.lock.clone().write_owned().await;
        blocking(move || self.delete().map(|()| drop(guard))).await
    }

    /// Gives no receipts if there is no sound file to write to.
    fn commit(&self, parts: &[Part], removals: &mut u64) -> Result<Vec<Receipt>> {
        if parts.is_empty() {
            return Ok(Vec::new());
        }
        match self.if_present(|| parts::commit(&self.path, parts)) {
            Err(StoreError::DamagedShards(cause)) => {
                self.remove_damaged(&cause, removals).map(|()| Vec::new())
            }
            result => result,
        }
    }

    /// Runs `work`, and gives the default value if that fails because there is no file.
    fn if_present<T: Default>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        work().or_else(|error| if self.exists()? { Err(error) } else { Ok(T::default()) })
    }

    fn remove_damaged(&self, cause: &str, removals: &mut u64) -> Result<()> {
        tracing::error!(file = %self.path.display(), cause, "removing a damaged shard file; check the disk");
        *removals += 1;
        self.losses.fetch_add(1, Ordering::Relaxed);
        self.delete()
    }

    fn delete(&self) -> Result<()> {
        let mut journal = self.path.clone().into_os_string();
        journal.push(JOURNAL);
        [self.path.as_os_str(), &journal].into_iter().try_for_each(
            |path| match std::fs::remove_file(path) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error.into()),
                _ => Ok(()),
            },
        )
    }
}
