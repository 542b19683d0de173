//! Running a call under the right roster, and again if its round moves to another.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

use super::folder::Folder;
use super::{Patience, RosterError};
use crate::client::error::{Error, SetupError};
use crate::client::history::Recorder;
use crate::client::history::entry::Action;
use crate::client::links::Links;
use crate::client::timers::{LINK_GRACE, look_pause};
use crate::client::warnings::Warnings;
use crate::client::{Client, Options};

/// How often a call begins again. A change takes two moves at most: ahead, and back to a round in
/// which others had uploaded meanwhile.
const ATTEMPTS: usize = 4;
/// How often a waiting call looks for a change.
const INTERVAL: Duration = Duration::from_secs(1);

/// What a call wants of its round.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Aim {
    Contribute,
    Read,
}

impl Client {
    /// Makes `attempt` with a client that keeps to one roster. An attempt that has uploaded is never
    /// followed by one under another roster, since its journal allows no other spec.
    pub(in crate::client) async fn following<T, F: Future<Output = Result<T, Error>>>(
        &self,
        (round, action): (&str, Action),
        options: &Options,
        mut attempt: impl FnMut(Self, Options) -> F,
    ) -> Result<T, Error> {
        let (started, warnings) = (Instant::now(), &options.warnings);
        let aim = if action == Action::Fetch { Aim::Read } else { Aim::Contribute };
        let mut client = match self.for_round(round, aim, warnings).await {
            Err(error) if !self.links.is_observer() => {
                Recorder::new(&self.latest(), action, round, options).end(Some(&error)).await;
                return Err(error);
            }
            client => client?,
        };
        if Folder::of(&self.links.federation).is_none() {
            return attempt(client, options.clone()).await;
        }
        let (name, mut options) = (self.links.name_id(round)?, options.clone());
        let limit = options.timeout;
        for _ in 1..ATTEMPTS {
            let (links, superseded) = (client.links.clone(), CancellationToken::new());
            options.superseded = Some(superseded.clone());
            let error = tokio::select! {
                biased;
                result = Box::pin(attempt(client, options.clone())) => match result {
                    Err(error) if may_be_the_roster(&error) => error,
                    result => return result,
                },
                never = Box::pin(self.watch(name, &links, &superseded, warnings)) => match never {},
            };
            // The error stands if the servers are slow to say more.
            let Ok(view) = timeout(LINK_GRACE, self.catch_up(Patience::None, warnings)).await
            else {
                return Err(error);
            };
            view?;
            if matches!(error, Error::Timeout(_)) {
                return Err(error);
            }
            client = self.keeping_to(self.choose(name, aim).await?);
            if !superseded.is_cancelled() && is_same_roster(&client.links, &links) {
                return Err(error);
            }
            options.timeout = limit.saturating_sub(started.elapsed());
        }
        options.superseded = None;
        attempt(client, options).await
    }

    /// A client that keeps to the roster of the round named `round`.
    pub(in crate::client) async fn for_round(
        &self,
        round: &str,
        aim: Aim,
        warnings: &Warnings,
    ) -> Result<Self, Error> {
        let client = self.up_to_date(warnings).await?;
        // A faulty name is left to the call, which has other things to check first.
        let Ok(name) = self.links.name_id(round) else { return Ok(client) };
        Ok(self.keeping_to(Box::pin(self.choose(name, aim)).await?))
    }

    /// A client that keeps to the latest roster, after it has looked for a change that it expects.
    pub(in crate::client) async fn up_to_date(&self, warnings: &Warnings) -> Result<Self, Error> {
        if self.links.is_observer() {
            return Err(RosterError::Observer { name: self.links.name.clone() }.into());
        } else if self.expects_a_change() {
            Box::pin(self.catch_up(Patience::None, warnings)).await?;
        }
        Ok(self.latest())
    }

    /// A client that keeps to the latest roster that this process knows of.
    pub(in crate::client) fn latest(&self) -> Self {
        self.keeping_to(self.links.newest().clone())
    }

    fn keeping_to(&self, links: Arc<Links>) -> Self {
        Self { links, ..self.clone() }
    }

    /// Whether this client has an open approval, which another process may have given.
    fn expects_a_change(&self) -> bool {
        let links = self.links.newest();
        let answers = Folder::of(&links.federation).and_then(|folder| folder.answers(links).ok());
        answers.is_some_and(|docket| docket.commitment(&links.name).is_some())
    }

    /// Cancels `superseded` once the round `name` belongs under another roster than that of `links`.
    async fn watch(
        &self,
        name: Uuid,
        links: &Links,
        superseded: &CancellationToken,
        warnings: &Warnings,
    ) -> Infallible {
        if links.federation.last_change.is_some() {
            // A server that was down during the change would refuse the new keys for good.
            let _ = self.catch_up(Patience::Some, warnings).await;
        }
        while !superseded.is_cancelled() {
            sleep(INTERVAL + look_pause(links.federation.clients.len())).await;
            let has_failed =
                self.expects_a_change() && self.catch_up(Patience::None, warnings).await.is_err();
            if has_failed
                || self.roster_to_join(name).await.last_change != links.federation.last_change
            {
                superseded.cancel();
            }
        }
        std::future::pending().await
    }
}

fn is_same_roster(one: &Links, other: &Links) -> bool {
    one.federation.last_change == other.federation.last_change
}

/// Whether a change of the roster could explain `error`.
fn may_be_the_roster(error: &Error) -> bool {
    match error {
        Error::Timeout(timeout) => timeout.silent.len() <= timeout.stragglers as usize,
        Error::Setup(cause) => matches!(cause, SetupError::ForeignRound),
        _ => matches!(
            error,
            Error::Roster(RosterError::Superseded)
                | Error::Refused { .. }
                | Error::OtherSpec { .. }
        ),
    }
}
