//! Following the others' absence notices while this client waits for them.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::future::pending;
use std::time::Duration;

use futures_util::future::{join, join_all};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};
use veilsum_protocol::agreement::absences::{AbsenceVotes, Absent, declines};
use veilsum_protocol::messages::absence::{Absence, AbsenceKind};
use veilsum_protocol::params::index::{ClientId, ServerId};
use veilsum_protocol::params::sets::{Members, Servers};

use crate::api::ProblemKind;
use crate::client::declarations::genuine;
use crate::client::error::Error;
use crate::client::links::Call;
use crate::client::session::Session;
use crate::client::timers::{self, LINK_GRACE};
use crate::client::watched::Watched;
use crate::text::list;

/// The notices that count for one call. Its main round and its range round share them.
#[derive(Default)]
pub struct Absences {
    absent: Watched<Absent>,
    /// Whether H − s servers have answered, with all that is needed to judge their notices.
    has_looked: Watched<bool>,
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
            let (votes, answered) = Default::default();
            let pause = timers::look_pause(setup.terms.cohort());
            let follower = &Follower { absences: self, session, votes, answered, pause };
            // In its later waits, a healthy round goes on before any request is sent.
            if self.has_looked.read(|&has_looked| has_looked) {
                session.channel.let_a_healthy_round_go_on().await;
            }
            let follow = |server| join(follower.notices(server), follower.declarations(server));
            join_all(links.servers().map(follow)).await;
        }
        pending().await
    }

    /// Waits for the first answers. A client that has declined may have left a join behind, and an
    /// upload would tie this one to a round that cannot finish.
    pub async fn await_first_look(&self) {
        let _ = timeout(LINK_GRACE, self.has_looked.wait_until(|&has_looked| has_looked)).await;
    }

    /// The clients whose declines count.
    pub fn declined(&self) -> Members {
        self.absent.read(|absent| self.declines(absent).into_keys().collect())
    }

    /// Waits until the clients that have declined are other than those `known`.
    pub async fn await_declines(&self, known: &Members) {
        self.absent.wait_until(|absent| !self.declines(absent).keys().eq(known)).await;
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
    /// The servers whose first call has ended, in whatever way.
    answered: Mutex<Servers>,
    pause: Duration,
}

impl Follower<'_> {
    async fn notices(&self, server: ServerId) {
        let (setup, links) = (self.session.setup(), &self.session.channel.links);
        let mut call = Call::absences_so_far(setup.name);
        loop {
            let answer = match self.session.channel.prefetched_answer(server, &call.step()).await {
                Some(answer) => call.read(&answer),
                None => links.send(server, &call).await,
            };
            let (mut senders, notices) =
                (BTreeSet::new(), answer.iter().flat_map(|list| &list.notices));
            for notice in notices {
                // A list may have a sender twice, or clients of other cohorts.
                if setup.position(&notice.sender).is_some_and(|sender| senders.insert(sender)) {
                    self.count(|votes| votes.hear(setup, server, notice.clone().into()));
                    tokio::task::yield_now().await;
                }
            }
            self.count(|_| {
                let mut answered = self.answered.lock();
                *answered = answered.with(server);
            });
            match answer {
                Ok(list) => {
                    match call.is_long_poll {
                        true => sleep(self.pause).await,
                        false => self.session.channel.let_a_healthy_round_go_on().await,
                    }
                    call = Call::absences_after(setup.name, list.next);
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
        let (absences, scheme) = (self.absences, &self.session.setup().scheme);
        let (absent, is_judged) = self.votes.update(|votes| {
            change(votes);
            (votes.current(scheme), !votes.awaits_declarations(scheme))
        });
        for (&sender, notice) in &absent {
            if absences.logged.lock().insert((sender, notice.number)) {
                let is_old =
                    notice.kind == AbsenceKind::Declined && notice.number < *absences.number.lock();
                let more = if is_old {
                    "; this client has tried this name before, so it waits all the same"
                } else {
                    ""
                };
                self.session.options.warnings.warn(sentence(notice) + more);
            }
        }
        absences.absent.update(|held| *held = absent);
        let has_looked = is_judged && self.answered.lock().count() >= scheme.quorum();
        absences.has_looked.update(|had| *had |= has_looked);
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
