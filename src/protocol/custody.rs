//! Giving up shares. Each step consumes the one before, so a process does it for one set only.

use super::board::{Board, Roll};
use super::index::ClientId;
use super::join::{Custody, Joined, Terms};
use super::record::Kind;
use super::sealing;
use super::sets::{self, Members};
use super::settling::Settled;
use super::version::Defence;

/// A client's commitment to one view and uploaded set.
pub struct Pledge {
    own: ClientId,
    terms: Terms,
    uploaded: Members,
    confirmations: Option<Roll>,
}

/// Enough clients have made the same pledge. Only [`Pledge::backing`] makes one.
pub struct Backing(());

impl Pledge {
    /// Commits to `uploaded`, for good.
    pub fn new(custody: Custody, terms: &Terms, joined: &Joined, uploaded: &Settled) -> Self {
        let confirmations = confirmations(terms, joined, uploaded);
        Self { own: custody.owner(), terms: *terms, uploaded: (*uploaded).clone(), confirmations }
    }

    /// The notice to post and to wait for from others, in a protocol that has one.
    pub fn confirmations(&self) -> Option<&Roll> {
        self.confirmations.as_ref()
    }

    /// Whether t joined clients have confirmed the same pair. Two pairs cannot both have that many.
    pub fn backing(&self, board: &Board) -> Option<Backing> {
        let is_enough = |roll: &Roll| roll.present(board).len() >= self.terms.min_clients;
        self.confirmations.as_ref().is_none_or(is_enough).then_some(Backing(()))
    }

    /// The body of the shares record.
    pub fn reveal(self, _: Backing, joined: &Joined) -> Vec<u8> {
        let uploaded = sets::to_bitmap(&self.uploaded, self.terms.cohort);
        sealing::seal(joined.keys(), self.own, &uploaded, &joined.shares(&self.uploaded))
    }
}

/// The notices that pledge shares for this view and set, in a protocol that has them.
pub(super) fn confirmations(terms: &Terms, joined: &Joined, uploaded: &Members) -> Option<Roll> {
    let view = joined.keys().view().filter(|_| terms.has(Defence::Confirmation))?;
    let pair = [&view[..], &sets::to_bitmap(uploaded, terms.cohort)].concat();
    Some(Roll {
        kind: Kind::Confirmed,
        eligible: joined.members(),
        body: Some(pair.into()),
        tail: 0,
    })
}
