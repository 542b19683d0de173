//! Other clients' notices: following each server's feed, and passing notices on.

mod cursor;

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::channel::{Channel, Epoch, Ticket};
use super::links::Call;
use super::watched::Watched;
use crate::protocol::board::{Board, Roll};
use crate::protocol::index::{ClientId, ServerId};
use crate::protocol::record::{Kind, Record};
use crate::protocol::sets::{Members, Servers};
use cursor::Cursor;

/// Signatures checked before other tasks get a turn.
const BATCH: usize = 32;

pub struct Notices {
    channel: Arc<Channel>,
    board: Arc<Watched<Board>>,
    followers: Mutex<JoinSet<Option<()>>>,
}

impl Notices {
    /// Starts copying every server's feed to the board.
    pub fn follow(channel: Arc<Channel>) -> Self {
        let board = Arc::new(Watched::new(Board::default()));
        let follower = |server| follow(channel.clone(), board.clone(), server);
        let followers = Mutex::new(channel.links.servers().map(follower).collect());
        Self { channel, board, followers }
    }

    /// Frees the connections that the long polls hold.
    pub fn stop_following(&self) {
        self.followers.lock().abort_all();
    }

    pub fn read<T>(&self, look: impl FnOnce(&Board) -> T) -> T {
        self.board.read(look)
    }

    pub async fn wait_for<T>(&self, look: impl FnMut(&Board) -> Option<T>) -> T {
        self.board.wait_for(look).await
    }

    /// Posts this client's own notice, which counts from now and not from when a feed shows it.
    pub fn announce(&self, notice: Record) {
        self.board.update(|board| board.add(self.channel.setup.own, notice.clone(), Servers::NONE));
        self.channel.post(vec![(notice, Servers::NONE)]);
    }

    /// Returns once H − s servers hold these notices. Their senders may have crashed halfway
    /// through posting them, and whatever this client acts on, every other must be able to see.
    pub async fn pass_on(&self, roll: &Roll, senders: &Members) {
        let post = self.read(|board| {
            let listings = senders.iter().filter_map(|&sender| roll.notice(board, sender));
            listings.map(|listing| (listing.record.clone(), listing.holders)).collect()
        });
        self.channel.delivered(self.channel.post(post)).await;
    }
}

async fn follow(channel: Arc<Channel>, board: Arc<Watched<Board>>, server: ServerId) -> Option<()> {
    let (setup, mut epoch, mut cursor) = (&channel.setup, Epoch::default(), Cursor::default());
    let is_genuine = |(sender, record): &&(ClientId, Record)| match record.kind {
        Kind::Declared | Kind::Join | Kind::Done => false,
        _ if !board.read(|board| board.is_news(*sender, record)) => true,
        _ => record.verify(&setup.terms.context, &setup.keys[*sender]),
    };
    loop {
        let current = channel.reach(server, Ticket::SPEC).await?;
        // A server that lost the round numbers its feed afresh.
        if current != epoch {
            (epoch, cursor) = (current, Cursor::default());
        }
        let call = Call::notices_after(setup.id, cursor.after(), cursor.wanted(&setup.terms));
        let started = Instant::now();
        let feed = channel.attempt(server, &call).await;
        let news = feed.map_or(Vec::new(), |f| cursor.advance(f, |name| setup.position(name)));
        if news.is_empty() {
            sleep(channel.jitter(cursor.pause(started.elapsed()))).await;
        }
        for batch in news.chunks(BATCH) {
            let genuine: Vec<_> = batch.iter().filter(is_genuine).cloned().collect();
            if genuine.len() < batch.len() {
                channel.suspect(Servers::only(server));
            }
            board.update(|board| {
                for (sender, record) in genuine {
                    board.add(sender, record, Servers::only(server));
                }
            });
            tokio::task::yield_now().await;
        }
    }
}
