//! What a round allows, with no HTTP and no SQL.

pub mod absences;
pub mod access;
pub mod activity;
pub mod ballots;
pub mod cache;
pub mod creation;
pub mod declarations;
pub mod feeds;
pub mod lookups;
pub mod records;
pub mod retention;
pub mod roster;
pub mod rounds;
pub mod shards;
pub mod solo;
pub mod sums;

use super::store::{StoreError, Written};
use crate::api::{Problem, ProblemKind};

/// Judges the write of something write-once: true if it is new, false if the same bytes were there.
fn is_new(written: Written, what: &str) -> Result<bool, Problem> {
    match written {
        Written::New => Ok(true),
        Written::Same => Ok(false),
        Written::NoRound => Err(rounds::just_removed()),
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
                 retry once rounds have expired, or its operator has freed space or lowered --storage-cap",
            ),
            _ => ProblemKind::Unavailable
                .because("this server cannot use its database; retry shortly"),
        }
    }
}
