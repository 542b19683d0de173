//! Which of the rounds under a name a client reads, if it brings no spec of its own.
//!
//! It goes by notices that members have signed for a spec, so no server has to be believed.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use uuid::Uuid;

use crate::messages::federation::Roster;
use crate::messages::record::{Kind, Record};
use crate::messages::spec::{RoundSpec, range_id};

/// How many bytes of specs are kept. One member can make any number of rounds under a name.
const KEPT_BYTES: usize = 8 << 20;

/// The rounds that someone has signed a `joined` notice for, by their contexts.
#[derive(Default)]
pub struct Discovery(BTreeMap<[u8; 32], Round>);

/// Two specs under one name each have a sum. These are the contributors of each.
#[derive(Debug)]
pub struct TwoResults(pub Vec<String>, pub Vec<String>);

/// How far the others have got under a name, which tells a late client whether to prepare an input.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    /// Fewer than t clients have joined.
    Open,
    /// At least t have joined, so the rest have only the grace.
    Closing,
    /// At least t have uploaded, so there is a sum without any other.
    Closed,
}

struct Round {
    spec: RoundSpec,
    joined: BTreeSet<String>,
    uploaded: BTreeSet<String>,
    /// Who has joined its range round, once a server has shown that.
    measuring: Option<BTreeSet<String>>,
}

impl Round {
    fn standing(&self, least: usize) -> Standing {
        let own = self.spec.min_clients.map_or(self.spec.clients.len(), |least| least as usize);
        let least = least.max(own);
        match (self.joined.len() >= least, self.uploaded.len() >= least) {
            (_, true) => Standing::Closed,
            (true, false) => Standing::Closing,
            (false, false) => Standing::Open,
        }
    }
}

impl Discovery {
    /// Takes the spec and the notices that one server shows for the round `id`.
    pub fn add(&mut self, roster: &Roster, id: Uuid, spec: RoundSpec, notices: Vec<Record>) {
        let (context, (joined, uploaded)) = (spec.context(id), Default::default());
        let round = self.0.entry(*context.as_bytes()).or_insert(Round {
            spec,
            joined,
            uploaded,
            measuring: None,
        });
        let mut tried = BTreeSet::new();
        for notice in notices {
            let signers = match notice.kind {
                Kind::Joined => &mut round.joined,
                Kind::Uploaded => &mut round.uploaded,
                _ => continue,
            };
            if !signers.contains(&notice.sender)
                && tried.insert((notice.kind, notice.sender.clone()))
                && roster.get(&notice.sender).is_some_and(|keys| notice.verify(&context, keys))
            {
                signers.insert(notice.sender);
            }
        }
        self.0.retain(|_, round| !round.joined.is_empty());
        self.drop_the_least_supported();
    }

    /// Takes the notices that one server shows for the range round of the round `id`.
    pub fn add_range(&mut self, roster: &Roster, id: Uuid, spec: &RoundSpec, notices: Vec<Record>) {
        let main = spec.context(id);
        let (Some(round), Some(range)) = (self.0.get_mut(main.as_bytes()), spec.range_round(&main))
        else {
            return;
        };
        let (context, joined) =
            (range.context(range_id(id)), round.measuring.get_or_insert_default());
        let joins = notices.into_iter().filter(|notice| notice.kind == Kind::Joined);
        for (sender, notice) in BTreeMap::from_iter(joins.map(|each| (each.sender.clone(), each))) {
            if !joined.contains(&sender)
                && roster.get(&sender).is_some_and(|keys| notice.verify(&context, keys))
            {
                joined.insert(sender);
            }
        }
    }

    /// Keeps the specs within [`KEPT_BYTES`]. Two always stay, so that none becomes the only one.
    /// A round that gains support comes back, since servers show all its notices each time.
    fn drop_the_least_supported(&mut self) {
        let bytes = |round: &Round| round.spec.details.as_str().len();
        let rank =
            |round: &Round| (round.joined.len(), round.uploaded.len(), Reverse(bytes(round)));
        while self.0.len() > 2
            && self.0.values().map(bytes).sum::<usize>() > KEPT_BYTES
            && let Some((&context, _)) = self.0.iter().min_by_key(|(_, round)| rank(round))
        {
            self.0.remove(&context);
        }
    }

    /// The spec of the round that has a sum. If none has, it is the round that this client has left
    /// `unfinished`, or else the only round, once that cannot be a lone client's mistake.
    pub fn choice(&self, unfinished: Option<Uuid>) -> Option<Result<&RoundSpec, TwoResults>> {
        let own = unfinished.and_then(|id| self.0.values().find(|r| r.spec.id() == Some(id)));
        let has_sum = |round: &&Round| round.standing(0) == Standing::Closed;
        let has_support = |Round { spec, joined, .. }: &&Round| {
            self.0.len() == 1 && (spec.name.is_none() || 2 * joined.len() > spec.clients.len())
        };
        let clients = |round: &Round| round.uploaded.iter().cloned().collect();
        let chosen = match self.0.values().filter(has_sum).collect::<Vec<_>>()[..] {
            _ if own.as_ref().is_some_and(has_sum) => own,
            [] => own.or_else(|| self.0.values().find(has_support)),
            [only] => Some(only),
            [one, other, ..] => return Some(Err(TwoResults(clients(one), clients(other)))),
        };
        chosen.map(|round| Ok(&round.spec))
    }

    /// The standing of the round that has got furthest, for a client whose own t is `least`. A
    /// member can sign for a spec with any t.
    pub fn standing(&self, least: usize) -> Standing {
        self.0.values().map(|round| round.standing(least)).max().unwrap_or(Standing::Open)
    }

    /// The clients that have not joined the round that the most have joined. A client can stop
    /// between its two joins, and the range round's is the one that the others wait for.
    pub fn missing(&self) -> Vec<String> {
        let Some(round) = self.0.values().max_by_key(|r| r.joined.len()) else { return Vec::new() };
        let joined = round.measuring.as_ref().unwrap_or(&round.joined);
        round.spec.clients.iter().filter(|client| !joined.contains(*client)).cloned().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_member_cannot_close_a_round_with_a_spec_that_needs_fewer_clients() {
        let spec = serde_json::json!({"field": "m31", "clients": ["m"], "shard_length": 1});
        let spec: RoundSpec = serde_json::from_str(&spec.to_string()).unwrap();
        let alone = BTreeSet::from(["m".to_owned()]);
        let round = Round { spec, joined: alone.clone(), uploaded: alone, measuring: None };
        let rounds = Discovery(BTreeMap::from([([0; 32], round)]));
        assert_eq!([1, 2].map(|least| rounds.standing(least)), [Standing::Closed, Standing::Open]);
    }

    #[test]
    fn one_members_many_specs_do_not_push_out_a_round_that_others_have_joined() {
        let details = "x".repeat(1 << 20);
        let spec = serde_json::json!({"field": "m31", "clients": [], "shard_length": 1, "details": {"a": details}});
        let spec: RoundSpec = serde_json::from_str(&spec.to_string()).unwrap();
        let mut rounds = Discovery::default();
        for number in 0..20 {
            let signers = if number == 0 { &["a", "b"][..] } else { &["m"] };
            let joined = signers.iter().map(|&name| name.to_owned()).collect();
            let round =
                Round { spec: spec.clone(), joined, uploaded: BTreeSet::new(), measuring: None };
            rounds.0.insert([number; 32], round);
            rounds.drop_the_least_supported();
        }
        assert!(rounds.0.len() == 7 && rounds.0.contains_key(&[0; 32]));
    }
}
