//! The notices that the servers' feeds have shown to one client, and which server showed which.

use std::collections::BTreeMap;

use crate::messages::record::{Kind, Record};
use crate::messages::signed::Verified;
use crate::params::index::{ClientId, Index, ServerId};
use crate::params::sets::{Members, Servers};

/// One client's knowledge of a round's notices. It takes no notice whose signature is unchecked:
///
/// ```compile_fail,E0308
/// # use veilsum_protocol::{agreement::board::Board, messages::record::Record};
/// # use veilsum_protocol::params::sets::Servers;
/// fn believe(board: &mut Board, record: Record) {
///     board.add(record, Servers::NONE);
/// }
/// ```
#[derive(Default)]
pub struct Board {
    /// Each sender's notices of each kind, in the order seen. An honest sender signs only one.
    notices: BTreeMap<(Kind, ClientId), Vec<Listing>>,
    /// One listing for each set that some server showed *first*, so no server is in two.
    decisions: BTreeMap<Kind, Vec<Listing>>,
    /// Who holds whose shares, on the servers' word alone.
    shares: BTreeMap<ClientId, Servers>,
}

/// A notice, and the servers that list it.
#[derive(Clone, Debug, PartialEq)]
pub struct Listing {
    /// The notice as it was first seen.
    pub notice: Verified,
    /// The servers that list a notice with this body.
    pub holders: Servers,
}

impl Board {
    /// Notes that `holders` list `notice`. No server does yet if it is the client's own.
    pub fn add(&mut self, notice: Verified, holders: Servers) {
        let listings = match notice.kind.is_decision() {
            true => self.decisions.entry(notice.kind).or_default(),
            false => self.notices.entry((notice.kind, notice.sender())).or_default(),
        };
        if listings.iter().any(|listing| listing.holders.meets(holders)) {
            return;
        }
        match listings.iter_mut().find(|listing| listing.has_body(&notice)) {
            Some(listing) => listing.holders = listing.holders.or(holders),
            None => listings.push(Listing { notice, holders }),
        }
    }

    /// The verified notice that says the same as `record`, which then needs no check of its own.
    pub(crate) fn recognise(&self, sender: ClientId, record: &Record) -> Option<Verified> {
        let known = self.versions(record.kind, sender).find(|listing| listing.has_body(record));
        known.map(|listing| listing.notice.clone())
    }

    /// Notes that `server` claims to hold the shares of `sender`. This only says where to ask.
    pub(crate) fn list_shares(&mut self, sender: ClientId, server: ServerId) {
        let holders = self.shares.entry(sender).or_default();
        *holders = holders.with(server);
    }

    /// A server that shows another notice of this kind, signed by the same sender, than `own`.
    pub(crate) fn rival_holder(&self, sender: ClientId, own: &Record) -> Option<ServerId> {
        let rivals = self.versions(own.kind, sender).filter(|listing| !listing.has_body(own));
        rivals.flat_map(|listing| listing.holders.iter()).next()
    }

    /// Everyone who has a notice of this kind, whatever it says.
    pub fn senders(&self, kind: Kind) -> Members {
        match kind {
            Kind::Shares => self.shares.keys().copied().collect(),
            _ => self.notices_of(kind).map(|(sender, _)| sender).collect(),
        }
    }

    /// The clients whose shares `server` claims to hold.
    pub fn shares_at(&self, server: ServerId) -> Members {
        let held = self.shares.iter().filter(|(_, holders)| holders.contains(server));
        held.map(|(&sender, _)| sender).collect()
    }

    /// The sets that servers hold as the decision of this kind. Honest parties make only one.
    pub fn decisions(&self, kind: Kind) -> &[Listing] {
        self.decisions.get(&kind).map_or(&[], Vec::as_slice)
    }

    pub(super) fn holders_of_shares(&self, sender: ClientId) -> Servers {
        self.shares.get(&sender).copied().unwrap_or_default()
    }

    pub(super) fn notices_of(&self, kind: Kind) -> impl Iterator<Item = (ClientId, &[Listing])> {
        let onwards = self.notices.range((kind, ClientId::at(0))..);
        onwards.take_while(move |(key, _)| key.0 == kind).map(|(key, all)| (key.1, &all[..]))
    }

    pub(super) fn versions(&self, kind: Kind, sender: ClientId) -> impl Iterator<Item = &Listing> {
        self.decisions(kind).iter().chain(self.notices.get(&(kind, sender)).into_iter().flatten())
    }
}

impl Listing {
    fn has_body(&self, record: &Record) -> bool {
        self.notice.body == record.body
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn notice(sender: usize, kind: Kind, body: u8) -> Verified {
        Verified::assumed(ClientId::at(sender), kind, vec![body])
    }

    fn servers<const N: usize>(positions: [usize; N]) -> Servers {
        positions.into_iter().map(ServerId::at).collect()
    }

    #[test]
    fn only_a_servers_first_decision_counts_whoever_signed_it() {
        let (mut board, kind) = (Board::default(), Kind::DecidedUploaded);
        for (server, sender, set) in [(0, 0, 7), (0, 1, 3), (1, 1, 3), (1, 0, 7), (2, 2, 7)] {
            board.add(notice(sender, kind, set), servers([server]));
        }
        let held: Vec<_> =
            board.decisions(kind).iter().map(|l| (l.notice.body[0], l.holders)).collect();
        assert_eq!(held, [(7, servers([0, 2])), (3, servers([1]))]);
        assert_eq!(board.decisions(Kind::DecidedJoined), []);
    }

    #[test]
    fn a_notice_from_an_earlier_attempt_shows_whichever_came_first() {
        let (own, fresh, old) =
            (ClientId::at(1), notice(1, Kind::Joined, 1), notice(1, Kind::Joined, 2));
        for order in [[(&fresh, 0), (&old, 1)], [(&old, 1), (&fresh, 0)]] {
            let mut board = Board::default();
            for (notice, server) in order {
                assert_eq!(board.recognise(own, notice), None);
                board.add(notice.clone(), servers([server]));
                assert_eq!(board.recognise(own, notice).as_ref(), Some(notice));
            }
            assert_eq!(board.rival_holder(own, &fresh), Some(ServerId::at(1)));
            assert_eq!(board.rival_holder(ClientId::at(0), &fresh), None);
        }
    }

    #[test]
    fn shares_are_listed_by_server() {
        let (mut board, [a, b]) = (Board::default(), [0, 1].map(ClientId::at));
        for (sender, server) in [(a, 0), (a, 1), (b, 1)] {
            board.list_shares(sender, ServerId::at(server));
        }
        assert_eq!(board.shares_at(ServerId::at(0)), [a].into());
        assert_eq!(board.senders(Kind::Shares), [a, b].into());
        assert_eq!(board.senders(Kind::Joined), [].into());
    }
}
