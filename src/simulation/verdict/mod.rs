//! The rules that every run must keep.

mod failures;
mod results;
pub mod secrecy;

use std::collections::BTreeSet;

use super::Run;
use super::scenario::Earlier;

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
    SumWithoutAClientThatJoined,
    SumForAClientLeftOut,
    SumForAReader,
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
}

impl Event {
    pub const COUNT: usize = Self::TooFewClients as usize + 1;
}

pub fn judge(run: &Run) -> Result<Vec<Event>, String> {
    secrecy::one_upload_for_each_mask(run)?;
    secrecy::only_participants_act(run)?;
    if run.quorums_meet() {
        secrecy::one_secret_each(run)?;
        secrecy::one_announcement(run)?;
    }
    let mut events = BTreeSet::new();
    let mut sums = BTreeSet::new();
    for attempt in &run.attempts {
        let who = |fault| format!("{:?} as {:?} {fault}", attempt.client, attempt.actor);
        match &attempt.result {
            Ok(outcome) => {
                let inputs = results::check(run, attempt, outcome).map_err(who)?;
                events.extend(results::events(run, attempt, outcome, &inputs));
                sums.insert(inputs);
            }
            Err(error) => {
                let excuse = failures::excuse(run, attempt, error);
                events
                    .insert(excuse.ok_or_else(|| who(format!("had no reason to fail: {error}")))?);
            }
        }
    }
    if sums.len() > 1 && run.quorums_meet() {
        return Err(format!("clients got different sums: {sums:?}"));
    }
    Ok(events.into_iter().collect())
}

impl Run {
    /// Whether any two quorums share a server that keeps its word. Agreement and privacy need that.
    /// A right sum does not.
    fn quorums_meet(&self) -> bool {
        let scenario = &self.network.scenario;
        scenario.untrue().count() + scenario.scheme.stragglers() < scenario.scheme.quorum()
    }

    fn name_was_used(&self) -> bool {
        self.network.scenario.earlier == Some(Earlier::SameName)
    }
}
