//! Running a call under the right roster, and again if its round moves to another.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::OptionFuture;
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
const MOVES: usize = 3;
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
    pub(in crate::client) async fn following<
        T,
        F: Future<Output = (Result<T, Error>, Recorder)>,
    >(
        &self,
        (round, action): (&str, Action),
        options: &Options,
        mut attempt: impl FnMut(Self, Options, Recorder) -> F,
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
        let (mut left, mut moves) = (options.timeout, 0);
        loop {
            let may_move = moves < MOVES && Folder::of(&self.links.federation).is_some();
            let name = self.links.name_id(round).ok().filter(|_| may_move);
            let (links, superseded) = (client.links.clone(), CancellationToken::new());
            let recorder = Recorder::new(&client, action, round, options);
            let own = Options {
                superseded: name.map(|_| superseded.clone()),
                earlier_rosters: self.open_to(Aim::Contribute)[1..]
                    .iter()
                    .map(|each| each.fingerprint())
                    .collect(),
                ..recorder.watching(options)
            };
            let watch = name.map(|name| Box::pin(self.watch(name, &links, &superseded, warnings)));
            let (mut result, mut recorder) = tokio::select! {
                biased;
                ended = Box::pin(attempt(client, own.timeout(left), recorder)) => ended,
                Some(never) = OptionFuture::from(watch) => match never {},
            };
            let mut next = None;
            if let (Err(error), Some(name)) = (&result, name) {
                match Box::pin(self.after(error, name, aim, warnings)).await {
                    Ok(chosen) => {
                        let has_moved = |chosen: &Arc<Links>| {
                            superseded.is_cancelled() || !is_same_roster(chosen, &links)
                        };
                        next = chosen.filter(has_moved);
                    }
                    Err(cause) => result = Err(cause),
                }
            }
            // Servers that refuse a replaced roster are not at fault, so the log must not name them.
            let moved = next.as_ref().map(|_| RosterError::Superseded.into());
            recorder.end(moved.as_ref().or(result.as_ref().err())).await;
            let Some(next) = next else { return result };
            (client, moves) = (self.keeping_to(next), moves + 1);
            left = options.timeout.saturating_sub(started.elapsed());
        }
    }

    /// The links for another attempt, if a change of the roster could explain `error`. Fails if the
    /// change is a better account of the error.
    async fn after(
        &self,
        error: &Error,
        name: Uuid,
        aim: Aim,
        warnings: &Warnings,
    ) -> Result<Option<Arc<Links>>, Error> {
        if !may_be_the_roster(error) {
            return Ok(None);
        }
        // The error stands if the servers are slow to say more.
        let view = timeout(LINK_GRACE, self.catch_up(Patience::None, warnings)).await;
        match (view.ok().transpose()?, error) {
            (None, _) | (_, Error::Timeout(_)) => Ok(None),
            _ => self.choose(name, aim).await.map(Some),
        }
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
