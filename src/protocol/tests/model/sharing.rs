//! All the servers lie, and the last clients of the cohort sign whatever helps them.
//!
//! A client acts as soon as its board allows. So one event shows it a whole board, of any
//! decision and any of the notices that exist, and a board that leads to no step is forgotten.

use std::collections::{BTreeMap, BTreeSet};

use stateright::Property;

use super::*;
use crate::protocol::board::{Board, Roll};
use crate::protocol::custody::Pledge;
use crate::protocol::join::Custody;
use crate::protocol::sealing;
use crate::protocol::settling::{Question, Settled};
use crate::protocol::shamir::SHARE_BYTES;
use crate::protocol::version::{Defence, without};

const ONE_PAIR: &str = "shares are for one view and one uploaded set";
const ONE_SECRET: &str = "nobody's two secrets are both known";
const WIDE_SUM: &str = "a sum that can be opened is over t − c honest clients";

/// A joined set as a bitmap, and which of their two joins the colluders show.
type Joins = (u8, usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Phase {
    Joining,
    Uploaded(Joins),
    Confirmed(Joins, u8),
    /// With the clients whose self seed, and whose mask key, its record has a share of.
    Shared(Joins, u8, [u8; 2]),
}

#[derive(Clone, Debug, PartialEq)]
struct Showing {
    client: usize,
    /// The set in the decision.
    decided: u8,
    /// In the first step which joins are shown, and later whose notices.
    choice: u8,
}

struct Sharing {
    cohort: Cohort,
    honest: usize,
    /// What each honest client makes of each set of joins.
    joined: BTreeMap<(usize, Joins), Joined>,
    lacking: Option<Defence>,
}

impl Phase {
    fn joins(self) -> Option<Joins> {
        match self {
            Self::Joining => None,
            Self::Uploaded(joins) | Self::Confirmed(joins, _) | Self::Shared(joins, ..) => {
                Some(joins)
            }
        }
    }

    fn pair(self) -> Option<(Joins, u8)> {
        match self {
            Self::Confirmed(joins, set) | Self::Shared(joins, set, _) => Some((joins, set)),
            _ => None,
        }
    }
}

fn bits(bitmap: u8) -> impl Iterator<Item = usize> + Clone {
    (0..8).filter(move |bit| bitmap >> bit & 1 == 1)
}

impl Sharing {
    fn new(clients: usize, min_clients: usize, colluders: usize, lacking: Option<Defence>) -> Self {
        let [cohort, other] = [1, 2]
            .map(|seed| Cohort::new(scheme(3, 1, 0, 1), Field::M31, clients, min_clients, 1, seed));
        let (honest, mut joined) = (clients - colluders, BTreeMap::new());
        for reader in 0..honest {
            for joins @ (set, version) in (0..1 << clients).flat_map(|set| [(set, 0), (set, 1)]) {
                let open = |sender: usize| {
                    let maker = if sender >= honest && version == 1 { &other } else { &cohort };
                    let (id, join, keys) =
                        (ClientId::at(sender), &maker.joins[sender], &cohort.keys[reader]);
                    (id, Peer::open(&cohort.terms, id, join, ClientId::at(reader), keys).unwrap())
                };
                if set >> reader & 1 == 1 && (version == 0 || set >> honest != 0) {
                    let peers = bits(set).map(open).collect();
                    joined.insert((reader, joins), Joined::new(&cohort.terms, peers, &[]));
                }
            }
        }
        Self { cohort, honest, joined, lacking }
    }

    fn board(&self, kind: Kind, decided: u8) -> Board {
        let mut board = Board::default();
        board.add(ClientId::at(0), notice(kind, vec![decided]), servers([0, 1]));
        board
    }

    /// Adds the notices of those in `shown` that have signed one. Colluders sign what `roll` wants.
    fn show(
        &self,
        board: &mut Board,
        roll: &Roll,
        shown: u8,
        signed: impl Fn(usize) -> Option<Roll>,
    ) {
        for sender in bits(shown) {
            let theirs = if sender < self.honest { signed(sender) } else { Some(roll.clone()) };
            if let Some(Roll { kind, body, .. }) = theirs {
                board.add(
                    ClientId::at(sender),
                    notice(kind, body.unwrap_or_default()),
                    servers([0]),
                );
            }
        }
    }

    fn who_uploaded(&self, client: usize, joins: Joins) -> Question {
        Question::who_uploaded(&self.cohort.terms, &self.joined[&(client, joins)])
    }

    fn answer(&self, question: &Question, board: &Board) -> Option<Settled> {
        question.answer(board, &self.cohort.scheme)?.ok()
    }

    /// Makes again the pledge of a client that has come this far.
    fn pledge(&self, client: usize, (joins, uploaded): (Joins, u8)) -> Pledge {
        let (question, mut board) =
            (self.who_uploaded(client, joins), self.board(Kind::DecidedUploaded, uploaded));
        self.show(&mut board, &question.roll, uploaded, |_| Some(question.roll.clone()));
        let (settled, custody) =
            (self.answer(&question, &board).unwrap(), Custody::stolen(ClientId::at(client)));
        Pledge::new(custody, &self.cohort.terms, &self.joined[&(client, joins)], &settled)
    }

    fn step(
        &self,
        phases: &[Phase],
        Showing { client, decided, choice }: Showing,
    ) -> Option<Phase> {
        let with_own = choice | 1 << client;
        match phases[client] {
            Phase::Joining => {
                let board = self.board(Kind::DecidedJoined, decided);
                self.answer(&Question::who_joined(&self.cohort.terms), &board)?;
                let joins = (decided, usize::from(choice));
                self.joined.contains_key(&(client, joins)).then_some(Phase::Uploaded(joins))
            }
            Phase::Uploaded(joins) => {
                let (question, mut board) =
                    (self.who_uploaded(client, joins), self.board(Kind::DecidedUploaded, decided));
                let signed =
                    |other: usize| Some(self.who_uploaded(other, phases[other].joins()?).roll);
                self.show(&mut board, &question.roll, with_own, signed);
                self.answer(&question, &board).map(|_| Phase::Confirmed(joins, decided))
            }
            Phase::Confirmed(joins, uploaded) => {
                let (pledge, mut board) =
                    (self.pledge(client, (joins, uploaded)), Board::default());
                if let Some(roll) = pledge.confirmations() {
                    let signed = |other: usize| {
                        self.pledge(other, phases[other].pair()?).confirmations().cloned()
                    };
                    self.show(&mut board, roll, with_own, signed);
                }
                let (backing, joined) = (pledge.backing(&board)?, &self.joined[&(client, joins)]);
                let (sender, body) = ([(ClientId::at(client), 1)], pledge.reveal(backing, joined));
                let shares = sealing::open(joined.keys(), &sender, &[uploaded], &body).unwrap();
                let owners = |secret: usize| {
                    let is_posted = |peer: &Peer| {
                        shares
                            .chunks(SHARE_BYTES)
                            .any(|share| share == peer.both_shares().unwrap()[secret])
                    };
                    let owners = joined.peers.iter().filter(|(_, peer)| is_posted(peer));
                    owners.map(|(owner, _)| 1 << owner.position()).sum()
                };
                Some(Phase::Shared(joins, uploaded, [0, 1].map(owners)))
            }
            Phase::Shared(..) => None,
        }
    }

    /// The honest clients whose self seeds the adversary can rebuild, and whose mask keys.
    fn known(&self, phases: &[Phase]) -> [u8; 2] {
        let Terms { cohort, min_clients, .. } = self.cohort.terms;
        [0, 1].map(|secret| {
            let is_known = |owner: &usize| {
                let gives = |phase: &&Phase| matches!(phase, Phase::Shared(.., of) if of[secret] >> owner & 1 == 1);
                phases.iter().filter(gives).count() + cohort - self.honest >= min_clients
            };
            (0..self.honest).filter(is_known).map(|owner| 1 << owner).sum()
        })
    }

    /// The sets of honest clients whose masks can all be removed from their sum.
    fn open_sums(&self, phases: &[Phase]) -> BTreeSet<u8> {
        let [self_seeds, mask_keys] = self.known(phases);
        let open = |joins: Joins| {
            let bound = joins.0 & !mask_keys & ((1 << self.honest) - 1);
            let is_alike = bits(bound).all(|client| phases[client].joins() == Some(joins));
            (bound != 0 && is_alike && bound & !self_seeds == 0).then_some(bound)
        };
        phases.iter().filter_map(|phase| open(phase.joins()?)).collect()
    }
}

impl Model for Sharing {
    type State = Vec<Phase>;
    type Action = Showing;

    fn init_states(&self) -> Vec<Vec<Phase>> {
        vec![vec![Phase::Joining; self.honest]]
    }

    fn actions(&self, phases: &Vec<Phase>, showings: &mut Vec<Showing>) {
        let sets = 1_u8 << self.cohort.terms.cohort;
        for (client, phase) in phases.iter().enumerate() {
            let others = (0..sets).filter(|set| set >> client & 1 == 0).collect();
            let (decisions, choices) = match phase {
                Phase::Joining => (sets, vec![0, 1]),
                Phase::Uploaded(_) => (sets, others),
                Phase::Confirmed(..) => (1, others),
                Phase::Shared(..) => continue,
            };
            for decided in 0..decisions {
                showings.extend(choices.iter().map(|&choice| Showing { client, decided, choice }));
            }
        }
    }

    fn next_state(&self, phases: &Vec<Phase>, showing: Showing) -> Option<Vec<Phase>> {
        let (client, step) = (showing.client, || self.step(phases, showing));
        let phase = match self.lacking {
            Some(defence) => without(defence, step),
            None => step(),
        }?;
        let mut next = phases.clone();
        next[client] = phase;
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always(ONE_PAIR, |_, phases: &Vec<Phase>| {
                let shared = phases.iter().filter(|phase| matches!(phase, Phase::Shared(..)));
                shared.map(|phase| phase.pair()).collect::<BTreeSet<_>>().len() <= 1
            }),
            Property::always(ONE_SECRET, |model: &Self, phases: &Vec<Phase>| {
                let [self_seeds, mask_keys] = model.known(phases);
                self_seeds & mask_keys == 0
            }),
            Property::always(WIDE_SUM, |model: &Self, phases: &Vec<Phase>| {
                let Terms { cohort, min_clients, .. } = model.cohort.terms;
                let (sums, least) =
                    (model.open_sums(phases), min_clients - (cohort - model.honest));
                sums.len() <= 1 && sums.iter().all(|sum| sum.count_ones() as usize >= least)
            }),
            Property::sometimes(
                "a sum opens without a dropout",
                |model: &Self, phases: &Vec<Phase>| {
                    model.known(phases)[1] != 0 && !model.open_sums(phases).is_empty()
                },
            ),
            Property::sometimes("two pairs are confirmed", |_, phases: &Vec<Phase>| {
                phases.iter().filter_map(|phase| phase.pair()).collect::<BTreeSet<_>>().len() > 1
            }),
        ]
    }
}

#[test]
fn no_showing_opens_more_than_one_wide_sum() {
    assert_holds(Sharing::new(3, 2, 0, None));
    assert_holds(Sharing::new(4, 3, 1, None));
}

#[test]
fn at_2t_equal_to_e_plus_c_one_does() {
    assert_breaks(Sharing::new(3, 2, 1, None), ONE_SECRET);
}

#[test]
fn so_does_one_without_signed_views_or_confirmations() {
    assert_breaks(Sharing::new(4, 3, 1, Some(Defence::SignedView)), WIDE_SUM);
    assert_breaks(Sharing::new(4, 3, 1, Some(Defence::Confirmation)), ONE_PAIR);
}
