//! A round's spec, its canonical form, and the ids that follow from it.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use uuid::Uuid;

use super::federation::cohort_order;
use crate::params::context::Context;
use crate::params::field::Field;
use crate::params::index::{ClientId, Index};
use crate::params::version::Protocol;

/// What all clients of a round must agree on.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RoundSpec {
    /// What the clients speak, which sets how records are signed and which kinds there are.
    /// Default: 1. A server too old for protocol 2 refuses this key as unknown.
    #[serde(default, skip_serializing_if = "Protocol::is_implied")]
    pub protocol: Protocol,
    /// In protocol 2: the id of the round's name, under which `declared` records are filed. The
    /// round's own id is then the UUIDv5, in this one, of the canonical spec's BLAKE3 in hex.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<Uuid>,
    /// The field that the symbols are in.
    pub field: Field,
    /// The cohort. The server sorts it: shorter names first, then by bytes.
    pub clients: Vec<String>,
    /// Symbols in one shard.
    pub shard_length: u64,
    /// Symbols in each part but the last, up to 1 MiB of them. Default: 512 KiB of them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub part_length: Option<u32>,
    /// The fewest contributors the round may finish with. Default: the whole cohort.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub min_clients: Option<u32>,
    /// In protocol 2: the lengths of a range round, which is created and removed with this one.
    /// Its id is the UUIDv5 of `range` in this round's id.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub range: Option<RangeLengths>,
    /// Whatever else the clients must agree on. The server compares it and does not interpret it.
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    pub details: Map<String, Value>,
}

/// The shards of a range round.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RangeLengths {
    /// Symbols in one shard.
    pub shard_length: u64,
    /// Symbols in each part but the last, up to 1 MiB of them.
    pub part_length: u32,
}

/// The id of the range round of `round`, if that has one.
pub fn range_id(round: Uuid) -> Uuid {
    Uuid::new_v5(&round, b"range")
}

/// Where a server files the declarations of `name`. Protocol 1 takes that id itself for its round.
pub fn register_id(name: Uuid) -> Uuid {
    Uuid::new_v5(&name, b"declarations")
}

impl RoundSpec {
    /// The one id that it can have, if it has a name.
    pub fn id(&self) -> Option<Uuid> {
        let name = self.name?;
        Some(Uuid::new_v5(&name, blake3::hash(self.canonical().as_bytes()).to_hex().as_bytes()))
    }

    /// The place of `client` in a cohort that is sorted.
    pub fn position(&self, client: &str) -> Option<ClientId> {
        self.clients.binary_search_by(|member| cohort_order(member, client)).ok().map(ClientId::at)
    }

    /// The spec of this round's range round. It is bound to this one by the context.
    pub fn range_round(&self, context: &Context) -> Option<Self> {
        let RangeLengths { shard_length, part_length } = self.range?;
        let main = blake3::Hash::from_bytes(*context.as_bytes()).to_hex();
        Some(Self {
            name: None,
            clients: self.clients.clone(),
            shard_length,
            part_length: Some(part_length),
            range: None,
            details: Map::from_iter([("range_of".to_owned(), main.as_str().into())]),
            ..*self
        })
    }

    /// The one text of this spec: JSON with sorted keys and no white space.
    pub fn canonical(&self) -> String {
        self.to_value().to_string()
    }

    /// What signatures in this round are bound to.
    pub fn context(&self, round: Uuid) -> Context {
        Context::new(self.protocol, round, self.canonical().as_bytes())
    }

    /// The spec as JSON with sorted keys.
    pub fn to_value(&self) -> Value {
        let mut value = serde_json::json!(self);
        value.sort_all_objects();
        value
    }
}
