//! The store's statements, written once for SQLite and PostgreSQL.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use sqlx::{
    ColumnIndex, Decode, Encode, Executor, IntoArguments, Pool, Type, query, query_as, query_scalar,
};
use uuid::Uuid;

use super::dialect::{Dialect, with_list};
use super::open::Owner;
use super::volume::Volume;
use super::writer::Writer;
use super::{
    Admission, Decision, FeedNotifier, Kind, NewRound, Quota, Record, Result, RoundSummary,
    SETTLE_SECONDS, Shards, Store, StoreError, Stored, Write, Written, is_in_feed,
};
use crate::api::range_id;

/// The creator of a range round or a register, for which a main round answers. No client has this name.
const NOBODY: &str = "";

/// Only a register can be there already, and it gains a round.
const ADD_ROUND: &str = "INSERT INTO rounds VALUES ($1, $2, $3, NULL, $4, $5, $6) \
    ON CONFLICT (id) DO UPDATE SET spec = rounds.spec || excluded.spec";
const ADD_RECORD: &str = "INSERT INTO records VALUES ($1, $2, $3, \
    (SELECT COALESCE(MAX(position), 0) + 1 FROM records WHERE round = $1), $4, $5) \
    ON CONFLICT (round, kind, sender) DO NOTHING";
/// A declaration starts with its number, in four bytes that compare as the number does.
const DECLARE: &str = "INSERT INTO records VALUES ($1, $2, $3, \
    (SELECT COALESCE(MAX(position), 0) + 1 FROM records WHERE round = $1), $4, $5) \
    ON CONFLICT (round, kind, sender) DO UPDATE \
    SET position = excluded.position, signature = excluded.signature, body = excluded.body \
    WHERE excluded.body <> records.body AND substr(excluded.body, 1, 4) >= substr(records.body, 1, 4)";

pub struct SqlStore<DB: Dialect> {
    readers: Pool<DB>,
    writers: Pool<DB>,
    writer: Writer<Write>,
    shards: Arc<dyn Shards>,
    volume: Option<Arc<Volume>>,
    notifier: Arc<FeedNotifier>,
}

impl<DB: Dialect> SqlStore<DB>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
    DB::Arguments: IntoArguments<DB>,
    usize: ColumnIndex<DB::Row>,
    for<'a> i64: Encode<'a, DB> + Decode<'a, DB> + Type<DB>,
    for<'a> String: Encode<'a, DB> + Decode<'a, DB> + Type<DB>,
    for<'a> Vec<u8>: Decode<'a, DB> + Type<DB>,
    for<'a> &'a str: Encode<'a, DB> + Type<DB>,
    for<'a> &'a [u8]: Encode<'a, DB> + Decode<'a, DB> + Type<DB>,
{
    pub fn new(
        readers: Pool<DB>,
        writers: Pool<DB>,
        shards: Arc<dyn Shards>,
        volume: Option<Arc<Volume>>,
        notifier: Arc<FeedNotifier>,
    ) -> Self {
        let (pool, shared) = (writers.clone(), notifier.clone());
        let writer =
            Writer::on(pool, move |pool, writes| Self::commit(pool, shared.clone(), writes));
        Self { readers, writers, writer, shards, volume, notifier }
    }

    /// Marks a new database as this server's.
    pub(super) async fn claim(&self, owner: &Owner) -> sqlx::Result<()> {
        let insert = query("INSERT INTO owner VALUES (1, $1, $2) ON CONFLICT DO NOTHING");
        insert.bind(&*owner.federation).bind(&*owner.server).execute(&self.writers).await.map(drop)
    }

    pub(super) async fn owner(&self) -> sqlx::Result<Owner> {
        let select = query_as("SELECT federation, server FROM owner").fetch_one(&self.writers);
        select.await.map(|(federation, server)| Owner { federation, server })
    }

    fn admit_small_write(&self) -> Result<()> {
        self.volume.as_deref().map_or(Ok(()), Volume::admit_small_write)
    }

    async fn find_round(db: &mut DB::Connection, round: Uuid) -> Result<Option<Stored>> {
        let sql = "SELECT spec FROM rounds WHERE id = $1 UNION ALL SELECT NULL FROM tombstones WHERE id = $1";
        let spec: Option<Option<String>> =
            query_scalar(sql).bind(round.to_string()).fetch_optional(db).await?;
        Ok(spec.map(|spec| spec.map_or(Stored::Expired, Stored::Live)))
    }

    async fn commit(
        pool: Pool<DB>,
        notifier: Arc<FeedNotifier>,
        writes: Vec<(Uuid, Write)>,
    ) -> Result<Vec<Written>> {
        let mut db = pool.begin_with(DB::BEGIN).await?;
        let (mut outcomes, mut grown) = (Vec::new(), BTreeMap::new());
        let mut locked = None;
        for (id, write) in writes {
            let round = &id.to_string();
            if locked != Some(id) {
                if query(DB::LOCK_ROUND).bind(&**round).fetch_optional(&mut *db).await?.is_none() {
                    outcomes.push(Written::NoRound);
                    continue;
                }
                locked = Some(id);
            }
            outcomes.push(match write {
                Write::Acceptor { decision, old, new } => {
                    Self::swap_acceptor(&mut db, round, decision, old, new).await?
                }
                Write::Records { records, now } => {
                    let mut outcome = Written::Same;
                    for record in &records {
                        let written = Self::write_record(&mut db, round, record).await?;
                        if written == Written::New && record.kind == Kind::Done {
                            Self::schedule_finish(&mut db, round, now).await?;
                        } else if written == Written::New && is_in_feed(record.kind) {
                            *grown.entry(id).or_default() += 1;
                        }
                        outcome = outcome.max(written);
                    }
                    outcome
                }
            });
        }
        if let Some(announce) = DB::ANNOUNCE {
            for round in grown.keys() {
                query(announce).bind(round.to_string()).execute(&mut *db).await?;
            }
        }
        db.commit().await?;
        grown.into_iter().for_each(|(round, entries)| notifier.counter(round).add(entries));
        Ok(outcomes)
    }

    async fn write_record(
        db: &mut DB::Connection,
        round: &str,
        record: &Record,
    ) -> Result<Written> {
        if record.kind.is_decision() {
            // The round is locked, so no other replica can store a rival in between.
            let sql = "SELECT body FROM records WHERE round = $1 AND kind = $2 \
                       ORDER BY position LIMIT 1";
            let first = query_scalar::<_, Vec<u8>>(sql).bind(round).bind(record.kind.name());
            if first.fetch_optional(&mut *db).await?.is_some_and(|held| held != record.body) {
                return Ok(Written::Conflict);
            }
        }
        let bound = |sql: &'static str| {
            let key = query(sql).bind(round).bind(record.kind.name()).bind(&*record.sender);
            key.bind(&*record.signature).bind(&*record.body)
        };
        let insert = if record.kind == Kind::Declared { DECLARE } else { ADD_RECORD };
        if DB::rows_affected(&bound(insert).execute(&mut *db).await?) == 1 {
            return Ok(Written::New);
        } else if record.kind == Kind::Declared {
            return Ok(Written::Same);
        }
        let sql = "SELECT 1 FROM records \
                   WHERE round = $1 AND kind = $2 AND sender = $3 AND signature = $4 AND body = $5";
        Ok(bound(sql).fetch_optional(db).await?.map_or(Written::Conflict, |_| Written::Same))
    }

    /// Finished now if everyone whose whole shard is here is done, and otherwise after a while.
    async fn schedule_finish(db: &mut DB::Connection, round: &str, now: u64) -> Result<()> {
        let sql = "UPDATE rounds SET finished_at = CASE WHEN EXISTS ( \
                       SELECT 1 FROM shards WHERE round = $1 AND shards.parts = rounds.parts \
                       AND client NOT IN (SELECT sender FROM records WHERE round = $1 AND kind = 'done') \
                   ) THEN $3 ELSE $2 END WHERE id = $1";
        query(sql)
            .bind(round)
            .bind(now as i64)
            .bind((now + SETTLE_SECONDS) as i64)
            .execute(db)
            .await?;
        Ok(())
    }

    async fn swap_acceptor(
        db: &mut DB::Connection,
        round: &str,
        decision: Decision,
        old: Option<String>,
        new: String,
    ) -> Result<Written> {
        let sql = "INSERT INTO acceptors VALUES ($1, $2, $3) \
                   ON CONFLICT (round, decision) DO UPDATE SET state = $3 WHERE acceptors.state = $4";
        let swap =
            query(sql).bind(round).bind(decision.name()).bind(new).bind(old.unwrap_or_default());
        Ok(if DB::rows_affected(&swap.execute(db).await?) == 1 {
            Written::New
        } else {
            Written::Conflict
        })
    }
}

#[async_trait]
impl<DB: Dialect> Store for SqlStore<DB>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
    DB::Arguments: IntoArguments<DB>,
    usize: ColumnIndex<DB::Row>,
    for<'a> i64: Encode<'a, DB> + Decode<'a, DB> + Type<DB>,
    for<'a> String: Encode<'a, DB> + Decode<'a, DB> + Type<DB>,
    for<'a> Vec<u8>: Decode<'a, DB> + Type<DB>,
    for<'a> &'a str: Encode<'a, DB> + Type<DB>,
    for<'a> &'a [u8]: Encode<'a, DB> + Decode<'a, DB> + Type<DB>,
{
    async fn round(&self, round: Uuid) -> Result<Option<Stored>> {
        Self::find_round(&mut *self.readers.acquire().await?, round).await
    }

    async fn create_round(&self, round: &NewRound, quota: Quota) -> Result<Admission> {
        self.admit_small_write()?;
        let mut db = self.writers.begin_with(DB::BEGIN).await?;
        query(DB::LOCK_ADMISSION).execute(&mut *db).await?;
        if let Some(stored) = Self::find_round(&mut db, round.id).await? {
            return Ok(Admission::Exists(stored));
        }
        if let Some(id) = round.register
            && let Some(held) = Self::find_round(&mut db, id).await?
            && let Some(refusal) = held.refusal_as_register()
        {
            return Ok(refusal);
        }
        let sql = "SELECT COUNT(CASE WHEN creator = $1 AND (finished_at IS NULL OR finished_at > $2) THEN 1 END), \
                   CAST(COALESCE(SUM(reserved_bytes), 0) AS BIGINT) FROM rounds";
        let (open, reserved): (i64, i64) =
            query_as(sql).bind(&*round.creator).bind(round.now as i64).fetch_one(&mut *db).await?;
        if let Some(refusal) = quota.refusal(open as u64, reserved as u64 + round.reserved_bytes) {
            return Ok(refusal);
        }
        let insert = |id: Uuid, creator: &str, parts: u32, reserved: u64, spec: &str| {
            let row = query(ADD_ROUND)
                .bind(id.to_string())
                .bind(creator.to_owned())
                .bind(round.now as i64);
            row.bind(i64::from(parts)).bind(reserved as i64).bind(spec.to_owned())
        };
        if let Some(range) = &round.range {
            if Self::find_round(&mut db, range_id(round.id)).await?.is_some() {
                return Ok(Admission::IdTaken);
            }
            insert(range_id(round.id), NOBODY, range.parts, 0, &range.spec)
                .execute(&mut *db)
                .await?;
        }
        let NewRound { id, creator, parts, reserved_bytes, spec, .. } = round;
        if let Some(register) = round.register {
            insert(register, NOBODY, 0, 0, &format!("{id} ")).execute(&mut *db).await?;
        }
        insert(*id, creator, *parts, *reserved_bytes, spec).execute(&mut *db).await?;
        db.commit().await?;
        Ok(Admission::Created)
    }

    async fn write(&self, round: Uuid, write: Write) -> Result<Written> {
        self.admit_small_write()?;
        self.writer.write(round, write).await
    }

    async fn records(&self, round: Uuid, kind: Kind, senders: &[String]) -> Result<Vec<Record>> {
        let sql = "SELECT sender, signature, body FROM records WHERE round = $1 AND kind = $2 AND sender IN";
        let select =
            query_as(with_list(sql, senders.len())).bind(round.to_string()).bind(kind.name());
        let select = senders.iter().fold(select, |select, name| select.bind(&**name));
        let record = |(sender, signature, body): (String, Vec<u8>, Vec<u8>)| Record {
            kind,
            sender,
            body: body.into(),
            signature: signature.into(),
        };
        Ok(select.fetch_all(&self.readers).await?.into_iter().map(record).collect())
    }

    async fn feed(&self, round: Uuid, after: u32) -> Result<Vec<(u32, Record)>> {
        let sql = "SELECT position, kind, sender, signature, CASE WHEN kind <> 'shares' THEN body END \
                   FROM records WHERE round = $1 AND position > $2 AND kind NOT IN ('join', 'done') \
                   ORDER BY position";
        let select = query_as(sql).bind(round.to_string()).bind(i64::from(after));
        let entry = |row: (i64, String, String, Vec<u8>, Option<Vec<u8>>)| {
            let (position, kind, sender, signature, body) = row;
            let kind = Kind::from_name(&kind).ok_or_else(|| corrupt("a record's kind"))?;
            let (body, signature) = (body.unwrap_or_default().into(), signature.into());
            Ok((position as u32, Record { kind, sender, body, signature }))
        };
        select.fetch_all(&self.readers).await?.into_iter().map(entry).collect()
    }

    async fn acceptor(&self, round: Uuid, decision: Decision) -> Result<Option<String>> {
        let select = query_scalar("SELECT state FROM acceptors WHERE round = $1 AND decision = $2");
        Ok(select
            .bind(round.to_string())
            .bind(decision.name())
            .fetch_optional(&self.readers)
            .await?)
    }

    async fn inventory(&self) -> Result<Vec<RoundSummary>> {
        let sql = "SELECT id, created_at, finished_at, reserved_bytes FROM rounds \
                   WHERE creator <> $1 ORDER BY created_at, finished_at";
        let summary = |(id, created_at, finished_at, reserved): (String, i64, Option<i64>, i64)| {
            Ok(RoundSummary {
                id: id.parse().map_err(|_| corrupt("a round's id"))?,
                created_at: created_at as u64,
                finished_at: finished_at.map(|time| time as u64),
                reserved_bytes: reserved as u64,
            })
        };
        query_as(sql)
            .bind(NOBODY)
            .fetch_all(&self.readers)
            .await?
            .into_iter()
            .map(summary)
            .collect()
    }

    async fn expire(&self, round: Uuid) -> Result<bool> {
        let mut db = self.writers.begin_with(DB::BEGIN).await?;
        query(DB::LOCK_ADMISSION).execute(&mut *db).await?;
        let sql = "UPDATE rounds SET spec = replace(spec, $1, '') \
                   WHERE creator = $2 AND spec LIKE '%' || $1 || '%'";
        query(sql).bind(format!("{round} ")).bind(NOBODY).execute(&mut *db).await?;
        let sql = "DELETE FROM rounds WHERE id = $1 OR (creator = $3 AND (id = $2 OR spec = '')) \
                   RETURNING id";
        let delete = query_scalar::<_, String>(sql).bind(round.to_string());
        let removed =
            delete.bind(range_id(round).to_string()).bind(NOBODY).fetch_all(&mut *db).await?;
        if removed.is_empty() {
            return Ok(false);
        }
        for id in removed {
            query("INSERT INTO tombstones (id) VALUES ($1)").bind(id).execute(&mut *db).await?;
        }
        db.commit().await?;
        Ok(true)
    }

    async fn purge(&self) -> Result<()> {
        let sql = "SELECT id FROM tombstones WHERE purged = 0";
        let rounds = query_scalar::<_, String>(sql).fetch_all(&self.readers).await?;
        let id = |round: &str| round.parse().map_err(|_| corrupt("a round's id"));
        // First what needs no write, which makes room for the rest.
        for round in &rounds {
            self.shards.discard(id(round)?).await?;
        }
        for round in rounds {
            let bound = |sql: &'static str| query(sql).bind(&*round);
            self.shards.remove(id(&round)?).await?;
            let mut db = self.writers.begin_with(DB::BEGIN).await?;
            for sql in [
                "UPDATE tombstones SET purged = 1 WHERE id = $1",
                "DELETE FROM shards WHERE round = $1",
                "DELETE FROM records WHERE round = $1",
                "DELETE FROM acceptors WHERE round = $1",
            ] {
                bound(sql).execute(&mut *db).await?;
            }
            db.commit().await?;
        }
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

    async fn close(&self) {
        self.readers.close().await;
        self.writers.close().await;
    }
}

fn corrupt(what: &str) -> StoreError {
    sqlx::Error::Decode(format!("{what} is damaged").into()).into()
}
