//! Absence notices under a round's name.

use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::StatusCode;
use serde::Deserialize;

use super::created_or_same;
use super::extract::{InPath, JsonBody};
use super::records::NamePath;
use crate::api::{AbsenceList, Problem, ProblemKind, SignedAbsence};
use crate::server::App;
use crate::server::auth::Caller;
use crate::server::rules::absences;

#[derive(Deserialize)]
#[cfg_attr(test, derive(utoipa::IntoParams), into_params(parameter_in = Query))]
pub struct ListQuery {
    /// The `next` of the previous answer, or 0 for the start.
    #[serde(default)]
    after: u32,
    /// Seconds to wait for the list to change. More than 30 counts as 30.
    #[serde(default)]
    wait: u32,
}

/// Refuse or decline
///
/// Stores the caller's own notice in place of its last under this name, unless that has as high a
/// number. It creates no round. A notice is kept for as long as a round is, and a client's newest
/// 1,000 are kept.
#[cfg_attr(test, utoipa::path(
    post, path = "/v1/names/{name}/absences", tag = "records", params(NamePath),
    request_body(content = SignedAbsence, example = json!({"kind": "declined", "sender": "client-1", "number": 1, "reason": "no new data", "signature": "c2lnbmF0dXJl"})),
    responses((status = 201, description = "It is new."), (status = 200, description = "One with as high a number was there.")),
))]
pub async fn post_absence(
    State(app): State<Arc<App>>,
    caller: Caller,
    InPath(NamePath { name }): InPath<NamePath>,
    JsonBody(notice): JsonBody<SignedAbsence>,
) -> Result<StatusCode, Problem> {
    absences::post(&app, name, caller.name(), notice.into()).await.map(created_or_same)
}

/// Wait for refusals and declines
///
/// A long poll over each client's latest notice under one name. Every answer has the whole list,
/// including notices that a later declaration has cancelled. Any client on the roster may read it.
#[cfg_attr(test, utoipa::path(
    get, path = "/v1/names/{name}/absences", tag = "records", params(NamePath, ListQuery),
    responses((status = 200, description = "The list, changed or not.", body = AbsenceList,
        example = json!({"next": 7, "notices": [{"kind": "refused", "sender": "client-1", "number": 1, "reason": "", "signature": "c2lnbmF0dXJl"}]}))),
))]
pub async fn get_absences(
    State(app): State<Arc<App>>,
    InPath(NamePath { name }): InPath<NamePath>,
    query: Result<Query<ListQuery>, QueryRejection>,
) -> Result<Json<AbsenceList>, Problem> {
    let Query(ListQuery { after, wait }) =
        query.map_err(|error| ProblemKind::Invalid.because(error))?;
    absences::poll(&app, name, after, wait).await.map(Json)
}
