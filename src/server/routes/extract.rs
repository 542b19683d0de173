//! Reading requests within limits. Every refusal is a problem document.

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::extract::{FromRequest, FromRequestParts, Path, Request};
use axum::http::request::Parts;
use bytes::Bytes;
use futures_util::StreamExt;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tokio::time::{Instant, timeout, timeout_at};
use uuid::Uuid;
use veilsum_protocol::params::pool::Buffer;

use crate::api::{Problem, ProblemKind, RoundSpec};
use crate::server::App;
use crate::server::allowance::{Allowance, AnswerRoom, is_small};
use crate::server::auth::Caller;
use crate::server::limits::{MAX_BODY_BYTES, MAX_JSON_DEPTH, MAX_JSON_VALUES};
use crate::server::rules::rounds::{self, Round};
use crate::{compute, text};

#[derive(Deserialize)]
#[cfg_attr(test, derive(utoipa::IntoParams), into_params(parameter_in = Path))]
pub struct RoundPath {
    /// The round's id: any UUID that its clients agree on.
    #[cfg_attr(test, param(example = "7d444840-9dc0-11d1-b245-5ffdce74fad2"))]
    pub round: Uuid,
}

/// Path parameters.
pub struct InPath<T>(pub T);

impl<T: DeserializeOwned + Send> FromRequestParts<Arc<App>> for InPath<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Problem> {
        let path = Path::from_request_parts(parts, app).await;
        path.map(|Path(path)| Self(path)).map_err(|error| ProblemKind::Invalid.because(error))
    }
}

impl FromRequestParts<Arc<App>> for Caller {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &Arc<App>) -> Result<Self, Problem> {
        let caller = parts.extensions.get().cloned();
        caller.ok_or_else(|| ProblemKind::Unauthorized.because("this route needs a token"))
    }
}

/// A caller, and a round whose cohort it is in.
pub struct Member {
    pub caller: Caller,
    pub round: Arc<Round>,
}

impl FromRequestParts<Arc<App>> for Member {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Problem> {
        let caller = Caller::from_request_parts(parts, app).await?;
        let InPath(RoundPath { round }) = InPath::from_request_parts(parts, app).await?;
        Ok(Self { round: rounds::find_for_member(app, round, caller.name()).await?, caller })
    }
}

impl FromRequestParts<Arc<App>> for AnswerRoom {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Problem> {
        let allowance = app.allowances.of(Caller::from_request_parts(parts, app).await?.name());
        Ok(Self { allowance, slot: parts.extensions.get().cloned() })
    }
}

/// A JSON body, whatever its `Content-Type`: plain `curl -d` sends the wrong one.
pub struct JsonBody<T>(pub T);

impl<T: DeserializeOwned> FromRequest<Arc<App>> for JsonBody<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, app: &Arc<App>) -> Result<Self, Problem> {
        parse_json_within(&read_body(app, request.into_body()).await?, MAX_JSON_VALUES).map(Self)
    }
}

/// Reads and parses a spec in its sender's turn, and under a slot if it is large. The caller holds
/// both for as long as the spec.
pub async fn read_spec(
    app: &App,
    allowance: &Allowance,
    body: Body,
) -> Result<(RoundSpec, impl Sized + use<>), Problem> {
    let turn = allowance.spec_at_work.clone().acquire_owned();
    let (text, held) = if is_small(&body) {
        (read_body(app, body).await?, (turn.await, None))
    } else {
        let (text, _upload_slot) = read_part(app, body).await?;
        (text, (turn.await, Some(app.spec_slots.clone().acquire_owned().await)))
    };
    // They go with the work, which does not stop if the sender hangs up.
    compute::run(text.len(), move || Ok((parse_json(&text)?, held))).await
}

/// Reads a part under an upload slot, which the caller holds until the part is stored.
/// A slow sender gives up its slot while it sends, so that it cannot hold back other uploads.
pub async fn read_part(app: &App, body: Body) -> Result<(Bytes, impl Sized), Problem> {
    if is_small(&body) {
        return Ok((read_body(app, body).await?, app.upload_slots.acquire().await));
    }
    let slot = app.upload_slots.acquire().await;
    let mut reading = std::pin::pin!(read_body(app, body));
    if let Ok(data) = timeout(Duration::from_millis(500), &mut reading).await {
        return Ok((data?, slot));
    }
    drop(slot);
    Ok((reading.await?, app.upload_slots.acquire().await))
}

/// Reads a batch. A part or a spec in it takes an upload slot of its own, so it keeps none, and a
/// small one does not queue behind uploads.
pub async fn read_batch(app: &App, body: Body) -> Result<Bytes, Problem> {
    match is_small(&body) {
        true => read_body(app, body).await,
        false => read_part(app, body).await.map(|(bytes, _slot)| bytes),
    }
}

async fn read_body(app: &App, body: Body) -> Result<Bytes, Problem> {
    let too_large = || {
        ProblemKind::TooLarge
            .because("a body may have 1 MiB (the limit on body size); use a shorter part_length")
    };
    let too_slow = |_| {
        ProblemKind::SlowBody.because(format!(
            "the body paused for {:?} or took four times that in all (--stall-timeout); send it again",
            app.limits.stall_timeout
        ))
    };
    let declared = body.size_hint().lower();
    if declared > MAX_BODY_BYTES as u64 {
        return Err(too_large());
    }
    let deadline = Instant::now() + 4 * app.limits.stall_timeout;
    let next_deadline = || deadline.min(Instant::now() + app.limits.stall_timeout);
    let (mut bytes, mut chunks) =
        (Buffer::with_capacity(declared as usize), body.into_data_stream());
    while let Some(chunk) = timeout_at(next_deadline(), chunks.next()).await.map_err(too_slow)? {
        // Clients of every release repeat a request after this kind of problem.
        let chunk = chunk
            .map_err(|_| ProblemKind::SlowBody.because("the body broke off; send it again"))?;
        if bytes.as_ref().len() + chunk.len() > MAX_BODY_BYTES {
            return Err(too_large());
        }
        bytes.extend_from_slice(&chunk);
    }
    Ok(bytes.into_bytes())
}

pub fn parse_json<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Problem> {
    parse_json_within(bytes, usize::MAX)
}

/// Refuses a text with too many values before it is parsed, since each takes far more memory then.
pub fn parse_json_within<T: DeserializeOwned>(
    bytes: &[u8],
    most_values: usize,
) -> Result<T, Problem> {
    let invalid = |reason: &dyn std::fmt::Display| {
        ProblemKind::Invalid.because(format!("the body is not the JSON this route takes: {reason}"))
    };
    let text = text::decode(bytes).map_err(|error| invalid(&error))?;
    let (depth, values) = measure(&text);
    if depth > MAX_JSON_DEPTH {
        return Err(invalid(&format!(
            "it nests deeper than {MAX_JSON_DEPTH} (the limit on JSON depth)"
        )));
    }
    if values > most_values {
        return Err(invalid(&format!(
            "it has over {most_values} values (the limit on JSON values)"
        )));
    }
    serde_json::from_str(&text).map_err(|error| invalid(&error))
}

/// The depth of a text, and its number of values, among which an array or object is not counted.
fn measure(json: &str) -> (usize, usize) {
    let mut values = 1;
    let (mut depth, mut deepest, mut in_string, mut escaped) = (0_usize, 0, false, false);
    for byte in json.bytes() {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = in_string,
            b'"' => in_string = !in_string,
            b'[' | b'{' if !in_string => depth += 1,
            b']' | b'}' if !in_string => depth = depth.saturating_sub(1),
            b',' if !in_string => values += 1,
            _ => {}
        }
        deepest = deepest.max(depth);
    }
    (deepest, values)
}
