//! The Paxos proposer, which gets the clients to announce one and the same set.
//!
//! The caller sends each [`Motion`] to all servers and decides how long to wait. This module
//! decides which votes count and what may be proposed or announced.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use bytes::Bytes;

use super::paxos::{Acceptor, Ballot, Motion, Proposal, Tally};
use super::settle::Question;
use crate::messages::signed::{Signer, Verified};
use crate::params::index::{ClientId, ServerId};
use crate::params::sets::{self, Members, Servers};

/// How far the word of s servers or fewer may raise the counter, so that they cannot exhaust it.
const MAX_LEAP: u32 = 1000;
/// Honest proposers never climb this high. A member that has may leave no higher ballot to anyone.
const EXHAUSTED: u32 = 1 << 31;

/// The vote on one motion of one ballot.
pub struct Poll<'a> {
    signer: Signer<'a>,
    question: &'a Question,
    counter: u32,
    /// The set to propose, unless an earlier ballot's set has to be adopted.
    members: Bytes,
    motion: Motion,
    tally: Tally,
    /// What each voter has promised.
    promises: BTreeMap<ServerId, Ballot>,
    /// The highest proposal that any voter has accepted, and that could be adopted.
    highest: Option<Proposal>,
    /// The last proposal that was found genuine. Most servers show the same one.
    checked: Option<Proposal>,
}

/// Whether more votes are worth waiting for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Count {
    /// Fewer than H − s servers have voted, so more votes will come.
    Open,
    /// The missing votes could carry the motion, but their servers may be dead.
    Close,
    /// The motion has carried, or no longer can.
    Final,
}

/// What follows a poll.
pub enum Verdict<'a> {
    /// H − s servers have promised, and this poll asks them to accept.
    Promised(Box<Poll<'a>>),
    /// H − s servers have accepted a set, which this notice announces.
    Decided(Verified),
    /// No ballot may be left to run.
    Exhausted {
        /// The notice that announces a set all the same.
        notice: Verified,
        /// The member with the highest ballot, and the servers that say so.
        rival: Option<(ClientId, Servers)>,
    },
    /// The ballot is lost.
    Lost {
        /// The counter for the next ballot.
        next: u32,
        /// The member with the highest ballot, and the servers that say so.
        rival: Option<(ClientId, Servers)>,
    },
}

impl<'a> Poll<'a> {
    /// Starts the ballot `counter`, for the candidates that this client has `seen`.
    pub fn open(signer: Signer<'a>, question: &'a Question, counter: u32, seen: &Members) -> Self {
        let members = sets::to_bitmap(seen, signer.setup().terms.cohort()).into();
        // No ballot is below 0, so that one needs no promises.
        Self::new(signer, question, counter, members, counter == 0)
    }

    /// What to ask of every server.
    pub fn motion(&self) -> &Motion {
        &self.motion
    }

    /// Counts the vote of `server`, given with its state after voting. Returns false if that state
    /// has a forged proposal, which makes the vote a refusal. `present` is as for
    /// [`Question::may_adopt`].
    pub fn count(
        &mut self,
        server: ServerId,
        granted: bool,
        mut voter: Acceptor,
        present: &Members,
    ) -> bool {
        let is_sound = voter.accepted == self.checked
            || voter.accepted.as_ref().is_none_or(|proposal| self.is_genuine(proposal));
        if is_sound {
            self.checked.clone_from(&voter.accepted);
        }
        // A member can propose a set that nobody could go on with. It binds no later ballot.
        voter
            .accepted
            .take_if(|held| !is_sound || !self.question.may_adopt(&held.members, present));
        if let Entry::Vacant(promise) = self.promises.entry(server) {
            promise.insert(voter.promised.clone());
            let proposals = self.highest.take().into_iter().chain(voter.accepted.clone());
            self.highest = proposals.max_by_key(Proposal::ballot);
            self.tally.count(granted && is_sound, voter);
        }
        is_sound
    }

    /// How the count stands.
    pub fn state(&self) -> Count {
        let (scheme, Tally { granted, refused, .. }) = (self.signer.setup().scheme, &self.tally);
        if *granted >= scheme.quorum() || *refused > scheme.stragglers() {
            Count::Final
        } else if granted + refused >= scheme.quorum() {
            Count::Close
        } else {
            Count::Open
        }
    }

    /// Ends the poll with the votes so far. The motion carries if H − s servers have granted it.
    pub fn close(self) -> Verdict<'a> {
        if self.tally.granted < self.signer.setup().scheme.quorum() {
            return self.lose();
        }
        let Self { signer, question, counter, members, motion, tally, .. } = self;
        match motion {
            Motion::Prepare(_) => {
                let members = tally.adopted.map_or(members, |adopted| adopted.members);
                Verdict::Promised(Box::new(Self::new(signer, question, counter, members, true)))
            }
            Motion::Accept(_) => {
                Verdict::Decided(signer.sign(question.decision().outcome(), members))
            }
        }
    }

    fn lose(self) -> Verdict<'a> {
        let Self { signer, question, counter, members, promises, highest, .. } = self;
        let mut ballots: Vec<_> = promises.values().collect();
        ballots.sort_unstable_by(|a, b| b.cmp(a));
        let nth = |place: usize| ballots.get(place).map_or(0, |ballot| ballot.counter);
        let corroborated = nth(signer.setup().scheme.stragglers());
        let rival = ballots.first().filter(|top| top.client != signer.name()).and_then(|top| {
            let backers = promises.iter().filter(|(_, ballot)| ballot.client == top.client);
            Some((signer.setup().position(&top.client)?, backers.map(|(&id, _)| id).collect()))
        });
        // Ballots only keep honest clients from announcing rival sets. What is settled depends on
        // the servers' first decisions alone, so a set may be announced without one.
        if corroborated >= EXHAUSTED {
            let members = highest.map_or(members, |proposal| proposal.members);
            let notice = signer.sign(question.decision().outcome(), members);
            return Verdict::Exhausted { notice, rival };
        }
        let reached = nth(0).min(counter.saturating_add(MAX_LEAP)).max(corroborated).max(counter);
        Verdict::Lost { next: reached.saturating_add(1), rival }
    }

    fn new(
        signer: Signer<'a>,
        question: &'a Question,
        counter: u32,
        members: Bytes,
        is_promised: bool,
    ) -> Self {
        let (context, name) = (signer.setup().terms.context(), signer.name());
        let motion = if is_promised {
            let (keys, decision) = (signer.keys(), question.decision());
            Motion::Accept(Proposal::sign(context, keys, decision, counter, name, members.clone()))
        } else {
            Motion::Prepare(Ballot::new(counter, name))
        };
        let (tally, promises, highest, checked) = Default::default();
        Self { signer, question, counter, members, motion, tally, promises, highest, checked }
    }

    fn is_genuine(&self, proposal: &Proposal) -> bool {
        let (setup, decision) = (self.signer.setup(), self.question.decision());
        let is_signed =
            |proposer| proposal.verify(setup.terms.context(), decision, &setup.keys[proposer]);
        setup.position(&proposal.proposer).is_some_and(is_signed)
    }
}
