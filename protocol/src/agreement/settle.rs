//! When a set of clients counts as settled, going by what the servers have shown.
//!
//! Any member can sign any `decided-` notice, so no single notice is believed. A set is settled
//! when H − s servers list it as their first, and two sets cannot both have that many.

use std::ops::Deref;

use super::board::{Board, Listing};
use super::filter::NoticeFilter;
use super::paxos::Decision;
use crate::messages::signed::Verified;
use crate::params::index::ClientId;
use crate::params::scheme::Scheme;
use crate::params::sets::{self, Members};
use crate::params::terms::{RoundKind, Terms};
use crate::params::version::Defence;

/// The set that a client goes on with. Only [`Question::answer`] makes one.
#[derive(Debug)]
pub struct Settled {
    members: Members,
    filter: NoticeFilter,
}

impl Settled {
    /// The signed notices of its members that `board` has.
    pub fn notices<'b>(&self, board: &'b Board) -> impl Iterator<Item = &'b Verified> {
        self.members.iter().filter_map(|&member| Some(&self.filter.notice(board, member)?.notice))
    }

    /// The notices that made its members candidates. They tell which question it answers.
    pub(crate) fn filter(&self) -> &NoticeFilter {
        &self.filter
    }
}

impl Deref for Settled {
    type Target = Members;

    fn deref(&self) -> &Members {
        &self.members
    }
}

/// No set can be settled any more.
#[derive(Debug)]
pub struct Deadlock {
    /// Who signed the decisions that the servers hold.
    pub signers: Vec<String>,
    /// False if there is only one decision, which cannot be used.
    pub has_rivals: bool,
}

/// One of a round's two decisions, as one client has to settle it.
pub struct Question {
    decision: Decision,
    filter: NoticeFilter,
    terms: Terms,
}

impl Question {
    /// Which of the cohort joined?
    pub fn who_joined(terms: &Terms) -> Self {
        let (decision, eligible) = (Decision::Joined, terms.everyone());
        let filter = NoticeFilter { kind: decision.notice(), eligible, body: None, tail: 0 };
        Self { decision, filter, terms: *terms }
    }

    /// Which of `joined` uploaded, with masks for this `view`? In a range round, each notice also
    /// names its sender's join in the main round by its hash.
    pub(crate) fn who_uploaded(terms: &Terms, joined: Members, view: Option<[u8; 32]>) -> Self {
        let decision = Decision::Uploaded;
        let filter = NoticeFilter {
            kind: decision.notice(),
            eligible: joined,
            body: view.filter(|_| terms.has(Defence::SignedView)).map(|view| view.to_vec().into()),
            tail: if terms.kind() == RoundKind::Range { blake3::OUT_LEN } else { 0 },
        };
        Self { decision, filter, terms: *terms }
    }

    /// Which of the two decisions this is.
    pub fn decision(&self) -> Decision {
        self.decision
    }

    /// The notices that make a client a candidate.
    pub fn filter(&self) -> &NoticeFilter {
        &self.filter
    }

    /// The set in `bitmap`, if the round could go on with it.
    pub fn usable_set(&self, bitmap: &[u8]) -> Option<Members> {
        let set = sets::from_bitmap(bitmap, self.terms.cohort())?;
        (set.is_subset(&self.filter.eligible) && set.len() >= self.terms.min_clients())
            .then_some(set)
    }

    /// Whether a proposer may adopt the set in `bitmap`, if the notices of `present` exist.
    ///
    /// H − s servers hold the notices of a set before an honest client proposes it. So `present`
    /// must be from H − s feeds that were read after the proposal was seen.
    pub fn may_adopt(&self, bitmap: &[u8], present: &Members) -> bool {
        self.usable_set(bitmap).is_some_and(|set| set.is_subset(present))
    }

    /// The usable decision that the most servers hold.
    pub fn leading<'b>(&self, board: &'b Board) -> Option<&'b Listing> {
        let usable = self.announced(board).map(|(listing, _)| listing);
        usable.max_by_key(|listing| listing.holders.count())
    }

    /// The leading decision, unless it counts a client without a notice and may yet be outvoted.
    pub fn to_pass_on<'b>(&self, board: &'b Board, scheme: &Scheme) -> Option<&'b Listing> {
        let present = self.filter.present(board);
        let is_credible = |(listing, set): &(&Listing, Members)| {
            set.is_subset(&present) || listing.holders.count() > scheme.stragglers()
        };
        let credible = self.announced(board).filter(is_credible).map(|(listing, _)| listing);
        credible.max_by_key(|listing| listing.holders.count())
    }

    /// Whether someone has announced a set without `client`.
    pub fn may_omit(&self, board: &Board, client: ClientId) -> bool {
        self.announced(board).any(|(_, set)| !set.contains(&client))
    }

    /// The outcome, once `board` leaves only one.
    pub fn answer(&self, board: &Board, scheme: &Scheme) -> Option<Result<Settled, Deadlock>> {
        let set = match self.terms.allows_dropouts() {
            true => self.count(board, scheme)?,
            false => Ok(self.filter.eligible.clone()),
        };
        match set {
            Ok(set) if self.needs_notices() && !set.is_subset(&self.filter.present(board)) => None,
            set => Some(set.map(|members| Settled { members, filter: self.filter.clone() })),
        }
    }

    /// The members of the set that H − s servers list whose notices are not on `board`, and who has
    /// signed that set. No client can go on without those notices.
    pub fn unbacked(&self, board: &Board, scheme: &Scheme) -> Option<(ClientId, Members)> {
        let is_settled = |(listing, _): &(&Listing, _)| listing.holders.count() >= scheme.quorum();
        let (listing, set) = self.announced(board).find(is_settled)?;
        let absent = &set - &self.filter.present(board);
        let matters = self.needs_notices() || self.decision == Decision::Joined;
        (matters && !absent.is_empty()).then(|| (listing.notice.sender(), absent))
    }

    /// A quorum's word is enough only where a notice would say nothing but that it exists.
    fn needs_notices(&self) -> bool {
        !self.terms.allows_dropouts() || self.filter.has_content()
    }

    fn announced<'b>(&self, board: &'b Board) -> impl Iterator<Item = (&'b Listing, Members)> {
        let listings = board.decisions(self.decision.outcome()).iter();
        listings.filter_map(|listing| Some((listing, self.usable_set(&listing.notice.body)?)))
    }

    /// Counts the servers' first decisions.
    fn count(&self, board: &Board, scheme: &Scheme) -> Option<Result<Members, Deadlock>> {
        let listings = board.decisions(self.decision.outcome());
        let votes: usize = listings.iter().map(|listing| listing.holders.count()).sum();
        let sets = self.announced(board).map(|(listing, set)| (listing.holders.count(), set));
        let (most, set) = sets.max().unwrap_or_default();
        if most >= scheme.quorum() {
            return Some(Ok(set));
        }
        (votes - most > scheme.stragglers()).then(|| {
            let mut signers: Vec<_> = listings.iter().map(|l| l.notice.sender.clone()).collect();
            signers.sort();
            signers.dedup();
            Err(Deadlock { signers, has_rivals: listings.len() > 1 })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::messages::record::Kind;
    use crate::messages::signed::Verified;
    use crate::params::index::{Index, ServerId};
    use crate::params::version::Protocol;
    use crate::tests::terms;

    /// What six servers with s = 1 settle, given each set's bitmap and number of holders.
    fn outcome(held: &[(u8, usize)]) -> Option<Result<u8, Vec<String>>> {
        let (mut servers, mut board) = (ServerId::first(6), Board::default());
        for &(set, holders) in held {
            let notice =
                Verified::assumed(ClientId::at(set.into()), Kind::DecidedJoined, vec![set]);
            board.add(notice, servers.by_ref().take(holders).collect());
        }
        let question = Question::who_joined(&terms(Protocol::One, 3, 2));
        Some(match question.answer(&board, &Scheme::new(6, 1, 2, 1).unwrap())? {
            Ok(set) => Ok(sets::to_bitmap(&set, 3)[0]),
            Err(deadlock) => Err(deadlock.signers),
        })
    }

    #[test]
    fn a_set_needs_a_quorum_and_a_rival_on_s_servers_does_not_stop_it() {
        assert_eq!(outcome(&[]), None);
        assert_eq!(outcome(&[(7, 4)]), None);
        assert_eq!(outcome(&[(3, 1), (7, 4)]), None);
        assert_eq!(outcome(&[(3, 1), (7, 5)]), Some(Ok(7)));
        assert_eq!(outcome(&[(255, 1)]), None);
    }

    #[test]
    fn when_no_set_can_get_a_quorum_the_signers_are_named() {
        let signers = |names: &[&str]| Some(Err(names.iter().map(|&n| n.to_owned()).collect()));
        assert_eq!(outcome(&[(3, 2), (7, 4)]), signers(&["client-3", "client-7"]));
        assert_eq!(outcome(&[(255, 6)]), signers(&["client-255"]));
    }
}
