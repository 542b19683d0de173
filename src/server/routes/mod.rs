//! HTTP: routes, their OpenAPI description, and what wraps every request.

mod ballots;
mod extract;
mod health;
mod observe;
mod openapi;
mod records;
mod rounds;

use std::sync::{Arc, LazyLock};

use axum::Router;
use axum::http::header::{CONTENT_TYPE, WWW_AUTHENTICATE};
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::from_fn_with_state;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use utoipa_swagger_ui::{Config, SwaggerUi};

pub use extract::parse_json;

use super::{App, auth};
use crate::api::{self, Problem, ProblemKind};

const PROBLEM_JSON: &str = "application/problem+json";

/// The text of `openapi.yaml`, generated from the routes below.
pub static OPENAPI: LazyLock<String> =
    LazyLock::new(|| openapi::document(guarded().merge(open()).into_openapi()));

pub fn router(app: Arc<App>) -> Router {
    let guarded =
        Router::from(guarded()).route_layer(from_fn_with_state(app.clone(), auth::require_token));
    // A relative URL also works under a balancer's path prefix. The badge would call another site.
    let docs = Config::new(["../openapi.yaml"]).validator_url("none");
    guarded
        .merge(open())
        .route(
            "/openapi.yaml",
            get(async || ([(CONTENT_TYPE, "application/yaml")], OPENAPI.as_str())),
        )
        .merge(SwaggerUi::new("/docs").config(docs))
        .fallback(async || ProblemKind::UnknownRoute.because("the routes are listed at /docs"))
        .method_not_allowed_fallback(async || {
            ProblemKind::WrongMethod.because("see the Allow header")
        })
        .layer(from_fn_with_state(app.clone(), observe::observe))
        .with_state(app)
}

fn guarded() -> OpenApiRouter<Arc<App>> {
    OpenApiRouter::new()
        .routes(routes!(rounds::put_round, rounds::get_round))
        .routes(routes!(rounds::put_part))
        .routes(routes!(rounds::get_report))
        .routes(routes!(rounds::post_aggregate))
        .routes(routes!(records::post_records))
        .routes(routes!(records::look_up_records))
        .routes(routes!(records::get_notices))
        .routes(routes!(ballots::prepare))
        .routes(routes!(ballots::accept))
        .routes(routes!(health::get_server))
}

fn open() -> OpenApiRouter<Arc<App>> {
    OpenApiRouter::new().routes(routes!(health::healthz)).routes(routes!(health::readyz))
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
