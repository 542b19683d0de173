//! One round's file of shards, in either format: its lock, its group commit, its creation and its
//! removal. A file that turns out to be damaged is removed, so that its parts can be sent again.

use std::fs::File;
use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use tokio::sync::{OwnedMutexGuard, oneshot};
use uuid::Uuid;

use super::log::{Log, TornTail};
use super::{Contents, Part, Receipt, sqlite};
use crate::compute::blocking;
use crate::server::store::{Result, StoreError};

/// Keeps writers away from the file until it is dropped.
pub type Guard = OwnedMutexGuard<()>;

type Reply = oneshot::Sender<Result<Option<Receipt>>>;

pub struct ShardFile {
    path: PathBuf,
    round: Uuid,
    /// Held to create, open, write or remove the file, and for every use of an SQLite file. Only
    /// the readers of an open log go without it.
    lock: Arc<tokio::sync::Mutex<()>>,
    log: Mutex<Option<Arc<Log>>>,
    queue: Mutex<Vec<(Part, Reply)>>,
    /// The store's count of losses, which a damaged file adds to.
    losses: Arc<AtomicU64>,
}

enum Format {
    Log(Arc<Log>),
    /// An earlier release has made the file. It is opened for each use.
    Sqlite,
}

impl ShardFile {
    pub fn new(path: PathBuf, round: Uuid, losses: Arc<AtomicU64>) -> Self {
        let (lock, log, queue) = Default::default();
        Self { path, round, lock, log, queue, losses }
    }

    pub fn is_open(&self) -> bool {
        self.log.lock().is_some()
    }

    pub fn exists(&self) -> Result<bool> {
        Ok(self.path.try_exists()?)
    }

    /// Creates an empty file, which is an empty log. Its first batch syncs the folder.
    pub async fn create(self: Arc<Self>) -> Result<()> {
        let guard = self.lock.clone().lock_owned().await;
        blocking(move || match File::create_new(&self.path).map(|file| drop((file, guard))) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error.into()),
            _ => Ok(()),
        })
        .await
    }

    /// Stores a part. The next request to get the lock commits every queued part, so they share a
    /// sync. `None` if the file is gone, or was damaged and is gone now.
    pub async fn write(self: Arc<Self>, part: Part) -> Result<Option<Receipt>> {
        let (reply, mut receipt) = oneshot::channel();
        // A request that has been dropped no longer counts against its sender's allowance.
        self.queue.lock().retain(|(_, reply)| !reply.is_closed());
        self.queue.lock().push((part, reply));
        let guard = tokio::select! {
            biased;
            done = &mut receipt => return done.map_err(|_| StoreError::Closed)?,
            guard = self.lock.clone().lock_owned() => guard,
        };
        // The commit runs to the end even if this request is dropped, since others wait for it.
        tokio::task::spawn_blocking(move || {
            let (parts, replies): (Vec<_>, Vec<_>) =
                std::mem::take(&mut *self.queue.lock()).into_iter().unzip();
            let receipts = self.commit(&parts);
            for (index, reply) in replies.into_iter().enumerate() {
                let receipt = receipts.as_ref().map(|all| all.get(index).copied());
                let _ = reply.send(receipt.map_err(Clone::clone));
            }
            drop((self, guard));
        });
        receipt.await.map_err(|_| StoreError::Closed)?
    }

    /// Lets `look` add to `found`, unless the file is gone. If the file turns out to be damaged, it
    /// is removed. `look` may run again after it has failed.
    pub async fn read<T: Send + 'static>(
        self: Arc<Self>,
        mut found: T,
        look: impl Fn(&dyn Contents, &mut T) -> Result<()> + Copy + Send + 'static,
    ) -> Result<T> {
        let open = self.log.lock().clone();
        if let Some(log) = open {
            let is_done;
            (is_done, found) = blocking(move || {
                (matches!(log.is_intact(), Ok(true)) && look(&*log, &mut found).is_ok(), found)
            })
            .await;
            if is_done {
                return Ok(found);
            }
        }
        // A failure is judged under the lock, since another request may have replaced the file.
        Ok(self.read_locked(found, look).await?.0)
    }

    /// Like [`Self::read`], but nothing is written from the look until the guard is dropped.
    pub async fn read_locked<T: Send + 'static>(
        self: Arc<Self>,
        mut found: T,
        look: impl FnOnce(&dyn Contents, &mut T) -> Result<()> + Send + 'static,
    ) -> Result<(T, Guard)> {
        let guard = self.lock.clone().lock_owned().await;
        blocking(move || {
            self.if_sound(|format| match format {
                Format::Log(log) => look(&*log, &mut found),
                Format::Sqlite => sqlite::read(&self.path, |parts| look(parts, &mut found)),
            })?;
            Ok((found, guard))
        })
        .await
    }

    pub async fn remove(self: Arc<Self>) -> Result<()> {
        let guard = self.lock.clone().lock_owned().await;
        blocking(move || self.delete().map(|()| drop(guard))).await
    }

    /// Closes the file once the batch that is being written has been synced.
    pub async fn close_when_free(&self) {
        let _guard = self.lock.lock().await;
        self.close();
    }

    /// Gives no receipts if there is no sound file to write to.
    fn commit(&self, parts: &[Part]) -> Result<Vec<Receipt>> {
        if parts.is_empty() {
            return Ok(Vec::new());
        }
        self.if_sound(|format| match format {
            Format::Log(log) => log.append(parts).inspect_err(|_| {
                // Opening the log again deals with whatever is left of the batch.
                if log.roll_back().is_err() {
                    self.close();
                }
            }),
            Format::Sqlite => sqlite::commit(&self.path, parts),
        })
    }

    /// Runs `work` on the file. Gives the default value if there is none, or if it was damaged and
    /// is gone now.
    fn if_sound<T: Default>(&self, work: impl FnOnce(Format) -> Result<T>) -> Result<T> {
        match self.open().and_then(work) {
            Ok(value) => Ok(value),
            Err(_) if !self.exists()? => Ok(T::default()),
            Err(StoreError::DamagedShards(cause)) => {
                let file = self.path.display();
                tracing::error!(%file, cause, "removing a damaged shard file; check the disk");
                self.note_loss();
                self.delete().map(|()| T::default())
            }
            Err(error) => Err(error),
        }
    }

    /// Opens the file, unless it is open and nothing else has changed it.
    fn open(&self) -> Result<Format> {
        let (open, mut tail) = (self.log.lock().clone(), TornTail::Cut);
        if let Some(log) = open {
            if log.is_intact()? {
                return Ok(Format::Log(log));
            }
            self.note_loss();
            self.close();
            tail = TornTail::IsDamage;
        }
        let mut file = File::options().read(true).write(true).open(&self.path)?;
        let mut start = Vec::new();
        file.by_ref().take(sqlite::MAGIC.len() as u64).read_to_end(&mut start)?;
        if start == sqlite::MAGIC {
            return Ok(Format::Sqlite);
        }
        let (log, bytes) = Log::open(file, &self.path, self.round, tail)?;
        if bytes > 0 {
            let file = self.path.display();
            tracing::warn!(%file, bytes, "cut off the end of a shard file after a crash or damage");
            self.note_loss();
        }
        Ok(Format::Log(self.log.lock().insert(Arc::new(log)).clone()))
    }

    fn close(&self) {
        let Some(log) = self.log.lock().take() else { return };
        log.unlock();
    }

    fn note_loss(&self) {
        self.losses.fetch_add(1, Ordering::Relaxed);
    }

    /// Closes the file too, since its space is not free until then.
    fn delete(&self) -> Result<()> {
        self.close();
        let mut journal = self.path.clone().into_os_string();
        journal.push(sqlite::JOURNAL);
        [self.path.as_os_str(), &journal].into_iter().try_for_each(
            |path| match std::fs::remove_file(path) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error.into()),
                _ => Ok(()),
            },
        )
    }
}

impl Drop for ShardFile {
    fn drop(&mut self) {
        self.close();
    }
}
