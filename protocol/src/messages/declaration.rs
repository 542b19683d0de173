//! Declarations: each client says under a round's name which spec it brings.
//!
//! Every spec has a round of its own, so a wrong one holds up nobody. Declarations only let clients
//! find each other's rounds and tell who differs. No secret and no sum depends on them.

use uuid::Uuid;

use super::federation::Roster;
use super::record::{Kind, Record};
use crate::params::context::Context;
use crate::params::version::Protocol;

/// The body of a `declared` record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Declaration {
    /// Counts its sender's attempts under the name. A higher one replaces a lower.
    pub number: u32,
    /// The round that the spec makes.
    pub round: Uuid,
}

impl Declaration {
    /// What declarations are signed for: the name, and no spec.
    pub fn context(name: Uuid) -> Context {
        Context::new(Protocol::Two, name, b"")
    }

    /// The declarations among `records` that their senders have signed for `name`. One that
    /// `is_known` has had its signature checked before.
    pub fn verify_each(
        name: Uuid,
        roster: &Roster,
        records: &[Record],
        is_known: impl Fn(&str, Self) -> bool,
    ) -> Vec<(String, Self)> {
        let (mut found, mut unchecked) = (Vec::new(), Vec::new());
        for record in records.iter().filter(|record| record.kind == Kind::Declared) {
            match roster.get(&record.sender).zip(Self::from_bytes(&record.body)) {
                Some((_, known)) if is_known(&record.sender, known) => found.push((record, known)),
                Some((keys, declaration)) => unchecked.push(((record, keys), declaration)),
                None => {}
            }
        }
        let signed: Vec<_> = unchecked.iter().map(|(signed, _)| *signed).collect();
        let verdicts = Record::verify_each(&Self::context(name), &signed);
        let genuine = unchecked.into_iter().zip(verdicts).filter(|(_, is_genuine)| *is_genuine);
        found.extend(genuine.map(|(((record, _), declaration), _)| (record, declaration)));
        found.into_iter().map(|(record, declared)| (record.sender.clone(), declared)).collect()
    }

    /// The body of its record.
    pub fn to_bytes(self) -> Vec<u8> {
        [&self.number.to_be_bytes()[..], self.round.as_bytes()].concat()
    }

    /// The inverse of [`Self::to_bytes`].
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (number, round) = bytes.split_first_chunk()?;
        Some(Self { number: u32::from_be_bytes(*number), round: Uuid::from_slice(round).ok()? })
    }
}
