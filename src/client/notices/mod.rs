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
use veilsum_protocol::messages::signed::Verified;
use veilsum_protocol::params::index::{ClientId, ServerId};
use veilsum_protocol::params::sets::{Members, Servers};

use super::channel::{Channel, Epoch, Ticket};
use super::links::Call;
use super::timers::{self, LINK_GRACE, LONG_POLL_WAIT};
use super::watched::Watched;
use crate::api::Feed;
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
        let (channel, setup) = (&self.channel, &self.channel.setup);
        let few_are_in_doubt = |board: &Board| {
            let listings = senders.iter().filter_map(|&sender| filter.notice(board, sender));
            let mut in_doubt = listings.filter(|l| l.holders.count() < setup.scheme.quorum());
            in_doubt.nth(FEW).is_none().then_some(())
        };
        let lag = timers::feed_lag(setup.terms.cohort());
        let _ = timeout(lag, self.wait_for(few_are_in_doubt)).await;
        for tries in 0.. {
            let ticket = self.queue(filter, senders);
            // A sender has signed two notices. The feeds will show if the other has more holders.
            let conflict = async {
                channel.conflicted(ticket).await;
                sleep(channel.patience() / 4 + channel.backoff(tries)).await;
            };
            tokio::select! {
                biased;
                () = channel.stored(ticket) => return,
                () = conflict => {}
            }
        }
    }

    /// Queues these notices for the servers that do not list them.
    pub fn queue(&self, filter: &NoticeFilter, senders: &Members) -> Ticket {
        self.channel.post(self.read(|board| {
            let listings = senders.iter().filter_map(|&sender| filter.notice(board, sender));
            listings
                .map(|listing| (listing.notice.clone().into_record(), listing.holders))
                .collect()
        }))
    }

    /// Reads H − s feeds afresh. The board then has every notice that H − s servers held before.
    pub async fn catch_up(&self) {
        let (channel, setup) = (&self.channel, &self.channel.setup);
        let call = Call::whole_feed(setup.id);
        let read = async |server| {
            let Some(feed) = channel.call(server, Ticket::SPEC, &call).await else { return false };
            let news = Cursor::default().advance(feed, |name| setup.position(name));
            self.shared.enter(channel, server, news).await;
            true
        };
        channel.quorum_then_grace(|| LINK_GRACE, &read).await;
    }
}

async fn follow(channel: Arc<Channel>, shared: Arc<SharedBoard>, server: ServerId) -> Option<()> {
    let (setup, mut epoch, mut cursor) = (&channel.setup, Epoch::default(), Cursor::default());
    let position = |name: &str| setup.position(name);
    loop {
        let current = channel.reach(server, Ticket::SPEC).await?;
        // A server that lost the round numbers its feed afresh.
        if current != epoch {
            (epoch, cursor) = (current, Cursor::default());
        }
        let started = Instant::now();
        // A poll from before a loss may never return, and would hide the next loss meanwhile.
        let reading = tokio::select! {
            biased;
            reading = read(&channel, server, &cursor) => reading,
            () = channel.await_loss_at(server, epoch) => continue,
        };
        let news = match reading {
            Reading::Whole(feed) => {
                let news = cursor.advance(feed, position);
                shared.enter(&channel, server, news).await;
                continue;
            }
            Reading::Rest(feed) => cursor.advance(feed, position),
            Reading::Broken => {
                cursor.doubt();
                Vec::new()
            }
        };
        if news.is_empty() {
            sleep(channel.jitter(cursor.pause(started.elapsed()))).await;
        } else {
            shared.enter(&channel, server, news).await;
        }
    }
}

enum Reading {
    /// What comes after the cursor.
    Rest(Feed),
    Whole(Feed),
    /// The call failed or was cut short, as it is when a server stops.
    Broken,
}

/// Waits for the rest of the feed. If a poll breaks off or seems lost, the server may have lost the
/// round and numbered its feed afresh, so it reads all of it.
async fn read(channel: &Channel, server: ServerId, cursor: &Cursor) -> Reading {
    let setup = &channel.setup;
    let whole = async || {
        let feed = channel.attempt(server, &Call::whole_feed(setup.id)).await?;
        channel.check_for_loss(server).await.map(|()| feed)
    };
    if cursor.is_in_doubt() {
        return whole().await.map_or(Reading::Broken, Reading::Whole);
    }
    let instead_of_a_lost_poll = async {
        sleep(LONG_POLL_WAIT).await;
        sleep(timers::stall(channel.health(|health| health.slowest_answer(server)))).await;
        Box::pin(whole()).await
    };
    let poll = Call::notices_after(setup.id, cursor.after(), cursor.wanted(&setup.terms));
    let started = Instant::now();
    let is_complete =
        |feed: &Feed| !feed.notices.is_empty() || started.elapsed() > LONG_POLL_WAIT / 2;
    tokio::select! {
        biased;
        feed = channel.attempt(server, &poll) => feed.filter(is_complete).map_or(Reading::Broken, Reading::Rest),
        feed = instead_of_a_lost_poll => feed.map_or(Reading::Broken, Reading::Whole),
    }
}

/// The board, and the turn to check signatures for it.
struct SharedBoard {
    board: Watched<Board>,
    /// Feeds bring the same notices at the same time, and only the first should cost a check.
    turn: tokio::sync::Mutex<()>,
}

impl SharedBoard {
    /// Enters those of a server's `news` that are genuine. Any other makes it a suspect.
    async fn enter(&self, channel: &Channel, server: ServerId, news: Vec<(ClientId, Record)>) {
        let _turn = self.turn.lock().await;
        let mut verifier = self.board.read(|board| NoticeVerifier::new(board, server, news));
        while verifier.verify_batch(&channel.setup) {
            tokio::task::yield_now().await;
        }
        if !self.board.update(|board| verifier.enter(board)) {
            channel.suspect(Servers::only(server));
        }
    }
}
