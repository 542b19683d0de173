//! HTTP: routes, their OpenAPI description, and what wraps every request.

mod ballots;
mod docs;
mod extract;
mod health;
mod observe;
#[cfg(test)]
mod openapi;
mod records;
mod rounds;

use std::sync::Arc;

use axum::Router;
use axum::http::header::{CONTENT_TYPE, WWW_AUTHENTICATE};
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::from_fn_with_state;
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get, post, put};

pub use extract::parse_json;

use super::{App, auth};
use crate::api::{self, Problem, ProblemKind};

const PROBLEM_JSON: &str = "application/problem+json";

/// Routes that need a token. Each handler's description goes into `openapi.yaml`.
fn guarded() -> Vec<(&'static str, MethodRouter<Arc<App>>)> {
    vec![
        ("/v1/rounds/{round}", put(rounds::put_round).get(rounds::get_round)),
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
        ("/v1/server", get(health::get_server)),
    ]
}

pub fn router(app: Arc<App>) -> Router {
    (guarded().into_iter())
        .fold(Router::new(), |router, (path, handlers)| router.route(path, handlers))
        .route_layer(from_fn_with_state(app.clone(), auth::require_token))
        .route("/healthz", get(health::healthz))
        .route("/readyz", get(health::readyz))
        .merge(docs::routes())
        .fallback(async || ProblemKind::UnknownRoute.because("the routes are listed at /docs"))
        .method_not_allowed_fallback(async || {
            ProblemKind::WrongMethod.because("see the Allow header")
        })
        .layer(from_fn_with_state(app.clone(), observe::observe))
        .with_state(app)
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
        response.extensions_mut().insert(self);
        response
    }
}
