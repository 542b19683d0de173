//! Signed records between clients.

use std::sync::Arc;

use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde::Deserialize;
use uuid::Uuid;
use veilsum_protocol::messages::record::Kind;

use super::batches::FellShort;
use super::created_or_same;
#[cfg(test)]
use super::extract::RoundPath;
use super::extract::{InPath, JsonBody, Member};
use crate::api::{Feed, Lookup, Problem, ProblemKind, Records, ShareSum, ShareSumRequest};
use crate::server::App;
use crate::server::auth::Caller;
use crate::server::rules::feeds::Want;
use crate::server::rules::{declarations, lookups, records, solo};

#[derive(Deserialize)]
#[cfg_attr(test, derive(utoipa::IntoParams), into_params(parameter_in = Query))]
pub struct FeedQuery {
    /// The `next` of the previous answer, or 0 for the start.
    #[serde(default)]
    after: u32,
    /// Seconds to wait if there is nothing yet. More than 30 counts as 30.
    #[serde(default)]
    wait: u32,
    /// Within that wait, hold notices back until there are this many, for 5 ms each and from 0.1 to 1 s.
    #[serde(default)]
    want: u32,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(utoipa::IntoParams), into_params(parameter_in = Query))]
pub struct KindsQuery {
    /// List `complaint` notices too. Clients of earlier releases cannot read those.
    #[serde(default)]
    complaints: bool,
    /// Count only notices of this kind towards `want`. One of a later phase also ends the wait.
    #[cfg_attr(test, param(inline, value_type = Option<crate::api::schemas::Kind>))]
    kind: Option<Kind>,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(utoipa::IntoParams), into_params(parameter_in = Path))]
pub struct NamePath {
    /// The `name` in the specs.
    #[cfg_attr(test, param(example = "6b583e2c-60d6-5f44-b7ba-a5e78566fe38"))]
    pub name: Uuid,
}

/// Post records
///
/// Records are write-once. Any cohort member may pass on another's notice; `declared`, `join` and
/// `shares` come only from their sender. A `decided-` notice must have the body of the first of its
/// kind. In protocol 2, its signer may post it only after the notices that it counts. Only rounds of
/// protocol 2 have `complaint`, `confirmed` and `declared`. The last replaces its sender's earlier one
/// under the round's name, unless that has a higher number.
#[cfg_attr(test, utoipa::path(
    post, path = "/v1/rounds/{round}/records", tag = "records", params(RoundPath),
    request_body(content = Records, example = json!({"records": [{"kind": "uploaded", "sender": "client-1", "body": "", "signature": "c2lnbmF0dXJl"}]})),
    responses((status = 201, description = "At least one is new."), (status = 200, description = "All were there.")),
))]
pub async fn post_records(
    State(app): State<Arc<App>>,
    Member { caller, round }: Member,
    JsonBody(body): JsonBody<Records>,
) -> Result<StatusCode, Problem> {
    let posted = body.records.into_iter().map(Into::into).collect();
    records::post(&app, &round, caller.name(), posted).await.map(created_or_same)
}

/// Read records by sender
#[cfg_attr(test, utoipa::path(
    post, path = "/v1/rounds/{round}/records/lookup", tag = "records", params(RoundPath),
    request_body(content = Lookup, example = json!({"kind": "join", "senders": ["client-1", "client-2"]})),
    responses((status = 200, description = "Those that this server holds.", body = Records, example = json!({"records": []}))),
))]
pub async fn look_up_records(
    State(app): State<Arc<App>>,
    Member { caller, round }: Member,
    JsonBody(lookup): JsonBody<Lookup>,
) -> Result<Json<Records>, Problem> {
    lookups::look_up(&app, &round, caller.name(), lookup).await.map(Json)
}

/// Get a weighted sum of shares
///
/// In protocol 2, a reader opens and checks this as it would one client's blinded shares.
#[cfg_attr(test, utoipa::path(
    post, path = "/v1/rounds/{round}/records/share-sum", tag = "records", params(RoundPath),
    request_body(content = ShareSumRequest, example = json!({"terms": [{"sender": "client-1", "weight": 2}]})),
    responses((status = 200, description = "Σ weight · body, in 8 bytes a symbol.", body = ShareSum, example = json!({"sum": "KgAAAAAAAAA="}))),
))]
pub async fn sum_shares(
    State(app): State<Arc<App>>,
    member: Member,
    JsonBody(request): JsonBody<ShareSumRequest>,
) -> Result<Json<ShareSum>, Problem> {
    lookups::sum_shares(&app, &member.round, request).await.map(Json)
}

/// Wait for notices
///
/// A long poll over every record but `declared`, `join` and `done`.
#[cfg_attr(test, utoipa::path(
    get, path = "/v1/rounds/{round}/notices", tag = "records", params(RoundPath, FeedQuery, KindsQuery),
    responses((status = 200, description = "What is new; nothing if the wait ran out.", body = Feed,
        example = json!({"next": 3, "notices": [{"kind": "uploaded", "sender": "client-1", "body": "", "signature": "c2lnbmF0dXJl"}]}))),
))]
pub async fn get_notices(
    State(app): State<Arc<App>>,
    member: Member,
    query: Result<Query<FeedQuery>, QueryRejection>,
    kinds: Result<Query<KindsQuery>, QueryRejection>,
) -> Result<(Option<Extension<FellShort>>, Json<Feed>), Problem> {
    let Query(query) = query.map_err(|error| ProblemKind::Invalid.because(error))?;
    let Query(kinds) = kinds.map_err(|error| ProblemKind::Invalid.because(error))?;
    let want = Want { count: query.want, kind: kinds.kind };
    let mut feed = solo::notices(&app, &member.round, query.after, query.wait, want).await?;
    let is_short = want.lacking(feed.notices.iter().map(|notice| notice.kind)) > 0;
    feed.notices.retain(|notice| kinds.complaints || notice.kind != Kind::Complaint);
    Ok((is_short.then_some(Extension(FellShort)), Json(feed)))
}

/// Wait for declarations
///
/// A long poll over each client's latest `declared` record under one name, which leads from the
/// name to its rounds. It lists only those for rounds whose cohort the caller is in.
#[cfg_attr(test, utoipa::path(
    get, path = "/v1/names/{name}/declarations", tag = "records", params(NamePath, FeedQuery),
    responses((status = 200, description = "What is new; nothing if the wait ran out.", body = Feed,
        example = json!({"next": 1, "notices": [{"kind": "declared", "sender": "client-1", "body": "AAAAAX1ESECdwBHRskVf/c50+tI=", "signature": "c2lnbmF0dXJl"}]}))),
))]
pub async fn get_declarations(
    State(app): State<Arc<App>>,
    caller: Caller,
    InPath(NamePath { name }): InPath<NamePath>,
    query: Result<Query<FeedQuery>, QueryRejection>,
) -> Result<Json<Feed>, Problem> {
    let Query(FeedQuery { after, wait, want }) =
        query.map_err(|error| ProblemKind::Invalid.because(error))?;
    declarations::feed(&app, name, caller.name(), after, wait, want).await.map(Json)
}
