//! The two entries of a call: one before anything is sent, and one that says how it ended.

use std::sync::Arc;

use veilsum_protocol::messages::absence::MAX_REASON_BYTES;
use veilsum_protocol::messages::setup::Setup;
use veilsum_protocol::secagg::input::Input;

use super::budget::Cost;
use super::entry::{Action, Call, DONE, End, Event};
use super::parts::Parts;
use super::writer::Writer;
use super::{Evidence, HistoryError, input};
use crate::client::journal::OpenJournal;
use crate::client::{Client, Error, Options, RosterError, Suspects};

/// No round has a longer name, but a call that is refused for one is logged too.
const MAX_NAME_BYTES: usize = 1024;

/// One call's place in the log. If it is dropped before its end, the call stays open there.
pub struct Recorder {
    writer: Writer,
    action: Action,
    round: String,
    /// The number of its first entry.
    first: Option<u64>,
    /// Its round, if the first entry does not describe that.
    setup: Option<Arc<Setup>>,
    evidence: Arc<Evidence>,
    has_ended: bool,
}

impl Recorder {
    /// Nothing is written yet.
    pub fn new(client: &Client, action: Action, round: &str, options: &Options) -> Self {
        Self {
            writer: Writer::new(client, &client.links, &options.warnings),
            action,
            round: cut(round, MAX_NAME_BYTES),
            first: None,
            setup: None,
            evidence: Arc::default(),
            has_ended: false,
        }
    }

    /// `options` for a round that reports its contributors and its result to this recorder.
    pub fn watching(&self, options: &Options) -> Options {
        let evidence = (!self.writer.settings.is_off()).then(|| self.evidence.clone());
        Options { evidence, ..options.clone() }
    }

    /// Refuses a round without noise, if the client has a budget.
    pub fn require_noise(&self, options: &Options) -> Result<(), HistoryError> {
        let is_private = options.spec.dp_clip.or(options.spec.dp_noise).is_some();
        (is_private || options.holds_no_data || self.writer.settings.limits.is_empty())
            .then_some(())
            .ok_or(HistoryError::NoNoise)
    }

    /// Logs a call that will add `input` to a round, and charges for it if it has noise.
    pub async fn begin_round(
        &mut self,
        setup: &Arc<Setup>,
        input: &Input,
        journal: &OpenJournal,
    ) -> Result<(), HistoryError> {
        let rho = setup.encoding.numbers.calibration.map(|calibration| calibration.rho());
        let (call, links) = (self.call(), self.writer.links.clone());
        let (setup, input) = (setup.clone(), input.clone());
        let make = move |parts: &Parts| {
            let input = Some(input::hash(&links.identity, &input));
            Ok(Call { terms: Some(parts.terms(&setup)?), input, ..call })
        };
        let Some(rho) = rho else { return self.begin_with(make).await };
        let cost = Cost { rho, receipt: journal.receipt() };
        self.first = self.writer.write_and_charge(cost, make).await?;
        Ok(())
    }

    /// Logs a call that has no input. A decline has a `reason`.
    pub async fn begin(&mut self, reason: Option<&str>) -> Result<(), HistoryError> {
        let call = Call { reason: reason.map(|text| cut(text, MAX_REASON_BYTES)), ..self.call() };
        self.begin_with(|_| Ok(call)).await
    }

    /// Notes the round that a fetch has found.
    pub fn found(&mut self, setup: &Arc<Setup>) {
        self.setup = Some(setup.clone());
    }

    /// Logs the end, unless that has been done. False if the site requires the entry and it could
    /// not be written, in which case nothing more may be sent. A result is never withheld for that.
    pub async fn end(&mut self, error: Option<&Error>) -> bool {
        let Suspects { clients, servers, .. } = error.map(Error::suspects).unwrap_or_default();
        self.end_as(error.map_or(DONE, outcome), [clients, servers].concat()).await
    }

    async fn end_as(&mut self, outcome: &str, suspects: Vec<String>) -> bool {
        if std::mem::replace(&mut self.has_ended, true) {
            return true;
        }
        let end = End {
            call: self.first,
            action: self.action,
            round: self.round.clone(),
            outcome: outcome.to_owned(),
            suspects,
            terms: None,
            contributors: self.evidence.contributors.get().cloned(),
            result: self.evidence.result.get().map(blake3::Hash::to_string),
        };
        let setup = self.setup.take();
        let written = self.writer.write(move |folder| {
            let terms = setup.map(|setup| Parts::of(folder).terms(&setup)).transpose()?;
            Ok(Some(Event::End(End { terms, ..end })))
        });
        let written = written.await;
        // A call that never began has an error of its own to report.
        if let (Err(HistoryError::Unwritable { cause, .. }), Some(_)) = (&written, self.first) {
            self.writer.warn_once(cause);
        }
        written.is_ok()
    }

    async fn begin_with(
        &mut self,
        make: impl FnOnce(&Parts) -> std::io::Result<Call> + Send + 'static,
    ) -> Result<(), HistoryError> {
        let written = self.writer.write(|folder| Ok(Some(Event::Call(make(&Parts::of(folder))?))));
        self.first = written.await?;
        Ok(())
    }

    fn call(&self) -> Call {
        Call::new(self.action, self.round.clone())
    }
}

impl Client {
    /// For callers that reject an input or an option before it gets here: logs that call. If it
    /// `tells`, the others hear of it too.
    #[doc(hidden)]
    pub async fn reject(&self, round: &str, action: Action, tells: bool, options: &Options) {
        let mut recorder = Recorder::new(&self.latest(), action, round, options);
        let is_logged = recorder.end_as("rejected", Vec::new()).await;
        // Under a budget, nothing may be posted that depends on the data.
        if tells && is_logged && self.history.limits.is_empty() {
            self.refuse(round).await;
        }
    }

    /// For studies: logs a `request`, which is a JSON object. Returns the entry's number.
    #[doc(hidden)]
    pub async fn begin_request(
        &self,
        name: &str,
        request: String,
        options: &Options,
    ) -> Result<Option<u64>, Error> {
        let mut recorder = Recorder::new(&self.latest(), Action::Study, name, options);
        let call = recorder.call();
        let make = move |parts: &Parts| Ok(Call { request: Some(parts.object(&request)?), ..call });
        recorder.begin_with(make).await?;
        Ok(recorder.first)
    }

    /// For studies: logs the end of the request whose entry is `first`. Why it failed is left out,
    /// since that can be a fact about the patients.
    #[doc(hidden)]
    pub async fn end_request(
        &self,
        name: &str,
        first: Option<u64>,
        is_done: bool,
        options: &Options,
    ) {
        let mut recorder =
            Recorder { first, ..Recorder::new(&self.latest(), Action::Study, name, options) };
        recorder.end_as(if is_done { DONE } else { "failed" }, Vec::new()).await;
    }

    /// The names of the rounds in the recent part of this client's log, the latest first.
    #[cfg(feature = "server")]
    pub(crate) fn recent_round_names(&self) -> Vec<String> {
        let folder = Writer::new(self, &self.links, &Default::default()).folder();
        let names =
            folder.iter().flat_map(|folder| super::log::recent(folder)).filter_map(|entry| {
                match entry.event {
                    Event::Call(Call { action, round, .. })
                    | Event::End(End { action, round, .. }) => {
                        (action != Action::Study).then_some(round)
                    }
                    _ => None,
                }
            });
        let mut seen = std::collections::BTreeSet::new();
        names.filter(|name| seen.insert(name.clone())).collect()
    }

    /// The ρ that this client has spent. Fails where a call under a budget would find that lost.
    #[cfg(feature = "server")]
    pub(crate) fn rho_spent(&self) -> Result<f64, HistoryError> {
        Writer::new(self, &self.links, &Default::default()).rho_spent()
    }

    /// Logs that this client has spent `rho`, so that its budget can go on after a loss.
    #[cfg(feature = "server")]
    pub(crate) fn restate_spent(&self, rho: f64) -> Result<(), HistoryError> {
        Writer::new(self, &self.links, &Default::default()).restate(rho)
    }
}

/// The word for a failure. It says nothing of the input or of the sum.
fn outcome(error: &Error) -> &'static str {
    match error {
        Error::History(HistoryError::NoNoise | HistoryError::OverBudget { .. }) => "over_budget",
        Error::History(_) => "unrecorded",
        Error::Input(_) | Error::File(_) | Error::Setup(_) => "rejected",
        Error::Roster(RosterError::Superseded) => "superseded",
        Error::Roster(RosterError::Folder { .. }) => "failed",
        Error::Roster(_) => "not_on_roster",
        Error::SpecDiffers { .. } | Error::OtherSpec { .. } | Error::TwoResults { .. } => {
            "other_spec"
        }
        Error::AlreadyJoined { .. } | Error::AlreadyRunning { .. } | Error::Expired { .. } => {
            "name_used"
        }
        Error::Declined { .. } => "others_declined",
        Error::Timeout(_) => "timeout",
        Error::NoSuchRound { .. } => "no_such_round",
        Error::Refused { .. } => "servers_refused",
        Error::Unreachable { .. } => "unreachable",
        Error::CheckFailed { .. } => "check_failed",
        Error::BrokenRule { .. } | Error::BadRecord { .. } | Error::FalseRange => "broken_rule",
        error if error.is_about_the_sum() => "no_result",
        _ => "failed",
    }
}

fn cut(text: &str, bytes: usize) -> String {
    text[..text.floor_char_boundary(bytes)].to_owned()
}
