//! Encoding and sending shards, part by part.
//!
//! Each part is encoded once and offered to every server's queue. The H − s fastest set the pace.
//! A server whose queue stays full misses parts, and gets them encoded again afterwards.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, Stream, StreamExt};
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::Stage;
use super::links::Call;
use super::pace::paced;
use super::session::{LINK_GRACE, Session, State};
use crate::compute;
use crate::protocol::codec::Encoder;

/// Parts that wait in one server's queue.
const QUEUED: usize = 2;
/// The most parts on their way to one server, so that its disk and the link are both kept busy.
const IN_FLIGHT: usize = 4;

/// Returns once H − s servers hold the whole shard and the rest have had their grace.
pub async fn upload(session: &Arc<Session>, encoder: &Arc<dyn Encoder>) {
    let parts = session.setup.geometry.parts();
    let posts = session.read(State::posts);
    let (mut queues, mut uplinks) = (Vec::new(), Vec::new());
    for server in session.servers() {
        let (queue, offered) = mpsc::channel(QUEUED);
        let uplink = Uplink { session: session.clone(), encoder: encoder.clone(), server, posts };
        queues.push(queue);
        uplinks.push(Some(compute::spawn(uplink.run(offered))));
    }

    // One allowance for the whole upload: a server that is a little late with every part must
    // not cost a grace each time.
    let (started, mut waited) = (Instant::now(), Duration::ZERO);
    let grace =
        |waited: Duration| move || (LINK_GRACE + started.elapsed() / 10).saturating_sub(waited);
    let mut encoded = stream::iter(0..parts)
        .map(|part| compute::spawn(encode(session.clone(), encoder.clone(), part)))
        .buffered(compute::parallel_parts())
        .enumerate();
    session.progress(Stage::Uploading, 0, parts);
    while let Some((part, shards)) = encoded.next().await {
        let offer = |server: usize| {
            let sent =
                queues[server].send((part, shards[session.setup.scheme.group_of(server)].clone()));
            async { sent.await.is_ok() }
        };
        waited += session.quorum_then_grace(grace(waited), offer).await;
        session.progress(Stage::Uploading, part + 1, parts);
    }
    drop(queues);
    let finish = |server: usize| {
        let uplink = uplinks[server].take().expect("each server is asked once");
        async { uplink.await.is_some() }
    };
    session.quorum_then_grace(|| grace(waited)().max(LINK_GRACE), finish).await;
}

async fn encode(session: Arc<Session>, encoder: Arc<dyn Encoder>, part: usize) -> Vec<Bytes> {
    let cost = session.setup.geometry.part_bytes(part) * session.setup.terms.cohort;
    compute::run(cost, move || encoder.shards(part)).await
}

struct Uplink {
    session: Arc<Session>,
    encoder: Arc<dyn Encoder>,
    server: usize,
    /// The posts that must reach the server before any shard does.
    posts: usize,
}

impl Uplink {
    /// Sends the whole shard; `None` if the server is out of the round.
    async fn run(self, mut offered: mpsc::Receiver<(usize, Bytes)>) -> Option<()> {
        // The server's epoch when each part was sent.
        let mut stored = vec![None; self.session.setup.geometry.parts()];
        self.send(stream::poll_fn(|context| offered.poll_recv(context)), &mut stored).await?;
        let group = self.session.setup.scheme.group_of(self.server);
        loop {
            let epoch = self.session.reach(self.server, self.posts).await?;
            let missing: Vec<_> =
                (0..stored.len()).filter(|&part| stored[part] != Some(epoch)).collect();
            if missing.is_empty() {
                return Some(());
            }
            let again = stream::iter(missing).then(|part| {
                let shards = encode(self.session.clone(), self.encoder.clone(), part);
                async move { (part, shards.await.swap_remove(group)) }
            });
            self.send(again, &mut stored).await?;
        }
    }

    async fn send(
        &self,
        parts: impl Stream<Item = (usize, Bytes)>,
        stored: &mut [Option<u32>],
    ) -> Option<()> {
        let mut puts = paced(parts.map(|(part, data)| self.put(part, data)), IN_FLIGHT);
        while let Some(put) = puts.next().await {
            let (part, epoch) = put?;
            stored[part] = Some(epoch);
        }
        Some(())
    }

    async fn put(&self, part: usize, data: Bytes) -> Option<(usize, u32)> {
        let (session, bytes) = (&self.session, data.len() as u64);
        let call = Call::part(session.setup.id, &session.links.name, part, data);
        let epoch = session.reach(self.server, self.posts).await?;
        session.call(self.server, self.posts, &call, |_| Ok(())).await?;
        session.sent.fetch_add(bytes, Ordering::Relaxed);
        Some((part, epoch))
    }
}
