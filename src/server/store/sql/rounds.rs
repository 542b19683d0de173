//! The statements on `rounds`, `names` and `tombstones`. No id is in more than one of the three.

use sqlx::{query, query_as, query_scalar};
use uuid::Uuid;

use super::{SqlStore, parse_id};
use crate::api::{range_id, register_id};
use crate::server::store::dialect::Dialect;
use crate::server::store::{
    Admission, NewRound, Quota, Result, RoundSummary, SETTLE_SECONDS, Stored,
};

impl<DB: Dialect> SqlStore<DB> {
    pub(super) async fn look_up(db: &mut DB::Connection, id: Uuid) -> Result<Option<Stored>> {
        let sql = "SELECT 'rounds', spec FROM rounds WHERE round = $1 \
                   UNION ALL SELECT 'names', NULL FROM names WHERE register = $1 \
                   UNION ALL SELECT 'tombstones', NULL FROM tombstones WHERE id = $1";
        let row: Option<(String, Option<String>)> =
            query_as(sql).bind(id.to_string()).fetch_optional(db).await?;
        Ok(row.map(|(table, spec)| match spec {
            Some(spec) => Stored::Live(spec),
            None if table == "names" => Stored::Register,
            None => Stored::Expired,
        }))
    }

    /// Why `round` cannot be created, if it cannot. The caller holds the admission lock.
    pub(super) async fn refusal(
        db: &mut DB::Connection,
        round: &NewRound,
        quota: Quota,
    ) -> Result<Option<Admission>> {
        if let Some(stored) = Self::look_up(db, round.id).await? {
            return Ok(Some(Admission::Exists(stored)));
        }
        if let Some(name) = round.name
            && let Some(held) = Self::look_up(db, register_id(name)).await?
            && let Some(refusal) = held.refusal_as_register()
        {
            return Ok(Some(refusal));
        }
        let sql = "SELECT COUNT(CASE WHEN creator = $1 \
                       AND COALESCE(finished_at > $2, settles_at > $2, TRUE) THEN 1 END), \
                   CAST(COALESCE(SUM(reserved_bytes), 0) AS BIGINT) FROM rounds";
        let (open, reserved): (i64, i64) =
            query_as(sql).bind(&*round.creator).bind(round.now as i64).fetch_one(&mut *db).await?;
        let reserved = round.reserved_bytes.saturating_add(reserved as u64);
        if let Some(refusal) = quota.refusal(open as u64, reserved) {
            return Ok(Some(refusal));
        }
        let is_taken =
            round.range.is_some() && Self::look_up(db, range_id(round.id)).await?.is_some();
        Ok(is_taken.then_some(Admission::IdTaken))
    }

    pub(super) async fn insert_round(db: &mut DB::Connection, round: &NewRound) -> Result<()> {
        let (id, name) = (round.id.to_string(), round.name.map(|name| name.to_string()));
        if let Some(name) = round.name {
            let sql = "INSERT INTO names (name, register) VALUES ($1, $2) ON CONFLICT DO NOTHING";
            let insert = query(sql).bind(name.to_string()).bind(register_id(name).to_string());
            insert.execute(&mut *db).await?;
        }
        let sql = "INSERT INTO rounds (round, name, creator, created_at, parts, reserved_bytes, spec) \
                   VALUES ($1, $2, $3, $4, $5, $6, $7)";
        query(sql)
            .bind(&*id)
            .bind(name.as_deref())
            .bind(&*round.creator)
            .bind(round.now as i64)
            .bind(i64::from(round.parts))
            .bind(round.reserved_bytes as i64)
            .bind(&*round.spec)
            .execute(&mut *db)
            .await?;
        if let Some(range) = &round.range {
            let sql = "INSERT INTO rounds (round, main_round, created_at, parts, reserved_bytes, spec) \
                       VALUES ($1, $2, $3, $4, 0, $5)";
            query(sql)
                .bind(range_id(round.id).to_string())
                .bind(&*id)
                .bind(round.now as i64)
                .bind(i64::from(range.parts))
                .bind(&*range.spec)
                .execute(db)
                .await?;
        }
        Ok(())
    }

    /// Follows a new `done` record. The round is finished if every client whose whole shard is here
    /// has sent one. Otherwise it settles after a while, since the rest may never come back.
    pub(super) async fn note_done(db: &mut DB::Connection, round: &str, now: u64) -> Result<()> {
        let sql = "SELECT 1 FROM shards JOIN rounds USING (round, parts) WHERE round = $1 \
                   AND client NOT IN (SELECT sender FROM records WHERE round = $1 AND kind = 'done') \
                   LIMIT 1";
        let (sql, time) = match query(sql).bind(round).fetch_optional(&mut *db).await? {
            None => ("UPDATE rounds SET finished_at = $2, settles_at = NULL WHERE round = $1", now),
            Some(_) => (
                "UPDATE rounds SET finished_at = NULL, settles_at = $2 WHERE round = $1",
                now + SETTLE_SECONDS,
            ),
        };
        query(sql).bind(round).bind(time as i64).execute(db).await?;
        Ok(())
    }

    pub(super) async fn list_rounds(&self) -> Result<Vec<RoundSummary>> {
        type Row = (String, i64, Option<i64>, Option<i64>, i64);
        let sql = "SELECT round, created_at, finished_at, settles_at, reserved_bytes FROM rounds \
                   WHERE main_round IS NULL ORDER BY created_at, COALESCE(finished_at, settles_at)";
        let summary = |(id, created_at, finished_at, settles_at, reserved_bytes): Row| {
            Ok(RoundSummary {
                id: parse_id(&id)?,
                created_at: created_at as u64,
                finished_at: finished_at.map(|time| time as u64),
                settles_at: settles_at.map(|time| time as u64),
                reserved_bytes: reserved_bytes as u64,
            })
        };
        query_as(sql).fetch_all(&self.readers).await?.into_iter().map(summary).collect()
    }

    /// Deletes a round, its range round, and its name if no other round has that. Their acceptors
    /// and declarations go with them. The caller holds the admission lock.
    pub(super) async fn replace_by_tombstones(
        db: &mut DB::Connection,
        round: Uuid,
    ) -> Result<bool> {
        let sql = "DELETE FROM rounds WHERE round = $1 OR main_round = $1 RETURNING round, name";
        let deleted: Vec<(String, Option<String>)> =
            query_as(sql).bind(round.to_string()).fetch_all(&mut *db).await?;
        let (mut ids, names): (Vec<_>, Vec<_>) = deleted.into_iter().unzip();
        for name in names.into_iter().flatten() {
            let sql = "DELETE FROM names WHERE name = $1 \
                       AND NOT EXISTS (SELECT 1 FROM rounds WHERE name = $1) RETURNING register";
            ids.extend(query_scalar::<_, String>(sql).bind(name).fetch_all(&mut *db).await?);
        }
        for id in &ids {
            query("INSERT INTO tombstones (id) VALUES ($1)").bind(&**id).execute(&mut *db).await?;
        }
        Ok(!ids.is_empty())
    }
}
