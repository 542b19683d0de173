//! Fetching, decoding and checking the sum, part by part, around servers that fail or lie.

mod fetcher;
mod isolation;
mod sources;

use std::sync::Arc;

use futures_util::stream::{self, StreamExt};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use veilsum_protocol::agreement::breaches::Breaches;
use veilsum_protocol::numbers::ranges::RangeTotals;
use veilsum_protocol::params::sets::{Members, Servers};
use veilsum_protocol::secagg::codec::{Decoder, Encoder, Values};

use super::pace::{Window, paced};
use super::participant::Resending;
use crate::client::blame;
use crate::client::error::Error;
use crate::client::options::Stage;
use crate::client::session::Session;
use crate::client::timers::{self, LINK_GRACE};
use crate::compute;
use fetcher::{Fetcher, Trial};
use isolation::{Failure, isolate};

/// Takes a sum's values in order, once they have passed their check.
pub trait Sink: Send + 'static {
    fn take(&mut self, values: &[i64]) -> Result<(), Error>;
}

impl Sink for RangeTotals {
    fn take(&mut self, values: &[i64]) -> Result<(), Error> {
        self.push(values).map_err(|_| Error::FalseRange)
    }
}

/// How a download ends, unless another error stops it.
pub enum Ending<S> {
    Whole(S),
    /// A part has failed its check. The sink has the parts before it.
    Failed(S, Box<Failure>),
}

/// Fills `sink` with the sum. Servers that may have spoilt a part of it become the channel's
/// suspects. `resending` holds this client's input, and so stops watching once a part has passed.
pub async fn download<S: Sink>(
    session: &Session,
    contributors: &Members,
    decoder: Arc<dyn Decoder>,
    own: Option<Arc<dyn Encoder>>,
    resending: Option<Resending>,
    mut sink: S,
) -> Result<Ending<S>, Error> {
    let (setup, channel) = (session.setup(), &session.channel);
    let parts = setup.geometry.parts();
    session.progress(Stage::Downloading, 0, parts);
    let fetcher = Arc::new(Fetcher::new(session, contributors.clone(), decoder, own));

    let _reporters: JoinSet<_> =
        channel.links.servers().map(|server| fetcher.clone().keep_report(server)).collect();
    channel.quorum_then_grace(|| LINK_GRACE, |server| fetcher.has_reported(server)).await;

    let fetches =
        stream::iter(0..parts).map(|part| compute::spawn(checked_part(fetcher.clone(), part)));
    let part_bytes = setup.geometry.part_bytes(0) * setup.scheme.needed_groups();
    let window = Window::new(compute::parallel_parts() + 1, part_bytes);
    let mut sums = paced(fetches, window).enumerate();
    let take_all = async {
        while let Some((part, sum)) = sums.next().await {
            let sum = match sum {
                // While an earlier part held this one up, the spare link may have come back.
                Err(failure) if failure.at.elapsed() > LINK_GRACE => {
                    checked_part(fetcher.clone(), part).await
                }
                sum => sum,
            };
            let sum = match sum {
                Ok(sum) => sum,
                Err(failure) => return Ok(Ending::Failed(sink, failure)),
            };
            resending.iter().for_each(Resending::stop_watching);
            let cost = sum.bytes();
            sink =
                compute::run(cost, move || sum.read(|run| sink.take(run)).map(|()| sink)).await?;
            session.progress(Stage::Downloading, part + 1, parts);
        }
        Ok::<_, Error>(Ending::Whole(sink))
    };
    let ending = tokio::select! {
        biased;
        ending = take_all => ending?,
        error = lost_shards(session, &fetcher, contributors) => return Err(error),
    };
    if let Some(resending) = resending {
        resending.finish(session).await;
    }
    Ok(ending)
}

/// The values of `part`, which have passed the check.
async fn checked_part(fetcher: Arc<Fetcher>, part: usize) -> Result<Values, Box<Failure>> {
    let mut patience = LINK_GRACE;
    loop {
        let Ok(plan) = timeout(timers::STALE_REPORTS, fetcher.await_plan(Servers::NONE)).await
        else {
            fetcher.doubt_reports();
            continue;
        };
        match fetcher.try_plan(part, plan, Servers::NONE, patience).await {
            Some(Trial { values: Some(values), .. }) => return Ok(values),
            Some(failed) => return isolate(&fetcher, part, failed).await,
            // Growing patience stops a link that is merely slow from being dropped for ever.
            None => patience = (patience * 3 / 2).min(timers::LONGEST_STALL),
        }
    }
}

/// Returns only if there is no plan for want of shards, and their senders do not send them again.
async fn lost_shards(session: &Session, fetcher: &Fetcher, contributors: &Members) -> Error {
    let (setup, findings) = (session.setup(), &session.findings);
    loop {
        sleep(timers::look_pause(setup.terms.cohort())).await;
        let mut missing = Breaches::new();
        if fetcher.plan(Servers::NONE).is_none() {
            let survey = session.reports.survey(contributors).await;
            missing = survey.missing;
            fetcher.add_reports(survey.reports);
        }
        findings.replace(missing);
        let firm = findings.firm();
        if !firm.is_empty() {
            return blame::error(&session.channel, &firm);
        }
    }
}
