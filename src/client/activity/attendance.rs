//! Each member's record over the listed rounds.

use std::collections::BTreeMap;

use serde::Serialize;

use super::merge::median;
use super::rounds::{Round, State, Status};
use crate::federation::{Federation, cohort_order};

/// The five counts after `rounds` add up to it.
#[derive(Default, Serialize)]
pub struct Attendance {
    pub name: String,
    /// False for a member that only the rounds have, as after a change of the roster.
    pub is_in_file: bool,
    /// The rounds that count, and whose cohort it was in.
    pub rounds: usize,
    pub on_time: usize,
    pub late: usize,
    pub dropped: usize,
    pub declined: usize,
    /// It never came, refused its own input, or brought another spec.
    pub absent: usize,
    /// The rounds in which it was the last to join.
    pub last: usize,
    /// The median of its delays after the first to join.
    pub median_delay_ms: Option<u64>,
    /// How many of its latest rounds in a row it has been late for, dropped from or absent from.
    pub missed_in_a_row: usize,
}

/// An entry for each client of the file and of the `rounds`, which are newest first.
pub fn count(federation: &Federation, rounds: &[Round]) -> Vec<Attendance> {
    let in_file = federation.clients.keys().map(|name| (&**name, Vec::new()));
    let mut parts = BTreeMap::from_iter(in_file);
    for round in rounds {
        let does_count = counts(round);
        for member in &round.members {
            let parts = parts.entry(&member.activity.name).or_default();
            parts.extend(does_count.then_some((round, member)));
        }
    }
    let mut members = Vec::new();
    for (name, parts) in parts {
        let mut entry = Attendance {
            name: name.to_owned(),
            is_in_file: federation.clients.contains_key(name),
            rounds: parts.len(),
            last: parts.iter().filter(|(round, _)| round.last.as_deref() == Some(name)).count(),
            median_delay_ms: median(parts.iter().filter_map(|(_, member)| member.delay_ms)),
            ..Attendance::default()
        };
        for (round, member) in parts {
            let has_held_it_up = round.awaited.iter().any(|awaited| awaited == name);
            *match member.status {
                Status::Joined if has_held_it_up => &mut entry.dropped,
                Status::Contributed | Status::Uploaded | Status::Joined => &mut entry.on_time,
                Status::Late => &mut entry.late,
                Status::Dropped => &mut entry.dropped,
                Status::Declined => &mut entry.declined,
                Status::Awaited | Status::Absent | Status::Refused | Status::OtherSpec => {
                    &mut entry.absent
                }
            } += 1;
            entry.missed_in_a_row += usize::from(entry.on_time + entry.declined == 0);
        }
        members.push(entry);
    }
    members.sort_by(|a, b| cohort_order(&a.name, &b.name));
    members
}

/// A round counts once its outcome is known. A stalled one must have had two members, or else one
/// member could spoil the others' records with rounds of which they never heard. In a declined
/// round, the others were right to stay away.
fn counts(round: &Round) -> bool {
    let joiners = round.members.iter().filter(|member| member.delay_ms.is_some());
    round.contributors.is_some() || (round.state == State::Stalled && joiners.count() >= 2)
}
