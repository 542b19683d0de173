//! `--compare`: two members' logs, on the rounds that they share.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};

use serde::Serialize;

use super::error::Problem;
use super::list::{inert, inert_json};
use super::rows::{Row, Rows};
use super::source::Log;
use crate::cli::Failure;
use crate::client::history::audit::{KeyUse, Report, Trust};
use crate::text::{count, list};

/// One member's calls, by their round's name.
struct Side {
    report: Report,
    calls: BTreeMap<String, Vec<Row>>,
}

#[derive(Serialize)]
struct Comparison<'a> {
    members: [&'a str; 2],
    /// The rounds of which both have the same result.
    agreed: usize,
    differences: Vec<Difference<'a>>,
}

#[derive(Serialize)]
struct Difference<'a> {
    round: &'a str,
    difference: String,
}

/// `keys` may be those of either member.
pub fn run(own: &Log, other: &Log, keys: Vec<String>, json: bool) -> Result<(), Failure> {
    let (own, other) = (Side::read(own, &keys)?, Side::read(other, &keys)?);
    if own.report.federation != other.report.federation {
        return Err(Failure::Usage(
            "the logs are of two federations; check which files were given",
        ));
    }
    let is_shared = |known: &KeyUse| other.report.keys.iter().any(|each| each.key == known.key);
    if own.report.member == other.report.member || own.report.keys.iter().any(is_shared) {
        return Err(Failure::Usage(
            "one member or one key has signed both logs; give the logs of two members",
        ));
    }
    let members = [&*own.report.member, &*other.report.member];
    let mut comparison = Comparison { members, agreed: 0, differences: Vec::new() };
    for round in BTreeSet::from_iter(own.calls.keys().chain(other.calls.keys())) {
        let both = || own.results(round).chain(other.results(round));
        // Two cohorts that have nobody in common may use one name.
        let meet = |a: &Row, b: &Row| {
            a.round_id == b.round_id
                || a.contributors.iter().any(|name| b.contributors.contains(name))
        };
        let is_shared = own.results(round).any(|a| other.results(round).any(|b| meet(a, b)));
        let unlike = both()
            .next()
            .filter(|_| is_shared)
            .and_then(|first| both().find_map(|row| difference(first, row)));
        match unlike.or_else(|| own.unlogged(&other, round)).or_else(|| other.unlogged(&own, round))
        {
            Some(difference) => comparison.differences.push(Difference { round, difference }),
            None => comparison.agreed += usize::from(is_shared),
        }
    }
    let mut out = io::stdout().lock();
    if json {
        writeln!(out, "{}", inert_json(&comparison))?;
    } else {
        let ([a, b], rounds) =
            (members.map(|name| inert(name, 64)), count(comparison.agreed, "round"));
        writeln!(out, "{a} and {b} have the same spec, contributors and result in {rounds}.")?;
        for Difference { round, difference } in &comparison.differences {
            writeln!(out, "Round {:?}: {}.", inert(round, 200), inert(difference, 2000))?;
        }
        if !(own.report.is_key_known && other.report.is_key_known) {
            writeln!(out, "Give --federation to check whose keys have signed these logs.")?;
        }
    }
    match comparison.differences.len() {
        0 => Ok(()),
        differences => Err(Problem::Differences(differences).into()),
    }
}

impl Side {
    fn read(log: &Log, keys: &[String]) -> Result<Self, Problem> {
        let trust = Trust { shares_keys: true, ..log.trust(keys.to_vec()) };
        let (mut rows, mut calls) = (Rows::default(), BTreeMap::<_, Vec<_>>::new());
        let report = log.verify(&trust, |entry| {
            rows.add(entry);
            Ok(())
        })?;
        for row in rows.rows.into_iter().filter(|row| row.round_id.is_some()) {
            calls.entry(row.round.clone().unwrap_or_default()).or_default().push(row);
        }
        Ok(Self { report, calls })
    }

    fn rows(&self, round: &str) -> impl Iterator<Item = &Row> {
        self.calls.get(round).into_iter().flatten()
    }

    fn results(&self, round: &str) -> impl Iterator<Item = &Row> {
        self.rows(round).filter(|row| row.result_hash.is_some())
    }

    /// Says so if this member has contributed to `round` by the `other` log, and not by its own.
    fn unlogged(&self, other: &Self, round: &str) -> Option<String> {
        let (member, witness) = (&self.report.member, &other.report.member);
        let is_logged =
            |id| self.rows(round).any(|own| own.round_id == id && own.input_hash.is_some());
        let mut witnessed = other.rows(round).filter(|row| row.contributors.contains(member));
        let row = witnessed.find(|row| !is_logged(row.round_id))?;
        Some(format!(
            "entry {} of {witness} has {member} as a contributor, whose own log has no such call \
             or was copied before it",
            row.entry
        ))
    }
}

fn difference(a: &Row, b: &Row) -> Option<String> {
    let what = if a.round_id != b.round_id {
        "specs".to_owned()
    } else if a.contributors != b.contributors {
        format!("contributors ({}; {})", list(&a.contributors), list(&b.contributors))
    } else if a.result_hash != b.result_hash {
        "results".to_owned()
    } else {
        return None;
    };
    Some(format!("entries {} and {} have different {what}", a.entry, b.entry))
}
