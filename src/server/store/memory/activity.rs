//! Who did what and when, in the memory store.

use std::cmp::Reverse;

use super::*;
use crate::api::activity::AbsenceActivity;
use crate::api::range_id;
use crate::server::store::activity::in_cohort;

impl Tables {
    pub(super) fn recent(&self) -> Vec<RecentRound> {
        let recent = |round: RoundSummary| RecentRound {
            id: round.id,
            key: round.key,
            name: round.name.unwrap_or(round.id),
            is_solo: round.is_solo(),
            created_ms: self.rounds[&round.key].created_ms,
            creator: round.creator,
        };
        let mut rounds = Vec::from_iter(self.summaries().into_iter().map(recent));
        rounds.sort_by_key(|round| Reverse((round.created_ms, round.key)));
        rounds
    }

    pub(super) fn activity(
        &self,
        round: &RecentRound,
        member: Option<&str>,
    ) -> Option<StoredActivity> {
        let held = self.rounds.get(&round.key)?;
        let is_cancelled = |notice: &Absence| {
            let mut declared = self.names.get(&round.name).into_iter().flat_map(BTreeMap::values);
            declared.any(|d| d.sender == notice.sender && d.declaration.number >= notice.number)
        };
        let standing = |(name, at, notice): &(Uuid, u64, Absence)| {
            let activity = AbsenceActivity { kind: notice.kind, at_ms: 1000 * at };
            (*name == round.name && !is_cancelled(notice))
                .then(|| (notice.sender.clone(), activity))
        };
        member.is_none_or(|member| held.cohort.contains(&in_cohort(member))).then(|| {
            StoredActivity {
                cohort: held.cohort.clone(),
                min_clients: Some(held.min_clients),
                clear_name: held.clear_name.clone(),
                events: held.events(),
                range_events: self.rounds.get(&range_id(round.key)).map(Contents::events),
                absences: self.absences.iter().filter_map(standing).collect(),
            }
        })
    }
}

impl Contents {
    fn events(&self) -> Vec<Event> {
        let event = |(Record { kind, sender, body, .. }, &stored_ms): (&Record, &u64)| {
            let set = if kind.is_decision() { body.to_vec() } else { Vec::new() };
            (kind.is_decision() || matches!(kind, Kind::Joined | Kind::Uploaded | Kind::Done)).then(
                || Event { kind: *kind, sender: sender.clone(), stored_ms: Some(stored_ms), set },
            )
        };
        self.records.values().zip(&self.stored_ms).filter_map(event).collect()
    }
}
