//! The public keys that members send each other.

use std::path::Path;

use serde::Deserialize;
use veilsum_protocol::crypto::keys::PublicKeys;
use veilsum_protocol::messages::federation::Roster;

use super::{Failure, refusal};
use crate::federation::{Name, SECRET_PREFIX, read_capped};
use crate::text::{decode_settings, printable};

const MAX_BYTES: u64 = 1 << 20;
const SECRET: &str = "it holds a secret key, which must stay with its owner; use the entry that \
                      `veilsum keygen` printed";

/// What `veilsum keygen` prints.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entries {
    #[serde(alias = "observers")]
    clients: Vec<Entry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    name: Name,
    public_key: String,
}

/// Reads arguments that are each a file of entries, or `NAME=PUBLIC_KEY`.
pub fn read(arguments: &[String]) -> Result<Roster, Failure> {
    let mut roster = Roster::new();
    for argument in arguments {
        if argument.contains(SECRET_PREFIX) {
            return Err(refusal(format!("cannot use an argument: {SECRET}")));
        }
        let entries = match argument.split_once('=').filter(|_| !Path::new(argument).exists()) {
            Some((name, key)) => (name.parse().map_err(|cause| format!("{cause}")))
                .and_then(|name| checked(Entry { name, public_key: key.to_owned() }))
                .map(|entry| vec![entry]),
            None => (read_capped(Path::new(argument), MAX_BYTES))
                .map_err(|cause| {
                    format!(
                        "{cause}; give the file that `veilsum keygen` printed, or NAME=PUBLIC_KEY"
                    )
                })
                .and_then(|bytes| parse(&bytes)),
        };
        let unusable = |cause| refusal(format!("cannot use {}: {cause}", printable(argument, 200)));
        for (name, keys) in entries.map_err(unusable)? {
            if roster.insert(name.clone(), keys).is_some() {
                return Err(refusal(format!(
                    "two entries have the name {name}; give each its own"
                )));
            }
        }
    }
    Ok(roster)
}

/// The entries in a file.
pub fn parse(bytes: &[u8]) -> Result<Vec<(String, PublicKeys)>, String> {
    let text = decode_settings(bytes).map_err(|cause| cause.to_string())?;
    if text.contains(SECRET_PREFIX) {
        return Err(SECRET.to_owned());
    }
    let Entries { clients } = toml::from_str(&text.replace('\r', "\n")).map_err(|cause| {
        let cause = printable(cause.message(), 200);
        format!("it is not an entry as `veilsum keygen` prints it ({cause}); have it sent again")
    })?;
    clients.into_iter().map(checked).collect()
}

fn checked(Entry { name, public_key }: Entry) -> Result<(String, PublicKeys), String> {
    let damaged = || format!("the public key of {name} is damaged; have it sent again");
    Ok((name.to_string(), PublicKeys::from_text(public_key.trim()).ok_or_else(damaged)?))
}
