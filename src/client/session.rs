//! What the phases of one round work with. Rounds share nothing but their client's links, so any
//! number can run side by side.

use std::convert::Infallible;
use std::future::pending;
use std::sync::Arc;

use parking_lot::Mutex;
use rand::rngs::StdRng;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};
use veilsum_protocol::agreement::board::Board;
use veilsum_protocol::agreement::breaches::{self, Breach, Breaches};
use veilsum_protocol::agreement::filter::NoticeFilter;
use veilsum_protocol::crypto::keys::SecretKeys;
use veilsum_protocol::messages::record::Kind;
use veilsum_protocol::messages::setup::Setup;
use veilsum_protocol::messages::signed::Signer;
use veilsum_protocol::params::index::ClientId;
use veilsum_protocol::params::sets::{Members, Servers};
use veilsum_protocol::secagg::peers::OpenedJoins;

use super::absences::Absences;
use super::blame;
use super::channel::Channel;
use super::error::Error;
use super::findings::Findings;
use super::links::Links;
use super::notices::Notices;
use super::options::{Options, Progress, Stage};
use super::reports::Reports;
use super::timeout::Timeout;
use super::timers::{FIRST_REMINDER, LINK_GRACE, reminder_pause};
use crate::api::ProblemKind;
use crate::text::list;

pub struct Session {
    pub channel: Arc<Channel>,
    pub notices: Notices,
    pub reports: Arc<Reports>,
    pub absences: Arc<Absences>,
    /// The joins that have been fetched, until the joined set is read.
    pub joins: Arc<Mutex<OpenedJoins>>,
    pub findings: Findings,
    /// The member whose ballots have kept beating this client's, if there is one.
    pub rival: Mutex<Option<(ClientId, Breach)>>,
    pub options: Options,
    /// When the call times out.
    pub deadline: Option<Instant>,
    stage: Mutex<Stage>,
    /// The notices that it last waited for.
    awaited: Mutex<Option<NoticeFilter>>,
    _tasks: JoinSet<()>,
}

impl Session {
    /// Sends the spec and follows the feeds once its channel is started. Dropping it stops both.
    pub fn open(
        links: Arc<Links>,
        setup: Arc<Setup>,
        absences: Arc<Absences>,
        options: Options,
        rng: StdRng,
    ) -> Self {
        let channel = Arc::new(Channel::new(links, setup, options.warnings.clone(), rng));
        let reports = Arc::new(Reports::new(channel.clone()));
        let mut tasks = JoinSet::new();
        for server in channel.links.servers() {
            tasks.spawn(channel.clone().deliver(server));
            tasks.spawn(reports.clone().serve(server));
        }
        let session = Self {
            notices: Notices::follow(channel.clone(), options.downlink),
            findings: Findings::new(channel.clone()),
            deadline: Instant::now().checked_add(options.timeout),
            channel,
            reports,
            absences,
            joins: Arc::default(),
            rival: Mutex::default(),
            options,
            stage: Mutex::new(Stage::Connecting),
            awaited: Mutex::default(),
            _tasks: tasks,
        };
        session.progress(Stage::Connecting, 0, 1);
        session
    }

    pub fn setup(&self) -> &Setup {
        &self.channel.setup
    }

    pub fn keys(&self) -> &SecretKeys {
        &self.channel.links.identity.keys
    }

    pub fn signer(&self) -> Signer<'_> {
        Signer::new(self.setup(), self.keys())
    }

    pub fn progress(&self, stage: Stage, done: usize, total: usize) {
        *self.stage.lock() = stage;
        // All of a range round is the main round's wait for clients to join.
        let is_shown = stage == Stage::Joining || !self.setup().is_range_round();
        if let Some(listener) = self.options.progress.as_ref().filter(|_| is_shown) {
            listener(Progress { stage, done, total });
        }
    }

    /// Goes on from its range round, so that no server is waited for or trusted a second time.
    pub fn take_over_from(&self, range: &Self) {
        let (overdue, suspects) =
            range.channel.health(|health| (health.overdue(), health.suspects()));
        self.channel.mark_overdue(overdue);
        self.channel.suspect(suspects);
        *self.stage.lock() = Stage::Joining;
    }

    /// Waits until `wanted` clients have posted a notice that passes `filter`. Each is reported as
    /// progress.
    pub async fn await_notices(&self, stage: Stage, filter: &NoticeFilter, wanted: usize) {
        *self.awaited.lock() = Some(filter.clone());
        tokio::select! {
            biased;
            () = self.count_notices(stage, filter, wanted) => {}
            never = self.name_the_awaited(stage, filter) => match never {},
        }
    }

    async fn count_notices(&self, stage: Stage, filter: &NoticeFilter, wanted: usize) {
        let mut seen = self.notices.read(|board| filter.present(board).len());
        loop {
            self.progress(stage, seen, filter.eligible.len());
            if seen >= wanted {
                return;
            }
            let more = |board: &_| Some(filter.present(board).len()).filter(|&now| now > seen);
            seen = self.notices.wait_for(more).await;
        }
    }

    /// Says now and again whose notices are missing, if the caller follows the call's progress.
    async fn name_the_awaited(&self, stage: Stage, filter: &NoticeFilter) -> Infallible {
        if self.options.progress.is_none() {
            return pending().await;
        }
        let (setup, started) = (self.setup(), Instant::now());
        let task = match stage {
            Stage::Joining => "join",
            Stage::Waiting => "upload",
            _ => "help unmask the sum",
        };
        sleep(FIRST_REMINDER).await;
        loop {
            let present = self.notices.read(|board| filter.present(board));
            let mut awaited = &(&filter.eligible - &present) - &self.absences.declined();
            awaited.remove(&setup.own);
            if !awaited.is_empty() {
                self.options.warnings.warn(format!(
                    "waiting for {} to {task} ({} of {} after {} s)",
                    list(&setup.names(&awaited)),
                    present.len(),
                    filter.eligible.len(),
                    started.elapsed().as_secs(),
                ));
            }
            sleep(reminder_pause(started.elapsed())).await;
        }
    }

    /// What keeps members from counting for `filter`: their own signatures, or one of `found`.
    pub fn breaches(&self, filter: &NoticeFilter, board: &Board, found: &Breaches) -> Breaches {
        let setup = self.setup();
        let mut all = found.clone();
        all.retain(|member, _| filter.eligible.contains(member));
        all.extend(breaches::signed(filter, board, &setup.scheme, setup.terms.cohort()));
        all
    }

    /// Tells the others that this client cannot go on with `accused`. It complains only once.
    pub fn complain(&self, accused: &Members) {
        let complainers = self.notices.read(|board| board.senders(Kind::Complaint));
        if !accused.is_empty()
            && !complainers.contains(&self.setup().own)
            && let Some(complaint) = self.signer().complaint(accused)
        {
            self.notices.announce(complaint);
        }
    }

    /// Runs `phases` until they end, too many servers refuse the round, or the input has changed.
    pub async fn unless_refused<T>(
        &self,
        phases: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        tokio::select! {
            // The phases come first: they know better what a refusal means.
            biased;
            result = phases => result,
            error = self.channel.refused() => Err(error),
            error = self.channel.unreadable() => Err(error),
        }
    }

    /// Who and what the round is still waiting for.
    pub fn timeout_error(&self) -> Timeout {
        let (setup, stage, after) = (self.setup(), *self.stage.lock(), self.options.timeout);
        let is_waiting = matches!(stage, Stage::Joining | Stage::Waiting | Stage::Unmasking);
        let awaited = self.awaited.lock().take().filter(|_| is_waiting);
        let (mut breaches, mut withholding) = (self.findings.all(), Servers::NONE);
        let missing = self.notices.read(|board| {
            let Some(filter) = awaited else { return Members::new() };
            breaches = self.breaches(&filter, board, &breaches);
            withholding = breaches::withholding(&filter, board, &setup.scheme);
            &setup.terms.everyone() - &filter.surely_present(board, setup.scheme.witnesses())
        });
        breaches.extend(self.rival.lock().take());
        let (silent, other_spec) = self.channel.health(|health| {
            let other_spec = health.exits_for(ProblemKind::SpecDiffers).next();
            let silent = health.silent(Instant::now(), LINK_GRACE.min(after / 2));
            let advice = |(_, difference)| {
                format!(
                    "Some client has other tensors or options ({difference}); align them and use \
                     a new round name"
                )
            };
            (silent, other_spec.map(advice))
        });
        let withholding =
            silent.iter().fold(withholding, |rest, (server, _)| rest.without(*server));
        let named = |(server, reason)| (self.channel.links.server_name(server), reason);
        Timeout {
            after,
            // To the caller, all of a range round comes before the main round's set is settled.
            stage: match (setup.is_range_round(), is_waiting) {
                (true, true) => Stage::Joining,
                (true, false) => Stage::Connecting,
                (false, _) => stage,
            },
            missing: setup.names(&missing),
            silent: silent.into_iter().map(named).collect(),
            stragglers: setup.scheme.stragglers() as u32,
            other_spec: other_spec.map(Into::into),
            absences: self.absences.describe(&missing).map(Into::into),
            breaches: blame::explain_a_wait(&self.channel, &breaches, withholding).map(Into::into),
            can_resume: true,
        }
    }
}
