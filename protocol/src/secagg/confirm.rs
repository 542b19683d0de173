//! The third phase, ConsistencyCheck of Bonawitz et al., and the revealing of shares.
//!
//! A client reveals one share for each peer: that of the self seed if the peer has uploaded, and
//! otherwise that of the mask key. Both together would expose the peer's input. So a client first
//! stores the uploaded set in its journal, signs a confirmation of that set and its view, and waits
//! until t clients have confirmed the same. Two different sets cannot both get that many.
//!
//! ```no_run
//! # use veilsum_protocol::{agreement::board::Board, messages::{record::Record, signed::Signer}};
//! # use veilsum_protocol::secagg::confirm::PendingReveal;
//! fn reveal(pending: PendingReveal, signer: Signer, board: &Board) -> Option<Record> {
//!     let (confirmation, check) = pending.write().ok()??.confirm(signer);
//!     Some(check.conclude(board).ok()?.reveal(signer))
//! }
//! ```
//!
//! Nothing can be confirmed before the journal's write:
//!
//! ```compile_fail,E0599
//! # use veilsum_protocol::{messages::signed::Signer, secagg::confirm::PendingReveal};
//! fn confirm(pending: PendingReveal, signer: Signer) {
//!     let (confirmation, check) = pending.confirm(signer);
//! }
//! ```
//!
//! No share can be had without a quorum of confirmations:
//!
//! ```compile_fail,E0599
//! # use veilsum_protocol::messages::{record::Record, signed::Signer};
//! # use veilsum_protocol::secagg::confirm::ConsistencyCheck;
//! fn reveal(check: ConsistencyCheck, signer: Signer) -> Record {
//!     check.reveal(signer)
//! }
//! ```
//!
//! A quorum cannot be made in another way:
//!
//! ```compile_fail,E0423
//! # use veilsum_protocol::messages::{record::Record, signed::Signer};
//! # use veilsum_protocol::secagg::confirm::{ConfirmationQuorum, ConsistencyCheck};
//! fn reveal(check: ConsistencyCheck, signer: Signer) -> Record {
//!     ConfirmationQuorum(check).reveal(signer)
//! }
//! ```
//!
//! One process cannot go on with two uploaded sets:
//!
//! ```compile_fail,E0382
//! # use veilsum_protocol::{agreement::settle::Settled, secagg::mask::Uploading};
//! fn settle_twice(uploading: Uploading, one: Settled, other: Settled) {
//!     let (first, second) = (uploading.settle(one), uploading.settle(other));
//! }
//! ```

use std::sync::Arc;

use zeroize::Zeroizing;

use super::blinding;
use super::journal::{Journal, JournalError};
use super::ledger::{Conflict, Digest, Use};
use super::mask::Uploading;
use super::peers::Joined;
use super::schedule::RoundKeys;
use super::unmask::Recovery;
use crate::agreement::board::Board;
use crate::agreement::filter::NoticeFilter;
use crate::agreement::settle::Settled;
use crate::crypto::shamir::SHARE_BYTES;
use crate::messages::record::{Kind, Record};
use crate::messages::signed::{Signer, Verified};
use crate::params::index::ClientId;
use crate::params::sets::{self, Members};

/// A client's shares for one uploaded set, which it may not confirm until its journal has that set.
pub struct PendingReveal {
    journal: Journal,
    entry: (Use, Digest),
    has_input: bool,
    check: ConsistencyCheck,
}

/// Proof that the journal has stored the one view and uploaded set that shares are revealed for.
pub struct RevealPermit(ConsistencyCheck);

/// A client that has confirmed one view and uploaded set, and waits for others to do the same.
pub struct ConsistencyCheck {
    own: ClientId,
    min_clients: usize,
    confirmations: Option<NoticeFilter>,
    keys: Arc<RoundKeys>,
    /// The uploaded set as a bitmap.
    uploaded: Vec<u8>,
    shares: Zeroizing<Vec<u8>>,
}

/// Proof that t joined clients have confirmed the same view and uploaded set.
pub struct ConfirmationQuorum(ConsistencyCheck);

impl Uploading {
    /// Goes on with the answer to [`Self::question`]. There are shares to reveal only in a round
    /// that allows dropouts. All other shares that the client has held are wiped here.
    pub fn settle(self, uploaded: Settled) -> (Recovery, Option<PendingReveal>) {
        let Self { setup, journal, joined, has_input, .. } = self;
        let terms = &setup.terms;
        let pending = terms.allows_dropouts().then(|| {
            let check = ConsistencyCheck::new(setup.own, &joined, &uploaded);
            let digest = journal.digest(terms.context(), [&joined.transcript, &check.uploaded]);
            PendingReveal { journal, entry: (Use::Shares(terms.kind()), digest), has_input, check }
        });
        (Recovery::new(joined, uploaded), pending)
    }
}

impl PendingReveal {
    /// Stores the digest of the uploaded set in the journal, and waits for its store. It is `None`
    /// if the client must reveal nothing, but may still read the result.
    pub fn write(self) -> Result<Option<RevealPermit>, JournalError> {
        match self.journal.enter(&[self.entry]) {
            Ok(()) => Ok(Some(RevealPermit(self.check))),
            // Another copy has finished this client's part.
            Err(JournalError::Conflict(Conflict::Finished)) => Ok(None),
            // A client that only fetches has no input at stake in this other set.
            Err(JournalError::Conflict(Conflict::Other(_))) if !self.has_input => Ok(None),
            Err(error) => Err(error),
        }
    }
}

impl RevealPermit {
    /// The confirmation to post, in a protocol that has one, and the client's next state.
    pub fn confirm(self, signer: Signer) -> (Option<Verified>, ConsistencyCheck) {
        let sign = |wanted: &NoticeFilter| {
            signer.sign(wanted.kind, wanted.body.clone().unwrap_or_default())
        };
        (self.0.confirmations.as_ref().map(sign), self.0)
    }
}

impl ConsistencyCheck {
    /// The confirmations to wait for. Protocol 1 has none, and believes a quorum of servers.
    pub fn confirmations(&self) -> Option<&NoticeFilter> {
        self.confirmations.as_ref()
    }

    /// Succeeds once `board` has t confirmations of this view and set, and otherwise returns
    /// itself.
    pub fn conclude(self, board: &Board) -> Result<ConfirmationQuorum, Box<Self>> {
        let is_enough = |wanted: &NoticeFilter| wanted.present(board).len() >= self.min_clients;
        match self.confirmations.as_ref().is_none_or(is_enough) {
            true => Ok(ConfirmationQuorum(self)),
            false => Err(Box::new(self)),
        }
    }

    pub(crate) fn new(own: ClientId, joined: &Joined, uploaded: &Members) -> Self {
        Self {
            own,
            min_clients: joined.terms.min_clients(),
            confirmations: joined.confirmations(uploaded),
            keys: joined.keys.clone(),
            uploaded: sets::to_bitmap(uploaded, joined.terms.cohort()),
            shares: one_share_each(joined, uploaded),
        }
    }

    /// The body of the shares record.
    pub(crate) fn blinded_shares(&self) -> Vec<u8> {
        blinding::blind(&self.keys, self.own, &self.uploaded, &self.shares)
    }
}

impl ConfirmationQuorum {
    /// The record with this client's shares.
    pub fn reveal(self, signer: Signer) -> Record {
        signer.sign(Kind::Shares, self.0.blinded_shares()).into_record()
    }
}

/// For each joined client, the share of its self seed if it has uploaded, or else of its mask key.
fn one_share_each(joined: &Joined, uploaded: &Members) -> Zeroizing<Vec<u8>> {
    let mut shares = Zeroizing::new(Vec::with_capacity(joined.peers.len() * SHARE_BYTES));
    for (client, peer) in &joined.peers {
        if let Some([self_seed, mask_key]) = peer.shares.as_deref() {
            shares.extend(if uploaded.contains(client) { self_seed } else { mask_key });
        }
    }
    shares
}
