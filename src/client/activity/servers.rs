//! What each server's answer says of its health.

use std::collections::BTreeSet;

use serde::Serialize;

use super::harmless;
use crate::api::ProblemKind;
use crate::api::activity::{Activity, RoundActivity};
use crate::client::links::Failure;
use crate::federation::Federation;

/// A clock that differs by more gets a note. Less than this may be the time that an answer took.
const SKEW_MS: u64 = 30_000;

#[derive(Serialize)]
pub struct Server {
    pub name: String,
    pub health: Health,
    /// What is wrong with it, unless its health is `ok`.
    pub problem: Option<String>,
    /// What else an operator may want to know.
    pub notes: Vec<String>,
    /// How many of the rounds that count it has listed. `None` if it gave no list.
    pub rounds: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Health {
    Ok,
    Full,
    Down,
    TooOld,
    /// It refuses the viewer, or its answer is malformed.
    Faulty,
}

/// An entry for each server, from its answer to a request that was made at `asked_ms`.
pub fn judge(
    federation: &Federation,
    answers: &[Result<Activity, Failure>],
    agreed: &[RoundActivity],
    asked_ms: u64,
) -> Vec<Server> {
    let ids = BTreeSet::from_iter(agreed.iter().map(|round| round.id));
    let fingerprint = federation.fingerprint();
    let entry = |(name, answer): (&str, &Result<Activity, Failure>)| {
        let (health, problem) = problem(answer).unzip();
        let list = answer.as_ref().ok();
        Server {
            name: name.to_owned(),
            health: health.unwrap_or(Health::Ok),
            problem,
            notes: list.map(|list| notes(list, &fingerprint, asked_ms)).unwrap_or_default(),
            rounds: list.map(|list| list.rounds.iter().filter(|r| ids.contains(&r.id)).count()),
        }
    };
    federation.server_names().into_iter().zip(answers).map(entry).collect()
}

fn problem(answer: &Result<Activity, Failure>) -> Option<(Health, String)> {
    let (health, problem) = match answer {
        Ok(list) if list.has_room => return None,
        Ok(_) => (Health::Full, "has a full disk; ask its operator to free some space".into()),
        Err(Failure::Refused(ProblemKind::UnknownRoute, _)) => {
            (Health::TooOld, "is too old to list rounds; ask its operator to upgrade it".into())
        }
        Err(Failure::Passing(reason)) => (Health::Down, format!("does not answer: {reason}")),
        Err(failure) => (Health::Faulty, format!("gives no list of rounds: {failure}")),
    };
    Some((health, harmless(&problem, 300)))
}

fn notes(list: &Activity, fingerprint: &str, asked_ms: u64) -> Vec<String> {
    let mut notes = Vec::new();
    let skew = list.now_ms.abs_diff(asked_ms);
    if skew > SKEW_MS {
        let side = if list.now_ms > asked_ms { "ahead of" } else { "behind" };
        notes.push(format!("has a clock that is {} s {side} this machine's", skew / 1000));
    }
    if list.federation_file != fingerprint {
        let theirs = harmless(&list.federation_file, 32);
        notes.push(format!("has another roster ({theirs}) than this federation file; run `veilsum federation pending`"));
    }
    notes
}
