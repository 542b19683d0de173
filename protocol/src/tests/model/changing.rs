//! Changing the roster, with servers and a proposer that lie. They show any client any proposal with
//! any of the signatures that exist, in any order, and clients restart between any two steps.

use std::collections::HashMap;
use std::sync::Mutex;

use stateright::Property;

use super::*;
use crate::roster::docket::Docket;
use crate::roster::proposal::{Checked, Proposal};
use crate::tests::roster::{base, change, name};

/// Client 1 proposes, and may lie. Sets of clients are bitmaps, with client n at bit n − 1.
const CLIENTS: usize = 3;
const OWN_CHOICE: &str = "a client uses only a roster that it has approved";
const ONE_SUCCESSOR: &str = "no two clients go to different successors";

/// The signed approvals and rejections of one proposal.
type Answers = (u8, u8);

struct Changing {
    /// Each proposal as it is with each pair of sets of answers.
    checked: Vec<HashMap<Answers, Checked>>,
    keys: Vec<SecretKeys>,
    /// Whether clients keep their answers over a restart.
    keeps_answers: bool,
    /// Whether client 1 signs every answer to every proposal.
    signs_everything: bool,
    /// Signing would take most of the time, so each step is worked out once.
    outcomes: Mutex<HashMap<Situation, Option<Outcome>>>,
}

/// A client, the answers that it knows to each proposal, and what it is about to do.
type Situation = (usize, Vec<Answers>, Step);
/// The answers to each proposal that the client then stores, and where it has moved to.
type Outcome = (Vec<Option<Answers>>, Option<usize>);

/// A new member, a removal and a rotation. The last two leave only the proposer in common.
const RIVALS: [&[(usize, Option<usize>)]; 3] = [&[(4, Some(4))], &[(3, None)], &[(2, Some(5))]];

#[derive(Clone, Debug, Hash, PartialEq)]
struct State {
    signed: Vec<Answers>,
    /// For each client and proposal: whether it has stored that, and with one of the rejections.
    stored: [Vec<Option<Answers>>; CLIENTS],
    moved_to: [Option<usize>; CLIENTS],
}

#[derive(Clone, Copy, Debug, Hash, PartialEq, Eq)]
enum Step {
    Approve(usize),
    Reject(usize),
    Move,
}

/// A client, the proposals whose approvals and whose rejections it is shown, and what it then does.
type Action = (usize, u8, u8, Step);

impl Changing {
    fn new(rivals: [usize; 2], keeps_answers: bool, signs_everything: bool) -> Self {
        let (roster, keys) = (roster(CLIENTS), Vec::from_iter((1..=CLIENTS).map(keys_of)));
        let base = base(&roster);
        let variants = |entries: &[(usize, Option<usize>)]| {
            let bare = Checked::propose(&base, change(&base, entries), &keys[0]).unwrap();
            let mut all = Docket::default();
            for (client, keys) in keys.iter().enumerate() {
                let signer = (&*name(client + 1), keys);
                let (mut yes, mut no) = (Docket::default(), Docket::default());
                [&mut yes, &mut no].into_iter().for_each(|docket| docket.add(bare.clone()));
                let _ = (
                    yes.approve(bare.fingerprint(), signer),
                    no.reject(bare.fingerprint(), signer),
                );
                yes.iter().chain(no.iter()).for_each(|each| all.add(each.clone()));
            }
            let whole = all.get(bare.hash()).unwrap().proposal();
            let variant = |(approvals, rejections): Answers| {
                let mut proposal = whole.clone();
                proposal.approvals.retain(|client, _| approvals & bit(client) != 0);
                proposal.rejections.retain(|client, _| rejections & bit(client) != 0);
                ((approvals, rejections), Checked::new(&base, proposal).unwrap())
            };
            (0..8).flat_map(|a| (0..8).map(move |r| (a, r))).map(variant).collect()
        };
        let checked = rivals.map(|rival| variants(RIVALS[rival])).into();
        Self { checked, keys, keeps_answers, signs_everything, outcomes: Mutex::default() }
    }

    fn outcome(&self, &(client, ref known, step): &Situation) -> Option<Outcome> {
        let (own, mut docket) = (name(client + 1), Docket::default());
        self.checked.iter().zip(known).for_each(|(all, known)| docket.add(all[known].clone()));
        let (signer, bare) = ((&*own, &self.keys[client]), |at: usize| &self.checked[at][&(0, 0)]);
        let mut moved_to = None;
        match step {
            Step::Approve(at) => docket.approve(bare(at).fingerprint(), signer).ok()?,
            Step::Reject(at) => docket.reject(bare(at).fingerprint(), signer).ok()?,
            Step::Move => {
                let hash = docket.successor_for(&own)?.hash();
                moved_to = (0..known.len()).find(|&at| bare(at).hash() == hash);
            }
        }
        let stored = |at| docket.answered_by(&own).find(|each| each.hash() == bare(at).hash());
        Some(((0..known.len()).map(|at| Some(answers(stored(at)?.proposal()))).collect(), moved_to))
    }
}

fn bit(client: &str) -> u8 {
    (0..CLIENTS).filter(|at| name(at + 1) == client).map(|at| 1 << at).sum()
}

fn answers(proposal: &Proposal) -> Answers {
    let set = |clients: Vec<&String>| clients.into_iter().map(|client| bit(client)).sum();
    (set(proposal.approvals.keys().collect()), set(proposal.rejections.keys().collect()))
}

impl Model for Changing {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        let (count, own) = (self.checked.len(), u8::from(self.signs_everything));
        let stored = std::array::from_fn(|_| vec![None; count]);
        vec![State { signed: vec![(own, own); count], stored, moved_to: [None; CLIENTS] }]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        let count = self.checked.len();
        let having = |of: fn(&Answers) -> u8| -> u8 {
            (0..count).filter(|&at| of(&state.signed[at]) != 0).map(|at| 1 << at).sum()
        };
        let subsets = |of: u8| (0..1 << count).filter(move |shown| shown & !of == 0);
        let honest = usize::from(self.signs_everything)..CLIENTS;
        for client in honest.filter(|&client| state.moved_to[client].is_none()) {
            for rejections in subsets(having(|answers| answers.1)) {
                // Only a move depends on the others' approvals.
                let answers = (0..count).flat_map(|at| [Step::Approve(at), Step::Reject(at)]);
                actions.extend(answers.map(|step| (client, 0, rejections, step)));
                let shown = subsets(having(|answers| answers.0));
                actions.extend(shown.map(|approvals| (client, approvals, rejections, Step::Move)));
            }
        }
    }

    fn next_state(&self, state: &State, action: Action) -> Option<State> {
        let (client, approvals, rejections, step) = action;
        let known = |at: usize| {
            let shown = |set: u8, signed: u8| if set >> at & 1 == 1 { signed } else { 0 };
            let (signed, stored) = (state.signed[at], state.stored[client][at].unwrap_or_default());
            (shown(approvals, signed.0) | stored.0, shown(rejections, signed.1) | stored.1)
        };
        let situation = (client, (0..self.checked.len()).map(known).collect(), step);
        let mut outcomes = self.outcomes.lock().unwrap();
        let outcome = outcomes.entry(situation).or_insert_with_key(|each| self.outcome(each));
        let ((stored, moved_to), mut next) = (outcome.as_ref()?, state.clone());
        next.moved_to[client] = *moved_to;
        for (at, stored) in stored.iter().enumerate() {
            let Some((approvals, rejections)) = *stored else { continue };
            next.signed[at] = (next.signed[at].0 | approvals, next.signed[at].1 | rejections);
            if self.keeps_answers {
                next.stored[client][at] = Some((approvals & 1 << client, rejections));
            }
        }
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        let mut properties = vec![
            Property::always(OWN_CHOICE, |_: &Self, state: &State| {
                let is_own = |client, at: usize| state.signed[at].0 >> client & 1 == 1;
                (0..CLIENTS)
                    .all(|client| state.moved_to[client].is_none_or(|at| is_own(client, at)))
            }),
            Property::sometimes("a released client moves to another", |_, state: &State| {
                let was_released =
                    |stored: &Option<Answers>| stored.is_some_and(|(a, r)| a != 0 && r != 0);
                let has_both = |c: usize| {
                    state.moved_to[c].is_some() && state.stored[c].iter().any(was_released)
                };
                (0..CLIENTS).any(has_both)
            }),
        ];
        if !self.signs_everything {
            properties.push(Property::always(ONE_SUCCESSOR, |_, state: &State| {
                state.moved_to.iter().flatten().min() == state.moved_to.iter().flatten().max()
            }));
        }
        properties
    }
}

#[test]
fn lying_servers_and_proposers_cannot_lead_clients_to_different_rosters() {
    for rivals in [[0, 1], [0, 2], [1, 2]] {
        assert_holds(Changing::new(rivals, true, false));
    }
}

#[test]
fn only_stored_answers_keep_clients_on_one_roster() {
    assert_breaks(Changing::new([1, 2], false, false), ONE_SUCCESSOR);
}

#[test]
fn a_member_that_signs_everything_cannot_give_a_client_a_roster_that_it_has_not_approved() {
    for rivals in [[0, 1], [0, 2], [1, 2]] {
        assert_holds(Changing::new(rivals, true, true));
    }
}
