//! A round's spec, its canonical form, and the ids that follow from it.

use std::fmt;

use serde::de::{Error, IgnoredAny, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use uuid::Uuid;

use super::canonical::CanonicalObject;
use super::federation::cohort_order;
use crate::params::context::Context;
use crate::params::field::Field;
use crate::params::index::{ClientId, Index};
use crate::params::terms::MAX_COHORT;
use crate::params::version::Protocol;

/// What all clients of a round must agree on.
///
/// `RoundSpec<Omitted>` is a spec without its details, which are most of its bytes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, bound(serialize = "Details: Serialize + Default + PartialEq"))]
pub struct RoundSpec<Details = CanonicalObject> {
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
    #[serde(deserialize_with = "cohort")]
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
    #[serde(default, skip_serializing_if = "is_empty")]
    pub details: Details,
}

/// Stands for details that were skipped when a spec was read.
pub type Omitted = IgnoredAny;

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

    /// The fingerprint of the federation file that its clients have, if it names one.
    pub fn federation_file(&self) -> Option<&str> {
        let text = super::canonical::Members::of(self.details.as_str())?.get("federation_file")?;
        text.strip_prefix('"')?.strip_suffix('"')
    }

    /// The one text of this spec: JSON with sorted keys and no white space.
    pub fn canonical(&self) -> String {
        let rest = CanonicalObject::of(&Self { details: Default::default(), ..self.clone() });
        if is_empty(&self.details) {
            return rest.as_str().to_owned();
        }
        rest.with("details", &self.details)
    }

    /// What signatures in this round are bound to.
    pub fn context(&self, round: Uuid) -> Context {
        Context::new(self.protocol, round, self.canonical().as_bytes())
    }
}

impl<Details> RoundSpec<Details> {
    /// The place of `client` in a cohort that is sorted.
    pub fn position(&self, client: &str) -> Option<ClientId> {
        self.clients.binary_search_by(|member| cohort_order(member, client)).ok().map(ClientId::at)
    }

    /// The spec of this round's range round. It is bound to this one by the context.
    pub fn range_round(&self, context: &Context) -> Option<RoundSpec> {
        let RangeLengths { shard_length, part_length } = self.range?;
        let main = blake3::Hash::from_bytes(*context.as_bytes()).to_hex();
        Some(RoundSpec {
            protocol: self.protocol,
            name: None,
            field: self.field,
            clients: self.clients.clone(),
            shard_length,
            part_length: Some(part_length),
            min_clients: self.min_clients,
            range: None,
            details: CanonicalObject::of(&serde_json::json!({"range_of": main.as_str()})),
        })
    }
}

fn is_empty<Details: Default + PartialEq>(details: &Details) -> bool {
    *details == Details::default()
}

/// Stops at the limit, since a list of short names takes ten times the memory of its text.
fn cohort<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    struct Names;

    impl<'de> Visitor<'de> for Names {
        type Value = Vec<String>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a sequence")
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Vec<String>, A::Error> {
            let mut names = Vec::new();
            while let Some(name) = items.next_element()? {
                if names.len() == MAX_COHORT {
                    return Err(A::Error::custom(format!(
                        "clients must name 2 to {MAX_COHORT} clients (the cohort limit)"
                    )));
                }
                names.push(name);
            }
            Ok(names)
        }
    }

    deserializer.deserialize_seq(Names)
}
