//! The steps of a round, in order. Each consumes the state before it.

use tokio::time::timeout;

use super::error::Error;
use super::journal::Journal;
use super::options::Outcome;
use super::session::Session;
use super::steps::{Admission, Candidate, MaskedSum, Reader};
use super::timers::LINK_GRACE;
use crate::protocol::record::Kind;
use crate::protocol::sets::Servers;
use crate::tensor::Quantised;

/// Takes part in a round.
pub async fn contribute(
    session: Session,
    input: Quantised,
    journal: Journal,
) -> Result<Outcome, Error> {
    let clipped = input.clipped;
    let steps = async {
        let candidate = Candidate::join(&session, input).await?;
        match candidate.await_admission(journal).await? {
            Admission::Member(member) => member.upload().await.settle_and_share().await,
            Admission::LeftOut(reader) => reader.await_contributors().await,
        }
    };
    Ok(Outcome { clipped, ..finish(&session, steps).await? })
}

/// Only reads a round's result.
pub async fn fetch(session: Session) -> Result<Outcome, Error> {
    let steps = async { Reader::await_joined(&session).await?.await_contributors().await };
    finish(&session, steps).await
}

async fn finish<'a>(
    session: &'a Session,
    first_steps: impl Future<Output = Result<MaskedSum<'a>, Error>>,
) -> Result<Outcome, Error> {
    let steps = async { first_steps.await?.unmask().await?.download().await };
    let result = session.within_limits(steps).await;
    if matches!(result, Ok(_) | Err(Error::ZeroWeight)) {
        leave(session).await;
    }
    result
}

/// Lets the servers know that they may evict the round. The result does not depend on it.
async fn leave(session: &Session) {
    let channel = &session.channel;
    let done = channel.post(vec![(session.sign(Kind::Done, Vec::new()), Servers::NONE)]);
    let reached = |server| async move { channel.reach(server, done).await.is_some() };
    let _ = timeout(LINK_GRACE, channel.quorum_then_grace(|| LINK_GRACE, reached)).await;
}
