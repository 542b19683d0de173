//! What a round was waiting for when its time ran out.

use std::fmt;
use std::time::Duration;

use super::blame::Suspects;
use super::options::Stage;
use crate::text::list;

/// A member that spoils a round may still have decoded its sum.
pub(super) const NO_SECOND_SUM: &str = "Do not send the same inputs again without one of the \
    clients, by cohort or by min_clients: the two results would reveal that client's input.";

/// A round that did not finish in time.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub struct Timeout {
    /// The time allowed.
    pub after: Duration,
    /// The phase that it was in.
    pub stage: Stage,
    /// The clients that this phase was still waiting for.
    pub missing: Vec<String>,
    /// The servers that did not answer, each with the reason.
    pub silent: Vec<(String, String)>,
    pub(super) stragglers: u32,
    /// What members or servers have done to prolong the wait, and who may be at fault.
    pub(super) breaches: Option<Box<(String, Suspects)>>,
    /// Who has another spec, how it differs, and what to do.
    pub(super) other_spec: Option<Box<str>>,
    /// What the missing clients have said in absence notices.
    pub(super) absences: Option<Box<str>>,
    /// False for a participant that keeps no journal.
    pub(super) can_resume: bool,
}

impl Timeout {
    pub(super) fn suspects(&self) -> Suspects {
        let mut suspects = self.breaches.as_ref().map(|found| found.1.clone()).unwrap_or_default();
        let add = |names: &mut Vec<String>, name: &String| {
            names.extend((!names.contains(name)).then(|| name.clone()));
        };
        self.missing.iter().for_each(|client| add(&mut suspects.clients, client));
        self.silent.iter().for_each(|(server, _)| add(&mut suspects.servers, server));
        suspects
    }
}

impl fmt::Display for Timeout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "timed out after {:.1?} while {}.", self.after, self.stage)?;
        if !self.missing.is_empty() {
            write!(f, " Missing clients: {}.", list(&self.missing))?;
        }
        if let Some(absences) = &self.absences {
            write!(f, " {absences}.")?;
        }
        if let Some(breaches) = &self.breaches {
            write!(f, " Also, {}.", breaches.0)?;
        }
        if !self.silent.is_empty() {
            let silent: Vec<_> =
                self.silent.iter().map(|(name, why)| format!("{name} ({why})")).collect();
            write!(f, " Servers that did not answer: {}.", list(&silent))?;
        }
        let may_complete = !matches!(self.stage, Stage::Connecting | Stage::Joining);
        if self.silent.len() > self.stragglers as usize {
            write!(
                f,
                " A client can do without {} only; `veilsum check` tests each link.",
                self.stragglers
            )?;
        } else if let Some(advice) = &self.other_spec {
            return write!(f, " {advice}.");
        } else if let Some((_, Suspects { clients, any_member, .. })) = self.breaches.as_deref() {
            let party = if clients.is_empty() && !any_member { "server" } else { "client" };
            write!(f, " Check that every {party} named runs a sound veilsum.")?;
        } else if self.missing.is_empty() {
            write!(f, " Allow a longer timeout.")?;
        } else if !may_complete {
            write!(
                f,
                " To do without them, every client needs a lower min_clients and a new round name."
            )?;
        }
        f.write_str(match (self.can_resume, may_complete) {
            (true, _) => " The same call again takes the round up where it stopped.",
            (false, true) => " With no journal this client cannot rejoin, but fetch may yet work.",
            (false, false) => " With no journal this client cannot rejoin under this name.",
        })?;
        if may_complete {
            write!(f, " {NO_SECOND_SUM}")?;
        }
        Ok(())
    }
}
