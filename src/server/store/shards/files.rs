//! SQLite's shards: a file for each large round, beside the database that has the small ones.

use std::collections::HashSet;
use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use async_trait::async_trait;
use parking_lot::Mutex;
use sqlx::{Sqlite, query, query_scalar};
use uuid::Uuid;

use super::file::ShardFile;
use super::handles::Handles;
use super::sqlite::JOURNAL;
use super::{Contents, Part, PartSum, RoundSize, ShardTable, Shards};
use crate::server::store::volume::Volume;
use crate::server::store::{Result, StoreError, Written};
use crate::text::list;

/// Below this, a file's extra syncs cost more than writing the shards twice.
const LARGE_ROUND_BYTES: u64 = 2 << 20;
/// A shard of more than [`FEW_PARTS`] gets a file only if its parts have this size. The file's index
/// is in memory, and must stay small beside the data.
const LARGE_PART_BYTES: usize = 256 << 10;
const FEW_PARTS: u32 = 256;
/// A request that finds its file gone or damaged starts again, up to this many times in all.
const TRIES: usize = 3;

pub struct ShardFiles {
    table: ShardTable<Sqlite>,
    volume: Arc<Volume>,
    /// A shard file's name is this prefix followed by its round's id.
    prefix: OsString,
    handles: Handles,
    /// Held while a round's placement is chosen, so that two requests cannot choose differently.
    placing: tokio::sync::Mutex<()>,
    discarded: Mutex<HashSet<Uuid>>,
    losses: Arc<AtomicU64>,
}

enum Placement {
    Table,
    File,
}

impl ShardFiles {
    pub fn new(database: &Path, table: ShardTable<Sqlite>, volume: Arc<Volume>) -> Self {
        let mut prefix = database.file_name().unwrap_or_default().to_owned();
        prefix.push("-shards-");
        let (handles, placing, discarded, losses) = Default::default();
        Self { table, volume, prefix, handles, placing, discarded, losses }
    }

    /// Removes the files of rounds that are gone, which a crash or an older veilsum may have left.
    pub async fn remove_orphans(&self) -> Result<()> {
        for entry in std::fs::read_dir(self.volume.folder())? {
            let name = entry?.file_name();
            let id = (name.as_encoded_bytes().strip_prefix(self.prefix.as_encoded_bytes()))
                .map(|rest| rest.strip_suffix(JOURNAL.as_bytes()).unwrap_or(rest))
                .and_then(|id| Uuid::try_parse_ascii(id).ok());
            if let Some(round) = id
                && !self.is_live(round).await?
            {
                self.file(round).remove().await?;
            }
        }
        Ok(())
    }

    fn file(&self, round: Uuid) -> Arc<ShardFile> {
        self.handles.get(round, || {
            let mut name = self.prefix.clone();
            name.push(round.to_string());
            ShardFile::new(self.volume.folder().join(name), round, self.losses.clone())
        })
    }

    async fn is_live(&self, round: Uuid) -> Result<bool> {
        self.finds("SELECT 1 FROM rounds WHERE round = $1", round).await
    }

    /// The first release put every round's parts in the table, and those rounds go on there.
    async fn is_in_table(&self, round: Uuid) -> Result<bool> {
        let sql = "SELECT 1 FROM rounds WHERE round = $1 \
                   AND (placement = 'table' OR EXISTS (SELECT 1 FROM parts WHERE round = $1))";
        self.finds(sql, round).await
    }

    /// Where a round's parts go, which is chosen when the first arrives. `None` if the round is
    /// gone.
    async fn place(
        &self,
        round: RoundSize,
        part: &Part,
        file: &Arc<ShardFile>,
    ) -> Result<Option<Placement>> {
        if round.bytes < LARGE_ROUND_BYTES {
            return Ok(Some(Placement::Table));
        } else if file.is_open() {
            return Ok(Some(Placement::File));
        }
        let _guard = self.placing.lock().await;
        if file.exists()? {
            return Ok(Some(Placement::File));
        } else if self.discarded.lock().contains(&round.id) {
            return Ok(None);
        } else if self.is_in_table(round.id).await? {
            return Ok(Some(Placement::Table));
        }
        // The round may have had a file before.
        self.verify(round.id).await?;
        let has_small_parts = round.parts > FEW_PARTS && part.data.len() < LARGE_PART_BYTES;
        if has_small_parts || self.volume.prefers_table(round.bytes) {
            let sql = "UPDATE rounds SET placement = 'table' WHERE round = $1";
            query(sql).bind(round.id.to_string()).execute(&self.table.writers).await?;
            return Ok(Some(Placement::Table));
        }
        file.clone().create().await?;
        // The round is checked after the file is made, so that a concurrent expiry leaves no file.
        if self.is_live(round.id).await? {
            return Ok(Some(Placement::File));
        }
        file.clone().remove().await.map(|()| None)
    }

    async fn finds(&self, sql: &'static str, round: Uuid) -> Result<bool> {
        Ok(query(sql).bind(round.to_string()).fetch_optional(&self.table.readers).await?.is_some())
    }

    /// Records a whole shard in the main database, from which reports are made. If the server
    /// crashes before this, the last part was not acknowledged and is sent again.
    async fn note_whole(&self, round: Uuid, client: &str) -> Result<()> {
        let sql = "INSERT INTO shards (round, client, parts) \
                   SELECT round, $2, parts FROM rounds WHERE round = $1 ON CONFLICT DO NOTHING";
        query(sql).bind(round.to_string()).bind(client).execute(&self.table.writers).await?;
        Ok(())
    }

    /// The clients whose shards are recorded as whole and are still there. It deletes the records
    /// of those that the round's file has lost.
    async fn verify(&self, round: Uuid) -> Result<Vec<String>> {
        let (listed, file) = (self.table.whole(round).await?, self.file(round));
        if listed.is_empty() || (!file.exists()? && self.is_in_table(round).await?) {
            return Ok(listed);
        }
        let parts = query_scalar("SELECT parts FROM rounds WHERE round = $1");
        let parts = parts.bind(round.to_string()).fetch_optional(&self.table.readers).await?;
        let Some(parts) = parts.filter(|_| !self.discarded.lock().contains(&round)) else {
            return Ok(Vec::new());
        };
        let whole = move |contents: &dyn Contents, held: &mut HashSet<String>| {
            contents.whole(parts).map(|clients| held.extend(clients))
        };
        let held = file.clone().read(HashSet::new(), whole).await?;
        if listed.iter().all(|client| held.contains(client)) {
            return Ok(listed);
        }
        // The guard keeps a shard from being completed again just before its record is deleted.
        let (held, _guard) = file.read_locked(HashSet::new(), whole).await?;
        let (kept, lost): (Vec<_>, Vec<_>) = listed.into_iter().partition(|c| held.contains(c));
        self.forget(round, &lost).await?;
        Ok(kept)
    }

    async fn forget(&self, round: Uuid, clients: &[String]) -> Result<()> {
        if clients.is_empty() {
            return Ok(());
        }
        self.losses.fetch_add(1, Ordering::Relaxed);
        // A round that has just expired has lost nothing. No name has a slash.
        let sql = "DELETE FROM shards WHERE round = $1 AND instr($2, '/' || client || '/') \
                   AND EXISTS (SELECT 1 FROM rounds WHERE round = $1)";
        let delete = query(sql).bind(round.to_string()).bind(format!("/{}/", clients.join("/")));
        if delete.execute(&self.table.writers).await?.rows_affected() > 0 {
            tracing::error!(
                %round,
                clients = list(clients),
                "shards are lost, since their file was deleted or damaged; they can be sent again"
            );
        }
        Ok(())
    }
}

#[async_trait]
impl Shards for ShardFiles {
    async fn put(&self, round: RoundSize, part: Part) -> Result<Written> {
        let (file, bytes) = (self.file(round.id), part.data.len() as u64);
        for _ in 0..TRIES {
            let _room = match self.place(round, &part, &file).await? {
                None => return Ok(Written::NoRound),
                Some(Placement::File) => self.volume.claim(bytes)?,
                Some(Placement::Table) => {
                    let _room = self.volume.claim_in_table(bytes)?;
                    return self.table.put(round, part).await;
                }
            };
            let receipt = file.clone().write(part.clone()).await;
            self.volume.probe.note_shard_write(receipt.as_ref().err());
            let Some((written, held)) = receipt? else { continue };
            if held == round.parts {
                self.note_whole(round.id, &part.client).await?;
            }
            return Ok(written);
        }
        Err(StoreError::DamagedShards("it is lost again each time that it is replaced".into()))
    }

    async fn add_up(&self, round: Uuid, part: u32, sum: PartSum) -> Result<PartSum> {
        let file = self.file(round);
        let sum = match file.is_open() || file.exists()? {
            true => file.read(sum, move |contents, sum| contents.add_up(part, sum)).await?,
            false => self.table.add_up(round, part, sum).await?,
        };
        if !sum.missing().is_empty() {
            self.verify(round).await?;
        }
        Ok(sum)
    }

    async fn whole(&self, round: Uuid) -> Result<Vec<String>> {
        self.verify(round).await
    }

    fn losses(&self) -> u64 {
        self.losses.load(Ordering::Relaxed)
    }

    async fn remove(&self, round: Uuid) -> Result<()> {
        self.file(round).remove().await?;
        self.discarded.lock().remove(&round);
        self.table.remove(round).await
    }

    async fn discard(&self, round: Uuid) -> Result<()> {
        let file = self.file(round);
        if file.exists()? {
            self.discarded.lock().insert(round);
        }
        file.remove().await
    }

    fn close_idle(&self) {
        self.handles.close_idle();
    }

    async fn close(&self) {
        for file in self.handles.all() {
            file.close_when_free().await;
        }
    }

    fn has_room(&self) -> bool {
        self.volume.has_room()
    }
}
