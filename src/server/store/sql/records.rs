//! The statements on `records`.

use sqlx::{query, query_as, query_scalar};
use uuid::Uuid;

use super::{SqlStore, damaged, to_u32};
use crate::federation::token::now_ms;
use crate::server::store::dialect::{Dialect, with_list};
use crate::server::store::{Kind, Record, Result, Written};

impl<DB: Dialect> SqlStore<DB> {
    /// The caller has locked the round, so no other replica can take the same position or store a
    /// rival decision meanwhile.
    pub(super) async fn write_record(
        db: &mut DB::Connection,
        round: &str,
        record: &Record,
    ) -> Result<Written> {
        if record.kind.is_decision() {
            let sql = "SELECT body FROM records WHERE round = $1 AND kind = $2 \
                       ORDER BY position LIMIT 1";
            let first = query_scalar::<_, Vec<u8>>(sql).bind(round).bind(record.kind.name());
            if first.fetch_optional(&mut *db).await?.is_some_and(|held| record.is_rival_of(&held)) {
                return Ok(Written::Conflict);
            }
        }
        let bound = |sql: &'static str| {
            let key = query(sql).bind(round).bind(record.kind.name()).bind(&*record.sender);
            key.bind(&*record.signature).bind(&*record.body)
        };
        let sql = "INSERT INTO records (round, kind, sender, signature, body, stored_ms, position) \
                   VALUES ($1, $2, $3, $4, $5, $6, \
                       (SELECT COALESCE(MAX(position), 0) + 1 FROM records WHERE round = $1)) \
                   ON CONFLICT (round, kind, sender) DO NOTHING";
        if DB::rows_affected(&bound(sql).bind(now_ms() as i64).execute(&mut *db).await?) == 1 {
            return Ok(Written::New);
        }
        let sql = "SELECT 1 FROM records \
                   WHERE round = $1 AND kind = $2 AND sender = $3 AND signature = $4 AND body = $5";
        Ok(bound(sql).fetch_optional(db).await?.map_or(Written::Conflict, |_| Written::Same))
    }

    pub(super) async fn read_records(
        &self,
        round: Uuid,
        kind: Kind,
        senders: &[String],
    ) -> Result<Vec<Record>> {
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

    pub(super) async fn round_feed(&self, round: Uuid, after: u32) -> Result<Vec<(u32, Record)>> {
        let sql = "SELECT position, kind, sender, signature, CASE WHEN kind <> 'shares' THEN body END \
                   FROM records WHERE round = $1 AND position > $2 AND kind NOT IN ('join', 'done') \
                   ORDER BY position";
        let select = query_as(sql).bind(round.to_string()).bind(i64::from(after));
        let entry = |row: (i64, String, String, Vec<u8>, Option<Vec<u8>>)| {
            let (position, kind, sender, signature, body) = row;
            let kind = Kind::from_name(&kind).ok_or_else(|| damaged("a record's kind"))?;
            let (body, signature) = (body.unwrap_or_default().into(), signature.into());
            Ok((to_u32(position, "a record's position")?, Record { kind, sender, body, signature }))
        };
        select.fetch_all(&self.readers).await?.into_iter().map(entry).collect()
    }
}
