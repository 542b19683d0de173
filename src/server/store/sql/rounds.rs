//! The statements that create and find rounds and names.

use sqlx::{query, query_as};
use uuid::Uuid;

use super::{SqlStore, parse_id};
use crate::api::{range_id, register_id};
use crate::server::store::dialect::Dialect;
use crate::server::store::rounds::{Completion, Usage, WAITING_SECONDS};
use crate::server::store::{Admission, NewRound, Quota, Result, RoundState, RoundSummary, Stored};

/// A `FROM` clause that finds the round with the id `$1` as `r`, its main round or itself as `main`,
/// and that one's row of `round_states` as `state`.
macro_rules! round_by_id {
    () => {
        "FROM rounds r JOIN rounds main ON main.round = COALESCE(r.main_round, r.round) \
         LEFT JOIN round_states own ON own.round = r.round \
         LEFT JOIN round_states state ON state.round = main.round \
         WHERE r.round = COALESCE((SELECT round FROM round_states WHERE public_id = $1), $1) \
             AND COALESCE(own.public_id, r.round) = $1"
    };
}
pub(super) use round_by_id;

impl<DB: Dialect> SqlStore<DB> {
    /// No id has more than one of a round, a name, and a tombstone that is not freed.
    pub(super) async fn look_up(db: &mut DB::Connection, id: Uuid) -> Result<Option<Stored>> {
        type Row = (String, String, String, String, i64);
        let sql = concat!(
            "SELECT CASE WHEN state.round IS NOT NULL AND state.waited IS NULL THEN 'solo' ELSE 'shared' END, \
                 r.spec, r.round, main.creator, main.created_at ",
            round_by_id!(),
            " UNION ALL SELECT 'register', '', '', '', 0 FROM names WHERE register = $1 \
              UNION ALL SELECT kind, '', '', COALESCE(creator, ''), 0 FROM tombstones \
                  WHERE id = $1 AND kind <> 'freed'"
        );
        let row: Option<Row> = query_as(sql).bind(id.to_string()).fetch_optional(db).await?;
        let Some((kind, spec, key, creator, created_at)) = row else { return Ok(None) };
        Ok(Some(match &*kind {
            "solo" | "shared" => {
                let (key, created_at, is_solo) =
                    (parse_id(&key)?, created_at as u64, kind == "solo");
                Stored::Live(spec, RoundState { key, creator, created_at, is_solo })
            }
            "register" => Stored::Register,
            "abandoned" => Stored::Abandoned(creator),
            _ => Stored::Expired,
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
                   CAST(COALESCE(SUM(CASE WHEN creator = $1 \
                       AND round IN (SELECT round FROM round_states WHERE waited IS NULL) \
                       THEN reserved_bytes END), 0) AS BIGINT), \
                   CAST(COALESCE(SUM(reserved_bytes), 0) AS BIGINT) FROM rounds";
        let (open, solo, reserved): (i64, i64, i64) =
            query_as(sql).bind(&*round.creator).bind(round.now as i64).fetch_one(&mut *db).await?;
        let usage = Usage {
            creators_open_rounds: open as u64,
            creators_solo_bytes: solo as u64,
            reserved_bytes: reserved as u64,
        };
        if let Some(refusal) = quota.refusal(usage, round.reserved_bytes) {
            return Ok(Some(refusal));
        }
        let is_taken =
            round.range.is_some() && Self::look_up(db, range_id(round.id)).await?.is_some();
        Ok(is_taken.then_some(Admission::IdTaken))
    }

    pub(super) async fn insert_round(db: &mut DB::Connection, round: &NewRound) -> Result<()> {
        let sql = "SELECT 1 FROM tombstones WHERE id IN ($1, $2) \
                   UNION ALL SELECT 1 FROM rounds WHERE round IN ($1, $2)";
        let range = round.range.as_ref().map(|_| range_id(round.id).to_string());
        let taken = query(sql).bind(round.id.to_string()).bind(range.as_deref());
        let key = taken.fetch_optional(&mut *db).await?.map_or(round.id, |_| Uuid::new_v4());

        let name = round.name.map(|name| name.to_string());
        if let Some(name) = round.name {
            let sql = "INSERT INTO names (name, register) VALUES ($1, $2) ON CONFLICT DO NOTHING";
            let insert = query(sql).bind(name.to_string()).bind(register_id(name).to_string());
            insert.execute(&mut *db).await?;
        }
        let sql = "INSERT INTO rounds (round, name, creator, created_at, parts, reserved_bytes, spec) \
                   VALUES ($1, $2, $3, $4, $5, $6, $7)";
        query(sql)
            .bind(key.to_string())
            .bind(name.as_deref())
            .bind(&*round.creator)
            .bind(round.now as i64)
            .bind(i64::from(round.parts))
            .bind(round.reserved_bytes as i64)
            .bind(&*round.spec)
            .execute(&mut *db)
            .await?;
        Self::insert_state(db, key, round.id, round.min_clients).await?;
        Self::insert_listing(db, key, round).await?;
        if let Some(range) = &round.range {
            let sql = "INSERT INTO rounds (round, main_round, created_at, parts, reserved_bytes, spec) \
                       VALUES ($1, $2, $3, $4, 0, $5)";
            query(sql)
                .bind(range_id(key).to_string())
                .bind(key.to_string())
                .bind(round.now as i64)
                .bind(i64::from(range.parts))
                .bind(&*range.spec)
                .execute(&mut *db)
                .await?;
            Self::insert_state(db, range_id(key), range_id(round.id), round.min_clients).await?;
        }
        Ok(())
    }

    async fn insert_state(db: &mut DB::Connection, key: Uuid, id: Uuid, least: u32) -> Result<()> {
        let sql = "INSERT INTO round_states (round, public_id, min_clients) \
                   VALUES ($1, NULLIF($2, $1), $3)";
        let insert = query(sql).bind(key.to_string()).bind(id.to_string()).bind(i64::from(least));
        Ok(insert.execute(db).await.map(drop)?)
    }

    pub(super) async fn read_is_solo(&self, round: Uuid) -> Result<bool> {
        let sql = "SELECT 1 FROM round_states WHERE waited IS NULL \
                   AND round = (SELECT COALESCE(main_round, round) FROM rounds WHERE round = $1)";
        Ok(query(sql).bind(round.to_string()).fetch_optional(&self.readers).await?.is_some())
    }

    /// The caller holds the admission lock, so that no removal takes the round for solo meanwhile.
    pub(super) async fn end_solo(db: &mut DB::Connection, round: Uuid, now: u64) -> Result<bool> {
        let sql = "SELECT COALESCE(main_round, round), created_at FROM rounds WHERE round = $1";
        let row: Option<(String, i64)> =
            query_as(sql).bind(round.to_string()).fetch_optional(&mut *db).await?;
        let Some((main, created_at)) = row else { return Ok(false) };
        let sql = "UPDATE round_states SET waited = $2 WHERE round = $1 AND waited IS NULL";
        let waited = now.saturating_sub(created_at as u64);
        query(sql).bind(main).bind(waited as i64).execute(db).await?;
        Ok(true)
    }

    pub(super) async fn write_waiting(&self, id: Uuid, client: &str, now: u64) -> Result<bool> {
        let sql = "INSERT INTO waiting (client, round, asked_at) VALUES ($1, $2, $3) \
                   ON CONFLICT (client) DO UPDATE SET round = excluded.round, asked_at = excluded.asked_at";
        let bound = |sql: &'static str, time: u64| {
            query(sql).bind(client).bind(id.to_string()).bind(time as i64)
        };
        bound(sql, now).execute(&self.writers).await?;
        let sql =
            "SELECT 1 FROM waiting WHERE client <> $1 AND round = $2 AND asked_at >= $3 LIMIT 1";
        let others = bound(sql, now.saturating_sub(WAITING_SECONDS));
        Ok(others.fetch_optional(&self.readers).await?.is_some())
    }

    /// Follows a new `done` record. A round with no row of `round_states` is taken to need two
    /// clients.
    pub(super) async fn note_done(db: &mut DB::Connection, round: &str, now: u64) -> Result<()> {
        let sql = "SELECT COALESCE((SELECT min_clients FROM round_states WHERE round = $1), 2), \
                       (SELECT COUNT(*) FROM records WHERE round = $1 AND kind = 'done'), COUNT(*), \
                       COUNT(CASE WHEN client NOT IN \
                           (SELECT sender FROM records WHERE round = $1 AND kind = 'done') THEN 1 END) \
                   FROM shards JOIN rounds USING (round, parts) WHERE round = $1";
        let counts: (i64, i64, i64, i64) = query_as(sql).bind(round).fetch_one(&mut *db).await?;
        let [min_clients, done, whole_shards, awaited] = <[i64; 4]>::from(counts).map(|n| n as u64);
        let (finished_at, settles_at) =
            Completion { min_clients, done, whole_shards, awaited }.times(now);
        query("UPDATE rounds SET finished_at = $2, settles_at = $3 WHERE round = $1")
            .bind(round)
            .bind(finished_at.map(|time| time as i64))
            .bind(settles_at.map(|time| time as i64))
            .execute(db)
            .await?;
        Ok(())
    }

    pub(super) async fn list_rounds(&self) -> Result<Vec<RoundSummary>> {
        type Time = Option<i64>;
        type Row = (String, String, Option<String>, String, i64, Time, Time, Time, i64);
        let sql = "SELECT COALESCE(public_id, r.round), r.round, name, creator, created_at, \
                       CASE WHEN state.round IS NULL THEN 0 ELSE waited END, \
                       finished_at, settles_at, reserved_bytes \
                   FROM rounds r LEFT JOIN round_states state ON state.round = r.round \
                   WHERE main_round IS NULL ORDER BY created_at, COALESCE(finished_at, settles_at)";
        let summary = |row: Row| {
            let (id, key, name, creator, created_at, waited, finished_at, settles_at, bytes) = row;
            let seconds = |time: Time| time.map(|time| time as u64);
            Ok(RoundSummary {
                id: parse_id(&id)?,
                key: parse_id(&key)?,
                name: name.as_deref().map(parse_id).transpose()?,
                creator,
                created_at: created_at as u64,
                waited: seconds(waited),
                finished_at: seconds(finished_at),
                settles_at: seconds(settles_at),
                reserved_bytes: bytes as u64,
            })
        };
        query_as(sql).fetch_all(&self.readers).await?.into_iter().map(summary).collect()
    }
}
