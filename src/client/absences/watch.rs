//! Following the others' absence notices while this client waits for them.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::future::pending;
use std::time::Duration;

use futures_util::future::{join, join_all};
use parking_lot::Mutex;
use tokio::time::sleep;
use veilsum_protocol::agreement::absences::{AbsenceVotes, Absent, declines};
use veilsum_protocol::messages::absence::{Absence, AbsenceKind};
use veilsum_protocol::params::index::{ClientId, ServerId};
use veilsum_protocol::params::sets::Members;

use crate::api::ProblemKind;
use crate::client::declarations::genuine;
use crate::client::error::Error;
use crate::client::links::Call;
use crate::client::session::Session;
use crate::client::timers;
use crate::client::watched::Watched;
use crate::text::list;

/// The notices that count for one call. Its main round and its range round share them.
#[derive(Default)]
pub struct Absences {
    absent: Watched<Absent>,
    /// The number of this client's own declaration.
    number: Mutex<u32>,
    /// The sender and the number of each notice that has been logged.
    logged: Mutex<BTreeSet<(ClientId, u32)>>,
}

impl Absences {
    /// Keeps itself up to date, for a client whose own declaration has this `number`. A client that
    /// has come back since the last wait must not count as absent, so each wait starts afresh.
    pub async fn follow(&self, session: &Session, number: u32) -> Infallible {
        let (setup, links) = (session.setup(), &session.channel.links);
        *self.number.lock() = number;
        self.absent.note(Absent::clear);
        if setup.spec.protocol.has_declarations() {
            let pause = timers::declarations_pause(setup.terms.cohort());
            let follower = &Follower { absences: self, session, votes: Watched::default(), pause };
            // A healthy round has gone on before the first request is sent.
            sleep(pause).await;
            let follow = |server| join(follower.notices(server), follower.declarations(server));
            join_all(links.servers().map(follow)).await;
        }
        pending().await
    }

    /// Waits until the clients that have declined are other than those `known`.
    pub async fn await_declines(&self, known: &Members) -> Members {
        let declined = |absent: &Absent| self.declines(absent).into_keys().collect::<Members>();
        self.absent.wait_for(|absent| Some(declined(absent)).filter(|now| now != known)).await
    }

    /// Waits until fewer than t clients can still come.
    pub async fn await_too_few(&self, session: &Session) -> Error {
        let terms = &session.setup().terms;
        let are_too_many = |found: &Absent| terms.cohort() - found.len() < terms.min_clients();
        let found = self.absent.wait_for(|a| Some(self.declines(a)).filter(are_too_many)).await;
        let clients = found.into_values().map(|notice| (notice.sender, notice.reason)).collect();
        Error::Declined { clients, min_clients: terms.min_clients() }
    }

    /// The highest number of a decline that counts.
    pub fn highest_decline(&self) -> Option<u32> {
        self.absent.read(|absent| self.declines(absent).values().map(|notice| notice.number).max())
    }

    /// What those of the `missing` clients have said that have posted a notice.
    pub fn describe(&self, missing: &Members) -> Option<String> {
        let sentences: Vec<_> = self.absent.read(|absent| {
            missing.iter().filter_map(|client| absent.get(client)).map(sentence).collect()
        });
        (!sentences.is_empty()).then(|| list(&sentences))
    }

    fn declines(&self, absent: &Absent) -> Absent {
        declines(absent, *self.number.lock())
    }
}

/// The polls of one wait.
struct Follower<'a> {
    absences: &'a Absences,
    session: &'a Session,
    votes: Watched<AbsenceVotes>,
    pause: Duration,
}

impl Follower<'_> {
    async fn notices(&self, server: ServerId) {
        let (setup, links, mut after) = (self.session.setup(), &self.session.channel.links, 0);
        loop {
            match links.send(server, &Call::absences_after(setup.name, after)).await {
                Ok(found) => {
                    after = found.next;
                    // A longer list has a sender twice, or clients of other cohorts.
                    let mut senders = BTreeSet::new();
                    for notice in found.notices.into_iter().map(Absence::from) {
                        if setup.position(&notice.sender).is_some_and(|s| senders.insert(s)) {
                            self.count(|votes| votes.hear(setup, server, notice));
                            tokio::task::yield_now().await;
                        }
                    }
                    sleep(self.pause).await;
                }
                // Notices only save time, so a server from before them is no fault.
                Err(failure) if failure.kind() == Some(ProblemKind::UnknownRoute) => return,
                Err(_) => sleep(timers::backoff(u32::MAX)).await,
            }
        }
    }

    /// Declarations are read after a notice, so that one which has cancelled it is not missed.
    async fn declarations(&self, server: ServerId) {
        let (setup, links) = (self.session.setup(), &self.session.channel.links);
        self.votes.wait_until(AbsenceVotes::has_notices).await;
        let mut call = Call::declarations_so_far(setup.name);
        loop {
            // A server that has failed is read from the start, since it may have lost its list.
            let mut after = 0;
            if let Ok(feed) = links.send(server, &call).await {
                after = feed.next;
                let news = genuine(links, setup.name, feed, |_, _| false).await.into_iter();
                let news = news.filter_map(|(c, d)| Some((setup.position(&c)?, d))).collect();
                self.count(|votes| votes.hear_declarations(server, news));
            }
            sleep(self.pause).await;
            call = Call::declarations_after(setup.name, after);
        }
    }

    fn count(&self, change: impl FnOnce(&mut AbsenceVotes)) {
        let absent = self.votes.update(|votes| {
            change(votes);
            votes.current(&self.session.setup().scheme)
        });
        for (&sender, notice) in &absent {
            if self.absences.logged.lock().insert((sender, notice.number)) {
                self.session.options.warnings.warn(sentence(notice));
            }
        }
        self.absences.absent.update(|held| *held = absent);
    }
}

/// A reason has passed `AbsenceKind::allows`, so it is one short line.
fn sentence(Absence { sender, kind, reason, .. }: &Absence) -> String {
    match kind {
        AbsenceKind::Refused => format!("{sender} has refused its own input, and may call again"),
        AbsenceKind::Declined if reason.is_empty() => format!("{sender} has declined the round"),
        AbsenceKind::Declined => format!("{sender} has declined the round ({reason:?})"),
    }
}
