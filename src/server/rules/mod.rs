//! What a round allows, with no HTTP and no SQL.

pub mod ballots;
pub mod records;
pub mod retention;
pub mod rounds;
pub mod shards;
pub mod sums;

use super::App;
use super::store::{StoreError, Write, Written};
use crate::api::{Problem, ProblemKind};
use rounds::Round;

/// Stores something write-once. True if it is new, false if the same bytes were there.
async fn write_once(app: &App, round: &Round, write: Write, what: &str) -> Result<bool, Problem> {
    match app.store.write(round.id, write).await? {
        Written::New => Ok(true),
        Written::Same => Ok(false),
        Written::NoRound => Err(rounds::expired()),
        Written::Conflict => Err(ProblemKind::AlreadyWritten.because(format!(
            "this round already holds {what} with other bytes; send the same bytes or use a new round"
        ))),
    }
}

fn invalid(detail: impl ToString) -> Problem {
    ProblemKind::Invalid.because(detail)
}

impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Self {
        tracing::error!(%error, "the database failed");
        match error {
            StoreError::Full => ProblemKind::StorageFull.because(
                "this server's disk is full and nothing was stored; \
                 its operator must free space or lower --storage-cap, then retry",
            ),
            _ => ProblemKind::Unavailable
                .because("this server cannot use its database; retry shortly"),
        }
    }
}
