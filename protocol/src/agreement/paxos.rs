//! Single-decree Paxos over a set of clients. Servers accept; clients propose.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::crypto::keys::{PublicKeys, SecretKeys};
use crate::messages::record::Kind;
use crate::params::context::Context;

/// One of a round's two decisions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Decision {
    /// Which clients joined. Masks are made for exactly this set.
    Joined,
    /// Which of those uploaded. The sum is over exactly this set.
    Uploaded,
}

impl Decision {
    /// The notice that makes a client eligible.
    pub fn notice(self) -> Kind {
        match self {
            Self::Joined => Kind::Joined,
            Self::Uploaded => Kind::Uploaded,
        }
    }

    /// The notice that announces the outcome.
    pub fn outcome(self) -> Kind {
        match self {
            Self::Joined => Kind::DecidedJoined,
            Self::Uploaded => Kind::DecidedUploaded,
        }
    }

    /// The name in URLs and in the database.
    pub fn name(self) -> &'static str {
        self.notice().name()
    }
}

/// A proposal's rank. Counter 0 is reserved for "everyone" and has no owner.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Ballot {
    /// Compared first.
    pub counter: u32,
    /// Breaks ties; empty when the counter is 0.
    pub client: String,
}

impl Ballot {
    /// The ballot that `client` runs with `counter`.
    pub fn new(counter: u32, client: &str) -> Self {
        Self { counter, client: if counter == 0 { String::new() } else { client.to_owned() } }
    }
}

/// A set put forward in a ballot. It is signed, so a server cannot invent or alter one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Proposal {
    /// The ballot's counter.
    pub counter: u32,
    /// Who put it forward.
    pub proposer: String,
    /// A bitmap over the cohort.
    pub members: Bytes,
    /// The proposer's signature.
    pub signature: Bytes,
}

impl Proposal {
    /// Signs `members` for one ballot of one decision.
    pub(crate) fn sign(
        context: &Context,
        keys: &SecretKeys,
        decision: Decision,
        counter: u32,
        proposer: &str,
        members: Bytes,
    ) -> Self {
        let mut proposal =
            Self { counter, proposer: proposer.to_owned(), members, signature: Bytes::new() };
        proposal.signature = keys.sign(&proposal.message(context, decision)).to_vec().into();
        proposal
    }

    /// Whether the holder of `keys` signed it.
    pub fn verify(&self, context: &Context, decision: Decision, keys: &PublicKeys) -> bool {
        keys.verify(&self.message(context, decision), &self.signature)
    }

    /// Its rank.
    pub fn ballot(&self) -> Ballot {
        Ballot::new(self.counter, &self.proposer)
    }

    fn message(&self, context: &Context, decision: Decision) -> Vec<u8> {
        let body = [self.counter.to_be_bytes().as_slice(), &self.members].concat();
        context.message(&format!("propose-{}", decision.name()), &self.proposer, &body)
    }
}

/// What a proposer asks of an acceptor.
#[derive(Clone, Debug)]
pub enum Motion {
    /// Promise to accept nothing below this ballot.
    Prepare(Ballot),
    /// Accept this proposal.
    Accept(Proposal),
}

/// What one server remembers of one decision. It must be durable before a vote is sent.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Acceptor {
    /// The highest ballot it has promised or accepted.
    pub promised: Ballot,
    /// The last proposal it accepted.
    pub accepted: Option<Proposal>,
}

impl Acceptor {
    /// Votes on `motion`; true if granted.
    pub fn vote(&mut self, motion: &Motion) -> bool {
        match motion {
            // Strictly higher: a restarted client may reuse a ballot with another set in mind,
            // and only one of its attempts may win a quorum for it.
            Motion::Prepare(ballot) if *ballot > self.promised => {
                self.promised = ballot.clone();
                true
            }
            Motion::Accept(proposal) if proposal.ballot() >= self.promised => {
                match &self.accepted {
                    Some(held) if held.ballot() == proposal.ballot() => {
                        held.members == proposal.members
                    }
                    _ => {
                        self.promised = proposal.ballot();
                        self.accepted = Some(proposal.clone());
                        true
                    }
                }
            }
            _ => false,
        }
    }
}

/// A proposer's count of the votes on one motion, one from each server.
#[derive(Debug, Default)]
pub(crate) struct Tally {
    /// Votes for.
    pub granted: usize,
    /// Votes against.
    pub refused: usize,
    /// The highest proposal that a granting voter had accepted, which the proposer must adopt.
    pub adopted: Option<Proposal>,
}

impl Tally {
    /// Counts one server's vote, given with its state after voting.
    pub fn count(&mut self, granted: bool, voter: Acceptor) {
        if granted {
            self.granted += 1;
            self.adopted =
                self.adopted.take().into_iter().chain(voter.accepted).max_by_key(Proposal::ballot);
        } else {
            self.refused += 1;
        }
    }
}
