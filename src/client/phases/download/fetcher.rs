//! Making a plan from the reports, and carrying it out for one part.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, FuturesUnordered, StreamExt, TryStreamExt};
use tokio::time::{Instant, sleep};
use veilsum_protocol::coding::locate::search::Finding;
use veilsum_protocol::coding::plan::{Downlink, Plan, Table};
use veilsum_protocol::messages::setup::Setup;
use veilsum_protocol::params::index::{PerServer, ServerId};
use veilsum_protocol::params::sets::{Members, Servers};
use veilsum_protocol::secagg::codec::{Decoder, Encoder, Values};

use super::sources::Sources;
use crate::client::channel::{Channel, Health};
use crate::client::links::Call;
use crate::client::reports::Reports;
use crate::client::session::Session;
use crate::client::timers::{self, LINK_GRACE};
use crate::client::watched::Watched;
use crate::compute;

/// Requests open at one server for one part. Only the paper's downlink has more than k.
const IN_FLIGHT: usize = 4;

pub struct Fetcher {
    channel: Arc<Channel>,
    reports: Arc<Reports>,
    deadline: Option<Instant>,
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
    /// This client's masked part, if the plan leaves it out.
    pub own: Option<Bytes>,
    /// The sum, if it passed its check.
    pub values: Option<Values>,
}

impl Fetcher {
    pub fn new(
        session: &Session,
        contributors: Members,
        decoder: Arc<dyn Decoder>,
        own: Option<Arc<dyn Encoder>>,
    ) -> Self {
        let (channel, reports) = (session.channel.clone(), session.reports.clone());
        let mut sources = Sources::default();
        let suspects = channel.health(Health::suspects);
        sources.blame(Finding { suspects, avoided: Servers::NONE });
        // A report that had every shard when the set was settled need not be read again.
        for server in channel.links.servers() {
            let received = reports.latest(server);
            if contributors.is_subset(&received)
                && channel.health(|h| h.is_worth_waiting_for(server))
            {
                sources.add_report(server, received);
            }
        }
        let (deadline, downlink) = (session.deadline, session.options.downlink);
        let sources = Watched::new(sources);
        Self { channel, reports, deadline, contributors, downlink, decoder, own, sources }
    }

    pub fn setup(&self) -> &Setup {
        &self.channel.setup
    }

    /// Reads one server's report whenever there is none.
    pub async fn keep_report(self: Arc<Self>, server: ServerId) {
        for readings in 0_u32.. {
            self.sources.wait_until(|sources| !sources.has_report(server)).await;
            if let Some(earlier) = readings.checked_sub(1) {
                sleep(self.channel.backoff(earlier)).await;
            }
            self.add_reports(vec![(server, self.reports.read(server).await)]);
        }
    }

    pub fn add_reports(&self, reports: Vec<(ServerId, Members)>) {
        let add =
            |sources: &mut Sources| reports.into_iter().for_each(|(s, r)| sources.add_report(s, r));
        self.sources.update(add);
    }

    /// Whether to go on waiting for a spare link, which has been lacking `since` then. The wait ends
    /// before the round's timeout, whose error would not tell of the failed check.
    pub fn may_get_a_link(&self, since: Instant) -> bool {
        let is_down = |server| {
            !self.sources.read(|sources| sources.has_report(server))
                && self.channel.health(|h| h.has_ever_answered(server) && !h.is_out(server))
        };
        let may_restart = self.channel.links.servers().any(is_down);
        since.elapsed() < if may_restart { timers::RESTART_WAIT } else { timers::SPARE_LINK_WAIT }
            && self.deadline.is_none_or(|deadline| Instant::now() + LINK_GRACE < deadline)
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
            let own = own.map(|encoder| encoder.masked(part)).transpose()?;
            let values = decoder.decode(part, &plan, &answers, own.as_deref());
            Ok(Trial { plan, answers, own, values })
        };
        let trial = compute::run(bytes * self.contributors.len(), decode).await;
        Some(self.channel.unless_unreadable(trial).await)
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
                if self.plan(excluded.or(pending)).is_none() {
                    self.channel.mark_needed(pending);
                }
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
