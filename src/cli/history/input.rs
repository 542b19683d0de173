//! `--input`: showing that a file was the input of a call.

use std::io::{self, Write};
use std::path::PathBuf;

use serde_json::json;
use veilsum_protocol::crypto::seed::Seed;
use veilsum_protocol::numbers::hashes;
use veilsum_protocol::params::version::Protocol;

use super::error::Problem;
use super::list::{inert, inert_json};
use super::source::{Log, Source};
use crate::cli::Failure;
use crate::cli::model::Selection;
use crate::client::history::entry::{Call, Event, Object};
use crate::client::history::input;

/// That `file` was the input of `entry`.
pub struct Claim {
    pub file: PathBuf,
    pub entry: u64,
    pub selection: Selection,
    /// The key of the entry's hash, for a reader without the member's key file.
    pub opening: Option<blake3::Hash>,
}

pub fn run(
    source: &Source,
    log: &Log,
    keys: Vec<String>,
    Claim { file, entry, selection, opening }: Claim,
    json: bool,
) -> Result<(), Failure> {
    let mut found = None;
    log.verify(&log.trust(keys), |each| {
        if let Event::Call(Call { round, input: Some(hash), terms: Some(terms), .. }) = &each.event
            && each.number == entry
        {
            found = Some((round.clone(), hash.clone(), terms.clone()));
        }
        Ok(())
    })?;
    let (round, logged, terms) = found.ok_or(Problem::NoInput(entry))?;
    let key = match opening {
        Some(opening) => Seed::from(*opening.as_bytes()),
        None => input::key(&source.identity()?, &logged.salt),
    };
    let protocol = member(&terms.spec, "protocol").unwrap_or(Protocol::One);
    // The bound sets how a table's labels are checked, which is part of what was sent.
    let bound = member::<String>(&terms.details, "bound").and_then(|text| text.parse().ok());
    let model = selection.read(&file, protocol, false)?.within(bound);
    if hashes::of_tensors(&key, &model.input)?.to_string() != logged.hash {
        return Err(Problem::OtherInput { file, entry }.into());
    }
    let (opening, mut out) = (blake3::Hash::from_bytes(*key.expose()).to_string(), io::stdout());
    if json {
        let shown = json!({"entry": entry, "round": round, "opening": opening});
        return Ok(writeln!(out, "{}", inert_json(&shown))?);
    }
    let (file, round) = (file.display(), inert(&round, 200));
    writeln!(out, "{file} was the input of entry {entry}, in round {round:?}.")?;
    Ok(writeln!(out, "Whoever gets --opening {opening} can test any file against that entry.")?)
}

fn member<T: serde::de::DeserializeOwned>(object: &Object, name: &str) -> Option<T> {
    serde_json::from_str(object.members.get(name)?.get()).ok()
}
