//! Sending a shard again, with the same bytes, to servers that have lost it.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures_util::future::join_all;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use veilsum_protocol::params::index::PerServer;
use veilsum_protocol::params::sets::Servers;
use veilsum_protocol::secagg::codec::Encoder;

use super::upload::{self, Receipts};
use crate::client::channel::Channel;
use crate::client::reports::Reports;
use crate::client::session::Session;
use crate::client::timers::LINK_GRACE;

/// The task that watches for losses. It holds this client's input until it ends.
pub struct Resending {
    task: AbortOnDropHandle<()>,
    has_stopped_watching: CancellationToken,
}

impl Resending {
    pub(super) fn start(session: &Session, encoder: Arc<dyn Encoder>, receipts: Receipts) -> Self {
        let (channel, reports) = (session.channel.clone(), session.reports.clone());
        let stop = CancellationToken::new();
        let task = tokio::spawn(resend(channel, reports, encoder, receipts, stop.clone()));
        Self { task: AbortOnDropHandle::new(task), has_stopped_watching: stop }
    }

    /// Lets the task end once it has dealt with the losses that are known.
    pub fn stop_watching(&self) {
        self.has_stopped_watching.cancel();
    }

    /// Waits for that. Others may need a shard at servers that this client could do without.
    pub async fn finish(self, session: &Session) {
        self.stop_watching();
        let _ = timeout(session.findings.time_to_resend(), self.task).await;
    }
}

/// A server has lost the shard if it has lost the round, or no longer reports the shard.
async fn resend(
    channel: Arc<Channel>,
    reports: Arc<Reports>,
    encoder: Arc<dyn Encoder>,
    mut receipts: Receipts,
    stop: CancellationToken,
) {
    let mut served_twice = Servers::NONE;
    let mut since: PerServer<_> = receipts.ids().map(|_| None).collect();
    for tries in 0.. {
        // A report says nothing of a shard that was sent after it was asked for.
        for server in receipts.ids().filter(|&server| receipts[server].is_some()) {
            since[server].get_or_insert_with(|| reports.serial(server));
        }
        let (mut denials, mut losers) = (Servers::NONE, Servers::NONE);
        loop {
            let epochs = channel.epochs();
            for (server, &epoch) in epochs.iter() {
                if receipts[server].is_some_and(|held| held != epoch || denials.contains(server)) {
                    (receipts[server], since[server], losers) = (None, None, losers.with(server));
                }
            }
            // Losses must not add up. But a liar could claim one for ever, so a server's second
            // counts only if the quorum needs it.
            if !losers.minus(served_twice).is_empty()
                || receipts.values().flatten().count() < channel.setup.scheme.quorum()
            {
                break;
            }
            denials = tokio::select! {
                biased;
                denials = reports.await_denials(channel.setup.own, &since) => denials,
                () = channel.await_loss(&epochs) => Servers::NONE,
                () = stop.cancelled() => return,
                never = reports.read_while_held_up() => match never {},
            };
        }
        served_twice = served_twice.or(losers);
        channel.has_lost_a_shard.fetch_or(!losers.is_empty(), Ordering::Relaxed);
        sleep(channel.backoff(tries)).await;
        // An upload does not wait for a server that has yet to get the round back.
        let back = async |server| {
            channel.check_for_loss(server).await;
            channel.reach(server, channel.latest_post()).await
        };
        let _ = timeout(LINK_GRACE, join_all(losers.iter().map(&back))).await;
        receipts = upload::send(&channel, &encoder, receipts, drop).await;
    }
}
