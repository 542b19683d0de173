//! The proposals to change one roster, and which answers a client may give to them.
//!
//! A client approves one successor at a time. It must therefore store what it has
//! [answered](Docket::answered_by) before it shows anyone a new answer.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use super::binary::ChangeHash;
use super::proposal::{Checked, Proposal};
use crate::crypto::keys::SecretKeys;
use crate::messages::federation::SharedSettings;

/// The known proposals that have one roster as their base.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Docket(BTreeMap<ChangeHash, Checked>);

/// Why a client may not give an answer.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum AnswerError {
    #[error("no proposal has that fingerprint; compare it with the proposer's")]
    Unknown,
    #[error("{0} has rejected that proposal; propose the change again")]
    Rejected(String),
    #[error(
        "this client has approved {0}, and approves one change at a time; have a member that stays \
         and has not approved that one reject it. If none can, edit every federation file by hand"
    )]
    Committed(String),
    #[error(
        "this client has approved that proposal, and cannot take that back; have a member that \
         has not approved it reject it"
    )]
    Approved,
    #[error("only a client that keeps its name and key can reject a proposal; ask one that does")]
    NotStaying,
}

impl Docket {
    /// Takes those of `proposals` that fit the roster `base`. They may come from anyone.
    pub fn hear(&mut self, base: &SharedSettings, proposals: impl IntoIterator<Item = Proposal>) {
        let from = base.fingerprint();
        for proposal in proposals.into_iter().filter(|proposal| proposal.change.from == from) {
            let is_known =
                self.get(proposal.change.hash()).map(Checked::proposal) == Some(&proposal);
            if !is_known && let Ok(checked) = Checked::new(base, proposal) {
                self.add(checked);
            }
        }
    }

    /// Takes a proposal, or its answers if it is known.
    pub fn add(&mut self, checked: Checked) {
        match self.0.entry(checked.hash()) {
            Entry::Vacant(place) => _ = place.insert(checked),
            Entry::Occupied(known) => known.into_mut().merge(checked),
        }
    }

    /// The proposal of the change with this hash.
    pub fn get(&self, hash: ChangeHash) -> Option<&Checked> {
        self.0.get(&hash)
    }

    /// Every proposal.
    pub fn iter(&self) -> impl Iterator<Item = &Checked> {
        self.0.values()
    }

    /// The proposals that `client` has approved or rejected.
    pub fn answered_by<'a>(&'a self, client: &'a str) -> impl Iterator<Item = &'a Checked> {
        self.iter()
            .filter(move |each| each.has_approval_of(client) || each.has_rejection_of(client))
    }

    /// The proposal that `client` has approved and that no rejection has released it from.
    pub fn commitment(&self, client: &str) -> Option<&Checked> {
        self.iter().find(|each| each.has_approval_of(client) && !each.is_rejected())
    }

    /// The change that `client` may move to. It has approved that itself, has not rejected it, and
    /// has not gone on to approve another.
    pub fn successor_for(&self, client: &str) -> Option<&Checked> {
        let commitment = self.commitment(client).map(Checked::hash);
        let is_own = |each: &&Checked| {
            each.has_approval_of(client)
                && !each.has_rejection_of(client)
                && commitment.is_none_or(|hash| hash == each.hash())
        };
        self.iter().filter(is_own).find(|each| each.is_approved())
    }

    /// Signs the approval of the proposal that leads to `fingerprint`.
    pub fn approve(
        &mut self,
        fingerprint: &str,
        (client, keys): (&str, &SecretKeys),
    ) -> Result<(), AnswerError> {
        let commitment = self.commitment(client).map(|each| each.fingerprint().to_owned());
        let checked = self.leading_to(fingerprint)?;
        if let Some(member) = checked.proposal().rejections.keys().next() {
            return Err(AnswerError::Rejected(member.clone()));
        } else if let Some(other) = commitment.filter(|other| other != fingerprint) {
            return Err(AnswerError::Committed(other));
        }
        checked.approve(client, keys);
        Ok(())
    }

    /// Signs the rejection of the proposal that leads to `fingerprint`.
    pub fn reject(
        &mut self,
        fingerprint: &str,
        (client, keys): (&str, &SecretKeys),
    ) -> Result<(), AnswerError> {
        let checked = self.leading_to(fingerprint)?;
        if !checked.keeps(client) {
            return Err(AnswerError::NotStaying);
        } else if checked.has_approval_of(client) {
            return Err(AnswerError::Approved);
        }
        checked.reject(client, keys);
        Ok(())
    }

    fn leading_to(&mut self, fingerprint: &str) -> Result<&mut Checked, AnswerError> {
        let found = self.0.values_mut().find(|each| each.fingerprint() == fingerprint);
        found.ok_or(AnswerError::Unknown)
    }
}
