//! One round's SQLite file of shards.
//!
//! It only grows, and a rollback journal saves just the pages that were there before. So each
//! part is written once, where a write-ahead log would write it twice.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use rusqlite::blob::ZeroBlob;
use rusqlite::{Connection, OpenFlags, OptionalExtension, TransactionBehavior};
use tokio::sync::{RwLock, oneshot};

use super::{Part, PartSum};
use crate::compute::blocking;
use crate::server::store::{Result, StoreError, Written};

/// What SQLite adds to the file's name for its journal.
pub const JOURNAL: &str = "-journal";

/// Large pages take the fewest system calls. The cache holds one whole part, so that its pages are
/// written in order.
const SETTINGS: &str = "PRAGMA page_size = 65536; PRAGMA cache_size = 22; \
                        PRAGMA journal_mode = PERSIST; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON";
/// Released servers have written this schema. A change needs a new `user_version`, and files of
/// version 1 must still be read.
const SCHEMA: &str = "CREATE TABLE parts ( \
                          id INTEGER PRIMARY KEY, client TEXT NOT NULL, part INTEGER NOT NULL, \
                          data BLOB NOT NULL, UNIQUE (client, part) \
                      ) STRICT; \
                      PRAGMA user_version = 1";

/// How a write went, and how many parts its client has in the file afterwards.
pub type Receipt = (Written, u32);

/// A connection lasts for one use, so idle rounds hold no file open and no memory.
pub struct ShardFile {
    path: PathBuf,
    /// Requests wait on this lock, because waiting for SQLite's own locks means polling.
    lock: Arc<RwLock<()>>,
    queue: Mutex<Vec<(Part, oneshot::Sender<Result<Receipt>>)>>,
}

impl ShardFile {
    pub fn new(path: PathBuf) -> Self {
        Self { path, lock: Arc::default(), queue: Mutex::default() }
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
    /// syncs.
    pub async fn write(self: Arc<Self>, part: Part) -> Result<Receipt> {
        let (reply, mut receipt) = oneshot::channel();
        self.queue.lock().push((part, reply));
        let guard = tokio::select! {
            biased;
            done = &mut receipt => return done.map_err(|_| StoreError::Closed)?,
            guard = self.lock.clone().write_owned() => guard,
        };
        // The commit runs to the end even if this request is dropped, since others wait for it.
        tokio::task::spawn_blocking(move || {
            let (parts, replies): (Vec<_>, Vec<_>) =
                std::mem::take(&mut *self.queue.lock()).into_iter().unzip();
            let receipts = self.commit(&parts);
            for (index, reply) in replies.into_iter().enumerate() {
                let _ = reply.send(receipts.as_ref().map(|all| all[index]).map_err(Clone::clone));
            }
            drop(guard);
        });
        receipt.await.map_err(|_| StoreError::Closed)?
    }

    pub async fn add_up(self: Arc<Self>, part: u32, mut sum: PartSum) -> Result<PartSum> {
        let guard = self.lock.clone().read_owned().await;
        blocking(move || {
            let (_guard, mut data) = (guard, Vec::new());
            let Some(mut db) = self.open()? else { return Ok(sum) };
            let db = db.transaction()?;
            if has_schema(&db)? {
                for client in sum.missing().to_vec() {
                    if read(&db, &client, part, &mut data)? {
                        sum.add(&client, &data);
                    }
                }
            }
            Ok(sum)
        })
        .await
    }

    pub async fn remove(self: Arc<Self>) -> Result<()> {
        let guard = self.lock.clone().write_owned().await;
        blocking(move || {
            let (_guard, mut journal) = (guard, self.path.clone().into_os_string());
            journal.push(JOURNAL);
            [self.path.as_os_str(), &journal].into_iter().try_for_each(|path| {
                match std::fs::remove_file(path) {
                    Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error.into()),
                    _ => Ok(()),
                }
            })
        })
        .await
    }

    /// Opens the file, unless it has been removed. Readers need write access too, to roll back a
    /// transaction that a crash has left.
    fn open(&self) -> Result<Option<Connection>> {
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        Ok(self.exists()?.then(|| Connection::open_with_flags(&self.path, flags)).transpose()?)
    }

    fn commit(&self, parts: &[Part]) -> Result<Vec<Receipt>> {
        let Some(mut db) = self.open()?.filter(|_| !parts.is_empty()) else {
            return Ok(vec![(Written::NoRound, 0); parts.len()]);
        };
        db.execute_batch(SETTINGS)?;
        let db = db.transaction_with_behavior(TransactionBehavior::Immediate)?;
        if !has_schema(&db)? {
            db.execute_batch(SCHEMA)?;
        }
        let receipts = parts.iter().map(|part| insert(&db, part)).collect::<Result<_>>()?;
        db.commit()?;
        Ok(receipts)
    }
}

fn has_schema(db: &Connection) -> Result<bool> {
    Ok(db.pragma_query_value(None, "user_version", |row| row.get::<_, i64>(0))? > 0)
}

fn insert(db: &Connection, Part { client, number, data }: &Part) -> Result<Receipt> {
    let mut held = Vec::new();
    let written = if read(db, client, *number, &mut held)? {
        if held == *data { Written::Same } else { Written::Conflict }
    } else {
        // Binding the bytes would copy them twice on their way to the pages.
        let sql = "INSERT INTO parts (client, part, data) VALUES ($1, $2, $3)";
        db.execute(sql, (client, number, ZeroBlob(data.len() as u64)))?;
        db.blob_open("main", "parts", "data", db.last_insert_rowid(), false)?.write_at(data, 0)?;
        Written::New
    };
    let sql = "SELECT COUNT(*) FROM parts WHERE client = $1";
    Ok((written, db.query_row(sql, [client], |row| row.get(0))?))
}

/// Reads a part into `data`. Returns false if there is no such part.
fn read(db: &Connection, client: &str, part: u32, data: &mut Vec<u8>) -> Result<bool> {
    let sql = "SELECT id FROM parts WHERE client = $1 AND part = $2";
    let Some(id) = db.query_row(sql, (client, part), |row| row.get(0)).optional()? else {
        return Ok(false);
    };
    let blob = db.blob_open("main", "parts", "data", id, true)?;
    data.resize(blob.len(), 0);
    blob.read_at_exact(data, 0)?;
    Ok(true)
}
