//! Encoding and sending shards, part by part.
//!
//! Each part is encoded once and offered to every server's queue. The H − s fastest set the pace.
//! A server whose queue stays full misses parts, and gets them encoded again afterwards.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, Stream, StreamExt};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};
use veilsum_protocol::messages::record::Record;
use veilsum_protocol::params::index::{PerGroup, PerServer, ServerId};
use veilsum_protocol::params::sets::Servers;
use veilsum_protocol::secagg::codec::Encoder;

use crate::client::channel::{Channel, Epoch, Ticket};
use crate::client::links::Call;
use crate::client::options::Stage;
use crate::client::phases::pace::{Window, paced};
use crate::client::session::Session;
use crate::client::timers::{self, LINK_GRACE};
use crate::compute;

/// Parts that wait in one server's queue.
const QUEUED: usize = 2;
/// Parts on their way to a server that is near, so that its disk and the link are both kept busy.
const IN_FLIGHT: RangeInclusive<usize> = 2..=4;
/// What those may come to over all servers. More only costs memory.
const IN_FLIGHT_BYTES: usize = 8 << 20;

/// The servers that have taken the whole shard, each with the epoch in which it did.
pub type Receipts = PerServer<Option<Epoch>>;

/// Returns once H − s servers hold the whole shard and the rest have had their grace. It also gives
/// the servers that have taken the `notice` of this upload with it.
pub async fn upload(
    session: &Session,
    encoder: &Arc<dyn Encoder>,
    notice: &Record,
) -> (Receipts, Servers) {
    let (channel, started) = (&session.channel, Instant::now());
    let progress = |done| session.progress(Stage::Uploading, done, channel.setup.geometry.parts());
    let uploaded = match send_with_notice(channel, encoder, notice, progress).await {
        Some(uploaded) => uploaded,
        None => {
            let nothing = channel.links.servers().map(|_| None).collect();
            (send(channel, encoder, nothing, progress).await, Servers::NONE)
        }
    };
    session.findings.note_upload(started.elapsed());
    uploaded
}

/// One try at sending a shard of one part and its notice in one request, which only a lone server
/// may get. It stores the notice only after the shard. `None` unless it has taken the shard.
async fn send_with_notice(
    channel: &Arc<Channel>,
    encoder: &Arc<dyn Encoder>,
    notice: &Record,
    progress: impl Fn(usize),
) -> Option<(Receipts, Servers)> {
    let (setup, server) = (&channel.setup, channel.links.servers().next()?);
    if !channel.has_one_server() || setup.geometry.parts() > 1 || !channel.takes_batches(server) {
        return None;
    }
    progress(0);
    let shards = encode(channel.clone(), encoder.clone(), 0).await;
    let data = shards[setup.scheme.group_of(server)].clone();
    let part = Call::part(setup.id, &channel.links.name, 0, data);
    let post = Call::post(setup.id, vec![notice.clone()]);
    let epoch = channel.reach(server, channel.before_the_shard()).await?;
    let answers = channel.send_batch(server, &[part.step(), post.step()]).await.ok()?;
    channel.accept(server, channel.judge(server, epoch, &part, answers.first()?))?;
    channel.sent.fetch_add(part.bytes() as u64, Ordering::Relaxed);
    progress(1);
    // A notice that is refused goes to the outbox, which knows what each refusal means.
    let is_held = answers.get(1).is_some_and(|answer| post.read(answer).is_ok());
    let holders = if is_held { Servers::only(server) } else { Servers::NONE };
    Some(([Some(epoch)].into_iter().collect(), holders))
}

/// Sends the shard to the servers that have no receipt.
pub(super) async fn send(
    channel: &Arc<Channel>,
    encoder: &Arc<dyn Encoder>,
    receipts: Receipts,
    progress: impl Fn(usize),
) -> Receipts {
    let (scheme, parts) = (channel.setup.scheme, channel.setup.geometry.parts());
    let ticket = channel.before_the_shard();
    let start = |server| {
        let (queue, offered) = mpsc::channel(QUEUED);
        let uplink = Uplink { channel: channel.clone(), encoder: encoder.clone(), server, ticket };
        let uplink = receipts[server].is_none().then(|| compute::spawn(uplink.run(offered)));
        (queue, uplink)
    };
    let (queues, uplinks): (Vec<_>, Vec<_>) = channel.links.servers().map(start).unzip();
    let (queues, mut uplinks) = (PerServer::from_iter(queues), PerServer::from_iter(uplinks));

    // One allowance for the whole upload: a server that is a little late with every part must
    // not cost a grace each time.
    let (started, mut waited) = (Instant::now(), Duration::ZERO);
    let grace =
        |waited: Duration| move || timers::upload_grace(started.elapsed()).saturating_sub(waited);
    let mut encoded = stream::iter(0..parts)
        .map(|part| compute::spawn(encode(channel.clone(), encoder.clone(), part)))
        .buffered(compute::parallel_parts())
        .enumerate();
    progress(0);
    while let Some((part, shards)) = encoded.next().await {
        let offer = |server: ServerId| {
            let sent = queues[server].send((part, shards[scheme.group_of(server)].clone()));
            let is_held = receipts[server].is_some();
            async move { is_held || sent.await.is_ok() }
        };
        waited += channel.quorum_then_grace(grace(waited), offer).await;
        progress(part + 1);
    }
    drop(queues);
    let receipts = Mutex::new(receipts);
    let finish = |server: ServerId| {
        let (uplink, receipts) = (uplinks[server].take(), &receipts);
        async move {
            let Some(uplink) = uplink else { return true };
            let receipt = uplink.await;
            receipts.lock()[server] = receipt;
            receipt.is_some()
        }
    };
    channel.quorum_then_grace(|| grace(waited)().max(LINK_GRACE), finish).await;
    receipts.into_inner()
}

/// Whether H − s servers report the whole shard of an earlier run.
pub async fn is_held(session: &Session) -> bool {
    let (channel, holders) = (&session.channel, AtomicUsize::new(0));
    let (call, ticket) = (Call::report(session.setup().id), channel.latest_post());
    let ask = async |server| {
        let report = channel.call(server, ticket, &call).await;
        let holds_it = report.as_ref().is_some_and(|r| r.received.contains(&channel.links.name));
        holders.fetch_add(holds_it.into(), Ordering::Relaxed);
        report.is_some()
    };
    channel.quorum_then_grace(|| LINK_GRACE, &ask).await;
    let is_held = holders.into_inner() >= session.setup().scheme.quorum();
    if !is_held {
        // A holder may be down by now, and then only the earlier run's notice shows it.
        sleep(LINK_GRACE).await;
    }
    is_held
}

async fn encode(channel: Arc<Channel>, encoder: Arc<dyn Encoder>, part: usize) -> PerGroup<Bytes> {
    let cost = channel.setup.geometry.part_bytes(part) * channel.setup.terms.cohort();
    channel.unless_unreadable(compute::run(cost, move || encoder.shards(part)).await).await
}

struct Uplink {
    channel: Arc<Channel>,
    encoder: Arc<dyn Encoder>,
    server: ServerId,
    /// The posts that must reach the server before any shard does.
    ticket: Ticket,
}

impl Uplink {
    /// Sends the whole shard, and returns the server's epoch; `None` if it is out of the round.
    async fn run(self, mut offered: mpsc::Receiver<(usize, Bytes)>) -> Option<Epoch> {
        // The server's epoch when each part was sent.
        let mut stored = vec![None; self.channel.setup.geometry.parts()];
        self.send(stream::poll_fn(|context| offered.poll_recv(context)), &mut stored).await?;
        let group = self.channel.setup.scheme.group_of(self.server);
        loop {
            let epoch = self.channel.reach(self.server, self.ticket).await?;
            let missing: Vec<_> =
                (0..stored.len()).filter(|&part| stored[part] != Some(epoch)).collect();
            if missing.is_empty() {
                return Some(epoch);
            }
            let again = stream::iter(missing).then(|part| {
                let shards = encode(self.channel.clone(), self.encoder.clone(), part);
                async move { (part, shards.await[group].clone()) }
            });
            self.send(again, &mut stored).await?;
        }
    }

    async fn send(
        &self,
        parts: impl Stream<Item = (usize, Bytes)>,
        stored: &mut [Option<Epoch>],
    ) -> Option<()> {
        let setup = &self.channel.setup;
        let part_bytes = setup.geometry.part_bytes(0) * setup.scheme.active_servers();
        let puts = parts.map(|(part, data)| self.put(part, data));
        let usual = (IN_FLIGHT_BYTES / part_bytes).clamp(*IN_FLIGHT.start(), *IN_FLIGHT.end());
        let mut puts = paced(puts, Window::new(usual, part_bytes));
        while let Some(put) = puts.next().await {
            let (part, epoch) = put?;
            stored[part] = Some(epoch);
        }
        Some(())
    }

    async fn put(&self, part: usize, data: Bytes) -> Option<(usize, Epoch)> {
        let (channel, bytes) = (&self.channel, data.len() as u64);
        let call = Call::part(channel.setup.id, &channel.links.name, part, data);
        let epoch = channel.reach(self.server, self.ticket).await?;
        channel.call(self.server, self.ticket, &call).await?;
        channel.sent.fetch_add(bytes, Ordering::Relaxed);
        Some((part, epoch))
    }
}
