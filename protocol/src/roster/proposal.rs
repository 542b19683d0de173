//! A signed change with its answers, and the one rule by which clients and servers accept it.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::binary::{Binary, ChangeHash, Signature};
use super::change::{Change, ChangeError};
use super::membership::Membership;
use crate::crypto::keys::SecretKeys;
use crate::messages::federation::SharedSettings;

const PROPOSE: &str = "propose-change";
const APPROVE: &str = "approve-change";
const REJECT: &str = "reject-change";

/// A change as it travels. Anyone may pass it on with the answers that it has seen.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Proposal {
    /// What would change.
    pub change: Change,
    /// The proposer's signature. It is no approval.
    pub signature: Signature,
    /// The signatures of the clients that have approved, by name.
    pub approvals: BTreeMap<String, Signature>,
    /// The signatures of the clients that have rejected, by name.
    pub rejections: BTreeMap<String, Signature>,
}

/// A proposal that fits its roster and has only genuine answers. It comes only from a check.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Checked {
    proposal: Proposal,
    hash: ChangeHash,
    next: Membership,
    fingerprint: String,
    staying: BTreeSet<String>,
    /// What every signature covers.
    statement: String,
}

impl Checked {
    /// Signs a new proposal with the `keys` of its proposer.
    pub fn propose(
        base: &SharedSettings,
        change: Change,
        keys: &SecretKeys,
    ) -> Result<Self, ChangeError> {
        let Self { proposal, statement, .. } = Self::unsigned(base, change)?;
        let signature = Binary(keys.attest(PROPOSE, statement.as_bytes()));
        Self::new(base, Proposal { signature, ..proposal })
    }

    /// Checks `proposal` against the roster `base`, and drops each answer that does not count.
    pub fn new(base: &SharedSettings, proposal: Proposal) -> Result<Self, ChangeError> {
        let Proposal { change, signature, mut approvals, mut rejections } = proposal;
        let unsigned = Self::unsigned(base, change)?;
        let is_signed = |purpose, name: &String, signature: &Signature| {
            let keys = base.roster.get(name);
            keys.is_some_and(|k| {
                k.has_attested(purpose, unsigned.statement.as_bytes(), &signature.0)
            })
        };
        if !is_signed(PROPOSE, &unsigned.proposal.change.proposer, &signature) {
            return Err(ChangeError::Unsigned);
        }
        approvals.retain(|name, signature| is_signed(APPROVE, name, signature));
        // A client that would be removed must not be able to stop that.
        rejections
            .retain(|name, sign| unsigned.staying.contains(name) && is_signed(REJECT, name, sign));
        let proposal = Proposal { signature, approvals, rejections, ..unsigned.proposal };
        Ok(Self { proposal, ..unsigned })
    }

    /// The proposal, to store it or pass it on.
    pub fn proposal(&self) -> &Proposal {
        &self.proposal
    }

    /// The hash of its change.
    pub fn hash(&self) -> ChangeHash {
        self.hash
    }

    /// The membership after the change.
    pub fn next(&self) -> &Membership {
        &self.next
    }

    /// The fingerprint after the change. No other proposal has it.
    pub fn fingerprint(&self) -> &str {
        &self.fingerprint
    }

    /// Whether `client` keeps its name and key, and so must approve.
    pub fn keeps(&self, client: &str) -> bool {
        self.staying.contains(client)
    }

    /// Whether `client` has approved, with its key from before the change. For a client that gets a
    /// new key, this is the old key's signature of the new one.
    pub fn has_approval_of(&self, client: &str) -> bool {
        self.proposal.approvals.contains_key(client)
    }

    /// Whether `client` has rejected it.
    pub fn has_rejection_of(&self, client: &str) -> bool {
        self.proposal.rejections.contains_key(client)
    }

    /// The staying clients that have not approved yet.
    pub fn awaited(&self) -> impl Iterator<Item = &String> {
        self.staying.iter().filter(|client| !self.has_approval_of(client))
    }

    /// Whether it takes effect: every client whose name and key stay has approved.
    pub fn is_approved(&self) -> bool {
        self.awaited().next().is_none()
    }

    /// Whether a staying client has rejected it, so that it can never take effect.
    pub fn is_rejected(&self) -> bool {
        !self.proposal.rejections.is_empty()
    }

    pub(super) fn approve(&mut self, client: &str, keys: &SecretKeys) {
        let signature = Binary(keys.attest(APPROVE, self.statement.as_bytes()));
        self.proposal.approvals.insert(client.to_owned(), signature);
    }

    pub(super) fn reject(&mut self, client: &str, keys: &SecretKeys) {
        let signature = Binary(keys.attest(REJECT, self.statement.as_bytes()));
        self.proposal.rejections.insert(client.to_owned(), signature);
    }

    /// Takes the answers of another copy of this proposal.
    pub(super) fn merge(&mut self, other: Self) {
        self.proposal.approvals.extend(other.proposal.approvals);
        self.proposal.rejections.extend(other.proposal.rejections);
    }

    fn unsigned(base: &SharedSettings, change: Change) -> Result<Self, ChangeError> {
        let (next, staying) = change.apply(base)?;
        let (hash, fingerprint) = (change.hash(), next.fingerprint(base));
        let before = base.last_change.map_or("none".to_owned(), |hash| hash.to_string());
        let statement =
            format!("{} {fingerprint} {before} {}", change.from, blake3::Hash::from(hash));
        let (approvals, rejections) = Default::default();
        let proposal = Proposal { change, signature: Binary([0; 64]), approvals, rejections };
        Ok(Self { proposal, hash, next, fingerprint, staying, statement })
    }
}
