//! What an answer means. Only a veilsum answer counts, since a proxy can send any status.

use std::fmt;
use std::marker::PhantomData;

use bytes::Bytes;
use http::header::{CONTENT_TYPE, LOCATION};
use http::{Response, StatusCode};
use serde::de::DeserializeOwned;
use url::{Position, Url};

use crate::api::{OCTET_STREAM, Problem, ProblemKind, REQUEST_ID};
use crate::text::printable;

/// What is said of a server from before protocol 2.
pub const TOO_OLD: &str = "its veilsum is too old for format 2; ask its operator to upgrade it";
/// What such a server says of the spec.
const REFUSES_SPEC: [&str; 2] = ["unknown field `protocol`", "unknown field `name`"];

/// The answer that a route gives when it succeeds.
pub trait Answer: Send + Sync {
    type Value;

    /// `None` if `response` is anything else.
    fn read(&self, response: &Response<Bytes>) -> Option<Self::Value>;
}

/// A write is on disk.
pub struct Stored;

impl Answer for Stored {
    type Value = ();

    fn read(&self, response: &Response<Bytes>) -> Option<()> {
        let is_stored = matches!(response.status(), StatusCode::OK | StatusCode::CREATED);
        (is_stored && response.body().is_empty()).then_some(())
    }
}

pub struct Json<T>(pub(super) PhantomData<fn() -> T>);

impl<T: DeserializeOwned> Answer for Json<T> {
    type Value = T;

    fn read(&self, response: &Response<Bytes>) -> Option<T> {
        serde_json::from_slice(response.body()).ok().filter(|_| response.status() == StatusCode::OK)
    }
}

/// An aggregate. One that claims to be symbols is left to the check, which blames its server.
pub struct Symbols {
    pub(super) bytes: usize,
}

impl Answer for Symbols {
    type Value = Bytes;

    fn read(&self, response: &Response<Bytes>) -> Option<Bytes> {
        let is_symbols =
            response.body().len() == self.bytes || media_type(response) == Some(OCTET_STREAM);
        (is_symbols && response.status() == StatusCode::OK).then(|| response.body().clone())
    }
}

/// The kind of problem with which the server itself refuses a request that is meant to be refused.
#[cfg(feature = "server")]
pub struct Rejection;

#[cfg(feature = "server")]
impl Answer for Rejection {
    type Value = ProblemKind;

    fn read(&self, response: &Response<Bytes>) -> Option<ProblemKind> {
        use ProblemKind::{Invalid, TooLarge, UnknownRound, UnknownRoute};
        let kind = problem_in(response)?.kind();
        kind.filter(|kind| matches!(kind, Invalid | TooLarge | UnknownRound | UnknownRoute))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Failure {
    /// Trying again may help.
    Passing(String),
    /// The server itself claimed success with an answer that breaks its schema. The call is
    /// repeated.
    Malformed,
    /// The server does not have the round.
    UnknownRound,
    /// The server will not do it, at least for now.
    Refused(ProblemKind, String),
}

impl Failure {
    /// What `response` means, given that it is not the answer to a request of `sent` bytes.
    pub(super) fn of(response: &Response<Bytes>, sent: usize) -> Self {
        use ProblemKind::*;
        if response.status().is_success() && response.headers().contains_key(REQUEST_ID) {
            return Self::Malformed;
        }
        let Some((kind, detail)) =
            problem_in(response).map(|problem| (problem.kind(), printable(&problem.detail, 1000)))
        else {
            return Self::of_a_proxy(response, sent);
        };
        match kind {
            Some(UnknownRound) => Self::UnknownRound,
            None | Some(SlowBody | TooManyRounds | Unavailable | StorageFull) => {
                Self::Passing(detail)
            }
            Some(Invalid) if REFUSES_SPEC.iter().any(|words| detail.contains(words)) => {
                Self::Refused(Invalid, TOO_OLD.into())
            }
            Some(kind) => Self::Refused(kind, detail),
        }
    }

    /// A proxy's answer says nothing of the round, and lasts only if the request is its cause.
    fn of_a_proxy(response: &Response<Bytes>, sent: usize) -> Self {
        if let Some(advice) = permanent_redirect(response) {
            return Self::Refused(ProblemKind::Invalid, advice);
        }
        let answer = describe(response);
        let (kind, remedy) = match response.status() {
            StatusCode::PAYLOAD_TOO_LARGE => (
                ProblemKind::TooLarge,
                format!(
                    "a body of {} KiB; raise its limit on request bodies to 1 MiB \
                     (client_max_body_size in nginx)",
                    sent.div_ceil(1024)
                ),
            ),
            StatusCode::URI_TOO_LONG | StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE => (
                ProblemKind::TooLarge,
                "a request with a token; raise its limit on request headers to 2 KiB".to_owned(),
            ),
            StatusCode::UNSUPPORTED_MEDIA_TYPE => (
                ProblemKind::MediaType,
                format!("a request; let it pass JSON and {OCTET_STREAM} bodies"),
            ),
            _ => return Self::Passing(format!("{answer} came instead of a veilsum answer")),
        };
        Self::Refused(kind, format!("a proxy in front of the server answers {answer} to {remedy}"))
    }

    /// Whether it comes from a misconfigured link or a server that is too old. A round survives s
    /// of these, and then nothing else would tell of them.
    pub fn needs_an_operator(&self) -> bool {
        use ProblemKind::{Invalid, MediaType, TooLarge};
        matches!(self.kind(), Some(TooLarge | MediaType | Invalid))
    }

    /// Whether asking again cannot change it, because it is about what the server has stored or
    /// about its release.
    pub fn is_final(&self) -> bool {
        use ProblemKind::{AlreadyWritten, Expired, SpecDiffers};
        matches!(self, Self::Refused(_, reason) if reason == TOO_OLD)
            || matches!(self.kind(), Some(AlreadyWritten | Expired | SpecDiffers))
    }

    /// Whether it may pass within seconds, as a stale roster, a cut body or a lost shard does.
    pub fn may_pass_soon(&self) -> bool {
        use ProblemKind::{Invalid, MissingShard, Unauthorized};
        !self.is_final() && matches!(self.kind(), Some(Invalid | MissingShard | Unauthorized))
    }

    pub fn kind(&self) -> Option<ProblemKind> {
        match self {
            Self::Passing(_) | Self::Malformed => None,
            Self::UnknownRound => Some(ProblemKind::UnknownRound),
            Self::Refused(kind, _) => Some(*kind),
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Passing(reason) | Self::Refused(_, reason) => f.write_str(reason),
            Self::Malformed => f.write_str("its answer is malformed"),
            Self::UnknownRound => f.write_str("it does not have the round"),
        }
    }
}

pub(super) fn problem_in(response: &Response<Bytes>) -> Option<Problem> {
    serde_json::from_slice(response.body()).ok().filter(|_| !response.status().is_success())
}

/// The cause and the remedy, if `response` is a redirect that will not go away.
pub fn permanent_redirect(response: &Response<Bytes>) -> Option<String> {
    let lasting = [StatusCode::MOVED_PERMANENTLY, StatusCode::PERMANENT_REDIRECT];
    lasting.contains(&response.status()).then(|| {
        format!(
            "its url answers {}, and redirects are never followed; ask its operator for the right \
             url, and correct it in the federation file",
            describe(response)
        )
    })
}

/// The status, and the content type or a redirect's target. The body is left out: an error page
/// may quote the token.
pub fn describe(response: &Response<Bytes>) -> String {
    let content = match media_type(response) {
        _ if matches!(response.status().as_u16(), 301..=303 | 307 | 308) => {
            format!("a redirect to {}", location(response).as_deref().unwrap_or("no valid address"))
        }
        Some(media_type) => printable(media_type, 60),
        None if response.body().is_empty() => "no body".to_owned(),
        None => "no content type".to_owned(),
    };
    format!("HTTP {} with {content}", response.status().as_u16())
}

/// A redirect's target without its login, query and fragment, which may hold secrets.
fn location(response: &Response<Bytes>) -> Option<String> {
    let given = str::from_utf8(response.headers().get(LOCATION)?.as_bytes()).ok()?;
    // This only lets a relative target be parsed.
    let base = Url::parse("http://relative.invalid").ok()?;
    let target = base.join(given).ok().filter(|url| matches!(url.scheme(), "http" | "https"))?;
    let shown = match target.origin() == base.origin() {
        true => target.path().to_owned(),
        false => {
            format!("{}://{}", target.scheme(), &target[Position::BeforeHost..Position::AfterPath])
        }
    };
    Some(printable(&shown, 200))
}

fn media_type(response: &Response<Bytes>) -> Option<&str> {
    response.headers().get(CONTENT_TYPE)?.to_str().ok()?.split(';').next().map(str::trim)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::Report;

    const EXPIRED: &str =
        r#"{"type":"urn:veilsum:problem:expired","title":"","status":410,"detail":"gone"}"#;

    fn response(status: u16, media_type: Option<&str>, body: &'static str) -> Response<Bytes> {
        let head = Response::builder().status(status);
        let head = media_type.into_iter().fold(head, |head, name| head.header(CONTENT_TYPE, name));
        head.body(body.into()).unwrap()
    }

    #[test]
    fn only_a_servers_own_answer_is_a_success() {
        let report = r#"{"server":"a","received":[]}"#;
        // Whether it counts as a write, a report and an aggregate of four bytes.
        for (answer, counts) in [
            (response(201, None, ""), [true, false, false]),
            (response(200, Some("text/html"), ""), [true, false, false]),
            (response(202, None, ""), [false; 3]),
            (response(204, None, ""), [false; 3]),
            (response(200, Some("text/html"), "<form>Sign in"), [false; 3]),
            (response(200, Some("application/json"), "{}"), [false; 3]),
            (response(200, Some("application/json"), report), [false, true, false]),
            (response(203, Some("application/json"), report), [false; 3]),
            (response(200, None, "1234"), [false, false, true]),
            (response(200, Some(OCTET_STREAM), "12"), [false, false, true]),
            (response(206, Some(OCTET_STREAM), "1234"), [false; 3]),
        ] {
            let found = [
                Stored.read(&answer).is_some(),
                Json::<Report>(PhantomData).read(&answer).is_some(),
                Symbols { bytes: 4 }.read(&answer).is_some(),
            ];
            assert_eq!(found, counts, "{answer:?}");
        }
    }

    #[test]
    fn a_failure_says_what_came_and_whether_it_lasts() {
        let of = |status, media_type, body| Failure::of(&response(status, media_type, body), 2000);
        let passing =
            |what: &str| Failure::Passing(format!("{what} came instead of a veilsum answer"));
        let page = Some("text/html; charset=utf-8");
        assert_eq!(of(200, page, "Bearer secret"), passing("HTTP 200 with text/html"));
        assert_eq!(of(404, None, ""), passing("HTTP 404 with no body"));
        assert_eq!(of(200, None, EXPIRED), passing("HTTP 200 with no content type"));
        assert_eq!(of(410, None, EXPIRED), Failure::Refused(ProblemKind::Expired, "gone".into()));
        let too_large = of(413, page, "<h1>");
        assert_eq!(too_large.kind(), Some(ProblemKind::TooLarge));
        assert!(too_large.to_string().contains("HTTP 413 with text/html to a body of 2 KiB"));
    }

    #[test]
    fn a_redirect_shows_its_target_without_secrets() {
        for (given, shown) in [
            (
                "https://me:secret@a.example:8443/v1?token=secret#secret",
                "https://a.example:8443/v1",
            ),
            ("//me:secret@a.example/", "http://a.example/"),
            ("/new/v1?secret", "/new/v1"),
            ("/\u{9b}2J\u{202e}", "/%C2%9B2J%E2%80%AE"),
            ("data:secret", "no valid address"),
            ("http://[", "no valid address"),
        ] {
            let mut moved = response(308, None, "");
            let header = http::HeaderValue::from_bytes(given.as_bytes()).unwrap();
            moved.headers_mut().insert(LOCATION, header);
            assert_eq!(describe(&moved), format!("HTTP 308 with a redirect to {shown}"));
        }
        let lasts = |status| Failure::of(&response(status, None, ""), 0).needs_an_operator();
        assert_eq!([301, 302, 303, 307, 308].map(lasts), [true, false, false, false, true]);
    }
}
