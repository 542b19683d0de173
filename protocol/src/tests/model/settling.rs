//! Four servers with s = 1, of which some lie, and clients that propose different sets at once.

use stateright::Property;

use super::*;
use crate::agreement::paxos::{Acceptor, Ballot, Motion, Proposal, Tally};

const ONE_ANNOUNCED: &str = "ballots announce one set";
const ONE_SETTLED: &str = "readers settle one set";
const ALL_PRESENT: &str = "no ballot announces a client that has no notice";

/// The last of the four clients never comes.
const PRESENT: u8 = 0b0111;

struct Ballots {
    scheme: Scheme,
    question: Question,
    honest_servers: usize,
    /// The ballot that each client runs, and the set that it has seen.
    proposers: Vec<(Ballot, u8)>,
    /// A set that a member signs as decided, with no ballot.
    rival: Option<u8>,
    /// A proposal that a member puts to the servers, with no promise from any.
    planted: Option<Proposal>,
    /// The clients whose notices the proposers take to exist.
    present: Members,
    /// Whether a member has taken the highest ballot, so that proposers may announce without one.
    is_exhausted: bool,
}

#[derive(Clone, Debug, PartialEq, Hash)]
struct State {
    acceptors: Vec<Acceptor>,
    /// The first decision that each honest server stored.
    decisions: Vec<Option<u8>>,
    proposers: Vec<Proposer>,
}

#[derive(Clone, Debug, PartialEq, Hash)]
enum Proposer {
    Preparing { granted: Servers, adopted: Option<Proposal> },
    Proposing { granted: Servers, proposal: Proposal },
    Announced(Proposal),
}

#[derive(Clone, Debug, PartialEq)]
enum Event {
    /// A liar grants everything, and shows any proposal that was signed, or none.
    Vote {
        proposer: usize,
        server: ServerId,
        lie: Option<Proposal>,
    },
    Store {
        server: usize,
        set: u8,
    },
    Plant {
        server: usize,
    },
    AnnounceWithoutBallot {
        proposer: usize,
    },
}

impl Ballots {
    fn new(liars: usize, proposers: &[(u32, &str, u8)], rival: Option<u8>) -> Self {
        let proposers = proposers.iter().map(|&(n, name, set)| (Ballot::new(n, name), set));
        Self {
            scheme: scheme(4, 1, 0, 1),
            question: Question::who_joined(&terms(Protocol::Two, 4, 2)),
            honest_servers: 4 - liars,
            proposers: proposers.collect(),
            rival,
            planted: None,
            present: sets::from_bitmap(&[PRESENT], 4).unwrap(),
            is_exhausted: false,
        }
    }

    /// A member proposes the whole cohort, in a ballot between those of the rivals.
    fn with_a_false_proposal(self) -> Self {
        let (members, signature) = (vec![0b1111].into(), Bytes::new());
        let planted = Some(Proposal { counter: 1, proposer: "ab".into(), members, signature });
        Self { planted, ..self }
    }

    fn propose(&self, proposer: usize, adopted: Option<Proposal>) -> Proposer {
        let (Ballot { counter, client }, seen) = self.proposers[proposer].clone();
        let members = adopted.map_or(vec![seen].into(), |adopted| adopted.members);
        let proposal = Proposal { counter, proposer: client, members, signature: Bytes::new() };
        Proposer::Proposing { granted: Servers::NONE, proposal }
    }

    fn signed_decisions(&self, state: &State) -> impl Iterator<Item = u8> {
        state.announced().into_iter().chain(self.rival)
    }

    /// The sets that some reader settles, with the liars showing it whichever suits them.
    fn settled(&self, state: &State) -> Vec<u8> {
        let answer = |lie: u8| {
            let mut board = Board::default();
            let shown = state.decisions.iter().copied().chain(std::iter::repeat(Some(lie)));
            for (server, set) in self.scheme.server_ids().zip(shown) {
                let decision = set
                    .map(|set| Verified::assumed(ClientId::at(0), Kind::DecidedJoined, vec![set]));
                decision.into_iter().for_each(|d| board.add(d, Servers::only(server)));
            }
            let settled = self.question.answer(&board, &self.scheme)?.ok()?;
            Some(sets::to_bitmap(&settled, 4)[0])
        };
        self.signed_decisions(state).filter_map(answer).collect()
    }
}

impl State {
    fn announced(&self) -> Vec<u8> {
        let set = |proposer: &Proposer| match proposer {
            Proposer::Announced(proposal) => Some(proposal.members[0]),
            _ => None,
        };
        self.proposers.iter().filter_map(set).collect()
    }

    fn proposals(&self) -> impl Iterator<Item = &Proposal> {
        self.proposers.iter().filter_map(|proposer| match proposer {
            Proposer::Preparing { .. } => None,
            Proposer::Proposing { proposal, .. } | Proposer::Announced(proposal) => Some(proposal),
        })
    }
}

impl Model for Ballots {
    type State = State;
    type Action = Event;

    fn init_states(&self) -> Vec<State> {
        let start = |proposer: usize| match self.proposers[proposer].0.counter {
            0 => self.propose(proposer, None),
            _ => Proposer::Preparing { granted: Servers::NONE, adopted: None },
        };
        vec![State {
            acceptors: vec![Acceptor::default(); self.honest_servers],
            decisions: vec![None; self.honest_servers],
            proposers: (0..self.proposers.len()).map(start).collect(),
        }]
    }

    fn actions(&self, state: &State, events: &mut Vec<Event>) {
        for proposer in 0..self.proposers.len() {
            for server in self.scheme.server_ids() {
                let signed = state.proposals().chain(&self.planted);
                let lies = signed.filter(|_| server.position() >= self.honest_servers);
                let lies = lies.cloned().map(Some).chain([None]);
                events.extend(lies.map(|lie| Event::Vote { proposer, server, lie }));
            }
            events.extend(self.is_exhausted.then_some(Event::AnnounceWithoutBallot { proposer }));
        }
        if self.planted.is_some() {
            events.extend((0..self.honest_servers).map(|server| Event::Plant { server }));
        }
        // Servers are alike, so they may as well store in order.
        if let Some(server) = state.decisions.iter().position(Option::is_none) {
            events.extend(self.signed_decisions(state).map(|set| Event::Store { server, set }));
        }
    }

    fn next_state(&self, state: &State, event: Event) -> Option<State> {
        let mut next = state.clone();
        let (proposer, server, lie) = match event {
            Event::Vote { proposer, server, lie } => (proposer, server, lie),
            Event::Store { server, set } => {
                next.decisions[server] = Some(set);
                return Some(next);
            }
            Event::Plant { server } => {
                let motion = Motion::Accept(self.planted.clone()?);
                return next.acceptors[server].vote(&motion).then_some(next);
            }
            Event::AnnounceWithoutBallot { proposer } => {
                let Proposer::Proposing { proposal, .. } = self.propose(proposer, None) else {
                    unreachable!()
                };
                let is_new = !matches!(state.proposers[proposer], Proposer::Announced(_));
                next.proposers[proposer] = Proposer::Announced(proposal);
                return is_new.then_some(next);
            }
        };
        let (motion, granted, adopted) = match state.proposers[proposer].clone() {
            Proposer::Preparing { granted, adopted } => {
                (Motion::Prepare(self.proposers[proposer].0.clone()), granted, adopted)
            }
            Proposer::Proposing { granted, proposal } => (Motion::Accept(proposal), granted, None),
            Proposer::Announced(_) => return None,
        };
        let mut voter = match next.acceptors.get_mut(server.position()) {
            _ if granted.contains(server) => return None,
            Some(acceptor) => acceptor.vote(&motion).then(|| acceptor.clone())?,
            None => Acceptor { accepted: lie, ..Acceptor::default() },
        };
        voter.accepted.take_if(|held| !self.question.may_adopt(&held.members, &self.present));
        let mut tally = Tally { granted: granted.count(), adopted, ..Tally::default() };
        tally.count(true, voter);
        let (granted, has_carried) = (granted.with(server), tally.granted >= self.scheme.quorum());
        next.proposers[proposer] = match (motion, has_carried) {
            (Motion::Prepare(_), false) => Proposer::Preparing { granted, adopted: tally.adopted },
            (Motion::Prepare(_), true) => self.propose(proposer, tally.adopted),
            (Motion::Accept(proposal), false) => Proposer::Proposing { granted, proposal },
            (Motion::Accept(proposal), true) => Proposer::Announced(proposal),
        };
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        fn is_one(sets: Vec<u8>) -> bool {
            sets.iter().all(|&set| set == sets[0])
        }
        vec![
            Property::always(ONE_ANNOUNCED, |model: &Self, state: &State| {
                model.planted.is_some() || model.is_exhausted || is_one(state.announced())
            }),
            Property::always(ALL_PRESENT, |_, state: &State| {
                state.announced().iter().all(|set| set & !PRESENT == 0)
            }),
            Property::always(ONE_SETTLED, |model: &Self, state: &State| {
                is_one(model.settled(state))
            }),
            Property::sometimes(
                "everyone announces the first's set",
                |model: &Self, state: &State| {
                    state.announced() == vec![model.proposers[0].1; model.proposers.len()]
                        && model.settled(state).contains(&model.proposers[0].1)
                },
            ),
        ]
    }
}

const RIVALS: [(u32, &str, u8); 2] = [(1, "a", 0b011), (1, "b", 0b110)];
const EVERYONE: (u32, &str, u8) = (0, "c", PRESENT);

#[test]
fn one_liar_of_four_cannot_split_a_decision() {
    assert_holds(Ballots::new(1, &[EVERYONE, RIVALS[0], RIVALS[1]], None));
    assert_holds(Ballots::new(1, &RIVALS, Some(0b101)));
}

#[test]
fn two_liars_of_four_can() {
    assert_breaks(Ballots::new(2, &RIVALS, None), ONE_ANNOUNCED);
    assert_breaks(Ballots::new(2, &[EVERYONE], Some(0b101)), ONE_SETTLED);
}

#[test]
fn a_member_that_spoils_the_ballots_cannot_split_a_decision() {
    assert_holds(Ballots::new(1, &RIVALS, None).with_a_false_proposal());
    assert_holds(Ballots { is_exhausted: true, ..Ballots::new(1, &RIVALS, Some(0b101)) });
}

#[test]
fn only_asking_for_notices_keeps_a_false_proposal_from_being_adopted() {
    let present = sets::from_bitmap(&[0b1111], 4).unwrap();
    let credulous = Ballots { present, ..Ballots::new(1, &RIVALS, None) };
    assert_breaks(credulous.with_a_false_proposal(), ALL_PRESENT);
}
