//! Keeps the page from other web pages, and from other users of this machine.

use std::fmt;

use axum::extract::{Request, State};
use axum::http::header::HOST;
use axum::http::uri::Authority;
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use uuid::Uuid;

/// Every answer has these headers, and none that would allow a request from another origin.
const HEADERS: [(&str, &str); 7] = [
    // Trusted Types make the browser refuse any text that a script tries to insert as markup.
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
         connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
         require-trusted-types-for 'script'; trusted-types 'none'",
    ),
    ("x-frame-options", "DENY"),
    ("x-content-type-options", "nosniff"),
    ("cross-origin-resource-policy", "same-origin"),
    ("cross-origin-opener-policy", "same-origin"),
    ("referrer-policy", "no-referrer"),
    ("cache-control", "no-store"),
];

/// The first segment of every path. Any user of this machine can reach the port, but only one who
/// has seen the command's output knows this.
#[derive(Clone, Copy)]
pub struct Token(Uuid);

impl Token {
    pub fn generate() -> Self {
        Self(Uuid::new_v4())
    }

    /// The hashes are compared, so that the time taken says nothing of the token.
    fn opens(self, path: &str) -> bool {
        let given = path.split('/').nth(1).unwrap_or_default();
        blake3::hash(given.as_bytes()) == blake3::hash(self.to_string().as_bytes())
    }
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.simple().fmt(f)
    }
}

pub async fn guard(State(token): State<Token>, request: Request, next: Next) -> Response {
    let mut response = if !names_loopback(&request) {
        (StatusCode::FORBIDDEN, "Open this page as 127.0.0.1 or localhost.\n").into_response()
    } else if !token.opens(request.uri().path()) {
        (StatusCode::FORBIDDEN, "Open the whole address that `veilsum watch` printed.\n")
            .into_response()
    } else {
        next.run(request).await
    };
    for (name, value) in HEADERS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

/// A site that has pointed its own name at this machine still has that name in `Host`. Any port
/// will do, since an SSH tunnel may use another.
fn names_loopback(request: &Request) -> bool {
    let host = request.headers().get(HOST).map(|host| Authority::try_from(host.as_bytes()));
    matches!(host, Some(Ok(host)) if ["127.0.0.1", "localhost", "[::1]"].contains(&host.host()))
}
