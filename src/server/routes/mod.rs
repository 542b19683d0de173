//! HTTP: routes, their OpenAPI description, and what wraps every request.

mod absences;
mod activity;
mod ballots;
mod batches;
mod docs;
mod extract;
mod health;
mod observe;
#[cfg(test)]
mod openapi;
mod records;
mod roster;
mod rounds;
mod withdrawal;

use std::sync::Arc;

use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use axum::http::{HeaderValue, Request, StatusCode};
use axum::middleware::{from_fn_with_state, map_response};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get, post, put};
use axum::{Extension, Router};

#[cfg(test)]
pub use batches::ends_a_batch;
pub use extract::parse_json;

use super::{App, allowance, auth};
use crate::api::{self, Problem, ProblemKind};

const PROBLEM_JSON: &str = "application/problem+json";

/// Routes that need a token, other than that of batches. Each handler's description goes into
/// `openapi.yaml`.
fn guarded() -> Vec<(&'static str, MethodRouter<Arc<App>>)> {
    vec![
        ("/v1/rounds", get(withdrawal::get_open_rounds)),
        (
            "/v1/rounds/{round}",
            put(rounds::put_round).get(rounds::get_round).delete(withdrawal::delete_round),
        ),
        ("/v1/rounds/{round}/shards/{client}/{part}", put(rounds::put_part)),
        ("/v1/rounds/{round}/report", get(rounds::get_report)),
        ("/v1/rounds/{round}/aggregates", post(rounds::post_aggregate)),
        ("/v1/rounds/{round}/records", post(records::post_records)),
        ("/v1/rounds/{round}/records/lookup", post(records::look_up_records)),
        ("/v1/rounds/{round}/records/share-sum", post(records::sum_shares)),
        ("/v1/rounds/{round}/notices", get(records::get_notices)),
        ("/v1/rounds/{round}/decisions/{decision}/prepare", post(ballots::prepare)),
        ("/v1/rounds/{round}/decisions/{decision}/accept", post(ballots::accept)),
        ("/v1/names/{name}/declarations", get(records::get_declarations)),
        ("/v1/names/{name}/absences", post(absences::post_absence).get(absences::get_absences)),
        ("/v1/roster", get(roster::get_roster)),
        ("/v1/roster/proposals", post(roster::post_proposal)),
        ("/v1/roster/revocations", post(roster::post_revocation)),
        ("/v1/activity", get(activity::get_activity)),
        ("/v1/server", get(health::get_server)),
    ]
}

pub fn router(app: Arc<App>) -> Router {
    let guarded = (guarded().into_iter())
        .fold(Router::new(), |router, (path, handlers)| router.route(path, handlers));
    // A batch has been charged as a whole, and cannot hold another.
    let steps = with_fallbacks(
        guarded.clone().route_layer(from_fn_with_state(app.clone(), auth::require_token)),
    )
    .layer(from_fn_with_state(app.clone(), observe::observe))
    .with_state(app.clone());
    let all = guarded
        .route(api::batch::PATH, post(batches::post_batch).layer(Extension(batches::Steps(steps))))
        .route_layer(from_fn_with_state(app.clone(), allowance::charge))
        .route_layer(from_fn_with_state(app.clone(), auth::require_token))
        .route(api::roster::FILE_PATH, get(roster::get_file))
        .route("/healthz", get(health::healthz))
        .route("/readyz", get(health::readyz))
        .merge(docs::routes());
    with_fallbacks(all)
        .layer(from_fn_with_state(app.clone(), observe::observe))
        .layer(map_response(async |response| forbid_caching(response)))
        .with_state(app)
}

fn with_fallbacks(router: Router<Arc<App>>) -> Router<Arc<App>> {
    router
        .fallback(async || {
            ProblemKind::UnknownRoute.because(
                "the routes are listed at /docs. If the server's url has a path, its own \
                 federation file needs the same one, or a balancer must strip it",
            )
        })
        .method_not_allowed_fallback(async || {
            ProblemKind::WrongMethod.because("see the Allow header")
        })
}

/// Routes are served under the path of the server's URL too, so a balancer may strip it or not.
pub fn strip_prefix<B>(app: &App, request: &mut Request<B>) {
    const ROOTS: [&str; 6] = ["v1", "federation", "healthz", "readyz", "docs", "openapi.yaml"];
    let prefix = app.prefix.read();
    let target = request.uri().path_and_query().filter(|_| !prefix.is_empty());
    // The prefix may itself be the start of a route, such as `/v1`.
    let is_route = |rest: &&str| {
        let root = rest.strip_prefix('/').and_then(|rest| rest.split(['/', '?']).next());
        root.is_some_and(|root| ROOTS.contains(&root))
    };
    let rest = target.and_then(|target| target.as_str().strip_prefix(&**prefix)).filter(is_route);
    if let Some(Ok(uri)) = rest.map(str::parse) {
        *request.uri_mut() = uri;
    }
}

/// A cache would repeat an empty poll or a 404, and could show a member's answer to anyone.
fn forbid_caching(mut response: Response) -> Response {
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

fn created_or_same(is_new: bool) -> StatusCode {
    if is_new { StatusCode::CREATED } else { StatusCode::OK }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let mut response =
            (status, [(CONTENT_TYPE, PROBLEM_JSON)], api::to_json(&self)).into_response();
        if status == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        if matches!(status, StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE) {
            response.headers_mut().insert(RETRY_AFTER, api::RETRY_AFTER_SECONDS.into());
        }
        response.extensions_mut().insert(self);
        // The listener refuses some connections without the router.
        forbid_caching(response)
    }
}
