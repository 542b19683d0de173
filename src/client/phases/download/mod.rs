//! Fetching, decoding and checking the sum, part by part, around servers that fail or lie.

mod fetcher;
mod sources;

use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{self, StreamExt};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};
use veilsum_protocol::coding::locate::evidence::Evidence;
use veilsum_protocol::coding::locate::search::{Action, Search};
use veilsum_protocol::numbers::assemble::Assembler;
use veilsum_protocol::numbers::ranges::RangeTotals;
use veilsum_protocol::params::sets::{Members, Servers};
use veilsum_protocol::secagg::codec::{Decoder, Encoder, Values};

use super::pace::{Window, paced};
use crate::client::error::Error;
use crate::client::options::Stage;
use crate::client::session::Session;
use crate::client::timers::{self, LINK_GRACE};
use crate::compute;
use fetcher::{Fetcher, Trial};

/// Takes a sum's values in order, once they have passed their check.
pub trait Sink: Send + 'static {
    fn take(&mut self, values: &[i64]) -> Result<(), Error>;
}

impl Sink for Assembler {
    fn take(&mut self, values: &[i64]) -> Result<(), Error> {
        Ok(self.push(values)?)
    }
}

impl Sink for RangeTotals {
    fn take(&mut self, values: &[i64]) -> Result<(), Error> {
        self.push(values).map_err(|_| Error::FalseRange)
    }
}

/// Fills `sink` with the sum. Servers that may have spoilt a part of it become the channel's
/// suspects.
pub async fn download<S: Sink>(
    session: &Session,
    contributors: &Members,
    decoder: Arc<dyn Decoder>,
    own: Option<Arc<dyn Encoder>>,
    mut sink: S,
) -> Result<S, Error> {
    let (setup, channel) = (session.setup(), &session.channel);
    let parts = setup.geometry.parts();
    session.progress(Stage::Downloading, 0, parts);
    let downlink = session.options.downlink;
    let fetcher =
        Arc::new(Fetcher::new(channel.clone(), contributors.clone(), downlink, decoder, own));

    let _reporters: JoinSet<_> =
        channel.links.servers().map(|server| fetcher.clone().keep_report(server)).collect();
    channel.quorum_then_grace(|| LINK_GRACE, |server| fetcher.has_reported(server)).await;

    let fetches =
        stream::iter(0..parts).map(|part| compute::spawn(checked_part(fetcher.clone(), part)));
    let part_bytes = setup.geometry.part_bytes(0) * setup.scheme.needed_groups();
    let window = Window::new(compute::parallel_parts() + 1, part_bytes);
    let mut sums = paced(fetches, window).enumerate();
    while let Some((part, sum)) = sums.next().await {
        let sum = match sum {
            // While an earlier part held this one up, the spare link may have come back.
            Err(failure) if failure.at.elapsed() > LINK_GRACE => {
                checked_part(fetcher.clone(), part).await
            }
            sum => sum,
        };
        let sum = sum.map_err(|Failure { used, .. }| Error::CheckFailed {
            servers: channel.links.server_names(used),
        })?;
        let cost = sum.bytes();
        sink = compute::run(cost, move || sum.read(|run| sink.take(run)).map(|()| sink)).await?;
        session.progress(Stage::Downloading, part + 1, parts);
    }
    Ok(sink)
}

/// The servers of a plan that failed its check, and when the search for another ended.
struct Failure {
    used: Servers,
    at: Instant,
}

/// The values of `part`, which have passed the check.
async fn checked_part(fetcher: Arc<Fetcher>, part: usize) -> Result<Values, Failure> {
    let mut patience = LINK_GRACE;
    loop {
        let Ok(plan) = timeout(timers::STALE_REPORTS, fetcher.await_plan(Servers::NONE)).await
        else {
            fetcher.doubt_reports();
            continue;
        };
        let used = plan.servers();
        match fetcher.try_plan(part, plan, Servers::NONE, patience).await {
            Some(Trial { values: Some(values), .. }) => return Ok(values),
            Some(failed) => {
                let values = isolate(&fetcher, part, failed).await;
                return values.ok_or(Failure { used, at: Instant::now() });
            }
            // Growing patience stops a link that is merely slow from being dropped for ever.
            None => patience = (patience * 3 / 2).min(timers::LONGEST_STALL),
        }
    }
}

/// After a plan has failed its check, looks for one that passes and for the culprits.
async fn isolate(fetcher: &Fetcher, part: usize, failed: Trial) -> Option<Values> {
    let (scheme, mut evidence) = (fetcher.scheme(), Evidence::default());
    let (mut search, mut values) = (Search::new(failed.plan.servers(), scheme.stragglers()), None);
    let mut hear = |trial: Trial| {
        evidence.add(&scheme, &trial.plan, &trial.answers, trial.values.is_some());
        trial.values
    };
    hear(failed);
    let (mut tries, mut allowance) = (1, Duration::MAX);
    loop {
        match search.next(|excluded| fetcher.plan(excluded)) {
            Action::Try { plan, excluded } => {
                let (servers, started) = (plan.servers(), Instant::now());
                let trial = fetcher.try_plan(part, plan, excluded, timers::TRIAL_STALL);
                match timeout(allowance, trial).await.ok().flatten().map(&mut hear) {
                    Some(Some(passed)) => {
                        search.passed(servers, excluded);
                        allowance = allowance.min(timers::clearing_trial(started.elapsed()));
                        values = Some(passed);
                    }
                    Some(None) => search.failed(servers),
                    // The spare link is there, only unsteady, and is retried like any other.
                    None => {
                        search.interrupted();
                        tries = 1;
                    }
                }
            }
            // Among many servers the search can be long, and the round's timeout must get its turn.
            Action::Again => tokio::task::consume_budget().await,
            Action::Found(finding) => {
                fetcher.blame(finding, evidence.suspects());
                return values;
            }
            Action::Blocked if tries < timers::SPARE_LINK_TRIES => {
                tries += 1;
                sleep(timers::SPARE_LINK_PAUSE).await;
            }
            Action::Blocked | Action::Exhausted => return None,
        }
    }
}
