//! One part of the sum: plan, fetch, check, and plan again if need be.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, FuturesUnordered, StreamExt, TryStreamExt};
use tokio::time::{Instant, sleep, timeout};

use super::Download;
use crate::api::ProblemKind;
use crate::client::Error;
use crate::client::links::{Call, Failure};
use crate::client::session::{LINK_GRACE, State};
use crate::compute;
use crate::protocol::field::with_word;
use crate::protocol::kernels;
use crate::protocol::plan::{Plan, Table};
use crate::protocol::sets::Bits;

/// Requests open at one server for one part. Only the paper's downlink has more than k.
const IN_FLIGHT: usize = 4;

enum Verdict {
    Passed(Vec<i64>),
    Failed,
    /// A server failed or stalled before there was a sum to check.
    Interrupted,
}

impl Download {
    /// The values of `part`, which have passed the check.
    pub(super) async fn checked_part(self: Arc<Self>, part: usize) -> Result<Vec<i64>, Error> {
        let mut patience = LINK_GRACE;
        loop {
            let planned = self.session.wait_for(|state| self.plan(state, Bits::default()));
            let Ok(plan) = timeout(2 * LINK_GRACE, planned).await else {
                // Reports that allow no plan may have been wrong.
                self.session.update(|state| state.sources.reports.clear());
                continue;
            };
            match self.try_plan(part, &plan, Bits::default(), patience).await {
                Verdict::Passed(values) => return Ok(values),
                Verdict::Failed => return self.isolate(part, plan.servers()).await,
                // Growing patience stops a link that is merely slow from being dropped for ever.
                Verdict::Interrupted => patience = (patience * 3 / 2).min(Duration::from_secs(60)),
            }
        }
    }

    /// The most cautious plan that does without `excluded`.
    fn plan(&self, state: &State, excluded: Bits) -> Option<Arc<Plan>> {
        let setup = &self.session.setup;
        let reader = self.own.as_ref().map(|_| setup.own);
        state.sources.precautions().into_iter().find_map(|avoided| {
            let reports =
                state.sources.reports.iter().map(|(&server, received)| (server, received));
            let usable = reports.filter(|(s, _)| !avoided.contains(*s) && !excluded.contains(*s));
            let table = Table::new(&self.contributors, usable);
            Plan::new(
                &setup.scheme,
                setup.geometry.field,
                &table,
                self.session.options.downlink,
                reader,
            )
            .map(Arc::new)
        })
    }

    /// After a failed check, does without each server in turn. Those that no passing plan used are
    /// the suspects. A spare link that is down just now gets a short while to come back.
    async fn isolate(&self, part: usize, used: Bits) -> Result<Vec<i64>, Error> {
        let (session, mut untried, mut values) = (&self.session, used, None);
        let mut cleared = Bits::default();
        for _ in 0..8 {
            for server in untried.iter() {
                let excluded = Bits::default().with(server);
                let Some(plan) = session.read(|state| self.plan(state, excluded)) else { continue };
                match self.try_plan(part, &plan, excluded, 2 * LINK_GRACE).await {
                    Verdict::Passed(passed) => {
                        cleared = cleared.or(plan.servers());
                        values = Some(passed);
                    }
                    Verdict::Failed => untried = untried.without(server),
                    Verdict::Interrupted => {}
                }
            }
            if values.is_some() || untried.count() == 0 {
                break;
            }
            sleep(LINK_GRACE / 4).await;
        }
        if values.is_some() {
            // A plan can lose the culprit by chance, so the removed server is not the only one to
            // suspect. If every server is cleared, the fault came and went, and any may have had it.
            let uncleared: Bits = used.iter().filter(|&server| !cleared.contains(server)).collect();
            let found = if uncleared.count() > 0 { uncleared } else { used };
            session.update(|state| state.sources.suspects = state.sources.suspects.or(found));
        }
        values.ok_or_else(|| Error::CheckFailed {
            servers: used.iter().map(|s| session.links.server_name(s)).collect(),
        })
    }

    async fn try_plan(
        &self,
        part: usize,
        plan: &Arc<Plan>,
        excluded: Bits,
        patience: Duration,
    ) -> Verdict {
        let Some(answers) = self.fetch(part, plan, excluded, patience).await else {
            return Verdict::Interrupted;
        };
        let (geometry, plan, decoder) =
            (self.session.setup.geometry, plan.clone(), self.decoder.clone());
        let own = self.own.clone().filter(|_| plan.omits_reader);
        let bytes = geometry.part_bytes(part);
        let decode = move || {
            let is_sound = |answer: &Bytes| {
                answer.len() == bytes
                    && with_word!(geometry.field, W => kernels::all_in_field::<W>(answer))
            };
            let own = own.map(|encoder| encoder.masked(part));
            answers
                .iter()
                .all(is_sound)
                .then(|| decoder.decode(part, &plan, &answers, own.as_deref()))?
        };
        let values = compute::run(bytes * self.contributors.len(), decode).await;
        values.map_or(Verdict::Failed, Verdict::Passed)
    }

    /// The answers to the plan's queries, or `None` if it is better to plan again.
    async fn fetch(
        &self,
        part: usize,
        plan: &Plan,
        excluded: Bits,
        patience: Duration,
    ) -> Option<Vec<Bytes>> {
        let (session, started) = (&self.session, Instant::now());
        let mut pending = plan.servers();
        let mut asks: FuturesUnordered<_> = pending
            .iter()
            .map(|server| async move { (server, self.ask(server, part, plan).await) })
            .collect();
        let mut answers = vec![Vec::new(); session.links.count()];
        // How long the servers that are not stragglers took.
        let mut usual: Option<Duration> = None;
        while pending.count() > 0 {
            // A server counts as stalled only against the others. If all are slow, the link or the
            // whole federation is busy, and fetching the part a second time would make it busier.
            let may_be_stragglers = pending.count() <= session.setup.scheme.stragglers().max(1);
            let stalled = async {
                sleep(patience + started.elapsed() + session.common_wait()).await;
                let without = excluded.or(pending);
                session.wait_until(|state| self.plan(state, without).is_some()).await;
            };
            tokio::select! {
                biased;
                Some((server, answer)) = asks.next() => {
                    answers[server] = answer.map_err(|failure| self.drop_source(server, failure)).ok()?;
                    pending = pending.without(server);
                    match usual.filter(|_| may_be_stragglers) {
                        None => usual = Some(started.elapsed()),
                        Some(usual) => {
                            let delay = started.elapsed().saturating_sub(2 * usual);
                            session.update(|state| state.sources.charge(server, delay));
                        }
                    }
                }
                () = stalled, if may_be_stragglers => {
                    session.update(|state| pending.iter().for_each(|server| state.sources.shun(server)));
                    session.mark_overdue(pending);
                    return None;
                }
            }
        }
        Some(answers.concat())
    }

    /// One server's answers, in the order of its queries.
    async fn ask(&self, server: usize, part: usize, plan: &Plan) -> Result<Vec<Bytes>, Failure> {
        let (session, setup) = (&self.session, &self.session.setup);
        let queries = plan.queries.iter().filter(|query| query.server == server);
        let calls: Vec<Call> = queries.map(|query| Call::aggregate(setup, part, query)).collect();
        let answer = |call: Call| async move {
            let answer = session.attempt(server, &call, Ok).await?;
            session.received.fetch_add(answer.len() as u64, Ordering::Relaxed);
            Ok(answer)
        };
        stream::iter(calls).map(answer).buffered(IN_FLIGHT).try_collect().await
    }

    fn drop_source(&self, server: usize, failure: Failure) {
        if failure.kind() == Some(ProblemKind::Expired) {
            self.session.give_up_on(server, failure);
        }
        self.session.update(|state| {
            state.sources.reports.remove(&server);
            state.sources.shun(server);
        });
    }
}
