//! The two phases of Paxos.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::Deserialize;
use veilsum_protocol::agreement::paxos::Decision;

#[cfg(test)]
use super::extract::RoundPath;
use super::extract::{InPath, JsonBody, Member};
use crate::api::{Prepare, Problem, SignedProposal, Vote};
use crate::server::App;
use crate::server::rules::ballots;

#[derive(Deserialize)]
#[cfg_attr(test, derive(utoipa::IntoParams), into_params(parameter_in = Path))]
pub struct DecisionPath {
    /// Which of the round's two sets is being decided.
    #[cfg_attr(test, param(inline, value_type = crate::api::schemas::Decision))]
    decision: Decision,
}

/// Open a ballot
///
/// Granted if the ballot is above every one this server has promised.
#[cfg_attr(test, utoipa::path(
    post, path = "/v1/rounds/{round}/decisions/{decision}/prepare", tag = "ballots", params(RoundPath, DecisionPath),
    request_body(content = Prepare, example = json!({"counter": 1})),
    responses((status = 200, description = "The vote, which is on disk.", body = Vote,
        example = json!({"granted": true, "state": {"promised": {"counter": 1, "client": "client-1"}, "accepted": null}}))),
))]
pub async fn prepare(
    State(app): State<Arc<App>>,
    Member { caller, round }: Member,
    InPath(path): InPath<DecisionPath>,
    JsonBody(body): JsonBody<Prepare>,
) -> Result<Json<Vote>, Problem> {
    ballots::prepare(&app, &round, caller.name(), path.decision, body.counter).await.map(Json)
}

/// Propose a set
///
/// Granted unless this server has promised a higher ballot.
#[cfg_attr(test, utoipa::path(
    post, path = "/v1/rounds/{round}/decisions/{decision}/accept", tag = "ballots", params(RoundPath, DecisionPath),
    request_body(content = SignedProposal, example = json!({"counter": 1, "proposer": "client-1", "members": "Aw==", "signature": "c2lnbmF0dXJl"})),
    responses((status = 200, description = "The vote, which is on disk.", body = Vote,
        example = json!({"granted": false, "state": {"promised": {"counter": 2, "client": "client-2"}, "accepted": null}}))),
))]
pub async fn accept(
    State(app): State<Arc<App>>,
    Member { caller, round }: Member,
    InPath(path): InPath<DecisionPath>,
    JsonBody(proposal): JsonBody<SignedProposal>,
) -> Result<Json<Vote>, Problem> {
    ballots::accept(&app, &round, &caller, path.decision, proposal.into()).await.map(Json)
}
