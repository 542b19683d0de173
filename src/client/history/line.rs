//! A signed line: `{"entry":…,"signature":"…"}`. The signature is of the hash of the entry's text.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use serde::Deserialize;
use veilsum_protocol::crypto::keys::{PublicKeys, SecretKeys};

use super::entry::{Entry, FORMAT};

/// Five times the longest entry, which has the notices of a thousand contributors.
pub const MAX_LINE_BYTES: usize = 1 << 20;
/// The purpose of an entry's signature.
pub const PURPOSE: &str = "history-entry";
pub const OPENING: &str = r#"{"entry":"#;
const JOINT: &str = r#","signature":""#;
const CLOSING: &str = r#""}"#;

/// An entry whose signature has yet to be checked.
pub struct Line {
    pub entry: Entry,
    pub hash: blake3::Hash,
    pub signature: Vec<u8>,
}

/// Why a line gives no entry.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Unreadable {
    Malformed,
    LaterFormat,
}

impl Line {
    /// Reads a line, with or without a byte-order mark and its ending.
    pub fn parse(bytes: &[u8]) -> Result<Self, Unreadable> {
        #[derive(Deserialize)]
        struct Version {
            format: u32,
        }
        let (text, signature) = split(bytes).ok_or(Unreadable::Malformed)?;
        match serde_json::from_str::<Entry>(text) {
            Ok(entry) if entry.format == FORMAT => {
                Ok(Self { entry, hash: blake3::hash(text.as_bytes()), signature })
            }
            _ => Err(match serde_json::from_str(text) {
                Ok(Version { format }) if format > FORMAT => Unreadable::LaterFormat,
                _ => Unreadable::Malformed,
            }),
        }
    }

    /// Whether the key that the entry names has signed it.
    pub fn is_signed(&self) -> bool {
        PublicKeys::from_text(&self.entry.key)
            .is_some_and(|keys| keys.has_attested(PURPOSE, self.hash.as_bytes(), &self.signature))
    }
}

/// The line of `entry` with its ending, and the entry's hash.
pub fn sign(entry: &Entry, keys: &SecretKeys) -> (String, blake3::Hash) {
    let text = crate::api::to_json(entry);
    let hash = blake3::hash(text.as_bytes());
    let signature = BASE64.encode(keys.attest(PURPOSE, hash.as_bytes()));
    (format!("{OPENING}{text}{JOINT}{signature}{CLOSING}\n"), hash)
}

fn split(bytes: &[u8]) -> Option<(&str, Vec<u8>)> {
    let line = str::from_utf8(bytes).ok().filter(|line| line.len() <= MAX_LINE_BYTES)?;
    let line = line.trim_start_matches('\u{feff}').trim_ascii_end();
    let (text, signature) =
        line.strip_prefix(OPENING)?.strip_suffix(CLOSING)?.rsplit_once(JOINT)?;
    Some((text, BASE64.decode(signature).ok()?))
}
