//! Other clients' notices: following each server's feed, and passing notices on.

mod cursor;

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};
use veilsum_protocol::agreement::board::Board;
use veilsum_protocol::agreement::filter::NoticeFilter;
use veilsum_protocol::agreement::verifier::NoticeVerifier;
use veilsum_protocol::messages::record::Record;
use veilsum_protocol::messages::setup::Setup;
use veilsum_protocol::messages::signed::Verified;
use veilsum_protocol::params::index::{ClientId, ServerId};
use veilsum_protocol::params::sets::{Members, Servers};

use super::channel::{Channel, Epoch, Ticket};
use super::links::Call;
use super::timers;
use super::watched::Watched;
use cursor::Cursor;

/// This many notices cost less to pass on than to wait for.
const FEW: usize = 16;

pub struct Notices {
    channel: Arc<Channel>,
    shared: Arc<SharedBoard>,
    followers: Mutex<JoinSet<Option<()>>>,
}

impl Notices {
    /// Starts copying every server's feed to the board.
    pub fn follow(channel: Arc<Channel>) -> Self {
        let board = Watched::new(Board::default());
        let shared = Arc::new(SharedBoard { board, turn: Default::default() });
        let follower = |server| follow(channel.clone(), shared.clone(), server);
        let followers = Mutex::new(channel.links.servers().map(follower).collect());
        Self { channel, shared, followers }
    }

    /// Frees the connections that the long polls hold.
    pub fn stop_following(&self) {
        self.followers.lock().abort_all();
    }

    pub fn read<T>(&self, look: impl FnOnce(&Board) -> T) -> T {
        self.shared.board.read(look)
    }

    pub async fn wait_for<T>(&self, look: impl FnMut(&Board) -> Option<T>) -> T {
        self.shared.board.wait_for(look).await
    }

    /// Posts this client's own notice, which counts from now and not from when a feed shows it.
    pub fn announce(&self, notice: Verified) {
        self.shared.board.update(|board| board.add(notice.clone(), Servers::NONE));
        self.channel.post(vec![(notice.into_record(), Servers::NONE)]);
    }

    /// Returns once H − s servers hold these notices. Their senders may have crashed halfway
    /// through posting them, and whatever this client acts on, every other must be able to see.
    pub async fn pass_on(&self, filter: &NoticeFilter, senders: &Members) {
        let (scheme, terms) = (&self.channel.setup.scheme, &self.channel.setup.terms);
        let few_are_in_doubt = |board: &Board| {
            let listings = senders.iter().filter_map(|&sender| filter.notice(board, sender));
            let mut in_doubt = listings.filter(|listing| listing.holders.count() < scheme.quorum());
            in_doubt.nth(FEW).is_none().then_some(())
        };
        let _ = timeout(timers::feed_lag(terms.cohort()), self.wait_for(few_are_in_doubt)).await;
        let post = self.read(|board| {
            let listings = senders.iter().filter_map(|&sender| filter.notice(board, sender));
            listings
                .map(|listing| (listing.notice.clone().into_record(), listing.holders))
                .collect()
        });
        self.channel.delivered(self.channel.post(post)).await;
    }
}

async fn follow(channel: Arc<Channel>, shared: Arc<SharedBoard>, server: ServerId) -> Option<()> {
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
        } else if !shared.enter(setup, server, news).await {
            channel.suspect(Servers::only(server));
        }
    }
}

/// The board, and the turn to check signatures for it.
struct SharedBoard {
    board: Watched<Board>,
    /// Feeds bring the same notices at the same time, and only the first should cost a check.
    turn: tokio::sync::Mutex<()>,
}

impl SharedBoard {
    /// Enters those of a server's `news` that are genuine. True if all are.
    async fn enter(&self, setup: &Setup, server: ServerId, news: Vec<(ClientId, Record)>) -> bool {
        let _turn = self.turn.lock().await;
        let mut verifier = self.board.read(|board| NoticeVerifier::new(board, server, news));
        while verifier.verify_batch(setup) {
            tokio::task::yield_now().await;
        }
        self.board.update(|board| verifier.enter(board))
    }
}
