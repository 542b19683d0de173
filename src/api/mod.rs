//! What travels over HTTP, shared by client and server. Doc comments here become `openapi.yaml`.

pub mod batch;
mod difference;
mod problem;
#[cfg(test)]
pub mod schemas;
mod values;

use serde::{Deserialize, Serialize};
use uuid::Uuid;
use veilsum_protocol::agreement::paxos::{Acceptor, Ballot, Proposal};
use veilsum_protocol::messages::absence::{Absence, AbsenceKind};
use veilsum_protocol::messages::record::{Kind, Record};

pub use difference::differences;
pub use problem::{Problem, ProblemKind};
pub use values::{Base64, Symbol};
pub use veilsum_protocol::messages::spec::RoundSpec;
#[cfg(feature = "server")]
pub use veilsum_protocol::messages::spec::{range_id, register_id};

pub const OCTET_STREAM: &str = "application/octet-stream";
pub const JSON: &str = "application/json";
/// The header that every answer of a server has.
pub const REQUEST_ID: &str = "x-request-id";
/// The `Retry-After` of a server's own 429 and 503, which is the shortest wait that it can state.
pub const RETRY_AFTER_SECONDS: u64 = 1;

/// The most records one lookup may ask for.
pub const MAX_LOOKUP: usize = 16;
/// The most joins that one lookup may ask for the caller's own boxes of.
pub const MAX_OWN_BOXES: usize = 256;

/// Declares wire types, which the server also describes in its OpenAPI document.
macro_rules! wire_types {
    ($($item:item)*) => {$(
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        #[cfg_attr(test, derive(utoipa::ToSchema))]
        $item
    )*};
}

// These come after the macro, which they use.
pub mod activity;
pub mod roster;

wire_types! {
    /// One server's column of the failure table.
    pub struct Report {
        /// The server's name.
        pub server: String,
        /// The clients whose whole shard it holds.
        pub received: Vec<String>,
    }

    /// The unfinished rounds that the caller has created at one server.
    pub struct OpenRounds {
        /// The oldest first.
        pub rounds: Vec<OpenRound>,
    }

    /// A round that counts against its creator's limit on open rounds.
    pub struct OpenRound {
        pub id: Uuid,
        /// The id of its name, if its spec has one.
        pub name: Option<Uuid>,
        /// The seconds since it was created.
        pub age: u64,
        /// What it counts against the storage cap.
        pub reserved_bytes: u64,
        /// Whether no other client has come to it, so that it can be withdrawn.
        pub solo: bool,
    }

    /// Asks for Σ weight · Σ shards over one part.
    #[serde(deny_unknown_fields)]
    pub struct AggregateRequest {
        /// Counted from 0.
        pub part: u32,
        #[cfg_attr(test, schema(min_items = 1, max_items = 1000))]
        pub terms: Vec<Term>,
    }

    /// A weighted sum of shards.
    #[serde(deny_unknown_fields)]
    pub struct Term {
        /// Whose shards to add, each named once.
        #[cfg_attr(test, schema(min_items = 1, max_items = 1000))]
        pub clients: Vec<String>,
        pub weight: Symbol,
    }

    /// A message from one client to its cohort.
    #[serde(deny_unknown_fields)]
    pub struct SignedRecord {
        #[cfg_attr(test, schema(value_type = schemas::Kind))]
        pub kind: Kind,
        pub sender: String,
        pub body: Base64,
        pub signature: Base64,
    }

    /// Several records.
    #[serde(deny_unknown_fields)]
    pub struct Records {
        #[cfg_attr(test, schema(max_items = 1000))]
        pub records: Vec<SignedRecord>,
    }

    /// Asks for records by kind and sender.
    #[serde(deny_unknown_fields)]
    pub struct Lookup {
        #[cfg_attr(test, schema(value_type = schemas::Kind))]
        pub kind: Kind,
        /// Up to 16, or 256 with `own_box`.
        #[cfg_attr(test, schema(max_items = 256))]
        pub senders: Vec<String>,
        /// For joins in protocol 2: each body is cut down to the mask key, the leaf with the
        /// caller's box, and that leaf's path in the join's hash tree.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        pub own_box: bool,
    }

    /// Asks for Σ weight · body over some `shares` records, each read as symbols of m61.
    #[serde(deny_unknown_fields)]
    pub struct ShareSumRequest {
        #[cfg_attr(test, schema(min_items = 1, max_items = 1000))]
        pub terms: Vec<ShareTerm>,
    }

    /// One client's `shares` record, with a weight.
    #[serde(deny_unknown_fields)]
    pub struct ShareTerm {
        pub sender: String,
        pub weight: Symbol,
    }

    /// A weighted sum of blinded shares.
    pub struct ShareSum {
        pub sum: Base64,
    }

    /// What has arrived since a position in the feed.
    pub struct Feed {
        /// Pass this as `after` in the next call.
        pub next: u32,
        /// In order of arrival. A `shares` record is listed with an empty body.
        pub notices: Vec<SignedRecord>,
    }

    /// A client's word that it has no input for the rounds under a name.
    #[serde(deny_unknown_fields)]
    pub struct SignedAbsence {
        #[cfg_attr(test, schema(value_type = schemas::AbsenceKind))]
        pub kind: AbsenceKind,
        pub sender: String,
        /// Counted with the sender's declarations. One with a higher number cancels the notice.
        pub number: u32,
        /// One line of up to 200 bytes. It is empty in a refusal.
        pub reason: String,
        pub signature: Base64,
    }

    /// Each client's latest absence notice under a name.
    pub struct AbsenceList {
        /// Pass this as `after` in the next call. It is 0 for an empty list.
        pub next: u32,
        pub notices: Vec<SignedAbsence>,
    }

    /// Opens the ballot (counter, caller).
    #[serde(deny_unknown_fields)]
    pub struct Prepare {
        pub counter: u32,
    }

    /// A set of clients put forward in the ballot (counter, proposer).
    #[serde(deny_unknown_fields)]
    pub struct SignedProposal {
        pub counter: u32,
        pub proposer: String,
        pub members: Base64,
        pub signature: Base64,
    }

    /// What a server remembers of one decision.
    pub struct AcceptorState {
        #[cfg_attr(test, schema(value_type = schemas::Ballot))]
        pub promised: Ballot,
        pub accepted: Option<SignedProposal>,
    }

    /// A server's vote, and its state after voting.
    pub struct Vote {
        pub granted: bool,
        pub state: AcceptorState,
    }

    /// Who a server is.
    pub struct ServerInfo {
        /// Its name.
        pub server: String,
        /// Its veilsum version.
        pub version: String,
    }

    /// A sign of life.
    #[cfg(feature = "server")]
    pub struct Health {
        /// The server's name.
        pub server: String,
        /// Its clock, in seconds since 1970.
        pub time: u64,
        /// The hash of its federation file, without URLs and CAs.
        pub federation_file: String,
        /// The newest format and protocol that it can serve. Absent if that is 1.
        #[serde(default)]
        pub newest_format: Option<u32>,
    }
}

/// Serialises a wire type.
pub fn to_json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("wire types have string keys and no fallible parts")
}

impl OpenRound {
    /// In protocol 1, a name's id is that of its round.
    pub fn has_name(&self, name: Uuid) -> bool {
        self.name.unwrap_or(self.id) == name
    }
}

impl From<Record> for SignedRecord {
    fn from(Record { kind, sender, body, signature }: Record) -> Self {
        Self { kind, sender, body: Base64(body), signature: Base64(signature) }
    }
}

impl From<SignedRecord> for Record {
    fn from(SignedRecord { kind, sender, body, signature }: SignedRecord) -> Self {
        Self { kind, sender, body: body.0, signature: signature.0 }
    }
}

impl FromIterator<Record> for Records {
    fn from_iter<I: IntoIterator<Item = Record>>(records: I) -> Self {
        Self { records: records.into_iter().map(Into::into).collect() }
    }
}

impl From<Absence> for SignedAbsence {
    fn from(Absence { kind, sender, number, reason, signature }: Absence) -> Self {
        Self { kind, sender, number, reason, signature: Base64(signature) }
    }
}

impl From<SignedAbsence> for Absence {
    fn from(SignedAbsence { kind, sender, number, reason, signature }: SignedAbsence) -> Self {
        Self { kind, sender, number, reason, signature: signature.0 }
    }
}

impl From<Proposal> for SignedProposal {
    fn from(Proposal { counter, proposer, members, signature }: Proposal) -> Self {
        Self { counter, proposer, members: Base64(members), signature: Base64(signature) }
    }
}

impl From<SignedProposal> for Proposal {
    fn from(SignedProposal { counter, proposer, members, signature }: SignedProposal) -> Self {
        Self { counter, proposer, members: members.0, signature: signature.0 }
    }
}

impl From<Acceptor> for AcceptorState {
    fn from(Acceptor { promised, accepted }: Acceptor) -> Self {
        Self { promised, accepted: accepted.map(Into::into) }
    }
}

impl From<AcceptorState> for Acceptor {
    fn from(AcceptorState { promised, accepted }: AcceptorState) -> Self {
        Self { promised, accepted: accepted.map(Into::into) }
    }
}
