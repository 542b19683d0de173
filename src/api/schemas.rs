//! The OpenAPI schemas of the protocol crate's types, which cannot depend on the generator.
//! Each type here has the JSON of its namesake there, and a test keeps it so.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;
use uuid::Uuid;
use veilsum_protocol::params::version::Protocol;

/// What all clients of a round must agree on.
#[derive(Deserialize, Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct RoundSpec {
    /// What the clients speak, which sets how records are signed and which kinds there are.
    /// Default: 1. A server too old for protocol 2 refuses this key as unknown.
    #[serde(default, skip_serializing_if = "Protocol::is_implied")]
    #[schema(value_type = u32, minimum = 1, maximum = 2)]
    pub protocol: Protocol,
    /// In protocol 2: the id of the round's name, under which `declared` records are filed. The
    /// round's own id is then the UUIDv5, in this one, of the canonical spec's BLAKE3 in hex.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub name: Option<Uuid>,
    pub field: Field,
    /// The cohort. The server sorts it: shorter names first, then by bytes.
    #[schema(min_items = 2, max_items = 1000)]
    pub clients: Vec<String>,
    /// Symbols in one shard.
    #[schema(minimum = 1)]
    pub shard_length: u64,
    /// Symbols in each part but the last, up to 1 MiB of them. Default: 512 KiB of them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 1)]
    pub part_length: Option<u32>,
    /// The fewest contributors the round may finish with. Default: the whole cohort.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 2)]
    pub min_clients: Option<u32>,
    /// In protocol 2: the lengths of a range round, which is created and removed with this one.
    /// Its id is the UUIDv5 of `range` in this round's id.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub range: Option<RangeLengths>,
    /// Whatever else the clients must agree on. The server compares it and does not interpret it.
    /// veilsum's clients put their tensors' layout and their options here, among them `max_norm`
    /// and the hashes of `same`, `same_files` and `since`.
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    #[schema(value_type = Object)]
    pub details: Map<String, Value>,
}

/// The shards of a range round.
#[derive(Deserialize, Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct RangeLengths {
    /// Symbols in one shard.
    #[schema(minimum = 1)]
    pub shard_length: u64,
    /// Symbols in each part but the last, up to 1 MiB of them.
    #[schema(minimum = 1)]
    pub part_length: u32,
}

/// The prime field a round computes in.
#[derive(Deserialize, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Field {
    M31,
    M61,
}

/// What a record says.
#[derive(Deserialize, Serialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Declared,
    Join,
    Complaint,
    Joined,
    DecidedJoined,
    Uploaded,
    DecidedUploaded,
    Confirmed,
    Shares,
    Done,
}

/// A client that has `refused` its own input may call again. One that has `declined` will not come.
#[derive(Deserialize, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum AbsenceKind {
    Refused,
    Declined,
}

/// One of a round's two decisions.
#[derive(Deserialize, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Decision {
    Joined,
    Uploaded,
}

/// A proposal's rank. Counter 0 is reserved for "everyone" and has no owner.
#[derive(Deserialize, Serialize, ToSchema)]
pub struct Ballot {
    /// Compared first.
    pub counter: u32,
    /// Breaks ties; empty when the counter is 0.
    pub client: String,
}

#[test]
fn each_schema_has_the_json_of_the_type_that_it_describes() {
    use veilsum_protocol::agreement::paxos;
    use veilsum_protocol::messages::absence::AbsenceKind::{Declined, Refused};
    use veilsum_protocol::messages::canonical::CanonicalObject;
    use veilsum_protocol::messages::{record, spec};

    fn assert_describes<Schema: Serialize + serde::de::DeserializeOwned>(value: impl Serialize) {
        let json = serde_json::json!(value);
        let described: Schema = serde_json::from_value(json.clone()).unwrap();
        assert_eq!(serde_json::json!(described), json);
    }

    assert_describes::<RoundSpec>(spec::RoundSpec {
        protocol: Protocol::Two,
        name: Some(Uuid::max()),
        field: crate::Field::M31,
        clients: vec!["a".to_owned()],
        shard_length: 1,
        part_length: Some(2),
        min_clients: Some(3),
        range: Some(spec::RangeLengths { shard_length: 4, part_length: 5 }),
        details: serde_json::from_str::<CanonicalObject>(r#"{"key": 6}"#).unwrap(),
    });
    assert_describes::<Field>(crate::Field::M61);
    assert_describes::<Vec<Kind>>(record::Kind::ALL);
    assert_describes::<Vec<AbsenceKind>>([Refused, Declined]);
    assert_describes::<Vec<Decision>>([paxos::Decision::Joined, paxos::Decision::Uploaded]);
    assert_describes::<Ballot>(paxos::Ballot::new(1, "a"));
}
