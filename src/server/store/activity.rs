//! What the store knows of who did what and when. It has no spec, signature, join or share.

use uuid::Uuid;
use veilsum_protocol::messages::record::Kind;

use super::NewRound;
use crate::api::activity::AbsenceActivity;

/// A live round other than a range round.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RecentRound {
    pub id: Uuid,
    pub key: Uuid,
    /// The id of its name. In protocol 1 that is the round's own id.
    pub name: Uuid,
    pub creator: String,
    pub is_solo: bool,
    pub created_ms: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct StoredActivity {
    /// The spec's `clients`, as a JSON array.
    pub cohort: String,
    /// `None` for a round from before migration 5.
    pub min_clients: Option<u32>,
    pub clear_name: Option<String>,
    /// In order of arrival.
    pub events: Vec<Event>,
    /// The events of its range round, if it has one.
    pub range_events: Option<Vec<Event>>,
    /// The notices under its name that no declaration has cancelled, with their senders.
    pub absences: Vec<(String, AbsenceActivity)>,
}

/// The arrival of a `joined`, `uploaded` or `done` notice, or of a decision.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    pub kind: Kind,
    pub sender: String,
    /// `None` for a record from before migration 7.
    pub stored_ms: Option<u64>,
    /// A decision's bitmap. It is empty for the other kinds.
    pub set: Vec<u8>,
}

impl NewRound {
    /// The spec's `clients`. They come first in a canonical spec, and no name has a bracket.
    pub(super) fn cohort(&self) -> &str {
        let rest = self.spec.strip_prefix(r#"{"clients":"#);
        rest.and_then(|rest| rest.split_inclusive(']').next()).unwrap_or("[]")
    }
}

/// The text that a cohort's JSON has if `client` is in it. No name needs an escape.
pub(super) fn in_cohort(client: &str) -> String {
    format!("\"{client}\"")
}
