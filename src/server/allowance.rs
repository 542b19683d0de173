//! How much one client may have a server hold at once. A request beyond that waits for the same
//! client's earlier ones, and so never holds up another's.

use std::collections::HashMap;
use std::sync::Arc;

use axum::body::HttpBody;
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::App;
use super::auth::Caller;
use super::slots::Slot;
use crate::api::Problem;

/// A body up to this size takes less memory than its connection does, and is not counted.
const SMALL_BODY_BYTES: u64 = 8 << 10;
/// These two are as much as a client ever has in flight in one round.
const LARGE_BODIES: usize = 32;
const ANSWER_BYTES: usize = 16 << 20;
/// There is more than one of each, so that a request whose link has died does not stop the next.
const SPECS: usize = 4;
const SPEC_READS: usize = 2;

/// The allowance of each client that has called. Only a client on the roster can add one.
#[derive(Default)]
pub struct Allowances(Mutex<HashMap<String, Arc<Allowance>>>);

pub struct Allowance {
    large_bodies: Semaphore,
    answer_bytes: Arc<Semaphore>,
    /// For the specs that it sends, from their first byte until they are stored or refused.
    pub specs: Semaphore,
    /// Of those, one at a time is parsed, compared and stored.
    pub spec_at_work: Arc<Semaphore>,
    /// For reading specs from the store.
    pub spec_reads: Semaphore,
}

impl Allowances {
    pub fn of(&self, client: &str) -> Arc<Allowance> {
        let new = || Allowance {
            large_bodies: Semaphore::new(LARGE_BODIES),
            answer_bytes: Arc::new(Semaphore::new(ANSWER_BYTES)),
            specs: Semaphore::new(SPECS),
            spec_at_work: Arc::new(Semaphore::new(1)),
            spec_reads: Semaphore::new(SPEC_READS),
        };
        self.0.lock().entry(client.to_owned()).or_insert_with(|| Arc::new(new())).clone()
    }
}

/// Counts a request's connection, and its body if that is large, against its caller.
pub async fn charge(
    State(app): State<Arc<App>>,
    caller: Caller,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    if let Some(slot) = request.extensions().get::<Arc<Slot>>() {
        slot.claim(caller.name(), is_long_poll(&request))?;
    }
    if is_small(request.body()) {
        return Ok(next.run(request).await);
    }
    let allowance = app.allowances.of(caller.name());
    let _turn = allowance.large_bodies.acquire().await;
    Ok(next.run(request).await)
}

/// Whether a body is known to be too small to count.
pub fn is_small(body: &impl HttpBody) -> bool {
    body.size_hint().upper().is_some_and(|bytes| bytes <= SMALL_BODY_BYTES)
}

pub fn is_long_poll<B>(request: &Request<B>) -> bool {
    let query = request.uri().query().unwrap_or_default();
    url::form_urlencoded::parse(query.as_bytes()).any(|(key, _)| key == "wait")
}

/// Room for a large answer, which stays in memory for as long as its reader takes.
pub struct AnswerRoom {
    pub allowance: Arc<Allowance>,
    /// The simulation's requests come over no connection.
    pub slot: Option<Arc<Slot>>,
}

impl AnswerRoom {
    /// Waits until the caller has room for `bytes`, and takes that until the answer has been sent.
    pub async fn reserve(self, bytes: usize) {
        let room = self.allowance.answer_bytes.clone();
        if let Some(slot) = self.slot
            && let Ok(permit) = room.acquire_many_owned(bytes.min(ANSWER_BYTES) as u32).await
        {
            slot.hold_until_sent(permit);
        }
    }
}
