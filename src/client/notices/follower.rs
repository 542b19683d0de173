//! Copying one server's feed to the board.

use std::sync::Arc;

use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use veilsum_protocol::coding::plan::Downlink;
use veilsum_protocol::params::index::ServerId;

use super::SharedBoard;
use super::cursor::Cursor;
use super::lookahead::Lookahead;
use crate::api::Feed;
use crate::client::channel::{Channel, Epoch, Role, Ticket, Unanswered};
use crate::client::links::{Call, Step};
use crate::client::timers::{self, LONG_POLL_WAIT};

pub struct Follower {
    pub channel: Arc<Channel>,
    pub shared: Arc<SharedBoard>,
    pub server: ServerId,
    pub stop: CancellationToken,
}

enum Reading {
    /// What comes after the cursor.
    Rest(Feed),
    Whole(Feed),
    /// The call failed or was cut short, as it is when a server stops.
    Broken,
    /// The server has not run the poll.
    Skipped,
}

impl Follower {
    /// Runs until it is stopped, or the server is out of the round.
    pub async fn run(self, downlink: Downlink) {
        let lookahead = match self.channel.started().await {
            Role::Participant => Lookahead::new(&self.channel, self.server, downlink),
            Role::Reader => None,
        };
        let stopped = async {
            self.stop.cancelled().await;
            // The poll of a server that is a little behind brings its report.
            if lookahead.is_some() {
                sleep(self.channel.feed_patience()).await;
            }
        };
        tokio::select! {
            biased;
            () = stopped => {}
            _ = self.follow(lookahead.as_ref()) => {}
        }
    }

    async fn follow(&self, lookahead: Option<&Lookahead<'_>>) -> Option<()> {
        let Self { channel, shared, server, stop } = self;
        let (setup, mut epoch, mut cursor) = (&channel.setup, Epoch::default(), Cursor::default());
        let (position, mut opening) =
            (|name: &str| setup.position(name), lookahead.and_then(Lookahead::opening));
        loop {
            let current = match opening {
                Some(_) => epoch,
                None => channel.reach(*server, Ticket::SPEC).await?,
            };
            if stop.is_cancelled() {
                return None;
            }
            // A server that lost the round numbers its feed afresh.
            if current != epoch {
                (epoch, cursor) = (current, Cursor::default());
            }
            let (started, was_complete) = (Instant::now(), cursor.awaited(setup).is_none());
            // A poll from before a loss may never return, and would hide the next loss meanwhile.
            let reading = tokio::select! {
                biased;
                reading = self.read(&cursor, lookahead, opening.take()) => reading,
                () = channel.await_loss_at(*server, epoch) => continue,
            };
            let news = match reading {
                Reading::Whole(feed) => {
                    let news = cursor.advance(feed, position);
                    shared.enter(channel, *server, news).await;
                    continue;
                }
                Reading::Rest(feed) => cursor.advance(feed, position),
                Reading::Broken => {
                    cursor.doubt();
                    Vec::new()
                }
                Reading::Skipped => continue,
            };
            if news.is_empty() {
                sleep(channel.jitter(cursor.pause(started.elapsed()))).await;
                continue;
            }
            shared.enter(channel, *server, news).await;
            // A healthy round needs no more, and dropping a poll would close its connection.
            if lookahead.is_some() && !was_complete && cursor.awaited(setup).is_none() {
                channel.let_a_healthy_round_go_on().await;
            }
        }
    }

    /// Waits for the rest of the feed. If a poll breaks off or seems lost, the server may have lost
    /// the round and numbered its feed afresh, so it reads all of it.
    async fn read(
        &self,
        cursor: &Cursor,
        lookahead: Option<&Lookahead<'_>>,
        opening: Option<Step>,
    ) -> Reading {
        let (channel, server, setup) = (&self.channel, self.server, &self.channel.setup);
        let whole = async || {
            channel.reach(server, Ticket::SPEC).await?;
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
        let started = Instant::now();
        let rest = |feed: Feed| match feed.notices.is_empty() {
            true if started.elapsed() <= LONG_POLL_WAIT / 2 => Reading::Broken,
            _ => Reading::Rest(feed),
        };
        let poll = async {
            let Some(lookahead) = lookahead.filter(|l| opening.is_some() || l.is_possible()) else {
                let poll =
                    Call::notices_after(setup.id, cursor.after(), cursor.wanted(&setup.terms));
                return channel.attempt(server, &poll).await.map_or(Reading::Broken, rest);
            };
            match Box::pin(lookahead.poll(cursor, opening)).await {
                Ok(Some(feed)) => rest(feed),
                Ok(None) | Err(Unanswered::NotTaken) => Reading::Skipped,
                Err(Unanswered::Failed) => Reading::Broken,
            }
        };
        tokio::select! {
            biased;
            reading = poll => reading,
            feed = instead_of_a_lost_poll => feed.map_or(Reading::Broken, Reading::Whole),
        }
    }
}
