//! A signed head: a member's word for how long its log is, and for the hash of the last entry.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use serde::{Deserialize, Serialize};
use veilsum_protocol::crypto::keys::PublicKeys;

use super::Report;
use crate::client::history::entry::FORMAT;
use crate::federation::Identity;
use crate::federation::token::now_ms;
use crate::text;

const PURPOSE: &str = "history-head";

/// Its signature is of its values and not of its text, so it may be reformatted.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Head {
    format: u32,
    pub federation: String,
    pub member: String,
    pub entries: u64,
    pub hash: String,
    time_ms: u64,
    pub key: String,
    signature: String,
}

impl Head {
    /// The head of the log that `report` is about.
    pub fn sign(report: &Report, identity: &Identity) -> Self {
        let unsigned = Self {
            format: FORMAT,
            federation: report.federation.clone(),
            member: report.member.clone(),
            entries: report.entries,
            hash: report.hash.clone(),
            time_ms: now_ms(),
            key: identity.public_key(),
            signature: String::new(),
        };
        let signature = BASE64.encode(identity.keys.attest(PURPOSE, &unsigned.message()));
        Self { signature, ..unsigned }
    }

    /// Reads a head and checks it against the key that it names. The error is a clause.
    pub fn parse(bytes: &[u8]) -> Result<Self, &'static str> {
        let head = text::decode(bytes).ok().and_then(|text| serde_json::from_str(&text).ok());
        let head: Self = head.ok_or("it is not a head")?;
        if head.format != FORMAT {
            return Err("it is in the format of a later veilsum");
        }
        let signed = PublicKeys::from_text(&head.key).zip(BASE64.decode(&head.signature).ok());
        let is_signed = signed.is_some_and(|(keys, signature)| {
            keys.has_attested(PURPOSE, &head.message(), &signature)
        });
        is_signed.then_some(head).ok_or("it was changed, since its signature does not fit")
    }

    fn message(&self) -> Vec<u8> {
        let Self { format, federation, member, entries, hash, time_ms, .. } = self;
        format!("{format}\n{federation}\n{member}\n{entries}\n{hash}\n{time_ms}").into_bytes()
    }
}
