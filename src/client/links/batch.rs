//! Several calls in one request, and which servers take those.

use bytes::Bytes;
use http::{HeaderValue, Response, StatusCode};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::answer::Answer;
use crate::api::{REQUEST_ID, batch};
use crate::client::timers::WITHOUT_BATCHES;

/// The answers to the first of a batch's calls. The server has not run the others.
pub struct Answers {
    pub(super) calls: usize,
}

impl Answer for Answers {
    /// `None` if the server, or a proxy in front of it, does not take batches.
    type Value = Option<Vec<Response<Bytes>>>;

    fn read(&self, response: &Response<Bytes>) -> Option<Self::Value> {
        if refuses_the_route(response.status()) {
            return Some(None);
        }
        let mut answers = batch::read_answers(response.body().clone())
            .filter(|answers| response.status() == StatusCode::OK && answers.len() <= self.calls)?;
        // No proxy makes up a batch's answer, so a malformed one inside it is the server's.
        for answer in &mut answers {
            answer.headers_mut().insert(REQUEST_ID, HeaderValue::from_static("batch"));
        }
        Some(Some(answers))
    }
}

/// A server refuses the calls in a batch one by one. If the whole is refused, the cause is its
/// token, the load, or else the route itself, which is all that a proxy's rules can see.
fn refuses_the_route(status: StatusCode) -> bool {
    let passing =
        [StatusCode::UNAUTHORIZED, StatusCode::REQUEST_TIMEOUT, StatusCode::TOO_MANY_REQUESTS];
    (status.is_client_error() && !passing.contains(&status))
        || status.is_redirection()
        || status == StatusCode::NOT_IMPLEMENTED
}

/// When one server last refused a batch.
#[derive(Default)]
pub struct BatchSupport(Mutex<Option<Instant>>);

impl BatchSupport {
    pub fn is_likely(&self) -> bool {
        self.0.lock().is_none_or(|refused| refused.elapsed() >= WITHOUT_BATCHES)
    }

    pub fn note_refusal(&self) {
        *self.0.lock() = Some(Instant::now());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refusal_of_the_route_is_told_from_a_failure_and_from_answers() {
        const ONE: &str = "{\"status\":201,\"length\":0}\n";
        let count = |status: u16, body: String| {
            let response = Response::builder().status(status).body(body.into()).unwrap();
            Answers { calls: 2 }.read(&response).map(|answers| answers.map(|all| all.len()))
        };
        for status in [302, 400, 403, 404, 405, 413, 415, 501] {
            assert_eq!(count(status, "<h1>".into()), Some(None), "{status}");
        }
        for status in [200, 401, 408, 429, 502, 503] {
            assert_eq!(count(status, "<h1>".into()), None, "{status}");
        }
        let counts = [0, 1, 2, 3].map(|answers| count(200, ONE.repeat(answers)));
        assert_eq!(counts, [None, Some(Some(1)), Some(Some(2)), None]);
        assert_eq!(count(203, ONE.into()), None);
    }
}
