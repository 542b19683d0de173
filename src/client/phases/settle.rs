//! Settling who joined and who uploaded, so that every client goes on with the same set.

use std::future::pending;

use veilsum_protocol::agreement::breaches::Breach;
use veilsum_protocol::agreement::paxos::Decision;
use veilsum_protocol::agreement::settle::{Deadlock, Question, Settled};
use veilsum_protocol::messages::record::Record;
use veilsum_protocol::params::sets::Servers;

use super::obstacles;
use crate::client::blame;
use crate::client::error::{Error, RIVAL_DECISIONS};
use crate::client::options::Stage;
use crate::client::session::Session;

/// The set that the round goes on with. `propose` may come up with a notice of this client's own,
/// and is dropped once another's shows.
pub async fn settle(
    session: &Session,
    question: &Question,
    propose: impl Future<Output = Record>,
) -> Result<Settled, Error> {
    let (setup, filter) = (session.setup(), question.filter());
    let credible = |board: &_| question.to_pass_on(board, &setup.scheme).cloned();
    let spread = async {
        let post = tokio::select! {
            biased;
            listing = session.notices.wait_for(credible) => {
                (listing.notice.into_record(), listing.holders)
            }
            own = propose => (own, Servers::NONE),
        };
        session.channel.post(vec![post]);
        pending().await
    };
    let answer = session.notices.wait_for(|board| {
        let answer = question.answer(board, &setup.scheme)?;
        question.unbacked(board, &setup.scheme).is_none().then_some(answer)
    });
    let answer = async {
        if !setup.terms.allows_dropouts() {
            await_notices(session, question, filter.eligible.len()).await;
            session.notices.pass_on(filter, &filter.eligible).await;
            return answer.await;
        }
        // Waits for nothing, but makes this the phase that a timeout reports.
        await_notices(session, question, 0).await;
        tokio::select! {
            biased;
            answer = answer => answer,
            never = spread => never,
        }
    };
    let answer = tokio::select! {
        biased;
        answer = answer => answer,
        error = obstacles::to_a_set(session, question) => return Err(error),
    };
    session.findings.clear();
    let rival = session.rival.lock().take();
    answer.map_err(|Deadlock { signers, has_rivals }| match rival {
        Some(spoiler @ (_, Breach::LastBallot(_))) => {
            blame::error(&session.channel, &[spoiler].into())
        }
        _ => Error::BadRecord {
            clients: signers,
            what: if has_rivals { RIVAL_DECISIONS } else { "a decision" },
        },
    })
}

/// Waits for the set, as a client that has no say in it.
pub async fn watch(session: &Session, question: &Question) -> Result<Settled, Error> {
    let report_progress = async {
        await_notices(session, question, question.filter().eligible.len()).await;
        pending().await
    };
    settle(session, question, report_progress).await
}

/// Waits until someone announces a set without this client, which may be never.
pub async fn left_out(session: &Session, question: &Question) {
    let own = session.setup().own;
    session.notices.wait_for(|board| question.may_omit(board, own).then_some(())).await;
}

/// Waits for `wanted` candidates.
pub async fn await_notices(session: &Session, question: &Question, wanted: usize) {
    let stage =
        if question.decision() == Decision::Joined { Stage::Joining } else { Stage::Waiting };
    session.await_notices(stage, question.filter(), wanted).await;
}
