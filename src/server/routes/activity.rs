//! Who did what and when in recent rounds.

use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use serde::Deserialize;

use crate::api::activity::{Activity, USUAL_ROUNDS};
use crate::api::{Problem, ProblemKind};
use crate::server::App;
use crate::server::allowance::AnswerRoom;
use crate::server::auth::Caller;
use crate::server::rules::activity;

/// The limits on rounds and members keep an answer below this.
const LONGEST_ANSWER_BYTES: usize = 5 << 20;

#[derive(Deserialize)]
#[cfg_attr(test, derive(utoipa::IntoParams), into_params(parameter_in = Query))]
pub struct ActivityQuery {
    /// The most rounds to list. The default is 20, and more than 200 counts as 200.
    limit: Option<u32>,
}

/// List recent rounds
///
/// A client gets the newest rounds whose cohort it is in, and an observer gets all. The list has
/// at most five rounds of one creator that nobody else has come to, and ends before its cohorts
/// pass 10,000 members in all. Times are milliseconds since 1970, by this server's clock.
#[cfg_attr(test, utoipa::path(
    get, path = "/v1/activity", tag = "operations", params(ActivityQuery),
    responses((status = 200, description = "Who did what and when.", body = Activity,
        example = json!({"now_ms": 1_800_000_009_000_u64, "federation_file": "9f2c41d07be35a68c1d4e0f7a2b39c55", "has_room": true, "rounds": [{
            "id": "1109ea1e-acaa-5e85-9550-7a675367f993", "name_id": "a46fa0b6-7378-576e-a126-cf747dac2ab3", "created_ms": 1_800_000_000_000_u64,
            "min_clients": 2, "has_range_round": false, "members": [{"name": "client-1", "joined_ms": 1_800_000_000_020_u64}, {"name": "client-2"}],
        }]}))),
))]
pub async fn get_activity(
    State(app): State<Arc<App>>,
    caller: Caller,
    room: AnswerRoom,
    query: Result<Query<ActivityQuery>, QueryRejection>,
) -> Result<Json<Activity>, Problem> {
    let Query(ActivityQuery { limit }) =
        query.map_err(|error| ProblemKind::Invalid.because(error))?;
    // One caller's listings must not pile up in memory, nor fill the queue for the store.
    room.reserve(LONGEST_ANSWER_BYTES).await;
    let allowance = app.allowances.of(caller.name());
    let _turn = allowance.spec_reads.acquire().await;
    let member = Some(caller.name()).filter(|_| !caller.is_observer());
    let limit = limit.map_or(USUAL_ROUNDS, |limit| limit as usize);
    activity::list(&app, member, limit).await.map(Json)
}
