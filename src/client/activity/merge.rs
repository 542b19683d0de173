//! One account from those of several servers, of which s may lie.
//!
//! A round, a notice or a set counts if more than s servers list it, so liars can invent none. They
//! can hide only what at most s honest servers list. A time is the median of those listed.

use std::collections::BTreeMap;

use uuid::Uuid;

use crate::api::activity::{AbsenceActivity, Activity, MemberActivity, RoundActivity, SettledSet};

/// The rounds that at least `witnesses` of the `lists` have. `name_of` gets the id of a round's name
/// and what the servers say that name is.
pub fn rounds(
    lists: &[&Activity],
    witnesses: usize,
    name_of: impl Fn(Uuid, &[&str]) -> Option<String>,
) -> Vec<RoundActivity> {
    let mut accounts = BTreeMap::<Uuid, Vec<&RoundActivity>>::new();
    for round in lists.iter().flat_map(|list| &list.rounds) {
        accounts.entry(round.id).or_default().push(round);
    }
    let merged = accounts.into_values().filter_map(|accounts| {
        let alike = largest_group(accounts, witnesses, |round| {
            let cohort = Vec::from_iter(round.members.iter().map(|member| &member.name));
            (round.name_id, round.min_clients, round.has_range_round, cohort)
        })?;
        let (first, names) = (alike.first()?, alike.iter().filter_map(|r| r.name.as_deref()));
        let set = |of: fn(&RoundActivity) -> Option<&SettledSet>| {
            settled(alike.iter().copied().filter_map(of), witnesses)
        };
        let entry = |at: usize| {
            let accounts = Vec::from_iter(alike.iter().map(|round| &round.members[at]));
            member(&first.members[at].name, &accounts, witnesses)
        };
        Some(RoundActivity {
            name: name_of(first.name_id, &Vec::from_iter(names)),
            created_ms: median(alike.iter().map(|round| round.created_ms))?,
            members: (0..first.members.len()).map(entry).collect(),
            joined: set(|round| round.joined.as_ref()),
            measured: set(|round| round.measured.as_ref()),
            uploaded: set(|round| round.uploaded.as_ref()),
            ..**first
        })
    });
    merged.collect()
}

/// The middle value, or the lower of the two.
pub fn median(values: impl IntoIterator<Item = u64>) -> Option<u64> {
    let mut values = Vec::from_iter(values);
    values.sort_unstable();
    values.get(values.len().saturating_sub(1) / 2).copied()
}

fn member(name: &str, accounts: &[&MemberActivity], witnesses: usize) -> MemberActivity {
    let time = |of: fn(&MemberActivity) -> Option<u64>| {
        let times = Vec::from_iter(accounts.iter().copied().filter_map(of));
        (times.len() >= witnesses).then(|| median(times)).flatten()
    };
    let notices = accounts.iter().filter_map(|account| account.absence);
    let absence = largest_group(notices, witnesses, |notice| notice.kind).and_then(|alike| {
        let at_ms = median(alike.iter().map(|notice| notice.at_ms))?;
        Some(AbsenceActivity { kind: alike.first()?.kind, at_ms })
    });
    MemberActivity {
        name: name.to_owned(),
        joined_ms: time(|member| member.joined_ms),
        measured_ms: time(|member| member.measured_ms),
        uploaded_ms: time(|member| member.uploaded_ms),
        done_ms: time(|member| member.done_ms),
        absence,
    }
}

fn settled<'a>(sets: impl Iterator<Item = &'a SettledSet>, witnesses: usize) -> Option<SettledSet> {
    let alike = largest_group(sets, witnesses, |set| &set.members)?;
    let at_ms = median(alike.iter().map(|set| set.at_ms))?;
    Some(SettledSet { at_ms, members: alike.first()?.members.clone() })
}

/// The largest group of `items` that have one `key`, if there are at least `witnesses` in it.
fn largest_group<T: Copy, K: Ord>(
    items: impl IntoIterator<Item = T>,
    witnesses: usize,
    key: impl Fn(T) -> K,
) -> Option<Vec<T>> {
    let mut groups = BTreeMap::<K, Vec<T>>::new();
    for item in items {
        groups.entry(key(item)).or_default().push(item);
    }
    groups.into_values().max_by_key(Vec::len).filter(|group| group.len() >= witnesses)
}
