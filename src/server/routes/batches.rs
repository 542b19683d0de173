//! Several requests in one. Each goes to the handler of its own route.

use std::sync::Arc;

use axum::body::{Body, to_bytes};
use axum::extract::{Request, State};
use axum::http::header::{AUTHORIZATION, CONTENT_TYPE, HeaderName};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Router};
use tower::ServiceExt;

use super::extract::read_batch;
use crate::api::batch::{self, MAX_STEPS};
use crate::api::{OCTET_STREAM, Problem, ProblemKind, REQUEST_ID};
use crate::server::App;
use crate::server::allowance::is_long_poll;
use crate::server::auth::Caller;
use crate::server::limits::{MAX_BATCH_ANSWER_BYTES, MAX_BYTES_BEFORE_POLL};
use crate::server::slots::Slot;

/// The routes that the requests of a batch go to.
#[derive(Clone)]
pub struct Steps(pub Router);

/// Marks the answer to a poll that has brought less than it wanted.
#[derive(Clone)]
pub struct FellShort;

/// Messages, each of which is a line of JSON and then the number of bytes that the line gives.
#[cfg(test)]
#[derive(utoipa::ToSchema)]
#[schema(value_type = String, format = Binary)]
struct Messages(#[expect(dead_code, reason = "only describes the bytes")] Vec<u8>);

/// Make several requests at once
///
/// The body has up to 8 requests to the other routes under `/v1/`, of which one may be a long poll. Each
/// is a `RequestHead` on one line, and then its body. They run in order, each as if it had come by
/// itself. The batch ends early after a request that is refused, after a poll of `/notices` that
/// brings fewer than it wants, and once the answers have passed 64 KiB, or 1 KiB before a poll. What
/// was stored stays stored.
#[cfg_attr(test, utoipa::path(
    post, path = "/v1/batch", tag = "rounds",
    request_body(content = Messages, content_type = "application/octet-stream",
        example = "{\"method\":\"GET\",\"path\":\"/v1/server\",\"length\":0}\n"),
    responses((status = 200, body = Messages, content_type = "application/octet-stream",
        description = "For each request that has run, an `AnswerHead` on one line and then its body.")),
))]
pub async fn post_batch(
    State(app): State<Arc<App>>,
    Extension(Steps(steps)): Extension<Steps>,
    caller: Caller,
    request: Request,
) -> Result<Response, Problem> {
    let slot = request.extensions().get::<Arc<Slot>>().cloned();
    // The token is checked for each request, since the roster may change during a poll.
    let shared = [AUTHORIZATION, HeaderName::from_static(REQUEST_ID)]
        .map(|name| Some((request.headers().get(&name)?.clone(), name)));
    let body = read_batch(&app, request.into_body()).await?;
    let requests = batch::read_requests(body)
        .filter(|all| all.iter().filter(|request| is_long_poll(request)).count() <= 1)
        .ok_or_else(malformed)?;
    let mut answers = Vec::new();
    for mut request in requests {
        if is_long_poll(&request) && answers.len() > MAX_BYTES_BEFORE_POLL {
            break;
        }
        request
            .headers_mut()
            .extend(shared.iter().flatten().cloned().map(|(value, name)| (name, value)));
        if let Some(slot) = &slot {
            // Waiting for more room while holding some could block the caller for good.
            slot.free_answer_room();
            slot.claim(caller.name(), is_long_poll(&request))?;
            request.extensions_mut().insert(slot.clone());
        }
        let Ok(answer) = steps.clone().oneshot(request.map(Body::from)).await;
        let (head, body) = answer.into_parts();
        let body = to_bytes(body, usize::MAX).await;
        let body = body.map_err(|error| ProblemKind::Unavailable.because(error))?;
        let answer = axum::http::Response::from_parts(head, body);
        batch::write_answer(&mut answers, &answer);
        if ends_a_batch(&answer) || answers.len() > MAX_BATCH_ANSWER_BYTES {
            break;
        }
    }
    Ok(([(CONTENT_TYPE, OCTET_STREAM)], answers).into_response())
}

/// Whether the requests after the one that got `answer` are not run.
pub fn ends_a_batch<B>(answer: &axum::http::Response<B>) -> bool {
    !answer.status().is_success() || answer.extensions().get::<FellShort>().is_some()
}

fn malformed() -> Problem {
    ProblemKind::Invalid.because(format!(
        "a batch has 1 to {MAX_STEPS} requests, of which one may wait; each is a line of JSON with \
         its method, path and length, and then its body"
    ))
}
