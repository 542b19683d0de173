//! Creating, finding and removing rounds in the memory store.

use super::*;
use crate::api::range_id;

impl Tables {
    pub(super) fn look_up(&self, id: Uuid) -> Option<Stored> {
        let live = self.key_of(id).map(|key| {
            let Contents { creator, created_at, waited, .. } = &self.rounds[&self.main_of(key)];
            let (creator, created_at, is_solo) = (creator.clone(), *created_at, waited.is_none());
            let state = RoundState { key, creator, created_at, is_solo };
            Stored::Live(self.rounds[&key].spec.clone(), state)
        });
        let removed = || match self.tombstones.get(&id)? {
            (Tombstone::Used, _) => Some(Stored::Expired),
            (Tombstone::Abandoned, creator) => Some(Stored::Abandoned(creator.clone())),
            (Tombstone::Freed(_), _) => None,
        };
        live.or(self.registers.contains(&id).then_some(Stored::Register)).or_else(removed)
    }

    pub(super) fn main_of(&self, key: Uuid) -> Uuid {
        self.rounds.get(&key).and_then(|round| round.main_round).unwrap_or(key)
    }

    pub(super) fn create(&mut self, round: &NewRound, quota: Quota) -> Admission {
        self.displace(round);
        if let Some(refusal) = self.refusal(round, quota) {
            return refusal;
        }
        let NewRound { id, now, min_clients, reserved_bytes, name, .. } = *round;
        // The key is not drawn at random, so that a simulation repeats.
        let mut key = id;
        let is_taken = |key| self.rounds.contains_key(&key) || self.tombstones.contains_key(&key);
        while is_taken(key) || (round.range.is_some() && is_taken(range_id(key))) {
            key = Uuid::new_v5(&key, b"again");
        }
        let empty = |id, parts_in_shard, spec| Contents {
            id,
            creator: round.creator.clone(),
            created_at: now,
            created_ms: now_ms(),
            cohort: round.cohort().to_owned(),
            min_clients,
            parts_in_shard,
            spec,
            ..Contents::default()
        };
        if let Some(name) = name {
            self.names.entry(name).or_default();
            self.registers.insert(register_id(name));
        }
        if let Some(NewRange { parts, spec }) = round.range.clone() {
            let range = Contents { main_round: Some(key), ..empty(range_id(id), parts, spec) };
            self.rounds.insert(range_id(key), range);
        }
        let main = Contents { name, reserved_bytes, ..empty(id, round.parts, round.spec.clone()) };
        self.rounds.insert(key, main);
        Admission::Created
    }

    pub(super) fn remove(&mut self, key: Uuid, tombstone: Tombstone) -> bool {
        let is_main = self.main_of(key) == key;
        let Some(removed) = is_main.then(|| self.rounds.remove(&key)).flatten() else {
            return false;
        };
        let ranges = self.rounds.extract_if(.., |_, held| held.main_round == Some(key));
        let ids = ranges.flat_map(|(key, range)| [key, range.id]).chain([key, removed.id]);
        let left = (tombstone, removed.creator);
        self.tombstones.extend(ids.map(|id| (id, left.clone())));
        let Some(name) = removed.name else { return true };
        self.used_names.extend((tombstone == Tombstone::Used).then_some(name));
        if self.rounds.values().all(|held| held.name != Some(name)) {
            self.names.remove(&name);
            self.registers.remove(&register_id(name));
            if self.used_names.remove(&name) {
                self.tombstones.insert(register_id(name), (Tombstone::Used, left.1));
            }
        }
        true
    }

    fn key_of(&self, id: Uuid) -> Option<Uuid> {
        self.rounds.iter().find(|(_, round)| round.id == id).map(|(&key, _)| key)
    }

    fn displace(&mut self, round: &NewRound) {
        let freed = Tombstone::Freed(round.now);
        for id in round.proven_ids() {
            let main = self.key_of(id).map(|key| self.main_of(key));
            if let Some(main) = main.filter(|main| self.rounds[main].name.is_none()) {
                round.log_displacement(id, &self.rounds[&main].creator);
                self.remove(main, freed);
            } else if let Some((left @ Tombstone::Abandoned, creator)) =
                self.tombstones.get_mut(&id)
            {
                round.log_revival(id, creator);
                *left = freed;
            }
        }
    }

    fn refusal(&self, round: &NewRound, quota: Quota) -> Option<Admission> {
        let all = self.summaries();
        let own = || all.iter().filter(|held| held.creator == round.creator);
        let bytes = |held: &RoundSummary| held.reserved_bytes;
        let usage = Usage {
            creators_open_rounds: own().filter(|held| !held.is_finished(round.now)).count() as u64,
            creators_solo_bytes: own().filter(|held| held.is_solo()).map(bytes).sum(),
            reserved_bytes: all.iter().map(bytes).sum(),
        };
        let is_range_taken = round.range.is_some() && self.look_up(range_id(round.id)).is_some();
        (self.look_up(round.id).map(Admission::Exists))
            .or_else(|| self.look_up(register_id(round.name?))?.refusal_as_register())
            .or(quota.refusal(usage, round.reserved_bytes))
            .or(is_range_taken.then_some(Admission::IdTaken))
    }

    pub(super) fn summaries(&self) -> Vec<RoundSummary> {
        let summary = |(&key, held): (&Uuid, &Contents)| RoundSummary {
            id: held.id,
            key,
            name: held.name,
            creator: held.creator.clone(),
            created_at: held.created_at,
            waited: held.waited,
            finished_at: held.finished_at,
            settles_at: held.settles_at,
            reserved_bytes: held.reserved_bytes,
        };
        let mains = self.rounds.iter().filter(|(_, held)| held.main_round.is_none());
        let mut summaries: Vec<_> = mains.map(summary).collect();
        summaries.sort_by_key(|summary| summary.created_at);
        summaries
    }
}
