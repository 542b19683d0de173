//! Making a plan from the reports, and carrying it out for one part.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, FuturesUnordered, StreamExt, TryStreamExt};
use tokio::time::{Instant, sleep};
use veilsum_protocol::coding::locate::search::Finding;
use veilsum_protocol::coding::plan::{Downlink, Plan, Table};
use veilsum_protocol::params::index::{PerServer, ServerId};
use veilsum_protocol::params::scheme::Scheme;
use veilsum_protocol::params::sets::{Members, Servers};
use veilsum_protocol::secagg::codec::{Decoder, Encoder, Values};

use super::sources::Sources;
use crate::client::channel::{Channel, Health, Ticket};
use crate::client::links::Call;
use crate::client::watched::Watched;
use crate::compute;

/// Requests open at one server for one part. Only the paper's downlink has more than k.
const IN_FLIGHT: usize = 4;

pub struct Fetcher {
    channel: Arc<Channel>,
    contributors: Members,
    downlink: Downlink,
    decoder: Arc<dyn Decoder>,
    own: Option<Arc<dyn Encoder>>,
    sources: Watched<Sources>,
}

/// A plan that was carried out for one part.
pub struct Trial {
    pub plan: Plan,
    pub answers: Vec<Bytes>,
    /// The sum, if it passed its check.
    pub values: Option<Values>,
}

impl Fetcher {
    pub fn new(
        channel: Arc<Channel>,
        contributors: Members,
        downlink: Downlink,
        decoder: Arc<dyn Decoder>,
        own: Option<Arc<dyn Encoder>>,
    ) -> Self {
        let mut sources = Sources::default();
        let suspects = channel.health(Health::suspects);
        sources.blame(Finding { suspects, avoided: Servers::NONE });
        Self { channel, contributors, downlink, decoder, own, sources: Watched::new(sources) }
    }

    pub fn scheme(&self) -> Scheme {
        self.channel.setup.scheme
    }

    /// Reads one server's report, and reads it again whenever it has been dropped.
    pub async fn keep_report(self: Arc<Self>, server: ServerId) -> Option<()> {
        let (setup, call) = (&self.channel.setup, Call::report(self.channel.setup.id));
        for readings in 0.. {
            let report = self.channel.call(server, Ticket::SPEC, &call).await?;
            let received = report.received.iter().filter_map(|name| setup.position(name)).collect();
            self.sources.update(|sources| sources.add_report(server, received));
            self.sources.wait_until(|sources| !sources.has_report(server)).await;
            sleep(self.channel.backoff(readings)).await;
        }
        None
    }

    pub async fn has_reported(&self, server: ServerId) -> bool {
        self.sources.wait_for(|sources| sources.has_report(server).then_some(true)).await
    }

    pub fn doubt_reports(&self) {
        self.sources.update(Sources::doubt_reports);
    }

    /// Later plans go by `finding`, which is a guess. Only those `named` are reported.
    pub fn blame(&self, finding: Finding, named: Servers) {
        self.sources.update(|sources| sources.blame(finding));
        self.channel.suspect(named);
    }

    pub fn plan(&self, excluded: Servers) -> Option<Plan> {
        self.sources.read(|sources| self.plan_from(sources, excluded))
    }

    pub async fn await_plan(&self, excluded: Servers) -> Plan {
        self.sources.wait_for(|sources| self.plan_from(sources, excluded)).await
    }

    /// `None` if a server fails, or stalls past `patience` while another plan can do without it
    /// and `excluded`.
    pub async fn try_plan(
        &self,
        part: usize,
        plan: Plan,
        excluded: Servers,
        patience: Duration,
    ) -> Option<Trial> {
        let answers = self.fetch(part, &plan, excluded, patience).await?;
        let (geometry, decoder) = (self.channel.setup.geometry, self.decoder.clone());
        let own = self.own.clone().filter(|_| plan.omits_reader);
        let bytes = geometry.part_bytes(part);
        let decode = move || {
            let own = own.map(|encoder| encoder.masked(part));
            let values = decoder.decode(part, &plan, &answers, own.as_deref());
            Trial { plan, answers, values }
        };
        Some(compute::run(bytes * self.contributors.len(), decode).await)
    }

    fn plan_from(&self, sources: &Sources, excluded: Servers) -> Option<Plan> {
        let setup = &self.channel.setup;
        let reader = self.own.as_ref().map(|_| setup.own);
        sources.plan(&self.contributors, excluded, |table: &Table| {
            Plan::new(&setup.scheme, setup.geometry.field, table, self.downlink, reader)
        })
    }

    /// The answers to the plan's queries, or `None` if it is better to plan again.
    async fn fetch(
        &self,
        part: usize,
        plan: &Plan,
        excluded: Servers,
        patience: Duration,
    ) -> Option<Vec<Bytes>> {
        let (scheme, started) = (self.channel.setup.scheme, Instant::now());
        let mut pending = plan.servers();
        let mut asks: FuturesUnordered<_> = pending
            .iter()
            .map(|server| async move { (server, self.ask(server, part, plan).await) })
            .collect();
        let mut answers = PerServer::from_fn(scheme.active_servers(), |_| Vec::new());
        // How long the servers that are not stragglers took.
        let mut usual: Option<Duration> = None;
        while !pending.is_empty() {
            // A server counts as stalled only against the others. If all are slow, the link or the
            // whole federation is busy, and fetching the part a second time would make it busier.
            let may_be_stragglers = pending.count() <= scheme.stragglers().max(1);
            let stalled = async {
                let common_wait = self.channel.health(|health| health.common_wait(scheme.quorum()));
                sleep(patience + started.elapsed() + common_wait).await;
                self.await_plan(excluded.or(pending)).await;
            };
            tokio::select! {
                biased;
                Some((server, answer)) = asks.next() => {
                    let Some(answer) = answer else {
                        self.sources.update(|sources| sources.failed(server));
                        return None;
                    };
                    (answers[server], pending) = (answer, pending.without(server));
                    match usual.filter(|_| may_be_stragglers) {
                        None => usual = Some(started.elapsed()),
                        Some(usual) => {
                            let delay = started.elapsed().saturating_sub(2 * usual);
                            self.sources.update(|sources| sources.charge(server, delay));
                        }
                    }
                }
                () = stalled, if may_be_stragglers => {
                    self.sources.update(|sources| pending.iter().for_each(|s| sources.avoid(s)));
                    self.channel.mark_overdue(pending);
                    return None;
                }
            }
        }
        Some(answers.into_iter().flatten().collect())
    }

    /// One server's answers, in the order of its queries.
    async fn ask(&self, server: ServerId, part: usize, plan: &Plan) -> Option<Vec<Bytes>> {
        let channel = &self.channel;
        let queries = plan.queries.iter().filter(|query| query.server == server);
        let calls: Vec<_> = queries.map(|q| Call::aggregate(&channel.setup, part, q)).collect();
        let answer = |call| async move {
            let answer: Bytes = channel.attempt(server, &call).await.ok_or(())?;
            channel.received.fetch_add(answer.len() as u64, Ordering::Relaxed);
            Ok::<_, ()>(answer)
        };
        stream::iter(calls).map(answer).buffered(IN_FLIGHT).try_collect().await.ok()
    }
}
