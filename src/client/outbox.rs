//! Posts that every server must get, in order. A step goes on once H − s have them; a server
//! that is slow, or has missed the start, is brought up to date in the background.

use std::sync::Arc;

use bytes::Bytes;
use http::Method;
use tokio::time::sleep;

use super::Error;
use super::links::{Call, Failure};
use super::session::{Session, State};
use crate::api::{ProblemKind, Records};
use crate::protocol::record::{Kind, Record};

impl Session {
    /// Signs and queues a record. Returns the number of posts up to and including it.
    pub fn post(&self, kind: Kind, body: impl Into<Bytes>) -> usize {
        let keys = &self.links.identity.keys;
        let record =
            Record::sign(&self.setup.terms.context, keys, kind, &self.links.name, body.into());
        self.update(|state| {
            if kind.is_notice() {
                state.board.add(self.setup.own, record.clone(), None);
            }
            state.queue(vec![record])
        })
    }

    /// Waits until H − s servers have acknowledged the first `posts` posts.
    pub async fn delivered(&self, posts: usize) {
        let count =
            |state: &State| state.links.iter().filter(|link| link.acknowledged >= posts).count();
        self.wait_until(|state| count(state) >= self.setup.scheme.quorum()).await;
    }
}

impl State {
    /// The number of posts so far, the spec included.
    pub fn posts(&self) -> usize {
        1 + self.outbox.len()
    }

    /// Whether this run has posted "joined", which always follows its join directly.
    fn has_joined(&self) -> bool {
        self.outbox.len() > 1
    }

    pub fn queue(&mut self, records: Vec<Record>) -> usize {
        self.outbox.push(records);
        self.posts()
    }
}

/// Keeps one server up to date for as long as the round runs.
pub async fn deliver(session: Arc<Session>, server: usize, contributing: bool) {
    let mut failures = 0;
    loop {
        let next = |state: &State| {
            let link = &state.links[server];
            let is_due = link.acknowledged < state.posts() && link.refusal.is_none();
            is_due.then(|| (link.epoch, link.acknowledged, lacking(&session, state, server)))
        };
        let (epoch, position, records) = session.wait_for(next).await;
        let is_own_join =
            contributing && (position == 0 || records.iter().any(|r| r.kind == Kind::Join));
        match send(&session, server, position, records).await {
            Ok(()) => {
                failures = 0;
                session.update(|state| {
                    if state.links[server].epoch == epoch {
                        state.links[server].acknowledged = position + 1;
                    }
                });
            }
            Err(Failure::Refused(kind, detail)) => {
                // Masks are used once, so a sign that this round was joined before is not passed
                // off as one more dead link. Once H − s servers hold this join, though, no other
                // can ever have been used, and the input may already be on its way.
                let is_unsettled = !session.read(State::has_joined);
                let name = session.links.server_name(server);
                let reused = match kind {
                    ProblemKind::AlreadyWritten => Some(Error::AlreadyJoined { server: name }),
                    ProblemKind::Expired => Some(Error::Expired { servers: vec![name] }),
                    _ => None,
                };
                if let Some(error) = reused.filter(|_| is_own_join && is_unsettled) {
                    session.update(|state| _ = state.fatal.get_or_insert(error));
                }
                return session.give_up_on(server, Failure::Refused(kind, detail));
            }
            Err(_) => {
                sleep(session.backoff(failures)).await;
                failures += 1;
            }
        }
    }
}

/// The records of the server's next post that it is not known to hold.
fn lacking(session: &Session, state: &State, server: usize) -> Vec<Record> {
    let post = state.links[server].acknowledged.checked_sub(1).map(|index| &state.outbox[index]);
    let is_held = |record: &Record| {
        let sender = session.setup.position(&record.sender);
        // A bodiless listing of shares is only the server's word.
        record.kind.is_notice()
            && sender.is_some_and(|s| state.board.holders(record.kind, s).contains(server))
    };
    post.into_iter().flatten().filter(|record| !is_held(record)).cloned().collect()
}

async fn send(
    session: &Session,
    server: usize,
    position: usize,
    records: Vec<Record>,
) -> Result<(), Failure> {
    let setup = &session.setup;
    let call = match position {
        0 => Call::json(Method::PUT, setup.id, "", &setup.spec),
        _ if records.is_empty() => return Ok(()),
        _ => Call::json(Method::POST, setup.id, "/records", &Records::from_iter(records)),
    };
    session.attempt(server, &call, |_| Ok(())).await
}
