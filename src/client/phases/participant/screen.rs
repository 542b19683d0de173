//! Choosing whom to propose, and when: the members whose notices are backed by a usable join and a
//! shard, once all have come or the grace has passed.

use std::time::Duration;

use futures_util::future::join;
use tokio::time::{Instant, timeout};
use veilsum_protocol::agreement::board::Board;
use veilsum_protocol::agreement::breaches::{self, Breaches};
use veilsum_protocol::agreement::paxos::Decision;
use veilsum_protocol::agreement::settle::Question;
use veilsum_protocol::params::sets::Members;
use veilsum_protocol::secagg::peers::NamedJoins;

use crate::client::phases::joins;
use crate::client::reports::Survey;
use crate::client::session::Session;
use crate::client::{blame, timers};

pub struct Screen<'a> {
    session: &'a Session,
    question: &'a Question,
    /// The round whose joins the notices name, if they name any.
    named_round: Option<&'a Session>,
    /// The members whose notices were in at the latest look.
    judged: Members,
    /// Those of whom there has been a warning.
    reported: Members,
    /// What is left of the grace.
    grace: Duration,
}

/// How the members stand on the board, by the findings of the latest look.
#[derive(PartialEq)]
struct Standing {
    present: Members,
    /// The present ones against whom there is nothing.
    clear: Members,
    /// Those who have neither declined nor committed a breach that lasts.
    expected: Members,
}

impl<'a> Screen<'a> {
    pub fn new(session: &'a Session, question: &'a Question, main: Option<&'a Session>) -> Self {
        let named_round =
            if question.decision() == Decision::Joined { Some(session) } else { main };
        let (judged, reported) = Default::default();
        Self { session, question, named_round, judged, reported, grace: session.options.grace }
    }

    /// Waits for t or more members to propose. It asks nothing if no notice has come since.
    pub async fn candidates(&mut self) -> Members {
        let (session, terms) = (self.session, &self.session.setup().terms);
        let has_grace = |standing: &Standing| standing.clear.len() >= terms.min_clients();
        let is_complete = |standing: &Standing| standing.expected.is_subset(&standing.present);
        loop {
            let (declined, firm, all) =
                (session.absences.declined(), session.findings.firm(), session.findings.all());
            let standing = |board: &Board| self.standing(board, &declined, &firm, &all);
            let now = session.notices.read(standing);
            let is_judged = now.present == self.judged;
            let is_over = self.grace.is_zero() || now.expected.is_subset(&now.clear);
            if has_grace(&now) && is_judged && is_over {
                self.report(&now.clear);
                return now.clear;
            }
            if is_judged || !is_complete(&now) {
                // Notices are judged together, unless they are the last.
                let is_idle = is_judged && !has_grace(&now) && all.is_empty();
                let matters = |next: Standing| {
                    next != now
                        && (is_idle || is_complete(&next) || has_grace(&next) != has_grace(&now))
                };
                let change = async {
                    tokio::select! {
                        biased;
                        () = session.notices.wait_for(|b| matters(standing(b)).then_some(())) => {}
                        () = session.absences.await_declines(&declined) => {}
                    }
                };
                let (started, pause) = (Instant::now(), timers::look_pause(terms.cohort()));
                let pause = match (is_idle, has_grace(&now)) {
                    (true, _) => Duration::MAX,
                    (_, true) => pause.min(self.grace),
                    _ => pause,
                };
                let has_changed = timeout(pause, change).await.is_ok();
                self.spend(has_grace(&now), started.elapsed());
                if has_changed {
                    continue;
                }
            }
            self.look(has_grace(&now) && !is_complete(&now)).await;
        }
    }

    /// The `candidates` that have complained of another, without whom they would be enough.
    pub fn complainers(&self, candidates: &Members) -> Members {
        let terms = &self.session.setup().terms;
        let matters = |(sender, accused): &(_, Members)| {
            candidates.contains(sender) && (candidates - accused).len() >= terms.min_clients()
        };
        let senders = |board: &Board| {
            let complaints = breaches::complaints(board, terms.cohort()).filter(matters);
            complaints.map(|(sender, _)| sender).collect()
        };
        self.named_round.map(|round| round.notices.read(senders)).unwrap_or_default()
    }

    fn standing(
        &self,
        board: &Board,
        declined: &Members,
        firm: &Breaches,
        all: &Breaches,
    ) -> Standing {
        let (filter, out) =
            (self.question.filter(), self.session.breaches(self.question.filter(), board, firm));
        let (present, mut expected) = (filter.present(board), &filter.eligible - declined);
        expected.retain(|member| !out.contains_key(member));
        let is_clear = |member: &&_| !out.contains_key(member) && !all.contains_key(member);
        Standing { clear: present.iter().filter(is_clear).copied().collect(), present, expected }
    }

    /// Fetches the joins that the notices name, and reads the reports. While the grace runs, the
    /// reports also show whether the servers can be reached.
    async fn look(&mut self, is_in_grace: bool) {
        let (session, filter) = (self.session, self.question.filter());
        let (setup, present) =
            (session.setup(), session.notices.read(|board| filter.present(board)));
        let check_joins = async {
            let others = &present - &[setup.own].into();
            let named = session.notices.read(|board| NamedJoins::new(filter, &others, board));
            let Some((round, named)) = self.named_round.zip(named) else { return Breaches::new() };
            let found = joins::fetch(round, &named).await;
            let unusable = round.joins.lock().unusable(&named);
            round.complain(&unusable);
            found
        };
        let has_shards = self.question.decision() == Decision::Uploaded;
        let uploaders = if has_shards { present.clone() } else { Members::new() };
        let usual = session.channel.health(|health| health.common_wait(setup.scheme.quorum()));
        let read_reports = async {
            let started = Instant::now();
            let survey = match has_shards || is_in_grace {
                true => session.reports.survey(&uploaders).await,
                false => Survey::default(),
            };
            (survey, started.elapsed())
        };
        let (of_joins, (survey, took)) = join(check_joins, read_reports).await;
        let mut found = survey.missing;
        found.extend(of_joins);
        session.findings.replace(found);
        self.judged = present;
        if is_in_grace && survey.wait_for_quorum > timers::OUTAGE.max(2 * usual) {
            // The others find the servers again only after their pause between tries.
            let left = self.grace.min(session.options.grace);
            self.grace = left.saturating_add(timers::backoff(u32::MAX));
        } else {
            self.spend(is_in_grace, took);
        }
    }

    fn spend(&mut self, is_in_grace: bool, time: Duration) {
        self.grace = self.grace.saturating_sub(if is_in_grace { time } else { Duration::ZERO });
    }

    /// Warns once of each member that is not among the `candidates` for a breach.
    fn report(&mut self, candidates: &Members) {
        let (session, filter) = (self.session, self.question.filter());
        let found = session.findings.all();
        let mut news = session.notices.read(|board| session.breaches(filter, board, &found));
        news.retain(|&member, _| !candidates.contains(&member) && self.reported.insert(member));
        if !news.is_empty() {
            let (cause, _) = blame::explain(&session.channel, &news);
            session.options.warnings.warn(format!("{cause}; going on with the others"));
        }
    }
}
