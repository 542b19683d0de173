//! Which of the notices on a board count for one phase of a round.

use std::cmp::Reverse;

use bytes::Bytes;

use super::board::{Board, Listing};
use crate::messages::record::Kind;
use crate::params::index::ClientId;
use crate::params::sets::Members;

/// The notices that a phase waits for.
#[derive(Clone, Debug, PartialEq)]
pub struct NoticeFilter {
    /// The kind of notice.
    pub kind: Kind,
    /// The clients whose notices count.
    pub eligible: Members,
    /// What they must have signed, if that matters. A notice that signs anything else is ignored.
    pub body: Option<Bytes>,
    /// The number of bytes after that body, which each sender chooses.
    pub tail: usize,
}

impl NoticeFilter {
    /// Whether a notice says more than that it exists.
    pub fn has_content(&self) -> bool {
        self.body.is_some() || self.tail > 0
    }

    /// The eligible clients whose notice is in.
    pub fn present(&self, board: &Board) -> Members {
        if self.kind == Kind::Shares {
            return &self.eligible & &board.senders(self.kind);
        }
        let counts = |(sender, versions): &(ClientId, &[Listing])| {
            self.eligible.contains(sender) && versions.iter().any(|listing| self.fits(listing))
        };
        board.notices_of(self.kind).filter(counts).map(|(sender, _)| sender).collect()
    }

    /// The present clients for whom there is a signature, or else the word of `witnesses` servers.
    /// A feed lists shares without their signature, so one server can make up an entry.
    pub fn surely_present(&self, board: &Board, witnesses: usize) -> Members {
        let is_sure = |sender: &ClientId| {
            self.kind != Kind::Shares || board.holders_of_shares(*sender).count() >= witnesses
        };
        self.present(board).into_iter().filter(is_sure).collect()
    }

    /// The notice of `sender` that counts. Of several, it is the one that the most servers list.
    pub fn notice<'b>(&self, board: &'b Board, sender: ClientId) -> Option<&'b Listing> {
        let fitting = board.versions(self.kind, sender).filter(|listing| self.fits(listing));
        fitting.min_by_key(|listing| Reverse(listing.holders.count()))
    }

    /// The sender's own bytes in a notice that counts.
    pub fn tail_of<'b>(&self, listing: &'b Listing) -> Option<&'b [u8]> {
        let tail = listing.notice.body.strip_prefix(self.body.as_deref().unwrap_or_default())?;
        (tail.len() == self.tail).then_some(tail)
    }

    pub(super) fn fits(&self, listing: &Listing) -> bool {
        !self.has_content() || self.tail_of(listing).is_some()
    }
}
