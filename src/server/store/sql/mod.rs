//! The store on an SQL database. Its statements are written once for SQLite and PostgreSQL, in a
//! file for each table.

mod absences;
mod acceptors;
mod activity;
mod declarations;
mod records;
mod roster;
mod rounds;
mod tombstones;

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use sqlx::{Pool, query};
use uuid::Uuid;

use super::dialect::Dialect;
use super::volume::Volume;
use super::writer::Writer;
use super::{
    Absence, Admission, Decision, Declaration, FeedId, FeedNotifier, Kind, NewRound, Quota,
    RecentRound, Record, Result, RoundSummary, Shards, SignedDeclaration, Store, StoreError,
    Stored, StoredAcceptor, StoredActivity, Tombstone, Write, Written, is_in_feed,
};

pub struct SqlStore<DB: Dialect> {
    readers: Pool<DB>,
    writers: Pool<DB>,
    writer: Writer<Change>,
    shards: Arc<dyn Shards>,
    volume: Option<Arc<Volume>>,
    notifier: Arc<FeedNotifier>,
}

/// A write that shares a transaction with others, and the id of its round or name.
enum Change {
    Round(Uuid, Write),
    Name(Uuid, SignedDeclaration),
}

impl<DB: Dialect> SqlStore<DB> {
    pub fn new(
        readers: Pool<DB>,
        writers: Pool<DB>,
        shards: Arc<dyn Shards>,
        volume: Option<Arc<Volume>>,
        notifier: Arc<FeedNotifier>,
    ) -> Self {
        let (pool, shared) = (writers.clone(), notifier.clone());
        let writer =
            Writer::on(pool, move |pool, changes| Self::commit(pool, shared.clone(), changes));
        Self { readers, writers, writer, shards, volume, notifier }
    }

    fn admit_small_write(&self) -> Result<()> {
        self.volume.as_deref().map_or(Ok(()), Volume::admit_small_write)
    }

    async fn commit(
        pool: Pool<DB>,
        notifier: Arc<FeedNotifier>,
        changes: Vec<(Uuid, Change)>,
    ) -> Result<Vec<Written>> {
        let mut db = pool.begin_with(DB::BEGIN).await?;
        let (mut outcomes, mut grown) = (Vec::new(), BTreeMap::new());
        let mut locked = None;
        for (key, change) in changes {
            let (lock, id) = match change {
                Change::Round(round, _) => (DB::LOCK_ROUND, round),
                Change::Name(name, _) => (DB::LOCK_NAME, name),
            };
            let text = &id.to_string();
            if locked != Some((lock, id)) {
                if query(lock).bind(&**text).fetch_optional(&mut *db).await?.is_none() {
                    outcomes.push(Written::NoRound);
                    continue;
                }
                locked = Some((lock, id));
            }
            let (outcome, entries) = Self::apply(&mut db, text, change).await?;
            if entries > 0 {
                *grown.entry(key).or_default() += entries;
            }
            outcomes.push(outcome);
        }
        if let Some(announce) = DB::ANNOUNCE {
            for key in grown.keys() {
                query(announce).bind(key.to_string()).execute(&mut *db).await?;
            }
        }
        db.commit().await?;
        grown.into_iter().for_each(|(key, entries)| notifier.counter(key).add(entries));
        Ok(outcomes)
    }

    /// Changes the round or name `id`, which is locked. Also returns how many entries its feed
    /// gained.
    async fn apply(db: &mut DB::Connection, id: &str, change: Change) -> Result<(Written, u64)> {
        match change {
            Change::Name(_, declaration) => {
                let written = Self::write_declaration(db, id, &declaration).await?;
                Ok((written, (written == Written::New).into()))
            }
            Change::Round(_, Write::Acceptor { decision, version, state }) => {
                Ok((Self::swap_acceptor(db, id, decision, version, &state).await?, 0))
            }
            Change::Round(_, Write::Records { records, now }) => {
                let (mut outcome, mut entries) = (Written::Same, 0);
                for record in &records {
                    let written = Self::write_record(db, id, record).await?;
                    if written == Written::New && record.kind == Kind::Done {
                        Self::note_done(db, id, now).await?;
                    }
                    entries += u64::from(written == Written::New && is_in_feed(record.kind));
                    outcome = outcome.max(written);
                }
                Ok((outcome, entries))
            }
        }
    }
}

#[async_trait]
impl<DB: Dialect> Store for SqlStore<DB> {
    async fn round(&self, round: Uuid) -> Result<Option<Stored>> {
        Self::look_up(&mut *self.readers.acquire().await?, round).await
    }

    async fn create_round(&self, round: &NewRound, quota: Quota) -> Result<Admission> {
        self.admit_small_write()?;
        let mut db = self.writers.begin_with(DB::BEGIN).await?;
        query(DB::LOCK_ADMISSION).execute(&mut *db).await?;
        Self::displace(&mut db, round).await?;
        let refusal = Self::refusal(&mut db, round, quota).await?;
        if refusal.is_none() {
            Self::insert_round(&mut db, round).await?;
        }
        db.commit().await?;
        Ok(refusal.unwrap_or(Admission::Created))
    }

    async fn is_solo(&self, round: Uuid) -> Result<bool> {
        self.read_is_solo(round).await
    }

    async fn share(&self, round: Uuid, now: u64) -> Result<bool> {
        self.admit_small_write()?;
        let mut db = self.writers.begin_with(DB::BEGIN).await?;
        query(DB::LOCK_ADMISSION).execute(&mut *db).await?;
        let is_live = Self::end_solo(&mut db, round, now).await?;
        db.commit().await?;
        Ok(is_live)
    }

    async fn wait_for_room(&self, id: Uuid, client: &str, now: u64) -> Result<bool> {
        self.admit_small_write()?;
        self.write_waiting(id, client, now).await
    }

    async fn disk_room(&self, wanted: u64) -> Option<u64> {
        Some(self.volume.clone()?.room(wanted).await)
    }

    async fn write(&self, round: Uuid, write: Write) -> Result<Written> {
        self.admit_small_write()?;
        self.writer.write(round, Change::Round(round, write)).await
    }

    async fn declare(&self, name: Uuid, declaration: SignedDeclaration) -> Result<Written> {
        self.admit_small_write()?;
        self.writer.write(FeedId::Name(name).key(), Change::Name(name, declaration)).await
    }

    async fn records(&self, round: Uuid, kind: Kind, senders: &[String]) -> Result<Vec<Record>> {
        self.read_records(round, kind, senders).await
    }

    async fn declaration(&self, name: Uuid, sender: &str) -> Result<Option<Declaration>> {
        self.read_declaration(name, sender).await
    }

    async fn feed(&self, feed: FeedId, after: u32) -> Result<Vec<(u32, Record)>> {
        match feed {
            FeedId::Round(round) => self.round_feed(round, after).await,
            FeedId::Name(name) => self.name_feed(name, after).await,
        }
    }

    async fn post_absence(
        &self,
        name: Uuid,
        notice: &Absence,
        now: u64,
        quota: u32,
    ) -> Result<bool> {
        self.admit_small_write()?;
        let mut db = self.writers.begin_with(DB::BEGIN).await?;
        query(DB::LOCK_ADMISSION).execute(&mut *db).await?;
        let is_new = Self::write_absence(&mut db, name, notice, now, quota).await?;
        if let Some(announce) = DB::ANNOUNCE.filter(|_| is_new) {
            query(announce).bind(name.to_string()).execute(&mut *db).await?;
        }
        db.commit().await?;
        self.notifier.counter(name).add(is_new.into());
        Ok(is_new)
    }

    async fn absences(&self, name: Uuid) -> Result<Vec<Absence>> {
        self.read_absences(name).await
    }

    async fn expire_absences(&self, before: u64) -> Result<()> {
        self.delete_absences(before).await
    }

    async fn roster(&self, known: u32) -> Result<Option<(u32, String)>> {
        self.read_roster(known).await
    }

    async fn replace_roster(&self, version: u32, document: &str) -> Result<bool> {
        self.write_roster(version, document).await
    }

    async fn acceptor(&self, round: Uuid, decision: Decision) -> Result<StoredAcceptor> {
        self.read_acceptor(round, decision).await
    }

    async fn inventory(&self) -> Result<Vec<RoundSummary>> {
        self.list_rounds().await
    }

    async fn recent_rounds(&self, skip: u32, count: u32) -> Result<Vec<RecentRound>> {
        self.list_recent(skip, count).await
    }

    async fn activity(
        &self,
        round: &RecentRound,
        member: Option<&str>,
    ) -> Result<Option<StoredActivity>> {
        self.read_activity(round, member).await
    }

    async fn name_round(&self, round: Uuid, name: &str) -> Result<()> {
        self.write_clear_name(round, name).await
    }

    async fn remove_round(&self, round: Uuid, tombstone: Tombstone) -> Result<bool> {
        let mut db = self.writers.begin_with(DB::BEGIN).await?;
        query(DB::LOCK_ADMISSION).execute(&mut *db).await?;
        let was_live = Self::delete_round(&mut db, round, tombstone).await?;
        db.commit().await?;
        Ok(was_live)
    }

    async fn forget_freed(&self, before: u64) -> Result<()> {
        self.delete_freed(before).await
    }

    async fn purge(&self) -> Result<()> {
        self.shards.close_idle();
        self.purge_rounds().await?;
        if let Some(volume) = &self.volume
            && let Err(error) = volume.reclaim().await
        {
            tracing::warn!(%error, "cannot give the database's free space back; trying again later");
        }
        Ok(())
    }

    fn shards(&self) -> &dyn Shards {
        &*self.shards
    }

    fn notifier(&self) -> &FeedNotifier {
        &self.notifier
    }

    async fn takes_writes(&self) -> bool {
        match &self.volume {
            // A full disk has an answer of its own, and its last bytes are not for probes.
            Some(volume) if volume.has_room() => volume.probe.succeeds().await,
            _ => true,
        }
    }

    async fn close(&self) {
        self.shards.close().await;
        self.readers.close().await;
        self.writers.close().await;
    }
}

fn parse_id(text: &str) -> Result<Uuid> {
    text.parse().map_err(|_| damaged("a round's id"))
}

fn to_u32(number: i64, what: &str) -> Result<u32> {
    number.try_into().map_err(|_| damaged(what))
}

fn damaged(what: &str) -> StoreError {
    sqlx::Error::Decode(format!("{what} is damaged").into()).into()
}
