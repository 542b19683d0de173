//! Shards in the main database, written once for SQLite and PostgreSQL.

use async_trait::async_trait;
use futures_util::TryStreamExt;
use sqlx::{Pool, Row, query, query_scalar};
use uuid::Uuid;

use super::{Part, PartSum, RoundSize, Shards};
use crate::server::store::dialect::{Dialect, with_list};
use crate::server::store::writer::Writer;
use crate::server::store::{Result, Written};

pub struct ShardTable<DB: Dialect> {
    pub(super) readers: Pool<DB>,
    pub(super) writers: Pool<DB>,
    writer: Writer<Part>,
}

impl<DB: Dialect> ShardTable<DB> {
    pub fn new(readers: Pool<DB>, writers: Pool<DB>) -> Self {
        Self { readers, writer: Writer::on(writers.clone(), Self::commit), writers }
    }

    async fn commit(pool: Pool<DB>, parts: Vec<(Uuid, Part)>) -> Result<Vec<Written>> {
        let mut db = pool.begin_with(DB::BEGIN).await?;
        let (mut outcomes, mut locked) = (Vec::new(), None);
        for (id, part) in parts {
            let round = &id.to_string();
            let lock = query(DB::LOCK_ROUND).bind(&**round);
            if locked != Some(id) && lock.fetch_optional(&mut *db).await?.is_none() {
                outcomes.push(Written::NoRound);
                continue;
            }
            locked = Some(id);
            outcomes.push(Self::insert(&mut db, round, &part).await?);
        }
        db.commit().await?;
        Ok(outcomes)
    }

    async fn insert(db: &mut DB::Connection, round: &str, part: &Part) -> Result<Written> {
        let bound = |sql: &'static str| {
            let key = query(sql).bind(round).bind(i64::from(part.number)).bind(&*part.client);
            key.bind(&*part.data)
        };
        let sql = "INSERT INTO parts (round, part, client, data) VALUES ($1, $2, $3, $4) \
                   ON CONFLICT DO NOTHING";
        if DB::rows_affected(&bound(sql).execute(&mut *db).await?) == 0 {
            let sql =
                "SELECT 1 FROM parts WHERE round = $1 AND part = $2 AND client = $3 AND data = $4";
            let same = bound(sql).fetch_optional(db).await?;
            return Ok(same.map_or(Written::Conflict, |_| Written::Same));
        }
        let sql = "INSERT INTO shards (round, client, parts) VALUES ($1, $2, 1) \
                   ON CONFLICT (round, client) DO UPDATE SET parts = shards.parts + 1";
        query(sql).bind(round).bind(&*part.client).execute(db).await?;
        Ok(Written::New)
    }
}

#[async_trait]
impl<DB: Dialect> Shards for ShardTable<DB> {
    async fn put(&self, round: RoundSize, part: Part) -> Result<Written> {
        self.writer.write(round.id, part).await
    }

    async fn add_up(&self, round: Uuid, part: u32, mut sum: PartSum) -> Result<PartSum> {
        let sql = "SELECT client, data FROM parts WHERE round = $1 AND part = $2 AND client IN";
        let clients = sum.missing().to_vec();
        let select =
            query(with_list(sql, clients.len())).bind(round.to_string()).bind(i64::from(part));
        let mut rows =
            clients.into_iter().fold(select, |all, name| all.bind(name)).fetch(&self.readers);
        while let Some(row) = rows.try_next().await? {
            sum.add(&row.try_get::<String, _>(0)?, row.try_get(1)?);
        }
        Ok(sum)
    }

    async fn whole(&self, round: Uuid) -> Result<Vec<String>> {
        // The names come in one row, because every member asks and a row for each name costs more
        // than the query. No name has a slash.
        let sql = "SELECT COALESCE(string_agg(client, '/'), '') \
                   FROM shards JOIN rounds USING (round, parts) WHERE round = $1";
        let names: String =
            query_scalar(sql).bind(round.to_string()).fetch_one(&self.readers).await?;
        Ok(names.split_terminator('/').map(str::to_owned).collect())
    }

    async fn remove(&self, round: Uuid) -> Result<()> {
        let sql = "DELETE FROM parts WHERE (round, part, client) IN \
                   (SELECT round, part, client FROM parts WHERE round = $1 LIMIT $2)";
        let some_parts = || query(sql).bind(round.to_string()).bind(DB::PARTS_AT_ONCE);
        while DB::rows_affected(&some_parts().execute(&self.writers).await?) > 0 {}
        Ok(())
    }
}
