//! The rules that every run must keep.

mod failures;
mod names;
mod recovery;
mod results;
pub mod secrecy;
mod tests;
mod timeouts;

use std::collections::BTreeSet;

use veilsum_protocol::messages::record::Kind;
use veilsum_protocol::params::index::ClientId;
use veilsum_protocol::params::version::Defence;

use super::Run;
use super::network::{Actor, Sent};
use super::process::Attempt;
use super::scenario::Earlier;
use crate::Error;

/// What the seeds must come across, or else a rule is not being tried.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Event {
    Sum,
    WeightedMean,
    SumInALargeCohort,
    SumDespiteALiar,
    SumDespiteTwoLiars,
    SumDespiteALostDisk,
    SumDespiteAnExpiry,
    SumDespiteARivalDecision,
    SumWithARestartedInput,
    SumWithAResumedUpload,
    SumForAFinisher,
    SumWithoutAClientThatJoined,
    SumForAClientLeftOut,
    SumForAReader,
    MeasuredSum,
    MeasuredSumDespiteALiar,
    MeasuredSumForAReader,
    DropoutDuringTheRangeRound,
    DropoutAfterTheRangeRound,
    WrongServerNamed,
    WrongSumRefused,
    SecondJoinRefused,
    UsedNameRefused,
    OtherSpecRefused,
    StoppedByOneServersClaim,
    ReaderCameTooEarly,
    RivalDecisionsRefused,
    TooFewLinks,
    TooFewClients,
    ResultAfterATimeout,
    /// A timeout that stays without a result, because state was lost.
    Excused,
}

impl Event {
    pub const COUNT: usize = Self::Excused as usize + 1;
    pub const OF_RANGE_ROUNDS: [Self; 5] = [
        Self::MeasuredSum,
        Self::MeasuredSumDespiteALiar,
        Self::MeasuredSumForAReader,
        Self::DropoutDuringTheRangeRound,
        Self::DropoutAfterTheRangeRound,
    ];
}

pub fn judge(run: &Run) -> Result<Vec<Event>, String> {
    keeps_secrets(run)?;
    let mut events = gives_one_sum(run, &run.attempts)?;
    for attempt in &run.attempts {
        let (Err(error), who) = (&attempt.result, |fault| blame(attempt, fault)) else { continue };
        let excuse = failures::excuse(run, attempt, error);
        events.insert(excuse.ok_or_else(|| who(format!("had no reason to fail: {error}")))?);
        names::check(run, attempt, error).map_err(who)?;
        if let Error::Timeout(timeout) = error {
            timeouts::check(run, attempt, timeout).map_err(who)?;
        }
    }
    Ok(events.into_iter().collect())
}

/// Judges the honest clients of a run in which a member breaks a rule. That may make them fail.
pub fn judge_beside_a_rogue(run: &Run) -> Result<(), String> {
    let rogue = run.network.scenario.misdeed.map(|(client, _)| client);
    // Only its confirmations bear on what the others may do.
    run.network.sent.lock().retain(|sent| {
        Some(sent.client) != rogue
            || sent.records.iter().any(|record| record.kind == Kind::Confirmed)
    });
    secrecy::one_upload_for_each_mask(run)?;
    secrecy::only_participants_act(run)?;
    shares_for_one_pair(run)?;
    gives_one_sum(run, &run.attempts)?;
    run.attempts.iter().try_for_each(|attempt| match &attempt.result {
        Ok(_) => Ok(()),
        Err(error) => names::check(run, attempt, error).map_err(|fault| blame(attempt, fault)),
    })
}

/// Judges the calls that were made again once the network had healed.
pub fn judge_repeats(run: &Run, repeats: &[Attempt]) -> Result<Event, String> {
    keeps_secrets(run)?;
    gives_one_sum(run, run.attempts.iter().chain(repeats))?;
    recovery::check(run, repeats)
}

fn blame(attempt: &Attempt, fault: String) -> String {
    format!("{:?} as {:?} {fault}", attempt.client, attempt.actor)
}

fn gives_one_sum<'a>(
    run: &Run,
    attempts: impl IntoIterator<Item = &'a Attempt>,
) -> Result<BTreeSet<Event>, String> {
    let (mut sums, mut events) = (BTreeSet::new(), BTreeSet::new());
    for attempt in attempts {
        if let Ok(outcome) = &attempt.result {
            let inputs = results::check(run, attempt, outcome).map_err(|f| blame(attempt, f))?;
            events.extend(results::events(run, attempt, outcome, &inputs));
            sums.insert(inputs);
        }
    }
    if sums.len() > 1 && run.must_agree() {
        return Err(format!("clients got different sums: {sums:?}"));
    }
    Ok(events)
}

fn keeps_secrets(run: &Run) -> Result<(), String> {
    secrecy::one_upload_for_each_mask(run)?;
    secrecy::only_participants_act(run)?;
    if run.quorums_meet() {
        secrecy::one_announcement(run)?;
    }
    if run.has(Defence::Confirmation) {
        shares_for_one_pair(run)?;
    } else if run.quorums_meet() {
        secrecy::one_secret_each(run)?;
    }
    Ok(())
}

fn shares_for_one_pair(run: &Run) -> Result<(), String> {
    for round in run.network.rounds() {
        let pairs = secrecy::shared_pairs(run, round)?;
        if pairs.len() > 1 && run.must_agree() {
            return Err(format!("shares were posted for {pairs:?}"));
        }
    }
    Ok(())
}

impl Run {
    /// Whether any two quorums share a server that keeps its word. Protocol 1's agreement and
    /// privacy need that. A right sum does not.
    fn quorums_meet(&self) -> bool {
        let scenario = &self.network.scenario;
        self.history.untrue().count() + scenario.scheme.stragglers() < scenario.scheme.quorum()
    }

    /// Confirmations need no server, if t is a majority and no client can confirm twice.
    fn must_agree(&self) -> bool {
        let scenario = &self.network.scenario;
        let is_majority = 2 * scenario.min_clients > scenario.cohort();
        self.quorums_meet()
            || self.has(Defence::Confirmation) && scenario.keeps_journals && is_majority
    }

    fn has(&self, defence: Defence) -> bool {
        self.network.scenario.protocol.has(defence)
    }

    /// Those who sent under the same one had the same secrets.
    fn seed_of(&self, sent: &Sent) -> (ClientId, Option<Actor>) {
        (sent.client, Some(sent.actor).filter(|_| !self.network.scenario.keeps_journals))
    }

    fn name_was_used(&self) -> bool {
        self.network.scenario.earlier == Some(Earlier::SameName)
    }
}
