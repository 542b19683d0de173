//! Telling the others that this client has rejected its own input, or declines the round.

use std::path::PathBuf;
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::time::{Instant, sleep, timeout};
use uuid::Uuid;
use veilsum_protocol::messages::absence::{Absence, AbsenceKind};
use veilsum_protocol::params::index::ServerId;

use crate::api::ProblemKind;
use crate::client::error::{Error, SetupError};
use crate::client::journal;
use crate::client::links::{Call, Failure, Links};
use crate::client::timers::{self, LINK_GRACE, REFUSAL};
use crate::client::warnings::Warnings;
use crate::text::list;

/// One client under one round name.
pub struct Sender<'a> {
    pub links: &'a Links,
    pub name: Uuid,
    pub journal: Option<PathBuf>,
}

/// Posts a refusal if that is quick. The caller's own error is the one to report.
pub async fn refuse(sender: Sender<'_>) {
    let post = async {
        let notice = sender.sign(AbsenceKind::Refused, "").await?;
        Ok::<_, Error>(sender.post(notice, Duration::ZERO).await)
    };
    let _ = timeout(REFUSAL, post).await;
}

/// Declines for an update over `max_norm`. Servers read the reason, so it gives no norm.
pub async fn decline_for_norm(sender: Sender<'_>, warnings: &Warnings) {
    if let Err(cause) = sender.decline("its update is over max_norm", LINK_GRACE, warnings).await {
        warnings.warn(format!("the others were not told that this client declines: {cause}"));
    }
}

impl Sender<'_> {
    /// False, with a warning, if the servers are of a release that takes no notices.
    pub async fn decline(
        &self,
        reason: &str,
        patience: Duration,
        warnings: &Warnings,
    ) -> Result<bool, Error> {
        let notice = self.sign(AbsenceKind::Declined, reason).await?;
        let (scheme, failures) = (self.links.federation.scheme, self.post(notice, patience).await);
        // A notice counts once more than s servers list it.
        if scheme.active_servers() - failures.len() > scheme.stragglers() {
            return Ok(true);
        }
        let lacks_the_route =
            |(_, failure): &&(_, Failure)| failure.kind() == Some(ProblemKind::UnknownRoute);
        let older: Vec<_> = failures.iter().filter(lacks_the_route).collect();
        if older.is_empty() {
            return Err(self.links.refusal_error(&failures));
        }
        let servers = self.links.server_names(older.iter().map(|(server, _)| *server).collect());
        warnings.warn(format!(
            "{} cannot pass on a decline, so the others will wait for their grace or their timeout",
            list(&servers)
        ));
        Ok(false)
    }

    async fn sign(&self, kind: AbsenceKind, reason: &str) -> Result<Absence, Error> {
        if !self.links.federation.protocol.has_declarations() {
            return Err(SetupError::NeedsFormat2 { option: "declining" }.into());
        } else if !kind.allows(reason) {
            return Err(SetupError::Reason.into());
        }
        let number = journal::number_absence(self.journal.clone(), kind).await?;
        let signer = (&*self.links.name, &self.links.identity.keys);
        Ok(Absence::sign(self.name, signer, (kind, reason), number))
    }

    /// Posts to every server, and tries again for as long as `patience`. Returns those that did not
    /// store it.
    async fn post(&self, notice: Absence, patience: Duration) -> Vec<(ServerId, Failure)> {
        let (links, call) = (self.links, &Call::post_absence(self.name, notice));
        let started = Instant::now();
        let deliver = async |server| {
            for failures in 0.. {
                match links.send(server, call).await {
                    Err(Failure::Passing(_)) if started.elapsed() < patience => {
                        sleep(timers::backoff(failures)).await;
                    }
                    answer => return (server, answer.err()),
                }
            }
            unreachable!("the patience ends first")
        };
        let silent = |server| (server, Failure::Passing("it did not answer in time".to_owned()));
        let mut failures: Vec<_> = links.servers().map(silent).collect();
        let mut posts: FuturesUnordered<_> = links.servers().map(deliver).collect();
        let mut allowed = patience.saturating_add(LINK_GRACE);
        while let Ok(Some((server, failure))) =
            timeout(allowed.saturating_sub(started.elapsed()), posts.next()).await
        {
            failures.retain(|(other, _)| *other != server);
            failures.extend(failure.map(|failure| (server, failure)));
            if failures.len() <= links.federation.scheme.stragglers() {
                allowed = allowed.min(started.elapsed() + REFUSAL);
            }
        }
        failures
    }
}
