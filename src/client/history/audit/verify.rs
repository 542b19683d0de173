//! Checking a log's signatures and its chain, in one pass and bounded memory.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use serde::Serialize;
use veilsum_protocol::crypto::keys::{PublicKeys, attestation, verify_each};

use super::keys::{KeyUse, Keys};
use super::{Fault, Lines, RawLine, Trust, on_all_cores};
use crate::client::history::entry::{Action, Call, Entry, Event};
use crate::client::history::line::{self, Line, Unreadable};
use crate::text::printable;

/// The text that is checked at once. Signatures take less time in large batches.
const BATCH_BYTES: usize = 4 << 20;
const BATCH_LINES: usize = 4096;

/// What a sound log holds.
#[derive(Debug, Default, Serialize)]
pub struct Report {
    pub federation: String,
    pub member: String,
    pub entries: u64,
    /// The hash of the last entry.
    pub hash: String,
    pub rho_spent: Option<f64>,
    /// The first entries of the calls that have no end.
    pub open_calls: BTreeSet<u64>,
    /// Whether it ends in a line that was cut short.
    pub is_torn: bool,
    pub keys: Vec<KeyUse>,
    /// Whether the keys were checked against one that the reader has given.
    pub is_key_known: bool,
    /// What each open call is about, and whether it has its terms.
    #[serde(skip)]
    begun: BTreeMap<u64, (Action, String, bool)>,
    /// The last total that was known.
    #[serde(skip)]
    least_rho: f64,
}

/// A line that has been parsed, and whether its signature fits.
type Examined = Result<(Line, bool), Unreadable>;

/// Checks a log, and passes each sound entry to `visit`. The error is about the first that is not.
pub fn verify(
    mut lines: Lines,
    trust: &Trust,
    mut visit: impl FnMut(&Entry) -> Result<(), Fault>,
) -> Result<Report, Fault> {
    let (mut report, mut keys) = (Report::default(), Keys::default());
    loop {
        let batch = next_batch(&mut lines)?;
        if batch.is_empty() {
            break;
        }
        for (index, examined) in on_all_cores(&batch, examine).into_iter().enumerate() {
            if matches!(examined, Err(Unreadable::Malformed)) && batch[index].is_unended() {
                report.is_torn = true;
                continue;
            }
            let Line { entry, hash, .. } = match report.accept(examined) {
                Err(Fault::Removed { entry, found }) if has(entry, &batch[index..], &mut lines) => {
                    return Err(Fault::Moved { entry, found });
                }
                accepted => accepted?,
            };
            report.add(&entry, hash, trust)?;
            keys.add(&entry)?;
            visit(&entry)?;
        }
    }
    if let Some(head) = trust.head.as_ref().filter(|head| head.entries > report.entries) {
        return Err(Fault::Cut { entries: report.entries, kept: head.entries });
    } else if report.entries == 0 {
        return Err(Fault::Empty);
    }
    report.open_calls = report.begun.keys().copied().collect();
    (report.keys, report.is_key_known) = keys.check(trust, &report.member)?;
    Ok(report)
}

impl Report {
    /// The line, if it is the one that comes next.
    fn accept(&self, examined: Examined) -> Result<Line, Fault> {
        let entry = self.entries + 1;
        let changed = |sign| Fault::Changed { entry, sign };
        let line = match examined {
            Ok((line, true)) => line,
            Ok((_, false)) => return Err(changed("its signature does not fit")),
            Err(Unreadable::Malformed) => return Err(changed("its line is not an entry")),
            Err(Unreadable::LaterFormat) => return Err(Fault::LaterFormat { entry }),
        };
        let Entry { number: found, previous, federation, member, .. } = &line.entry;
        if *found > entry {
            Err(Fault::Removed { entry, found: *found })
        } else if *found < entry {
            Err(Fault::Inserted { entry, found: *found })
        } else if previous.as_deref().unwrap_or_default() != self.hash {
            let sign = "the chain of hashes breaks after it";
            Err(Fault::Changed { entry: self.entries.max(1), sign })
        } else if entry > 1 && (federation, member) != (&self.federation, &self.member) {
            Err(changed("it is in another member's name"))
        } else {
            Ok(line)
        }
    }

    fn add(&mut self, entry: &Entry, hash: blake3::Hash, trust: &Trust) -> Result<(), Fault> {
        (self.entries, self.hash, self.rho_spent) =
            (entry.number, hash.to_string(), entry.rho_spent);
        if entry.number == 1 {
            (self.federation, self.member) = (entry.federation.clone(), entry.member.clone());
            self.check_owner(trust)?;
        }
        self.follow(entry).map_err(|sign| Fault::Changed { entry: entry.number, sign })?;
        match &trust.head {
            Some(head) if head.entries == self.entries && head.hash != self.hash => {
                Err(Fault::Rewritten { entry: self.entries })
            }
            _ => Ok(()),
        }
    }

    /// Holds `entry` to those before it, as its owner could sign anything. The error says how it
    /// contradicts them.
    fn follow(&mut self, entry: &Entry) -> Result<(), &'static str> {
        match &entry.event {
            Event::Call(Call { action, round, terms, rho_charged, .. }) => {
                self.begun.insert(entry.number, (*action, round.clone(), terms.is_some()));
                self.least_rho += rho_charged.unwrap_or(0.0).max(0.0);
            }
            Event::End(end) => {
                if let Some((action, round, has_terms)) =
                    end.call.and_then(|call| self.begun.remove(&call))
                    && (action != end.action
                        || round != end.round
                        || (has_terms && end.terms.is_some()))
                {
                    return Err("it ends another call than the one that it names");
                }
            }
            _ => {}
        }
        if entry.rho_spent.is_some_and(|total| total < self.least_rho) {
            return Err("it counts less of the privacy budget than was spent");
        }
        self.least_rho = entry.rho_spent.unwrap_or(self.least_rho);
        Ok(())
    }

    fn check_owner(&self, trust: &Trust) -> Result<(), Fault> {
        let found = (&*self.federation, &*self.member);
        let given = (
            trust.federation.map_or(found.0, |file| file.id()),
            trust.member.as_deref().unwrap_or(found.1),
        );
        let of_head = trust.head.as_ref().map(|head| (&*head.federation, &*head.member));
        let show = |(federation, member)| printable(&format!("{member} in {federation}"), 140);
        match [given].into_iter().chain(of_head).find(|expected| *expected != found) {
            Some(expected) => {
                Err(Fault::OtherMember { found: show(found), expected: show(expected) })
            }
            None => Ok(()),
        }
    }
}

fn next_batch(lines: &mut Lines) -> io::Result<Vec<RawLine>> {
    let (mut batch, mut bytes) = (Vec::new(), 0);
    while batch.len() < BATCH_LINES && bytes < BATCH_BYTES {
        let Some(line) = lines.next().transpose()? else { break };
        bytes += line.0.len();
        batch.push(line);
    }
    Ok(batch)
}

fn examine(lines: &[RawLine]) -> Vec<Examined> {
    let parsed = Vec::from_iter(lines.iter().map(|line| Line::parse(&line.0)));
    let mut keys = BTreeMap::new();
    for Line { entry, .. } in parsed.iter().flatten() {
        if !keys.contains_key(&entry.key) {
            keys.insert(entry.key.clone(), PublicKeys::from_text(&entry.key));
        }
    }
    let signed = parsed.iter().flatten().filter_map(|line| {
        let message = attestation(line::PURPOSE, line.hash.as_bytes());
        Some((keys[&line.entry.key].as_ref()?, message, &line.signature[..]))
    });
    let mut verdicts = verify_each(&Vec::from_iter(signed)).into_iter();
    let mut judge = |line: Line| {
        let is_signed = keys[&line.entry.key].is_some() && verdicts.next() == Some(true);
        (line, is_signed)
    };
    parsed.into_iter().map(|line| line.map(&mut judge)).collect()
}

/// Whether the rest of the log has an entry with this `number`.
fn has(number: u64, batch: &[RawLine], rest: &mut Lines) -> bool {
    let is_it = |line: &RawLine| line.entry().is_ok_and(|entry| entry.number == number);
    batch.iter().any(is_it) || rest.map_while(Result::ok).any(|line| is_it(&line))
}
