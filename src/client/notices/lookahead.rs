//! Polls that also bring what the next phase would ask for, if nobody is missing.

use bytes::Bytes;
use http::Response;
use veilsum_protocol::coding::plan::{Downlink, Plan, Table};
use veilsum_protocol::messages::record::Kind;
use veilsum_protocol::messages::setup::Setup;
use veilsum_protocol::params::index::ServerId;

use super::cursor::Cursor;
use crate::api::{Feed, Report};
use crate::client::channel::{Channel, Unanswered};
use crate::client::links::{Call, Step};

/// A longer aggregate would hold up the notices that it comes with.
const AGGREGATE_BYTES: usize = 64 << 10;
/// The longest spec that is worth sending a second time to save a trip. With a longer one, the poll
/// would take one of the few large bodies that a server allows a client at once.
const SPEC_BYTES: usize = 7 << 10;

/// What one participant reads ahead at one server.
pub struct Lookahead<'a> {
    channel: &'a Channel,
    server: ServerId,
    after_joined: Vec<Step>,
    after_uploaded: Vec<Step>,
}

impl<'a> Lookahead<'a> {
    /// `None` if this round's polls go by themselves.
    pub fn new(channel: &'a Channel, server: ServerId, downlink: Downlink) -> Option<Self> {
        let setup = &*channel.setup;
        if !channel.takes_batches(server) {
            return None;
        }
        let others = &setup.terms.everyone() - &[setup.own].into();
        let boxes = Call::lookup(setup, Kind::Join, &others).step();
        let after_joined = Vec::from_iter((channel.turn_of(server) == 0).then_some(boxes));
        let mut after_uploaded = vec![Call::report(setup.id).step()];
        after_uploaded.extend(small_aggregate(setup, server, downlink));
        Some(Self { channel, server, after_joined, after_uploaded })
    }

    pub fn is_possible(&self) -> bool {
        self.channel.takes_batches(self.server)
    }

    /// The spec, for a first poll that does not wait until the server has acknowledged the round.
    /// With several servers, nobody posts a notice before that.
    pub fn opening(&self) -> Option<Step> {
        let setup = &self.channel.setup;
        let spec = self.channel.has_one_server().then(|| Call::create(setup))?;
        // The names are sent once more, in the lookup of boxes.
        let names: usize = self.after_joined.iter().map(Step::bytes).sum();
        (spec.bytes() + names <= SPEC_BYTES).then(|| spec.step())
    }

    /// One long poll, after the `opening` if there is one. It gives no feed if the opening is
    /// refused, and leaves the reason to the outbox, which sends the same spec.
    pub async fn poll(
        &self,
        cursor: &Cursor,
        opening: Option<Step>,
    ) -> Result<Option<Feed>, Unanswered> {
        let Self { channel, server, .. } = *self;
        let (setup, epoch) = (&*channel.setup, channel.epoch(server));
        let (kind, count) = cursor.awaited(setup).unwrap_or((Kind::Shares, 1));
        let poll = Call::notices_until(setup.id, cursor.after(), kind, count);
        let reads = match kind {
            Kind::Joined => &self.after_joined[..],
            Kind::Uploaded => &self.after_uploaded,
            _ => &[],
        };
        let steps: Vec<_> = opening.iter().chain([&poll.step()]).chain(reads).cloned().collect();
        let _promise = channel.prefetched.promise(server, kind, reads.to_vec());
        let answers = channel.send_batch(server, &steps).await?;
        let mut answers = answers.into_iter().skip(opening.iter().len());
        let Some(answer) = answers.next() else { return Ok(None) };
        let feed = channel.accept(server, channel.judge(server, epoch, &poll, &answer));
        let feed = feed.ok_or(Unanswered::Failed)?;
        if feed.notices.iter().filter(|notice| notice.kind == kind).count() >= count {
            channel.prefetched.note_complete(kind);
        }
        for (read, answer) in reads.iter().zip(answers).filter(|(_, a)| is_lasting(setup, a)) {
            channel.prefetched.keep(server, epoch, read.clone(), answer);
        }
        Ok(Some(feed))
    }
}

/// The aggregate that `server` is asked for if all servers have all shards.
///
/// With several servers a lost shard changes the plan, and the aggregate has come in vain. That is
/// negligible only in a range round.
fn small_aggregate(setup: &Setup, server: ServerId, downlink: Downlink) -> Option<Step> {
    let (scheme, geometry, everyone) = (&setup.scheme, setup.geometry, setup.terms.everyone());
    if downlink != Downlink::Merged
        || geometry.part_bytes(0) > AGGREGATE_BYTES
        || !(scheme.active_servers() == 1 || setup.is_range_round())
    {
        return None;
    }
    let table = Table::new(&everyone, scheme.server_ids().map(|server| (server, &everyone)));
    let plan = Plan::new(scheme, geometry.field, &table, downlink, None)?;
    let query = plan.queries.iter().find(|query| query.server == server)?;
    Some(Call::aggregate(setup, 0, query).step())
}

/// Whether a later request would get the same `answer`. A report that lacks a shard must not
/// count against a member whose shard has come since.
fn is_lasting(setup: &Setup, answer: &Response<Bytes>) -> bool {
    let report = serde_json::from_slice::<Report>(answer.body()).ok();
    report.is_none_or(|report| report.received == setup.spec.clients)
}
