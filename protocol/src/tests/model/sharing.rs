//! All the servers lie, and the last clients of the cohort sign whatever helps them.
//!
//! A client acts as soon as its board allows. So one event shows it a whole board, of any
//! decision and any of the notices that exist, and a board that leads to nothing is forgotten.

use std::collections::{BTreeMap, BTreeSet};

use stateright::Property;

use super::*;
use crate::agreement::filter::NoticeFilter;
use crate::crypto::shamir::SHARE_BYTES;
use crate::hooks::{both_shares, unblind, without};
use crate::params::version::Defence;
use crate::secagg::confirm::ConsistencyCheck;

const ONE_PAIR: &str = "shares are for one view and one uploaded set";
const ONE_SECRET: &str = "nobody's two secrets are both known";
const LARGE_SUM: &str = "a sum that can be opened is over t − c honest clients";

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
    /// In the first phase which joins are shown, and later whose notices.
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
                    joined.insert(
                        (reader, joins),
                        Joined::new(&cohort.terms, Peers(peers), &Steps::default()),
                    );
                }
            }
        }
        Self { cohort, honest, joined, lacking }
    }

    fn board(&self, kind: Kind, decided: u8) -> Board {
        let mut board = Board::default();
        board.add(Verified::assumed(ClientId::at(0), kind, vec![decided]), servers([0, 1]));
        board
    }

    /// Adds the notices of those in `shown` that have signed one. Colluders sign what `filter`
    /// wants, and complain of everyone else.
    fn show(
        &self,
        board: &mut Board,
        filter: &NoticeFilter,
        shown: u8,
        signed: impl Fn(usize) -> Option<NoticeFilter>,
    ) {
        let cohort = self.cohort.terms.cohort();
        for colluder in ClientId::first(cohort).skip(self.honest) {
            let accused = vec![!shown & ((1 << cohort) - 1)];
            board.add(Verified::assumed(colluder, Kind::Complaint, accused), servers([0, 1, 2]));
        }
        for sender in bits(shown) {
            let theirs = if sender < self.honest { signed(sender) } else { Some(filter.clone()) };
            if let Some(NoticeFilter { kind, body, .. }) = theirs {
                board.add(
                    Verified::assumed(ClientId::at(sender), kind, body.unwrap_or_default()),
                    servers([0]),
                );
            }
        }
    }

    fn who_uploaded(&self, client: usize, joins: Joins) -> Question {
        self.joined[&(client, joins)].who_uploaded()
    }

    fn answer(&self, question: &Question, board: &Board) -> Option<Settled> {
        question.answer(board, &self.cohort.scheme)?.ok()
    }

    /// Makes again the consistency check of a client that has come this far.
    fn check(&self, client: usize, (joins, uploaded): (Joins, u8)) -> ConsistencyCheck {
        let (question, mut board) =
            (self.who_uploaded(client, joins), self.board(Kind::DecidedUploaded, uploaded));
        self.show(&mut board, question.filter(), uploaded, |_| Some(question.filter().clone()));
        let settled = self.answer(&question, &board).unwrap();
        ConsistencyCheck::new(ClientId::at(client), &self.joined[&(client, joins)], &settled)
    }

    fn advance(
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
                let signed = |other: usize| {
                    Some(self.who_uploaded(other, phases[other].joins()?).filter().clone())
                };
                self.show(&mut board, question.filter(), with_own, signed);
                self.answer(&question, &board).map(|_| Phase::Confirmed(joins, decided))
            }
            Phase::Confirmed(joins, uploaded) => {
                let (check, mut board) = (self.check(client, (joins, uploaded)), Board::default());
                if let Some(filter) = check.confirmations() {
                    let signed = |other: usize| {
                        self.check(other, phases[other].pair()?).confirmations().cloned()
                    };
                    self.show(&mut board, filter, with_own, signed);
                }
                let (body, joined) = (check.blinded_shares(), &self.joined[&(client, joins)]);
                check.conclude(&board).ok()?;
                let (sender, set) =
                    (ClientId::at(client), bits(uploaded).map(ClientId::at).collect());
                let shares = unblind((&self.cohort.terms, joined), sender, &set, &body).unwrap();
                let owners = |secret: usize| {
                    let is_posted = |peer: &Peer| {
                        shares
                            .chunks(SHARE_BYTES)
                            .any(|share| share == both_shares(peer).unwrap()[secret])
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
        let (cohort, min_clients) = (self.cohort.terms.cohort(), self.cohort.terms.min_clients());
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
        let sets = 1_u8 << self.cohort.terms.cohort();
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
        let (client, advance) = (showing.client, || self.advance(phases, showing));
        let phase = match self.lacking {
            Some(defence) => without(defence, advance),
            None => advance(),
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
            Property::always(LARGE_SUM, |model: &Self, phases: &Vec<Phase>| {
                let (cohort, min_clients) =
                    (model.cohort.terms.cohort(), model.cohort.terms.min_clients());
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
fn no_showing_opens_more_than_one_large_sum() {
    assert_holds(Sharing::new(3, 2, 0, None));
    assert_holds(Sharing::new(4, 3, 1, None));
}

#[test]
fn at_2t_equal_to_e_plus_c_one_does() {
    assert_breaks(Sharing::new(3, 2, 1, None), ONE_SECRET);
}

#[test]
fn so_does_one_without_signed_views_or_confirmations() {
    assert_breaks(Sharing::new(4, 3, 1, Some(Defence::SignedView)), LARGE_SUM);
    assert_breaks(Sharing::new(4, 3, 1, Some(Defence::Confirmation)), ONE_PAIR);
}
