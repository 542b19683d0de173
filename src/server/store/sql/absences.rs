//! The statements on `absences`.

use sqlx::{query, query_as};
use uuid::Uuid;
use veilsum_protocol::messages::absence::AbsenceKind;

use super::{SqlStore, damaged, to_u32};
use crate::server::store::dialect::Dialect;
use crate::server::store::{Absence, Result};

impl<DB: Dialect> SqlStore<DB> {
    /// The caller holds the admission lock, so no other replica counts this sender's notices
    /// meanwhile.
    pub(super) async fn write_absence(
        db: &mut DB::Connection,
        name: Uuid,
        Absence { kind, sender, number, reason, signature }: &Absence,
        now: u64,
        quota: u32,
    ) -> Result<bool> {
        let sql = "INSERT INTO absences (name, sender, number, kind, reason, signature, posted_at, position) \
                   VALUES ($1, $2, $3, $4, $5, $6, $7, \
                       (SELECT COALESCE(MAX(position), 0) + 1 FROM absences WHERE sender = $2)) \
                   ON CONFLICT (name, sender) DO UPDATE \
                   SET number = excluded.number, kind = excluded.kind, reason = excluded.reason, \
                       signature = excluded.signature, posted_at = excluded.posted_at, \
                       position = excluded.position \
                   WHERE excluded.number > absences.number";
        let upsert = query(sql)
            .bind(name.to_string())
            .bind(&**sender)
            .bind(i64::from(*number))
            .bind(kind.name())
            .bind(&**reason)
            .bind(&**signature)
            .bind(now as i64);
        let is_new = DB::rows_affected(&upsert.execute(&mut *db).await?) == 1;
        let sql = "DELETE FROM absences WHERE sender = $1 AND position <= \
                   (SELECT position FROM absences WHERE sender = $1 \
                       ORDER BY position DESC LIMIT 1 OFFSET $2)";
        query(sql).bind(&**sender).bind(i64::from(quota)).execute(db).await?;
        Ok(is_new)
    }

    pub(super) async fn read_absences(&self, name: Uuid) -> Result<Vec<Absence>> {
        let sql = "SELECT sender, number, kind, reason, signature FROM absences WHERE name = $1";
        let notice = |row: (String, i64, String, String, Vec<u8>)| {
            let (sender, number, kind, reason, signature) = row;
            let kind = AbsenceKind::from_name(&kind).ok_or_else(|| damaged("a notice's kind"))?;
            let number = to_u32(number, "a notice's number")?;
            Ok(Absence { kind, sender, number, reason, signature: signature.into() })
        };
        let select = query_as(sql).bind(name.to_string());
        select.fetch_all(&self.readers).await?.into_iter().map(notice).collect()
    }

    pub(super) async fn delete_absences(&self, before: u64) -> Result<()> {
        // Most sweeps find none, and then take no lock.
        let sql = "SELECT 1 FROM absences WHERE posted_at < $1 LIMIT 1";
        if query(sql).bind(before as i64).fetch_optional(&self.readers).await?.is_some() {
            let mut db = self.writers.begin_with(DB::BEGIN).await?;
            query(DB::LOCK_ADMISSION).execute(&mut *db).await?;
            let sql = "DELETE FROM absences WHERE posted_at < $1";
            query(sql).bind(before as i64).execute(&mut *db).await?;
            db.commit().await?;
        }
        Ok(())
    }
}
