//! The statements on `declarations`.

use sqlx::{query, query_as};
use uuid::Uuid;

use super::{SqlStore, parse_id, to_u32};
use crate::server::store::dialect::Dialect;
use crate::server::store::{Declaration, Record, Result, SignedDeclaration, Written};

impl<DB: Dialect> SqlStore<DB> {
    /// The caller has locked the name, so no other replica can take the same position meanwhile.
    pub(super) async fn write_declaration(
        db: &mut DB::Connection,
        name: &str,
        SignedDeclaration { sender, declaration, signature }: &SignedDeclaration,
    ) -> Result<Written> {
        let sql = "INSERT INTO declarations (name, sender, number, round, signature, position) \
                   VALUES ($1, $2, $3, $4, $5, \
                       (SELECT COALESCE(MAX(position), 0) + 1 FROM declarations WHERE name = $1)) \
                   ON CONFLICT (name, sender) DO UPDATE \
                   SET number = excluded.number, round = excluded.round, \
                       signature = excluded.signature, position = excluded.position \
                   WHERE excluded.number > declarations.number \
                       OR (excluded.number = declarations.number AND excluded.round <> declarations.round)";
        let upsert = query(sql)
            .bind(name)
            .bind(&**sender)
            .bind(i64::from(declaration.number))
            .bind(declaration.round.to_string())
            .bind(&**signature);
        let is_new = DB::rows_affected(&upsert.execute(db).await?) == 1;
        Ok(if is_new { Written::New } else { Written::Same })
    }

    pub(super) async fn read_declaration(
        &self,
        name: Uuid,
        sender: &str,
    ) -> Result<Option<Declaration>> {
        let sql = "SELECT number, round FROM declarations WHERE name = $1 AND sender = $2";
        let row: Option<(i64, String)> =
            query_as(sql).bind(name.to_string()).bind(sender).fetch_optional(&self.readers).await?;
        row.map(|(number, round)| declaration(number, &round)).transpose()
    }

    pub(super) async fn name_feed(&self, name: Uuid, after: u32) -> Result<Vec<(u32, Record)>> {
        let sql = "SELECT position, sender, number, round, signature FROM declarations \
                   WHERE name = $1 AND position > $2 ORDER BY position";
        let select = query_as(sql).bind(name.to_string()).bind(i64::from(after));
        let entry = |row: (i64, String, i64, String, Vec<u8>)| {
            let (position, sender, number, round, signature) = row;
            let declaration = declaration(number, &round)?;
            let signed = SignedDeclaration { sender, declaration, signature: signature.into() };
            Ok((to_u32(position, "a declaration's position")?, signed.into()))
        };
        select.fetch_all(&self.readers).await?.into_iter().map(entry).collect()
    }
}

fn declaration(number: i64, round: &str) -> Result<Declaration> {
    Ok(Declaration { number: to_u32(number, "a declaration's number")?, round: parse_id(round)? })
}
