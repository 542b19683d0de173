//! Who is calling. This runs before any body is read.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{MatchedPath, Request, State};
use axum::http::header::AUTHORIZATION;
use axum::middleware::Next;
use axum::response::Response;
use parking_lot::Mutex;
use veilsum_protocol::crypto::keys::PublicKeys;

use super::App;
use super::limits::TOKEN_CACHE_BYTES;
use super::roster::InForce;
use super::rules::access;
use super::rules::cache::ByteLru;
use crate::api::{Problem, ProblemKind};
use crate::federation::token::{self, Claims, TokenError};

const MAX_TOKEN_BYTES: usize = 2048;

/// The tokens that have been verified against one roster.
pub struct Tokens(Mutex<ByteLru<String, Caller>>);

/// The party that signed the request's token.
#[derive(Clone)]
pub struct Caller(Arc<(Claims, Role)>);

/// What a key is to the roster in force.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Client,
    Observer,
    /// A recent change has removed or replaced it.
    Former,
}

impl Caller {
    pub fn name(&self) -> &str {
        &self.0.0.sub
    }

    pub fn keys(&self) -> &PublicKeys {
        &self.0.0.keys
    }

    pub fn role(&self) -> Role {
        self.0.1
    }

    pub fn is_observer(&self) -> bool {
        self.role() == Role::Observer
    }
}

impl Default for Tokens {
    fn default() -> Self {
        Self(Mutex::new(ByteLru::new(TOKEN_CACHE_BYTES)))
    }
}

impl Tokens {
    pub fn drop_idle(&self, limit: Duration) {
        self.0.lock().drop_idle(limit);
    }
}

fn identify(roster: &InForce, server: &str, token: &str) -> Result<Caller, TokenError> {
    let (now, federation) = (token::unix_time(), &roster.federation);
    if let Some(caller) = roster.tokens.0.lock().get(token).filter(|c| !c.0.0.has_expired(now)) {
        return Ok(caller.clone());
    }
    let former = |name: &str| Vec::from_iter(roster.former_keys(name).cloned());
    let claims = token::verify(federation, former, server, token, now)?;
    let role = match Some(&claims.keys) {
        _ if roster.is_revoked(&claims.keys) => return Err(TokenError::Revoked),
        keys if keys == federation.clients.get(&claims.sub) => Role::Client,
        keys if keys == federation.observers.get(&claims.sub) => Role::Observer,
        _ => Role::Former,
    };
    let caller = Caller(Arc::new((claims, role)));
    // The claims are decoded from the token, so they are counted as another one.
    let bytes = 2 * token.len() + size_of::<Claims>();
    roster.tokens.0.lock().insert(token.to_owned(), caller.clone(), bytes);
    Ok(caller)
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
        .and_then(|(_, token)| identify(&app.roster(), &app.name, token.trim()))
        .map_err(|error| ProblemKind::Unauthorized.because(error))?;
    tracing::Span::current().record("client", caller.name());
    let route = request.extensions().get().map_or("", MatchedPath::as_str);
    access::admit(&app, &caller, request.method(), route, request.uri().path()).await?;
    request.extensions_mut().insert(caller.clone());
    let mut response = next.run(request).await;
    response.extensions_mut().insert(caller);
    Ok(response)
}
