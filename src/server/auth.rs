//! Who is calling. This runs before any body is read.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{MatchedPath, Request, State};
use axum::http::header::AUTHORIZATION;
use axum::middleware::Next;
use axum::response::Response;
use parking_lot::Mutex;

use super::App;
use super::limits::TOKEN_CACHE_BYTES;
use super::rules::cache::ByteLru;
use crate::api::{Problem, ProblemKind};
use crate::federation::Federation;
use crate::federation::token::{self, Claims, TokenError};

const MAX_TOKEN_BYTES: usize = 2048;

/// The federation in force, and the tokens verified against it. A reload replaces both, so a
/// removed client is locked out at once.
pub struct Roster {
    pub federation: Federation,
    pub fingerprint: String,
    verified: Mutex<ByteLru<String, Arc<Claims>>>,
}

/// The client that signed the request's token.
#[derive(Clone)]
pub struct Caller(Arc<Claims>, bool);

impl Caller {
    pub fn name(&self) -> &str {
        &self.0.sub
    }

    pub fn is_observer(&self) -> bool {
        self.1
    }
}

impl Roster {
    pub fn new(federation: Federation) -> Self {
        Self {
            fingerprint: federation.fingerprint(),
            federation,
            verified: Mutex::new(ByteLru::new(TOKEN_CACHE_BYTES)),
        }
    }

    pub fn drop_idle(&self, limit: Duration) {
        self.verified.lock().drop_idle(limit);
    }

    fn identify(&self, server: &str, token: &str) -> Result<Caller, TokenError> {
        let now = token::unix_time();
        if let Some(claims) = self.verified.lock().get(token).filter(|c| !c.has_expired(now)) {
            return Ok(Caller(claims.clone(), self.federation.observers.contains_key(&claims.sub)));
        }
        let claims = Arc::new(token::verify(&self.federation, server, token, now)?);
        // The claims are decoded from the token, so they are counted as another one.
        self.verified.lock().insert(token.to_owned(), claims.clone(), 2 * token.len());
        Ok(Caller(claims.clone(), self.federation.observers.contains_key(&claims.sub)))
    }
}

pub async fn require_token(
    State(app): State<Arc<App>>,
    mut request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let header = request.headers().get(AUTHORIZATION).and_then(|value| value.to_str().ok());
    let caller = (header.and_then(|header| header.split_once(' ')))
        .filter(|(scheme, token)| {
            scheme.eq_ignore_ascii_case("bearer") && token.len() <= MAX_TOKEN_BYTES
        })
        .ok_or(TokenError::Malformed)
        .and_then(|(_, token)| app.roster().identify(&app.name, token.trim()))
        .map_err(|error| ProblemKind::Unauthorized.because(error))?;
    tracing::Span::current().record("client", caller.name());
    let route = request.extensions().get().map_or("", MatchedPath::as_str);
    if caller.is_observer() && !["/v1/server", "/v1/activity"].contains(&route) {
        return Err(ProblemKind::Forbidden.because("an observer may only list rounds"));
    }
    request.extensions_mut().insert(caller.clone());
    let mut response = next.run(request).await;
    response.extensions_mut().insert(caller);
    Ok(response)
}
