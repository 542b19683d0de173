//! Migrates a PostgreSQL database, which other replicas may be using or migrating too.

use std::time::Duration;

use sqlx::{PgConnection, Postgres};
use tokio::time::error::Elapsed;
use tokio::time::timeout;

use super::{ROUNDS_AT_ONCE, Stages, scripts};
use crate::server::store::OpenError;
use crate::server::store::owner::Owner;

/// Each stage has `limit` to itself, so that a database with many rounds is not mistaken for one
/// that has stopped answering. After an error, `db` must be closed to release its lock.
pub async fn run(
    db: &mut PgConnection,
    owner: &Owner,
    limit: Duration,
    timed_out: impl Fn(Elapsed) -> OpenError,
) -> Result<(), OpenError> {
    let mut stages = Stages::<Postgres>::new(db, scripts!("postgres"));
    timeout(limit, stages.claim(owner)).await.map_err(&timed_out)??;
    let rounds = timeout(limit, stages.begin_move()).await.map_err(&timed_out)??;
    for batch in rounds.chunks(ROUNDS_AT_ONCE) {
        timeout(limit, stages.move_rounds(batch)).await.map_err(&timed_out)??;
    }
    timeout(limit, stages.finish()).await.map_err(&timed_out)?
}
