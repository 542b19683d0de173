//! The way from a server's feed to the board.

use super::board::Board;
use crate::messages::record::{Kind, Record};
use crate::messages::setup::Setup;
use crate::messages::signed::Verified;
use crate::params::index::{ClientId, ServerId};
use crate::params::sets::Servers;

/// The number of signatures to check at once. A caller can let other work run between batches.
pub const BATCH: usize = 128;

/// Checks what one server's feed has newly listed.
pub struct NoticeVerifier {
    server: ServerId,
    /// The entries in the order of the feed, which decides the server's first decision.
    entries: Vec<Entry>,
    /// The records whose signature is still to be checked, each with its place in `entries`.
    unchecked: Vec<(usize, Record)>,
}

enum Entry {
    Notice(Verified),
    /// A feed lists shares without their body and their signature.
    Shares(ClientId),
    /// It is unchecked so far, is forged, or has no place in a feed.
    Unproven,
}

impl NoticeVerifier {
    /// Takes the entries with their senders. Those that `board` already has need no second check.
    pub fn new(board: &Board, server: ServerId, news: Vec<(ClientId, Record)>) -> Self {
        let mut unchecked = Vec::new();
        let entry = |(place, (sender, record)): (usize, (ClientId, Record))| match record.kind {
            Kind::Declared | Kind::Join | Kind::Done => Entry::Unproven,
            Kind::Shares => Entry::Shares(sender),
            _ => board.recognise(sender, &record).map(Entry::Notice).unwrap_or_else(|| {
                unchecked.push((place, record));
                Entry::Unproven
            }),
        };
        let entries = news.into_iter().enumerate().map(entry).collect();
        Self { server, entries, unchecked }
    }

    /// Checks one batch of signatures. Returns false if there was none left to check.
    pub fn verify_batch(&mut self, setup: &Setup) -> bool {
        let batch = self.unchecked.drain(..BATCH.min(self.unchecked.len()));
        let (places, records): (Vec<_>, Vec<_>) = batch.unzip();
        for (&place, verified) in places.iter().zip(Verified::check_each(setup, records)) {
            self.entries[place] = verified.map_or(Entry::Unproven, Entry::Notice);
        }
        !places.is_empty()
    }

    /// Puts the genuine entries on the board. Returns false if the server has listed any other.
    pub fn enter(self, board: &mut Board) -> bool {
        let mut are_all_genuine = true;
        for entry in self.entries {
            match entry {
                Entry::Notice(notice) => board.add(notice, Servers::only(self.server)),
                Entry::Shares(sender) => board.list_shares(sender, self.server),
                Entry::Unproven => are_all_genuine = false,
            }
        }
        are_all_genuine
    }
}
