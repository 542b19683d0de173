//! What a server stores of its roster, and how proposals, revocations and its file change that.

use serde::{Deserialize, Serialize};
use veilsum_protocol::crypto::keys::PublicKeys;
use veilsum_protocol::messages::federation::Roster;
use veilsum_protocol::roster::docket::Docket;
use veilsum_protocol::roster::membership::Membership;
use veilsum_protocol::roster::proposal::{Checked, Proposal};
use veilsum_protocol::roster::revocation::Revocation;

use crate::api::{Problem, ProblemKind};
use crate::federation::Federation;

/// How many approved changes are kept, for clients whose files are behind.
const KEPT_CHANGES: usize = 16;
/// How many open proposals one client may have, and how many of its rejected ones are kept.
const KEPT_PROPOSALS: usize = 4;

/// The JSON of this type is stored data.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Document {
    /// The fingerprint of the federation file that was last read.
    file: String,
    pub membership: Membership,
    /// The latest approved changes, oldest first.
    changes: Vec<Applied>,
    /// The proposals to change `membership`, oldest first.
    proposals: Vec<Proposal>,
    pub revocations: Vec<Revocation>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Applied {
    proposal: Proposal,
    /// The keys that it removed or replaced, which may still finish their rounds.
    former: Roster,
}

impl Document {
    pub fn new(file: &Federation) -> Self {
        let (changes, proposals, revocations) = Default::default();
        Self {
            file: file.fingerprint(),
            membership: file.membership(),
            changes,
            proposals,
            revocations,
        }
    }

    pub fn former_keys<'a>(&'a self, client: &'a str) -> impl Iterator<Item = &'a PublicKeys> {
        self.changes.iter().filter_map(move |applied| applied.former.get(client))
    }

    /// Whether the key is on the roster, or was until a recent change.
    pub fn knows(&self, keys: &PublicKeys) -> bool {
        let rosters = [&self.membership.clients, &self.membership.observers].into_iter();
        let rosters = rosters.chain(self.changes.iter().map(|applied| &applied.former));
        rosters.flat_map(Roster::values).any(|known| known == keys)
    }

    pub fn is_revoked(&self, keys: &PublicKeys) -> bool {
        self.revocations.iter().any(|revocation| revocation.public_key == *keys)
    }

    /// Whether an approved change has replaced the roster that has this fingerprint.
    pub fn has_left(&self, fingerprint: &str) -> bool {
        self.changes.iter().any(|applied| applied.proposal.change.from == fingerprint)
    }

    /// The approved changes since the roster `from`, and then the open proposals. A `former` key is
    /// shown nothing after the change that ended it.
    pub fn since(&self, from: Option<&str>, former: Option<&PublicKeys>) -> Vec<Proposal> {
        let ended = |applied: &Applied| applied.former.values().any(|keys| Some(keys) == former);
        let end = self.changes.iter().rposition(ended).map_or(self.changes.len(), |last| last + 1);
        let changes = self.changes[..end].iter().map(|applied| &applied.proposal);
        let changes = changes.skip_while(|proposal| Some(&*proposal.change.from) != from);
        changes.chain(self.proposals.iter().filter(|_| former.is_none())).cloned().collect()
    }

    /// Takes an edit by hand. A file that was read before is no edit, and nor is the file of a
    /// roster that has been replaced, so neither restores a key.
    pub fn take_file(&mut self, file: &Federation) {
        let fingerprint = file.fingerprint();
        if std::mem::replace(&mut self.file, fingerprint.clone()) == fingerprint
            || self.has_left(&fingerprint)
        {
            return;
        }
        let mut edited = file.membership();
        // The operator's file is not rewritten, so it may lack the changes since it was made.
        let is_ours = |hash| self.changes.iter().any(|each| each.proposal.change.hash() == hash);
        if edited.last_change.is_none_or(is_ours) && file.protocol.has_declarations() {
            edited.last_change = self.membership.last_change;
        }
        if edited != self.membership {
            self.membership = edited;
            self.changes.iter_mut().for_each(|applied| applied.former.clear());
        }
        let in_force = self.membership.fingerprint(&file.shared());
        self.proposals.retain(|proposal| proposal.change.from == in_force);
    }

    /// Takes a proposal or new answers to it, and applies it once it is approved.
    pub fn hear(&mut self, in_force: &Federation, proposal: Proposal) -> Result<(), Problem> {
        let (base, hash) = (in_force.shared(), proposal.change.hash());
        if self.changes.iter().any(|applied| applied.proposal.change.hash() == hash) {
            return Ok(());
        }
        let refused =
            |cause| ProblemKind::Invalid.because(format!("the change is refused: {cause}"));
        let place = self.proposals.iter().position(|held| held.change.hash() == hash);
        let mut docket = Docket::default();
        docket.add(Checked::new(&base, proposal).map_err(refused)?);
        docket.hear(&base, place.map(|place| self.proposals[place].clone()));
        let checked = docket.get(hash).expect("it was just added");
        match place {
            _ if checked.is_approved() => self.apply(checked),
            Some(place) => self.proposals[place] = checked.proposal().clone(),
            None => self.proposals.push(checked.proposal().clone()),
        }
        self.keep_within_quota(&checked.proposal().change.proposer)
    }

    fn apply(&mut self, checked: &Checked) {
        let mut former = std::mem::replace(&mut self.membership, checked.next().clone()).clients;
        former.retain(|client, _| !checked.keeps(client));
        self.changes.push(Applied { proposal: checked.proposal().clone(), former });
        self.changes.drain(..self.changes.len().saturating_sub(KEPT_CHANGES));
        self.proposals.clear();
    }

    fn keep_within_quota(&mut self, proposer: &str) -> Result<(), Problem> {
        let places = |proposals: &[Proposal], is_open: bool| {
            let is_alike = |each: &Proposal| {
                each.change.proposer == proposer && each.rejections.is_empty() == is_open
            };
            Vec::from_iter((0..proposals.len()).filter(|&place| is_alike(&proposals[place])))
        };
        if let [oldest, ref newer @ ..] = places(&self.proposals, false)[..]
            && newer.len() >= KEPT_PROPOSALS
        {
            self.proposals.remove(oldest);
        }
        if places(&self.proposals, true).len() > KEPT_PROPOSALS {
            return Err(ProblemKind::Forbidden.because(format!(
                "{proposer} has {KEPT_PROPOSALS} open proposals, which is the limit; reject one first"
            )));
        }
        Ok(())
    }
}
