//! Other clients' notices: following each server's feed, and passing notices on.

mod cursor;
mod follower;
mod lookahead;

use std::sync::Arc;

use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use veilsum_protocol::agreement::board::Board;
use veilsum_protocol::agreement::filter::NoticeFilter;
use veilsum_protocol::agreement::verifier::NoticeVerifier;
use veilsum_protocol::coding::plan::Downlink;
use veilsum_protocol::messages::record::Record;
use veilsum_protocol::messages::signed::Verified;
use veilsum_protocol::params::index::{ClientId, ServerId};
use veilsum_protocol::params::sets::{Members, Servers};

use super::channel::{Channel, Ticket};
use super::links::Call;
use super::timers::{self, LINK_GRACE};
use super::watched::Watched;
use cursor::Cursor;
use follower::Follower;

/// This many notices cost little to pass on, and are waited for no longer than that would take.
const FEW: usize = 16;

pub struct Notices {
    channel: Arc<Channel>,
    shared: Arc<SharedBoard>,
    stop: CancellationToken,
    _followers: JoinSet<()>,
}

impl Notices {
    /// Starts copying every server's feed to the board.
    pub fn follow(channel: Arc<Channel>, downlink: Downlink) -> Self {
        let board = Watched::new(Board::default());
        let shared = Arc::new(SharedBoard { board, turn: Default::default() });
        let stop = CancellationToken::new();
        let follower = |server| {
            let (channel, shared, stop) = (channel.clone(), shared.clone(), stop.clone());
            Follower { channel, shared, server, stop }.run(downlink)
        };
        let _followers = channel.links.servers().map(follower).collect();
        Self { channel, shared, stop, _followers }
    }

    /// Frees the connections that the long polls hold.
    pub fn stop_following(&self) {
        self.stop.cancel();
    }

    pub fn read<T>(&self, look: impl FnOnce(&Board) -> T) -> T {
        self.shared.board.read(look)
    }

    pub async fn wait_for<T>(&self, look: impl FnMut(&Board) -> Option<T>) -> T {
        self.shared.board.wait_for(look).await
    }

    /// Posts this client's own notice, which counts from now and not from when a feed shows it.
    pub fn announce(&self, notice: Verified) {
        self.announce_beyond(notice, Servers::NONE);
    }

    /// The same for a notice that `holders` have acknowledged already.
    pub fn announce_beyond(&self, notice: Verified, holders: Servers) {
        self.shared.board.update(|board| board.add(notice.clone(), Servers::NONE));
        self.channel.post(vec![(notice.into_record(), holders)]);
    }

    /// Returns once H − s servers hold these notices. Their senders may have crashed halfway
    /// through posting them, and whatever this client acts on, every other must be able to see.
    pub async fn pass_on(&self, filter: &NoticeFilter, senders: &Members) {
        let (channel, setup) = (&self.channel, &self.channel.setup);
        let has_in_doubt_at_most = |board: &Board, most: usize| {
            let listings = senders.iter().filter_map(|&sender| filter.notice(board, sender));
            let mut in_doubt = listings.filter(|l| l.holders.count() < setup.scheme.quorum());
            in_doubt.nth(most).is_none().then_some(())
        };
        let lag = timers::feed_lag(setup.terms.cohort());
        let _ = timeout(lag, self.wait_for(|board| has_in_doubt_at_most(board, FEW))).await;
        if setup.spec.protocol.has_batches() {
            // The first feed is only a little ahead of the others, unless a sender has crashed.
            let none_is_in_doubt = self.wait_for(|board| has_in_doubt_at_most(board, 0));
            let _ = timeout(channel.feed_patience(), none_is_in_doubt).await;
        }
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

/// The board, and the turn to check signatures for it.
pub struct SharedBoard {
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
