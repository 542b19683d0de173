//! The statements that replace rounds and names by tombstones, and clear up after them.

use sqlx::{query, query_as, query_scalar};
use uuid::Uuid;

use super::rounds::round_by_id;
use super::{SqlStore, parse_id};
use crate::server::store::dialect::Dialect;
use crate::server::store::{NewRound, Result, Tombstone};

impl<DB: Dialect> SqlStore<DB> {
    /// Frees the ids that `round` proves to be its own. The caller holds the admission lock.
    pub(super) async fn displace(db: &mut DB::Connection, round: &NewRound) -> Result<()> {
        for id in round.proven_ids() {
            let sql = concat!(
                "SELECT main.round, main.creator ",
                round_by_id!(),
                " AND main.name IS NULL"
            );
            let nameless: Option<(String, String)> =
                query_as(sql).bind(id.to_string()).fetch_optional(&mut *db).await?;
            if let Some((key, creator)) = nameless {
                round.log_displacement(id, &creator);
                Self::replace_by_tombstones(db, &key, Tombstone::Freed(round.now)).await?;
            }
            let sql = "UPDATE tombstones SET kind = 'freed', freed_at = $2 \
                       WHERE id = $1 AND kind = 'abandoned' RETURNING creator";
            let free = query_scalar::<_, String>(sql).bind(id.to_string()).bind(round.now as i64);
            if let Some(creator) = free.fetch_optional(&mut *db).await? {
                round.log_revival(id, &creator);
            }
        }
        Ok(())
    }

    /// The caller holds the admission lock.
    pub(super) async fn delete_round(
        db: &mut DB::Connection,
        round: Uuid,
        tombstone: Tombstone,
    ) -> Result<bool> {
        let key = &round.to_string();
        let solo = query("SELECT 1 FROM round_states WHERE round = $1 AND waited IS NULL");
        if tombstone != Tombstone::Used
            && solo.bind(&**key).fetch_optional(&mut *db).await?.is_none()
        {
            return Ok(false);
        }
        Self::replace_by_tombstones(db, key, tombstone).await
    }

    /// Deletes a round, its range round, and its name if no other round has that. Their acceptors
    /// and declarations go with them.
    async fn replace_by_tombstones(
        db: &mut DB::Connection,
        key: &str,
        tombstone: Tombstone,
    ) -> Result<bool> {
        let sql = "SELECT name, creator FROM rounds WHERE round = $1 AND main_round IS NULL";
        let main: Option<(Option<String>, String)> =
            query_as(sql).bind(key).fetch_optional(&mut *db).await?;
        let Some((name, creator)) = main else { return Ok(false) };
        let sql = "SELECT public_id FROM round_states WHERE public_id IS NOT NULL \
                   AND round IN (SELECT round FROM rounds WHERE round = $1 OR main_round = $1)";
        let mut ids: Vec<String> = query_scalar(sql).bind(key).fetch_all(&mut *db).await?;
        let sql = "DELETE FROM rounds WHERE round = $1 OR main_round = $1 RETURNING round";
        ids.extend(query_scalar::<_, String>(sql).bind(key).fetch_all(&mut *db).await?);
        for id in &ids {
            Self::write_tombstone(db, id, &creator, tombstone).await?;
        }
        let Some(name) = name.as_deref() else { return Ok(true) };
        if tombstone == Tombstone::Used {
            query("UPDATE names SET is_used = 1 WHERE name = $1")
                .bind(name)
                .execute(&mut *db)
                .await?;
        }
        let sql = "DELETE FROM names WHERE name = $1 \
                   AND NOT EXISTS (SELECT 1 FROM rounds WHERE name = $1) RETURNING register, is_used";
        let deleted: Option<(String, i64)> =
            query_as(sql).bind(name).fetch_optional(&mut *db).await?;
        if let Some((register, 1)) = deleted {
            Self::write_tombstone(db, &register, &creator, Tombstone::Used).await?;
        }
        Ok(true)
    }

    async fn write_tombstone(
        db: &mut DB::Connection,
        id: &str,
        creator: &str,
        tombstone: Tombstone,
    ) -> Result<()> {
        let (kind, freed_at) = match tombstone {
            Tombstone::Used => ("used", None),
            Tombstone::Abandoned => ("abandoned", None),
            Tombstone::Freed(at) => ("freed", Some(at as i64)),
        };
        let sql = "INSERT INTO tombstones (id, creator, kind, freed_at) VALUES ($1, $2, $3, $4) \
                   ON CONFLICT (id) DO UPDATE \
                   SET creator = excluded.creator, kind = excluded.kind, freed_at = excluded.freed_at \
                   WHERE tombstones.kind = 'freed'";
        query(sql).bind(id).bind(creator).bind(kind).bind(freed_at).execute(db).await?;
        Ok(())
    }

    pub(super) async fn delete_freed(&self, before: u64) -> Result<()> {
        // Most sweeps find none, and then take no write lock.
        let sql = "SELECT 1 FROM tombstones WHERE freed_at < $1 LIMIT 1";
        if query(sql).bind(before as i64).fetch_optional(&self.readers).await?.is_some() {
            let sql = "DELETE FROM tombstones WHERE freed_at < $1 AND purged = 1";
            query(sql).bind(before as i64).execute(&self.writers).await?;
        }
        Ok(())
    }

    /// Deletes the parts, shards and records of removed rounds. True if there were any such rounds.
    pub async fn purge_rounds(&self) -> Result<bool> {
        let sql = "SELECT id FROM tombstones WHERE purged = 0";
        let rounds = query_scalar::<_, String>(sql).fetch_all(&self.readers).await?;
        // Discarding needs no write, so it comes first and makes room for the deletions.
        for round in &rounds {
            self.shards.discard(parse_id(round)?).await?;
        }
        for round in &rounds {
            self.shards.remove(parse_id(round)?).await?;
            let mut db = self.writers.begin_with(DB::BEGIN).await?;
            for sql in [
                "UPDATE tombstones SET purged = 1 WHERE id = $1",
                "DELETE FROM shards WHERE round = $1",
                "DELETE FROM records WHERE round = $1",
            ] {
                query(sql).bind(&**round).execute(&mut *db).await?;
            }
            db.commit().await?;
        }
        Ok(!rounds.is_empty())
    }
}
