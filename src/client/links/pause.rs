//! Leaving a link alone for as long as its `Retry-After` asks (RFC 9110, section 10.2.3).

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::header::{DATE, RETRY_AFTER};
use http::{HeaderMap, Response};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::answer::{Failure, problem_in};
use crate::api::RETRY_AFTER_SECONDS;
use crate::client::timers;

/// The time before which nothing is sent to one server, and the failure that asked for that.
#[derive(Default)]
pub struct Pause(Mutex<Option<(Instant, Failure)>>);

impl Pause {
    /// Repeats the failure while the pause lasts. Waiting it out here would hide the cause, and
    /// keep the caller from turning to another server.
    pub async fn admit(&self) -> Result<(), Failure> {
        let pause = self.0.lock().clone().filter(|(end, _)| Instant::now() < *end);
        let Some((_, failure)) = pause else { return Ok(()) };
        // A caller that tries again at once must not spin.
        sleep(timers::backoff(0)).await;
        Err(failure)
    }

    /// Starts a pause if `response`, which meant `failure`, asks for one. The returned failure
    /// says so.
    pub fn note(&self, response: &Response<Bytes>, failure: Failure) -> Failure {
        let (Failure::Passing(reason), Some(wait)) = (&failure, wait_for(response)) else {
            return failure;
        };
        let failure = Failure::Passing(format!(
            "{reason}, and its Retry-After pauses this link for {} s",
            wait.as_secs()
        ));
        let (mut pause, end) = (self.0.lock(), Instant::now() + wait);
        if pause.as_ref().is_none_or(|(earlier, _)| *earlier < end) {
            *pause = Some((end, failure.clone()));
        }
        failure
    }
}

fn wait_for(response: &Response<Bytes>) -> Option<Duration> {
    let asked = retry_after(response.headers())?;
    // A server's usual wait concerns one request, and that request's backoff soon exceeds it.
    // Pausing the link would hold up the other rounds, whose end may be what the server waits for.
    let left_to_backoff = problem_in(response).map_or(0, |_| RETRY_AFTER_SECONDS);
    (asked.as_secs() > left_to_backoff).then(|| asked.min(timers::LONGEST_RETRY_AFTER))
}

fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = |name| Some(headers.get(name)?.to_str().ok()?.trim());
    let date = |name| httpdate::parse_http_date(text(name)?).ok();
    let given = text(RETRY_AFTER).filter(|given| !given.is_empty())?;
    if given.bytes().all(|byte| byte.is_ascii_digit()) {
        return Some(Duration::from_secs(given.parse().unwrap_or(u64::MAX)));
    }
    // A date is by the sender's clock, which may differ from ours.
    date(RETRY_AFTER)?.duration_since(date(DATE).unwrap_or_else(SystemTime::now)).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    const BUSY: &str =
        r#"{"type":"urn:veilsum:problem:unavailable","title":"","status":503,"detail":"busy"}"#;

    fn answer(retry_after: &str, body: &'static str) -> Response<Bytes> {
        let head = Response::builder().status(503).header(DATE, "Sun, 06 Nov 1994 08:49:30 GMT");
        head.header(RETRY_AFTER, retry_after).body(body.into()).unwrap()
    }

    #[test]
    fn the_wait_is_in_seconds_or_a_date_and_has_a_cap() {
        for (header, body, seconds) in [
            ("1", "", Some(1)),
            ("1", BUSY, None),
            ("2", BUSY, Some(2)),
            ("99999999999999999999999", "", Some(30)),
            ("Sun, 06 Nov 1994 08:49:37 GMT", "", Some(7)),
            ("Sunday, 06-Nov-94 08:49:37 GMT", "", Some(7)),
            ("Sun, 06 Nov 1994 08:49:00 GMT", "", None),
            ("0", "", None),
            ("-5", "", None),
            ("", "", None),
        ] {
            let wait = wait_for(&answer(header, body));
            assert_eq!(wait, seconds.map(Duration::from_secs), "{header}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn the_longest_pause_holds_and_then_ends() {
        let (pause, busy) = (Pause::default(), Failure::Passing("busy".into()));
        let longer = pause.note(&answer("5", ""), busy.clone());
        pause.note(&answer("1", ""), busy);
        sleep(Duration::from_secs(4)).await;
        assert_eq!(pause.admit().await, Err(longer));
        sleep(Duration::from_secs(1)).await;
        assert_eq!(pause.admit().await, Ok(()));
    }
}
