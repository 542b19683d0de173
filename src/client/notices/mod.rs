//! Other clients' notices: following each server's feed, and passing notices on.

mod cursor;

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::channel::{Channel, Epoch, Ticket};
use super::links::Call;
use super::setup::Setup;
use super::watched::Watched;
use super::{signatures, timers};
use crate::protocol::board::{Board, Roll};
use crate::protocol::index::{ClientId, ServerId};
use crate::protocol::record::{Kind, Record};
use crate::protocol::sets::{Members, Servers};
use cursor::Cursor;

/// This many notices cost less to pass on than to wait for.
const FEW: usize = 16;

pub struct Notices {
    channel: Arc<Channel>,
    board: Arc<Watched<Board>>,
    followers: Mutex<JoinSet<Option<()>>>,
}

impl Notices {
    /// Starts copying every server's feed to the board.
    pub fn follow(channel: Arc<Channel>) -> Self {
        let board = Arc::new(Watched::new(Board::default()));
        let clerk = Arc::new(Clerk { board: board.clone(), turn: Default::default() });
        let follower = |server| follow(channel.clone(), clerk.clone(), server);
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
        let Setup { scheme, terms, .. } = &self.channel.setup;
        let few_are_in_doubt = |board: &Board| {
            let listings = senders.iter().filter_map(|&sender| roll.notice(board, sender));
            let mut in_doubt = listings.filter(|listing| listing.holders.count() < scheme.quorum());
            in_doubt.nth(FEW).is_none().then_some(())
        };
        let _ = timeout(timers::feed_lag(terms.cohort), self.wait_for(few_are_in_doubt)).await;
        let post = self.read(|board| {
            let listings = senders.iter().filter_map(|&sender| roll.notice(board, sender));
            listings.map(|listing| (listing.record.clone(), listing.holders)).collect()
        });
        self.channel.delivered(self.channel.post(post)).await;
    }
}

async fn follow(channel: Arc<Channel>, clerk: Arc<Clerk>, server: ServerId) -> Option<()> {
    let (setup, mut epoch, mut cursor) = (&channel.setup, Epoch::default(), Cursor::default());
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
        } else if !clerk.enter(setup, server, news).await {
            channel.suspect(Servers::only(server));
        }
    }
}

/// Checks notices and puts them on the board.
struct Clerk {
    board: Arc<Watched<Board>>,
    /// Feeds bring the same notices at the same time, and only the first should cost a check.
    turn: tokio::sync::Mutex<()>,
}

impl Clerk {
    /// Enters those of a server's `news` that are genuine. True if all are.
    async fn enter(&self, setup: &Setup, server: ServerId, news: Vec<(ClientId, Record)>) -> bool {
        let (listed, _turn) = (news.len(), self.turn.lock().await);
        let belongs = |(_, record): &(_, Record)| {
            !matches!(record.kind, Kind::Declared | Kind::Join | Kind::Done)
        };
        let news: Vec<_> = news.into_iter().filter(belongs).collect();
        let mut is_genuine = vec![true; news.len()];
        let unchecked: Vec<_> = self.board.read(|board| {
            (0..news.len()).filter(|&at| board.is_news(news[at].0, &news[at].1)).collect()
        });
        let signed: Vec<_> =
            unchecked.iter().map(|&at| (&news[at].1, &setup.keys[news[at].0])).collect();
        let verdicts = signatures::verify_each(&setup.terms.context, &signed).await;
        unchecked.into_iter().zip(verdicts).for_each(|(at, verdict)| is_genuine[at] = verdict);
        self.board.update(|board| {
            let genuine = news.into_iter().zip(is_genuine).filter(|(_, is_genuine)| *is_genuine);
            let add = |((sender, record), _)| board.add(sender, record, Servers::only(server));
            genuine.map(add).count() == listed
        })
    }
}
