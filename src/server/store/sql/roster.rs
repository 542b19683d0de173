//! The statements on `roster`.

use sqlx::{query, query_as};

use super::{SqlStore, to_u32};
use crate::server::store::Result;
use crate::server::store::dialect::Dialect;

impl<DB: Dialect> SqlStore<DB> {
    pub(super) async fn read_roster(&self, known: u32) -> Result<Option<(u32, String)>> {
        let select = query_as("SELECT version, document FROM roster WHERE version > $1");
        let row: Option<(i64, String)> =
            select.bind(i64::from(known)).fetch_optional(&self.readers).await?;
        row.map(|(version, document)| Ok((to_u32(version, "the roster's version")?, document)))
            .transpose()
    }

    pub(super) async fn write_roster(&self, version: u32, document: &str) -> Result<bool> {
        self.admit_small_write()?;
        let sql = "INSERT INTO roster (id, version, document) VALUES (1, $1 + 1, $2) \
                   ON CONFLICT (id) DO UPDATE \
                   SET version = excluded.version, document = excluded.document \
                   WHERE roster.version = $1";
        let mut db = self.writers.begin_with(DB::BEGIN).await?;
        let written = query(sql).bind(i64::from(version)).bind(document).execute(&mut *db).await?;
        db.commit().await?;
        Ok(DB::rows_affected(&written) == 1)
    }
}
