//! A request id, a log line and metrics for every request.

use std::sync::Arc;
use std::time::Instant;

use axum::extract::{MatchedPath, Request, State};
use axum::http::{HeaderName, HeaderValue};
use axum::middleware::Next;
use axum::response::Response;
use tracing::Instrument;

use crate::api::{Problem, REQUEST_ID};
use crate::federation::Name;
use crate::server::App;

pub async fn observe(State(app): State<Arc<App>>, mut request: Request, next: Next) -> Response {
    // A balancer's id is kept, so that its log and ours can be joined.
    let given =
        request.headers().get(REQUEST_ID).and_then(|id| id.to_str().ok()?.parse::<Name>().ok());
    let id = given.map_or_else(|| uuid::Uuid::new_v4().simple().to_string(), |id| id.to_string());
    let route =
        request.extensions().get::<MatchedPath>().map_or("other", MatchedPath::as_str).to_owned();
    let span = tracing::info_span!(
        "request",
        request_id = id,
        method = request.method().as_str(),
        path = crate::text::printable(request.uri().path(), 200),
        client = tracing::field::Empty,
    );

    // The requests of a batch are logged under its id.
    let id = HeaderValue::try_from(id).ok();
    request.headers_mut().extend(id.clone().map(|id| (HeaderName::from_static(REQUEST_ID), id)));
    let started = Instant::now();
    let mut response = next.run(request).instrument(span.clone()).await;
    let (status, seconds) = (response.status().as_u16(), started.elapsed().as_secs_f64());

    // The type alone is logged: a problem's detail can quote the request's body.
    span.in_scope(|| match response.extensions().get::<Problem>() {
        Some(problem) => tracing::info!(status, seconds, problem = problem.type_uri, "refused"),
        None => tracing::debug!(status, seconds, "answered"),
    });
    app.metrics.request_seconds.get_or_create(&[("route", route.clone())]).observe(seconds);
    app.metrics.requests.get_or_create(&[("route", route), ("status", status.to_string())]).inc();
    if let Some(id) = id {
        response.headers_mut().insert(REQUEST_ID, id);
    }
    response
}
