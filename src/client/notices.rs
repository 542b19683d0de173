//! Other clients' notices: following each server's feed, and passing notices on.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::links::{Call, parse};
use super::session::Session;
use crate::api::Feed;
use crate::protocol::record::{Kind, Record};
use crate::protocol::sets::{Bits, Members};

/// The notices seen so far, all with good signatures, and where each was seen.
/// Shares are listed too, on a server's word and without their bodies.
#[derive(Default)]
pub struct Board(BTreeMap<(Kind, usize), (Record, Bits)>);

impl Board {
    pub fn add(&mut self, sender: usize, record: Record, holder: Option<usize>) {
        let (_, holders) = self.0.entry((record.kind, sender)).or_insert((record, Bits::default()));
        *holders = holder.map_or(*holders, |server| holders.with(server));
    }

    pub fn get(&self, kind: Kind, sender: usize) -> Option<&Record> {
        self.0.get(&(kind, sender)).map(|(record, _)| record)
    }

    pub fn holders(&self, kind: Kind, sender: usize) -> Bits {
        self.0.get(&(kind, sender)).map(|(_, holders)| *holders).unwrap_or_default()
    }

    pub fn all(&self, kind: Kind) -> impl Iterator<Item = (usize, &Record)> {
        self.0
            .range((kind, 0)..(kind, usize::MAX))
            .map(|((_, sender), (record, _))| (*sender, record))
    }

    pub fn senders(&self, kind: Kind) -> Members {
        self.all(kind).map(|(sender, _)| sender).collect()
    }

    pub fn forget_holder(&mut self, server: usize) {
        self.0.values_mut().for_each(|(_, holders)| *holders = holders.without(server));
    }
}

impl Session {
    /// Returns once H − s servers hold these notices. Their senders may have crashed halfway
    /// through posting them, and whatever this client acts on, every other must be able to see.
    pub async fn pass_on(&self, kind: Kind, senders: &Members) {
        let posts = self.update(|state| {
            let notices = senders
                .iter()
                .filter_map(|&sender| state.board.get(kind, sender))
                .cloned()
                .collect();
            state.queue(notices)
        });
        self.delivered(posts).await;
    }
}

/// Copies one server's feed to the board for as long as the round runs.
pub async fn follow(session: Arc<Session>, server: usize) -> Option<()> {
    let (mut epoch, mut after) = (0, 0);
    loop {
        let call = Call::notices(session.setup.id, after);
        let feed: Feed = session.call(server, 1, &call, parse).await?;
        let current = session.read(|state| state.links[server].epoch);
        // A server that lost the round numbers its feed afresh.
        after = if current == epoch { feed.next } else { 0 };
        epoch = current;
        // An empty answer may have come at once, from a server that is closing.
        if feed.notices.is_empty() {
            sleep(session.jitter(Duration::from_millis(100))).await;
        }
        for batch in feed.notices.chunks(32) {
            let checked: Vec<_> =
                batch.iter().filter_map(|n| check(&session, n.clone().into())).collect();
            session.update(|state| {
                checked
                    .into_iter()
                    .for_each(|(sender, record)| state.board.add(sender, record, Some(server)));
            });
            tokio::task::yield_now().await;
        }
    }
}

/// The record and its sender's position, if it belongs on the board.
fn check(session: &Session, record: Record) -> Option<(usize, Record)> {
    let (setup, kind) = (&session.setup, record.kind);
    let sender = setup.position(&record.sender)?;
    if kind == Kind::Shares {
        return Some((
            sender,
            Record { body: Default::default(), signature: Default::default(), ..record },
        ));
    }
    // All "decided" notices of one kind say the same, so the first is enough.
    let is_outcome = matches!(kind, Kind::DecidedJoined | Kind::DecidedUploaded);
    let verdict = session.read(|state| match state.board.get(kind, sender) {
        Some(known) => Some(*known == record),
        None if !kind.is_notice() || is_outcome && state.board.all(kind).next().is_some() => {
            Some(false)
        }
        None => None,
    });
    let is_good =
        verdict.unwrap_or_else(|| record.verify(&setup.terms.context, &setup.keys[sender]));
    is_good.then_some((sender, record))
}
