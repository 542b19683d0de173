//! Changes of the roster, revocations, and the federation file.

use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::StatusCode;
use serde::Deserialize;
use veilsum_protocol::crypto::keys::PublicKeys;
use veilsum_protocol::roster::binary::Signature;
use veilsum_protocol::roster::proposal::Proposal;
use veilsum_protocol::roster::revocation::Revocation;

use super::created_or_same;
use super::extract::JsonBody;
#[cfg(test)]
use crate::api::roster::schemas;
use crate::api::roster::{FederationFile, RosterState};
use crate::api::{Problem, ProblemKind};
use crate::server::App;
use crate::server::auth::Caller;
use crate::server::rules::roster;

#[derive(Deserialize)]
#[cfg_attr(test, derive(utoipa::IntoParams), into_params(parameter_in = Query))]
pub struct RosterQuery {
    /// The fingerprint of the caller's file, to get the approved changes since.
    from: Option<String>,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(utoipa::IntoParams), into_params(parameter_in = Query))]
pub struct FileQuery {
    /// The fingerprint that the file must have.
    fingerprint: String,
    /// The caller's public key.
    #[cfg_attr(test, param(value_type = String))]
    key: PublicKeys,
    /// That key's signature of the fingerprint, in base64url.
    #[cfg_attr(test, param(value_type = String))]
    signature: Signature,
}

/// List changes of the roster
///
/// Observers may read it too. A key that was removed or replaced sees the changes up to that one.
#[cfg_attr(test, utoipa::path(
    get, path = "/v1/roster", tag = "roster", params(RosterQuery),
    responses((status = 200, description = "The changes, proposals and revocations.", body = RosterState,
        example = json!({"fingerprint": "9f2c41d07be35a68c1d4e0f7a2b39c55", "proposals": [], "revocations": []}))),
))]
pub async fn get_roster(
    State(app): State<Arc<App>>,
    caller: Caller,
    query: Result<Query<RosterQuery>, QueryRejection>,
) -> Result<Json<RosterState>, Problem> {
    let Query(RosterQuery { from }) = query.map_err(|error| ProblemKind::Invalid.because(error))?;
    roster::state(&app, &caller, from.as_deref()).await.map(Json)
}

/// Propose a change, or pass on answers to one
///
/// The server adds the genuine answers to those that it has. It takes the new roster once every
/// client whose name and key stay has approved. A client may have four open proposals.
#[cfg_attr(test, utoipa::path(
    post, path = "/v1/roster/proposals", tag = "roster",
    request_body(content = schemas::RosterProposal, example = json!({
        "change": {"from": "9f2c41d07be35a68c1d4e0f7a2b39c55", "proposer": "client-1", "nonce": "bm9uY2Ugb2YgMTYgYnl0ZQ", "clients": {"client-4": null}, "observers": {}, "min_clients": 3, "colluding_clients": null, "dequantise": true},
        "signature": "c2lnbmF0dXJl", "approvals": {}, "rejections": {}})),
    responses((status = 201, description = "The proposal or an answer is new."), (status = 200, description = "All of it was there.")),
))]
pub async fn post_proposal(
    State(app): State<Arc<App>>,
    JsonBody(proposal): JsonBody<Proposal>,
) -> Result<StatusCode, Problem> {
    roster::hear(&app, proposal).await.map(created_or_same)
}

/// Revoke a key
///
/// The server refuses that key from then on. Anyone on the roster may pass a revocation on.
#[cfg_attr(test, utoipa::path(
    post, path = "/v1/roster/revocations", tag = "roster",
    request_body(content = schemas::Revocation, example = json!({"public_key": "veilsum-public-1-…", "signature": "c2lnbmF0dXJl"})),
    responses((status = 201, description = "It is new."), (status = 200, description = "The key was revoked before.")),
))]
pub async fn post_revocation(
    State(app): State<Arc<App>>,
    JsonBody(revocation): JsonBody<Revocation>,
) -> Result<StatusCode, Problem> {
    roster::revoke(&app, revocation).await.map(created_or_same)
}

/// Get the federation file
///
/// A newcomer cannot mint a token yet, so it shows its key and a signature instead.
#[cfg_attr(test, utoipa::path(
    get, path = "/federation", tag = "roster", params(FileQuery),
    responses((status = 200, description = "The file.", body = FederationFile,
        example = json!({"server": "server-1", "file": "format = 2\n…"}))),
))]
pub async fn get_file(
    State(app): State<Arc<App>>,
    query: Result<Query<FileQuery>, QueryRejection>,
) -> Result<Json<FederationFile>, Problem> {
    let Query(FileQuery { fingerprint, key, signature }) =
        query.map_err(|error| ProblemKind::Invalid.because(error))?;
    roster::file(&app, &fingerprint, &key, &signature).await.map(Json)
}
