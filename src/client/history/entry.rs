//! What an entry says. Later releases read these, so a change of meaning needs a new `FORMAT`.
//!
//! No field takes an error's message, since some quote a value or a norm of the input.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use uuid::Uuid;
use veilsum_protocol::numbers::scale::Operation;

/// The version of the log's format.
pub const FORMAT: u32 = 1;
/// The outcome of a call that succeeded.
pub const DONE: &str = "done";

/// One line of a log, without its signature.
#[derive(Debug, Serialize, Deserialize)]
pub struct Entry {
    pub format: u32,
    /// Entries are counted from 1.
    pub number: u64,
    /// The hash of the entry before.
    pub previous: Option<String>,
    /// Milliseconds since 1970, by the member's own clock.
    pub time_ms: u64,
    pub federation: String,
    pub member: String,
    /// The fingerprint of the roster in use.
    pub roster: String,
    /// The public key that signs this entry.
    pub key: String,
    /// The ρ of all rounds with noise so far. It is `None` once damage has made that unknown.
    pub rho_spent: Option<f64>,
    pub event: Event,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Event {
    Call(Call),
    End(End),
    Roster(RosterChange),
    KeyChange(KeyChange),
    /// The member has stated `rho_spent` anew, after its record was lost.
    Restated {},
}

/// What a call does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[allow(missing_docs)]
pub enum Action {
    Sum,
    Mean,
    Fetch,
    Decline,
    Study,
}

/// A call that is about to send something.
#[derive(Debug, Serialize, Deserialize)]
pub struct Call {
    pub action: Action,
    pub round: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub terms: Option<Terms>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub input: Option<InputHash>,
    /// What this call has added to `rho_spent`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rho_charged: Option<f64>,
    /// The reason of a decline, which the servers can read too.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// What a study has asked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub request: Option<Object>,
}

/// How a call ended.
#[derive(Debug, Serialize, Deserialize)]
pub struct End {
    /// The number of its first entry. A call that was refused at once has none.
    pub call: Option<u64>,
    pub action: Action,
    pub round: String,
    /// [`DONE`], or the kind of failure.
    pub outcome: String,
    /// The members and servers that a failure names.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub suspects: Vec<String>,
    /// The terms, if the first entry does not have them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub terms: Option<Terms>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub contributors: Option<Contributors>,
    /// A hash of the sum, under a key that only the round's cohort has.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub result: Option<String>,
}

/// All that is needed to check a round's notices.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Terms {
    /// The round's id.
    pub id: Uuid,
    /// The spec without its details.
    pub spec: Object,
    pub details: Object,
    /// The hash of the part that has the cohort's public keys by name.
    pub keys: String,
}

/// A JSON object whose large members are kept in files of their own.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Object {
    pub members: BTreeMap<String, Box<RawValue>>,
    /// The hash of each member that is not in `members`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub parts: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct InputHash {
    /// The hash's key is derived from this and the member's secret key.
    pub salt: String,
    pub hash: String,
}

/// The contributors' `uploaded` notices.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Contributors {
    /// The body that all of them have signed.
    pub view: String,
    pub signatures: BTreeMap<String, String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RosterChange {
    pub step: RosterStep,
    /// The fingerprints before and after the change.
    pub old: String,
    pub new: String,
    pub details: Object,
}

/// What has happened to a change of the roster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RosterStep {
    Proposed,
    Approved,
    Rejected,
    Applied,
    Revoked,
}

/// The old key's word that the entry's own key follows it.
#[derive(Debug, Serialize, Deserialize)]
pub struct KeyChange {
    pub old_key: String,
    pub old_signature: String,
}

#[cfg(feature = "server")]
impl KeyChange {
    /// The purpose of the old key's signature.
    pub const PURPOSE: &str = "history-key-change";

    /// What the old key signs.
    pub fn message(federation: &str, member: &str, new_key: &str) -> Vec<u8> {
        format!("{federation}\n{member}\n{new_key}").into_bytes()
    }
}

impl Call {
    pub fn new(action: Action, round: String) -> Self {
        let (terms, input, rho_charged, reason, request) = Default::default();
        Self { action, round, terms, input, rho_charged, reason, request }
    }
}

impl Action {
    /// That of a call that contributes.
    pub fn of(operation: Operation) -> Self {
        if operation == Operation::Sum { Self::Sum } else { Self::Mean }
    }
}
