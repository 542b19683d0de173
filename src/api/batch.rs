//! Several requests in one body, and their answers in another.
//!
//! Each message is a line of JSON, followed by as many bytes as that line says. Shards and
//! aggregates thus travel as they are, where base64 would add a third.

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, Method, Request, Response};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::to_json;

/// The most requests in one batch.
pub const MAX_STEPS: usize = 8;
pub const PATH: &str = "/v1/batch";
/// The longest line before a message's body.
const MAX_HEAD_BYTES: usize = 1024;

/// The line before the body of each request in a batch.
#[derive(Serialize, Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct RequestHead {
    /// `GET`, `PUT` or `POST`.
    method: String,
    /// The path, which starts with `/v1/`, and any query.
    path: String,
    /// The body's media type.
    #[serde(rename = "type", default, skip_serializing_if = "Option::is_none")]
    media_type: Option<String>,
    /// The body's length in bytes.
    length: usize,
}

/// The line before the body of each answer in a batch.
#[derive(Serialize, Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
pub struct AnswerHead {
    /// The HTTP status.
    status: u16,
    /// The body's media type.
    #[serde(rename = "type", default, skip_serializing_if = "Option::is_none")]
    media_type: Option<String>,
    /// The body's length in bytes.
    length: usize,
}

/// Appends a request to the body of a batch.
pub fn write_request(batch: &mut Vec<u8>, method: &Method, path: &str, kind: &str, body: &[u8]) {
    let (method, path, length) = (method.to_string(), path.to_owned(), body.len());
    let media_type = (length > 0).then(|| kind.to_owned());
    write(batch, &RequestHead { method, path, media_type, length }, body);
}

/// The requests in a batch. `None` if it breaks the format.
#[cfg_attr(not(feature = "server"), expect(dead_code, reason = "only servers read requests"))]
pub fn read_requests(batch: Bytes) -> Option<Vec<Request<Bytes>>> {
    let request = |(head, body): (RequestHead, Bytes)| {
        let method = [Method::GET, Method::PUT, Method::POST]
            .into_iter()
            .find(|method| *method == *head.method)?;
        let mut request = Request::builder().method(method);
        request = head.media_type.into_iter().fold(request, |r, kind| r.header(CONTENT_TYPE, kind));
        request.uri(&head.path).body(body).ok().filter(|_| head.path.starts_with("/v1/"))
    };
    read(batch, |head: &RequestHead| head.length)?.into_iter().map(request).collect()
}

/// Appends an answer to the body of a batch's answer.
#[cfg_attr(not(feature = "server"), expect(dead_code, reason = "only servers write answers"))]
pub fn write_answer(batch: &mut Vec<u8>, answer: &Response<Bytes>) {
    let (status, length) = (answer.status().as_u16(), answer.body().len());
    let head = AnswerHead { status, media_type: media_type(answer.headers()), length };
    write(batch, &head, answer.body());
}

/// The answers in the answer to a batch. `None` if it breaks the format.
pub fn read_answers(batch: Bytes) -> Option<Vec<Response<Bytes>>> {
    let answer = |(head, body): (AnswerHead, Bytes)| {
        let answer = Response::builder().status(head.status);
        let answer =
            head.media_type.into_iter().fold(answer, |a, kind| a.header(CONTENT_TYPE, kind));
        answer.body(body).ok()
    };
    read(batch, |head: &AnswerHead| head.length)?.into_iter().map(answer).collect()
}

fn media_type(headers: &HeaderMap) -> Option<String> {
    Some(headers.get(CONTENT_TYPE)?.to_str().ok()?.to_owned())
}

fn write(batch: &mut Vec<u8>, head: &impl Serialize, body: &[u8]) {
    batch.extend_from_slice(to_json(head).as_bytes());
    batch.push(b'\n');
    batch.extend_from_slice(body);
}

/// From one to [`MAX_STEPS`] messages, with nothing left over.
fn read<H: DeserializeOwned>(mut rest: Bytes, length: fn(&H) -> usize) -> Option<Vec<(H, Bytes)>> {
    let mut messages = Vec::new();
    while messages.len() < MAX_STEPS {
        let end = rest.iter().take(MAX_HEAD_BYTES).position(|&byte| byte == b'\n')?;
        let head: H = serde_json::from_slice(&rest.split_to(end + 1)).ok()?;
        let body = (length(&head) <= rest.len()).then(|| rest.split_to(length(&head)))?;
        messages.push((head, body));
        if rest.is_empty() {
            return Some(messages);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn routes(batch: impl Into<Bytes>) -> Option<Vec<String>> {
        let requests = read_requests(batch.into())?;
        Some(requests.iter().map(|request| request.uri().to_string()).collect())
    }

    proptest! {
        #![proptest_config(crate::seeded(100))]

        #[test]
        fn any_bodies_survive_and_a_cut_one_is_refused(
            bodies in prop::collection::vec(any::<Vec<u8>>(), 1..=MAX_STEPS),
        ) {
            let (mut requests, mut answers) = (Vec::new(), Vec::new());
            for body in &bodies {
                write_request(&mut requests, &Method::PUT, "/v1/a?b", "c/d", body);
                write_answer(&mut answers, &Response::new(body.clone().into()));
            }
            let read = read_requests(requests.clone().into()).unwrap();
            prop_assert!(read.iter().map(Request::body).eq(&bodies));
            let read = read_answers(answers.clone().into()).unwrap();
            prop_assert!(read.iter().map(Response::body).eq(&bodies));
            requests.pop();
            answers.pop();
            prop_assert!(routes(requests).is_none() && read_answers(answers.into()).is_none());
        }
    }

    #[test]
    fn a_batch_is_short_and_only_for_the_routes_that_need_a_token() {
        let line = |method: &str, path: &str| {
            format!("{{\"method\":{method:?},\"path\":{path:?},\"length\":0}}\n")
        };
        let two = line("PUT", "/v1/a") + &line("GET", "/v1/b?c");
        assert_eq!(routes(two).unwrap(), ["/v1/a", "/v1/b?c"]);
        for refused in [
            String::new(),
            line("DELETE", "/v1/a"),
            line("GET", "http://other/v1/a"),
            line("GET", "/v1/a b"),
            line("GET", &"/v1/".repeat(MAX_HEAD_BYTES)),
            line("GET", "/v1/a").repeat(MAX_STEPS + 1),
            line("GET", "/v1/a") + "left over",
        ] {
            assert_eq!(routes(refused.clone()), None, "{refused}");
        }
    }
}
