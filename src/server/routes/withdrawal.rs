//! The calls by which a client takes back rounds that nobody else came to.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;

use super::extract::Member;
#[cfg(test)]
use super::extract::RoundPath;
use crate::api::{OpenRounds, Problem};
use crate::server::App;
use crate::server::auth::Caller;
use crate::server::rules::solo;

/// List the caller's open rounds
///
/// These are the unfinished rounds that it has created at this server.
#[cfg_attr(test, utoipa::path(
    get, path = "/v1/rounds", tag = "rounds",
    responses((status = 200, description = "The list.", body = OpenRounds,
        example = json!({"rounds": [{"id": "7d444840-9dc0-11d1-b245-5ffdce74fad2", "name": null, "age": 90, "reserved_bytes": 9000, "solo": true}]}))),
))]
pub async fn get_open_rounds(
    State(app): State<Arc<App>>,
    caller: Caller,
) -> Result<Json<OpenRounds>, Problem> {
    solo::open_rounds(&app, caller.name()).await.map(Json)
}

/// Withdraw a round
///
/// Its creator may do so until another client sends its spec, a record or a part. The round's id
/// and its name can then be used again.
#[cfg_attr(test, utoipa::path(
    delete, path = "/v1/rounds/{round}", tag = "rounds", params(RoundPath),
    responses((status = 200, description = "Withdrawn.")),
))]
pub async fn delete_round(
    State(app): State<Arc<App>>,
    Member { caller, round }: Member,
) -> Result<(), Problem> {
    solo::withdraw(&app, &round, caller.name()).await
}
