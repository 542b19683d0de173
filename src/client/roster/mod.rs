//! Following changes of the roster. The rules are in the protocol crate's `roster`.
//!
//! A client can move only to a roster that it has approved. So while its federation has never
//! changed and it has no open approval, a call that goes well makes no request about the roster.

#[cfg(feature = "server")]
pub mod answers;
mod choice;
mod error;
pub mod exchange;
pub mod folder;
mod follow;
#[cfg(feature = "server")]
pub mod join;

use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::time::{Instant, timeout_at};
use veilsum_protocol::params::index::ServerId;

pub use error::RosterError;
pub use follow::Aim;

use super::links::{Failure, Links};
use super::timers::{CALL, LINK_GRACE};

/// How long the other servers are awaited once H − s have answered.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Patience {
    /// A round is waiting, and a dead server must not slow it.
    None,
    Some,
}

/// Asks every server at once. A refusal counts as an answer, and silence does not.
async fn ask_all<T, F: Future<Output = Result<T, Failure>>>(
    links: &Links,
    patience: Patience,
    ask: impl Fn(ServerId) -> F,
) -> Vec<(ServerId, Result<T, Failure>)> {
    let tagged = |server| {
        let answer = ask(server);
        async move { (server, answer.await) }
    };
    let mut asked: FuturesUnordered<_> = links.servers().map(tagged).collect();
    let (mut answers, mut heard, mut end) = (Vec::new(), 0, Instant::now() + CALL);
    while let Ok(Some((server, answer))) = timeout_at(end, asked.next()).await {
        heard += usize::from(answer.as_ref().err().is_none_or(|failure| failure.kind().is_some()));
        answers.push((server, answer));
        if heard == links.federation.scheme.quorum() {
            let grace = if patience == Patience::Some { LINK_GRACE } else { Duration::ZERO };
            end = end.min(Instant::now() + grace);
        }
    }
    let silent = links.servers().filter(|server| answers.iter().all(|(other, _)| other != server));
    let silent = Vec::from_iter(silent);
    let no_answer =
        |server| (server, Err(Failure::Passing("it gave no answer in time".to_owned())));
    answers.extend(silent.into_iter().map(no_answer));
    answers
}
