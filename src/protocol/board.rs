//! What the servers' feeds have shown, and which server showed what. Signatures are checked
//! before anything gets here.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::index::{ClientId, Index, ServerId};
use super::record::{Kind, Record};
use super::sets::{Members, Servers};

/// One client's knowledge of a round's notices.
#[derive(Default)]
pub struct Board {
    /// Each sender's notice of each kind, with any others it signed behind the first seen.
    notices: BTreeMap<(Kind, ClientId), Vec<Listing>>,
    /// One listing for each set that some server showed *first*, so no server is in two.
    decisions: BTreeMap<Kind, Vec<Listing>>,
    /// Who holds whose shares, on the servers' word alone.
    shares: BTreeMap<ClientId, Servers>,
}

/// A notice, and the servers that list it.
#[derive(Clone, Debug, PartialEq)]
pub struct Listing {
    pub record: Record,
    pub holders: Servers,
}

/// The notices that a step waits for.
#[derive(Clone, Debug)]
pub struct Roll {
    pub kind: Kind,
    /// Whose count.
    pub eligible: Members,
    /// What they must have signed, if that matters. A notice that signs anything else is ignored.
    pub body: Option<Bytes>,
    /// Bytes after that body, which are each sender's own.
    pub tail: usize,
}

impl Roll {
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

    /// Those of them for whom there is a signature, or else the word of `witnesses` servers. A feed
    /// lists shares without their signature, so one server can make up an entry.
    pub fn surely_present(&self, board: &Board, witnesses: usize) -> Members {
        let is_sure = |sender: &ClientId| {
            self.kind != Kind::Shares || board.shares[sender].count() >= witnesses
        };
        self.present(board).into_iter().filter(is_sure).collect()
    }

    /// The notice of `sender` that counts.
    pub fn notice<'b>(&self, board: &'b Board, sender: ClientId) -> Option<&'b Listing> {
        board.versions(self.kind, sender).find(|listing| self.fits(listing))
    }

    /// The sender's own bytes in a notice that counts.
    pub fn tail_of<'b>(&self, listing: &'b Listing) -> Option<&'b [u8]> {
        let tail = listing.record.body.strip_prefix(self.body.as_deref().unwrap_or_default())?;
        (tail.len() == self.tail).then_some(tail)
    }

    fn fits(&self, listing: &Listing) -> bool {
        !self.has_content() || self.tail_of(listing).is_some()
    }
}

impl Board {
    /// Whether the signature on `record` still has to be checked before [`Self::add`].
    pub fn is_news(&self, sender: ClientId, record: &Record) -> bool {
        record.kind.is_notice() && !self.versions(record.kind, sender).any(|l| l.has_body(record))
    }

    /// Notes that `holders` list `record`, which for the client's own is none of them yet.
    pub fn add(&mut self, sender: ClientId, record: Record, holders: Servers) {
        if record.kind == Kind::Shares {
            let known = self.shares.entry(sender).or_default();
            *known = known.or(holders);
            return;
        }
        let listings = match record.kind.is_decision() {
            true => self.decisions.entry(record.kind).or_default(),
            false => self.notices.entry((record.kind, sender)).or_default(),
        };
        if listings.iter().any(|listing| listing.holders.meets(holders)) {
            return;
        }
        match listings.iter_mut().find(|listing| listing.has_body(&record)) {
            Some(listing) => listing.holders = listing.holders.or(holders),
            None => listings.push(Listing { record, holders }),
        }
    }

    /// The first notice of this kind that `sender` was seen to sign.
    pub fn notice(&self, kind: Kind, sender: ClientId) -> Option<&Listing> {
        self.versions(kind, sender).next()
    }

    /// A server that shows another notice of this kind, signed by the same sender, than `own`.
    pub fn rival_holder(&self, sender: ClientId, own: &Record) -> Option<ServerId> {
        let rivals = self.versions(own.kind, sender).filter(|listing| !listing.has_body(own));
        rivals.flat_map(|listing| listing.holders.iter()).next()
    }

    pub fn senders(&self, kind: Kind) -> Members {
        match kind {
            Kind::Shares => self.shares.keys().copied().collect(),
            _ => self.notices_of(kind).map(|(sender, _)| sender).collect(),
        }
    }

    pub fn shares_at(&self, server: ServerId) -> Members {
        let held = self.shares.iter().filter(|(_, holders)| holders.contains(server));
        held.map(|(&sender, _)| sender).collect()
    }

    /// The sets that servers hold as the decision of this kind. Honest parties make only one.
    pub fn decisions(&self, kind: Kind) -> &[Listing] {
        self.decisions.get(&kind).map_or(&[], Vec::as_slice)
    }

    fn notices_of(&self, kind: Kind) -> impl Iterator<Item = (ClientId, &[Listing])> {
        let onwards = self.notices.range((kind, ClientId::at(0))..);
        onwards.take_while(move |(key, _)| key.0 == kind).map(|(key, all)| (key.1, &all[..]))
    }

    fn versions(&self, kind: Kind, sender: ClientId) -> impl Iterator<Item = &Listing> {
        self.decisions(kind).iter().chain(self.notices.get(&(kind, sender)).into_iter().flatten())
    }
}

impl Listing {
    fn has_body(&self, record: &Record) -> bool {
        self.record.body == record.body
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record(kind: Kind, body: u8) -> Record {
        Record { kind, sender: String::new(), body: vec![body].into(), signature: vec![].into() }
    }

    fn servers<const N: usize>(positions: [usize; N]) -> Servers {
        positions.into_iter().map(ServerId::at).collect()
    }

    #[test]
    fn only_a_servers_first_decision_counts_whoever_signed_it() {
        let (mut board, kind) = (Board::default(), Kind::DecidedUploaded);
        for (server, sender, set) in [(0, 0, 7), (0, 1, 3), (1, 1, 3), (1, 0, 7), (2, 2, 7)] {
            board.add(ClientId::at(sender), record(kind, set), servers([server]));
        }
        let held: Vec<_> =
            board.decisions(kind).iter().map(|l| (l.record.body[0], l.holders)).collect();
        assert_eq!(held, [(7, servers([0, 2])), (3, servers([1]))]);
        assert_eq!(board.decisions(Kind::DecidedJoined), []);
    }

    #[test]
    fn a_notice_from_an_earlier_life_shows_whichever_came_first() {
        let (own, fresh, old) = (ClientId::at(1), record(Kind::Joined, 1), record(Kind::Joined, 2));
        for order in [[(&fresh, 0), (&old, 1)], [(&old, 1), (&fresh, 0)]] {
            let mut board = Board::default();
            for (notice, server) in order {
                assert!(board.is_news(own, notice));
                board.add(own, notice.clone(), servers([server]));
                assert!(!board.is_news(own, notice));
            }
            assert_eq!(board.rival_holder(own, &fresh), Some(ServerId::at(1)));
            assert_eq!(board.rival_holder(ClientId::at(0), &fresh), None);
        }
    }

    #[test]
    fn shares_are_listed_by_server() {
        let (mut board, [a, b]) = (Board::default(), [0, 1].map(ClientId::at));
        for (sender, server) in [(a, 0), (a, 1), (b, 1)] {
            board.add(sender, record(Kind::Shares, 0), servers([server]));
        }
        assert_eq!(board.shares_at(ServerId::at(0)), [a].into());
        assert_eq!(board.senders(Kind::Shares), [a, b].into());
        assert_eq!(board.senders(Kind::Joined), [].into());
    }
}
