//! Moves rounds out of the tables of migration 1, which SQL cannot do alone because it has no
//! UUIDv5.
//!
//! Those tables had no place for some things, so the second release encoded them:
//!
//! - A range round is a row of `rounds_v1` whose creator is empty.
//! - A name is such a row too, under its register's id, and its declarations are in `records`.
//! - `finished_at` is a deadline if some client with a whole shard has not sent `done`.
//! - An acceptor's state is JSON.
//!
//! The statements here are written for the schema of migration 2, and must not follow later ones.

use serde::Deserialize;
use sqlx::{Connection, query, query_as, query_scalar};
use uuid::Uuid;

use super::Stages;
use crate::api::{AcceptorState, range_id, register_id};
use crate::server::store::Declaration;
use crate::server::store::dialect::Dialect;

/// The one key of a spec that the move needs.
#[derive(Deserialize)]
struct Spec {
    name: Option<Uuid>,
}

impl<DB: Dialect> Stages<'_, DB> {
    /// The rounds that clients created. They are left in the order in which they are stored, so
    /// that moving them frees whole pages for the new tables to use.
    pub(super) async fn list_v1(db: &mut DB::Connection) -> sqlx::Result<Vec<String>> {
        query_scalar("SELECT id FROM rounds_v1 WHERE creator <> ''").fetch_all(db).await
    }

    pub(super) async fn move_v1(db: &mut DB::Connection, rounds: &[String]) -> sqlx::Result<()> {
        let mut db = db.begin_with(DB::BEGIN).await?;
        for round in rounds {
            Self::move_round(&mut db, round).await?;
        }
        db.commit().await
    }

    /// Moves a round with its range round, its name and their acceptors.
    async fn move_round(db: &mut DB::Connection, main: &str) -> sqlx::Result<()> {
        let select = query_scalar::<_, String>("SELECT spec FROM rounds_v1 WHERE id = $1");
        let spec = select.bind(main).fetch_optional(&mut *db).await?;
        let (Some(spec), Ok(id)) = (spec, main.parse()) else { return Ok(()) };
        let select = query_scalar("SELECT id FROM rounds_v1 WHERE id = $1 AND creator = ''");
        let range: Option<String> =
            select.bind(range_id(id).to_string()).fetch_optional(&mut *db).await?;

        let sql = "SELECT round, decision, state FROM acceptors_v1 WHERE round IN ($1, $2)";
        let rows: Vec<(String, String, String)> =
            query_as(sql).bind(main).bind(range.as_deref()).fetch_all(&mut *db).await?;
        let states = rows.iter().map(|(_, _, json)| serde_json::from_str(json));
        let Ok(states) = states.collect::<Result<Vec<AcceptorState>, _>>() else {
            // An acceptor that forgot a promise could let two sets be decided. The round stays in
            // the old table instead, where migration 3 gives it a tombstone.
            tracing::warn!(round = main, "a round's ballot is damaged, so the round is removed");
            return Ok(());
        };

        let name = match serde_json::from_str(&spec) {
            Ok(Spec { name: Some(name) }) => Self::move_name(db, name).await?,
            _ => None,
        };
        Self::move_row(db, main, name.as_deref(), None).await?;
        if let Some(range) = &range {
            Self::move_row(db, range, None, Some(main)).await?;
        }
        for ((round, decision, _), state) in rows.iter().zip(&states) {
            Self::move_acceptor(db, round, decision, state).await?;
        }
        Ok(())
    }

    async fn move_row(
        db: &mut DB::Connection,
        round: &str,
        name: Option<&str>,
        main_round: Option<&str>,
    ) -> sqlx::Result<()> {
        let sql = "INSERT INTO rounds (round, name, main_round, creator, created_at, \
                       finished_at, settles_at, parts, reserved_bytes, spec) \
                   SELECT id, $2, $3, NULLIF(creator, ''), created_at, \
                       CASE WHEN NOT is_waiting THEN finished_at END, \
                       CASE WHEN is_waiting THEN finished_at END, parts, reserved_bytes, spec \
                   FROM (SELECT *, EXISTS ( \
                       SELECT 1 FROM shards WHERE round = $1 AND shards.parts = rounds_v1.parts \
                       AND client NOT IN (SELECT sender FROM records WHERE round = $1 AND kind = 'done') \
                   ) AS is_waiting FROM rounds_v1 WHERE id = $1) AS v1";
        query(sql).bind(round).bind(name).bind(main_round).execute(&mut *db).await?;
        query("DELETE FROM rounds_v1 WHERE id = $1").bind(round).execute(db).await.map(drop)
    }

    /// Moves a name and its declarations, unless another of its rounds has done so. Returns the
    /// name if it is live. It may not be, since the first release expires each row separately.
    async fn move_name(db: &mut DB::Connection, name: Uuid) -> sqlx::Result<Option<String>> {
        let (register, name) = (&*register_id(name).to_string(), &*name.to_string());
        let delete = query("DELETE FROM rounds_v1 WHERE id = $1 AND creator = ''").bind(register);
        if DB::rows_affected(&delete.execute(&mut *db).await?) == 0 {
            let select = query_scalar("SELECT name FROM names WHERE name = $1");
            return select.bind(name).fetch_optional(db).await;
        }
        let insert = query("INSERT INTO names (name, register) VALUES ($1, $2)");
        insert.bind(name).bind(register).execute(&mut *db).await?;

        let sql =
            "DELETE FROM records WHERE round = $1 RETURNING sender, position, signature, body";
        let records: Vec<(String, i64, Vec<u8>, Vec<u8>)> =
            query_as(sql).bind(register).fetch_all(&mut *db).await?;
        for (sender, position, signature, body) in records {
            // The releases never served a declaration that they could not read.
            let Some(Declaration { number, round }) = Declaration::from_bytes(&body) else {
                continue;
            };
            let sql = "INSERT INTO declarations (name, sender, number, round, position, signature) \
                       VALUES ($1, $2, $3, $4, $5, $6)";
            query(sql)
                .bind(name)
                .bind(sender)
                .bind(i64::from(number))
                .bind(round.to_string())
                .bind(position)
                .bind(&*signature)
                .execute(&mut *db)
                .await?;
        }
        Ok(Some(name.to_owned()))
    }

    async fn move_acceptor(
        db: &mut DB::Connection,
        round: &str,
        decision: &str,
        AcceptorState { promised, accepted }: &AcceptorState,
    ) -> sqlx::Result<()> {
        let sql = "INSERT INTO acceptors (round, decision, version, promised_counter, promised_client, \
                       accepted_counter, accepted_proposer, accepted_members, accepted_signature) \
                   VALUES ($1, $2, 1, $3, NULLIF($4, ''), $5, $6, $7, $8)";
        let accepted = accepted.as_ref();
        query(sql)
            .bind(round)
            .bind(decision)
            .bind(i64::from(promised.counter))
            .bind(&*promised.client)
            .bind(accepted.map(|proposal| i64::from(proposal.counter)))
            .bind(accepted.map(|proposal| &*proposal.proposer))
            .bind(accepted.map(|proposal| &*proposal.members.0))
            .bind(accepted.map(|proposal| &*proposal.signature.0))
            .execute(&mut *db)
            .await?;
        let delete = query("DELETE FROM acceptors_v1 WHERE round = $1 AND decision = $2");
        delete.bind(round).bind(decision).execute(db).await.map(drop)
    }
}
