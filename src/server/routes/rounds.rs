//! The four calls that run the paper's scheme.

use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::header::{ACCEPT, CONTENT_TYPE};
use axum::http::{HeaderMap, HeaderName, StatusCode};
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::created_or_same;
use super::extract::{
    InPath, JsonBody, Member, RoundPath, parse_json_within, read_part, read_spec,
};
use crate::api::{
    AggregateRequest, JSON, OCTET_STREAM, Problem, ProblemKind, Report, RoundSpec, Symbol,
};
use crate::compute;
use crate::server::App;
use crate::server::allowance::AnswerRoom;
use crate::server::auth::Caller;
use crate::server::limits::MAX_BODY_BYTES;
use crate::server::rules::{activity, creation, rounds, shards, sums};

/// The most that a symbol grows when it is written in JSON.
const JSON_GROWTH: usize = 4;

/// Symbols, little-endian: 4 bytes each in m31 and 8 in m61.
#[cfg(test)]
#[derive(utoipa::ToSchema)]
#[schema(value_type = String, format = Binary)]
struct PackedSymbols(#[expect(dead_code, reason = "only describes the bytes")] Vec<u8>);

#[derive(Deserialize)]
#[cfg_attr(test, derive(utoipa::IntoParams), into_params(parameter_in = Path))]
pub struct PartPath {
    /// Whose shard it is: the token's own name.
    #[cfg_attr(test, param(example = "client-1"))]
    client: String,
    /// Counted from 0. A short shard is one part.
    #[cfg_attr(test, param(example = 0))]
    part: u32,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(utoipa::IntoParams), into_params(parameter_in = Query))]
pub struct NameQuery {
    /// The round's name in the clear, for `GET /v1/activity`. It is ignored unless it gives the id
    /// of the round's name. Clients send it only if their federation file has an observer.
    name: Option<String>,
}

/// Create a round
///
/// There is no leader: every client sends the same spec to every server.
#[cfg_attr(test, utoipa::path(
    put, path = "/v1/rounds/{round}", tag = "rounds", params(RoundPath, NameQuery),
    request_body(content = crate::api::schemas::RoundSpec, example = json!({"field": "m31", "clients": ["client-1", "client-2"], "shard_length": 2})),
    responses((status = 201, description = "Created."), (status = 200, description = "It exists with this spec.")),
))]
pub async fn put_round(
    State(app): State<Arc<App>>,
    caller: Caller,
    InPath(path): InPath<RoundPath>,
    query: Result<Query<NameQuery>, QueryRejection>,
    body: Body,
) -> Result<StatusCode, Problem> {
    let allowance = app.allowances.of(caller.name());
    let _turn = allowance.specs.acquire().await;
    let (spec, _held) = read_spec(&app, &allowance, body).await?;
    let is_new = creation::create(&app, path.round, caller.name(), spec).await?;
    if let Ok(Query(NameQuery { name: Some(name) })) = query {
        activity::note_name(&app, path.round, &name).await;
    }
    Ok(created_or_same(is_new))
}

/// Read a round's spec
#[cfg_attr(test, utoipa::path(
    get, path = "/v1/rounds/{round}", tag = "rounds", params(RoundPath),
    responses((status = 200, description = "The spec.", body = crate::api::schemas::RoundSpec,
        example = json!({"field": "m31", "clients": ["client-1", "client-2"], "shard_length": 2}))),
))]
pub async fn get_round(
    State(app): State<Arc<App>>,
    Member { caller, round }: Member,
    room: AnswerRoom,
) -> Result<Response, Problem> {
    room.reserve(round.spec_bytes).await;
    let spec = rounds::spec_for_member(&app, round.public_id, caller.name()).await?;
    let spec =
        compute::run(spec.len(), move || in_schema_order(&spec).unwrap_or(spec.into())).await;
    Ok(([(CONTENT_TYPE, JSON)], spec).into_response())
}

/// A canonical spec with its keys in the schema's order, in which every release has answered.
fn in_schema_order(canonical: &str) -> serde_json::Result<Vec<u8>> {
    #[derive(Default, Serialize, Deserialize)]
    struct Unparsed<'a>(#[serde(borrow)] Option<&'a RawValue>);

    impl PartialEq for Unparsed<'_> {
        fn eq(&self, other: &Self) -> bool {
            self.0.map(RawValue::get) == other.0.map(RawValue::get)
        }
    }

    let spec: RoundSpec<Unparsed> = serde_json::from_str(canonical)?;
    let mut text = Vec::with_capacity(canonical.len());
    serde_json::to_writer(&mut text, &spec).map(|()| text)
}

/// Store one part of a shard
///
/// Parts are write-once and may come in any order. Success means that the part is on disk.
#[cfg_attr(test, utoipa::path(
    put, path = "/v1/rounds/{round}/shards/{client}/{part}", tag = "rounds", params(RoundPath, PartPath),
    request_body(content(
        (Vec<Symbol> = "application/json", example = json!([17, "42"])),
        (PackedSymbols = "application/octet-stream"),
    )),
    responses((status = 201, description = "Stored."), (status = 200, description = "The same bytes were there.")),
))]
pub async fn put_part(
    State(app): State<Arc<App>>,
    Member { caller, round }: Member,
    InPath(PartPath { client, part }): InPath<PartPath>,
    headers: HeaderMap,
    body: Body,
) -> Result<StatusCode, Problem> {
    if client != caller.name() {
        let detail = format!("{} may upload only under its own name", caller.name());
        return Err(ProblemKind::Forbidden.because(detail));
    }
    // The media type is never guessed, since a JSON array can have the length of a binary part.
    let media_type = preferred(&headers, CONTENT_TYPE).ok_or_else(|| {
        ProblemKind::MediaType.because(format!("set Content-Type to {OCTET_STREAM} or {JSON}"))
    })?;
    let (mut data, _slot) = read_part(&app, body).await?;
    if media_type == JSON {
        let (field, longest) = (round.spec.field, MAX_BODY_BYTES / round.spec.field.symbol_bytes());
        data = shards::pack(field, &parse_json_within::<Vec<Symbol>>(&data, longest)?)?;
    }
    shards::store_part(&app, &round, &client, part, data).await.map(created_or_same)
}

/// See whose shards arrived
#[cfg_attr(test, utoipa::path(
    get, path = "/v1/rounds/{round}/report", tag = "rounds", params(RoundPath),
    responses((status = 200, description = "The reception report.", body = Report,
        example = json!({"server": "server-1", "received": ["client-1", "client-2"]}))),
))]
pub async fn get_report(
    State(app): State<Arc<App>>,
    member: Member,
) -> Result<Json<Report>, Problem> {
    shards::report(&app, &member.round).await.map(Json)
}

/// Get a weighted sum of shards
///
/// The answer is binary unless `Accept` prefers `application/json`.
#[cfg_attr(test, utoipa::path(
    post, path = "/v1/rounds/{round}/aggregates", tag = "rounds", params(RoundPath),
    request_body(content = AggregateRequest, example = json!({"part": 0, "terms": [{"clients": ["client-1"], "weight": 1}]})),
    responses((status = 200, description = "Σ weight · Σ shards.", content(
        (Vec<Symbol> = "application/json", example = json!(["17", "42"])),
        (PackedSymbols = "application/octet-stream"),
    ))),
))]
pub async fn post_aggregate(
    State(app): State<Arc<App>>,
    Member { round, .. }: Member,
    headers: HeaderMap,
    room: AnswerRoom,
    JsonBody(request): JsonBody<AggregateRequest>,
) -> Result<Response, Problem> {
    let is_json = preferred(&headers, ACCEPT) == Some(JSON);
    let bytes = round.length_of(request.part)? * round.spec.field.symbol_bytes();
    room.reserve(if is_json { JSON_GROWTH * bytes } else { bytes }).await;
    let sum = sums::aggregate(&app, &round, request).await?;
    Ok(if is_json {
        Json(shards::unpack(round.spec.field, &sum)).into_response()
    } else {
        ([(CONTENT_TYPE, OCTET_STREAM)], sum).into_response()
    })
}

/// Which of our two media types `header` ranks first, if it names either.
fn preferred(headers: &HeaderMap, header: HeaderName) -> Option<&'static str> {
    let ranked = headers.get(header)?.to_str().ok()?.rsplit(',').filter_map(|entry| {
        let mut pieces = entry.split(';').map(str::trim);
        let name = pieces.next()?;
        let known =
            [JSON, OCTET_STREAM].into_iter().find(|known| name.eq_ignore_ascii_case(known))?;
        let quality = pieces.find_map(|piece| piece.strip_prefix("q=")?.parse().ok());
        Some((quality.unwrap_or(1.0_f32), known)).filter(|(quality, _)| *quality > 0.0)
    });
    ranked.max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, known)| known)
}
