//! Reading the servers' proposals, moving to an approved roster, and passing on what a server
//! lacks. Servers never talk to each other, so only clients bring them up to date.

use std::sync::{Arc, OnceLock};

use futures_util::future::join_all;
use tokio::time::timeout;
use veilsum_protocol::params::index::ServerId;
use veilsum_protocol::roster::docket::Docket;
use veilsum_protocol::roster::proposal::Checked;
use veilsum_protocol::roster::revocation::Revocation;

use super::folder::{Earlier, Folder, Towards};
use super::{Patience, RosterError, ask_all};
use crate::api::ProblemKind;
use crate::api::roster::RosterState;
use crate::client::Client;
use crate::client::error::Error;
use crate::client::history::entry::RosterStep;
use crate::client::links::{Call, Failure, Links, Stored};
use crate::client::timers::LINK_GRACE;
use crate::client::warnings::Warnings;
use crate::compute;
use crate::federation::token::unix_time;

const TOO_OLD: &str = "its veilsum is too old to change the roster; ask its operator to upgrade it";

/// What the servers and the client's own folder say of the client's latest roster.
pub struct View {
    pub links: Arc<Links>,
    pub docket: Docket,
    pub revocations: Vec<Revocation>,
    /// The servers that gave no answer, and why.
    #[cfg_attr(not(feature = "server"), expect(dead_code))]
    pub failures: Vec<(ServerId, Failure)>,
    states: Vec<(ServerId, RosterState)>,
    /// What the client's own folder has. A stolen key could have signed any other answer.
    answered_here: Docket,
}

impl Client {
    /// Moves to each roster that has been approved since this client's latest.
    pub(crate) async fn catch_up(
        &self,
        patience: Patience,
        warnings: &Warnings,
    ) -> Result<View, Error> {
        loop {
            let view = View::read(self.links.newest().clone(), patience).await?;
            let links = &view.links;
            let own = view.docket.successor_for(&links.name);
            let own = own.filter(|change| view.answered_here.get(change.hash()).is_some());
            let change = own.or_else(|| view.docket.iter().find(|each| each.is_approved()));
            if change.is_some() || patience == Patience::Some {
                view.pass_on(&self.earlier()).await;
            }
            let Some(change) = change else { return Ok(view) };
            self.move_on(links, change, own.is_some(), warnings).await?;
        }
    }

    async fn move_on(
        &self,
        links: &Arc<Links>,
        change: &Checked,
        has_approved: bool,
        warnings: &Warnings,
    ) -> Result<(), Error> {
        let (name, next) = (links.name.clone(), links.federation.with(change.next().clone()));
        let folder = Folder::of(&next);
        let listed = if links.is_observer() { &next.observers } else { &next.clients }.get(&name);
        let Some(listed) = listed else { return Err(RosterError::Removed { name }.into()) };
        let find =
            |folder: &Folder| folder.find_key(&links.identity, Towards::Next, |k| k == listed);
        let identity = folder.as_ref().and_then(find).ok_or(RosterError::KeyReplaced { name })?;
        // An observer has no input to protect, so the clients' approvals are enough for it.
        if !has_approved && !links.is_observer() {
            let fingerprint = change.fingerprint().to_owned();
            return Err(RosterError::NotApproved { fingerprint }.into());
        }
        let next = Arc::new(links.under(next, identity)?);
        if !links.is_observer() {
            self.log_change(&next, RosterStep::Applied, change, warnings).await?;
        }
        let (federation, proposal) = ((*links.federation).clone(), change.proposal().clone());
        let (earlier, change) =
            (Earlier { federation, change: proposal, ended_at: unix_time() }, change.clone());
        let edited = compute::blocking(move || folder.map(|folder| folder.apply(&change))).await;
        if links.successor.set((next, earlier)).is_ok()
            && let Some(Err(cause)) = edited
        {
            warnings.warn(format!(
                "the roster has changed, and the federation file cannot be updated ({cause}). This \
                 process goes on with the new roster; make the file and its folder writable"
            ));
        }
        Ok(())
    }
}

impl View {
    pub(super) async fn read(links: Arc<Links>, patience: Patience) -> Result<Self, RosterError> {
        let (call, rotated) =
            (Call::roster_since(&links.federation.fingerprint()), OnceLock::new());
        // Once a rotation has taken effect, its old key may be revoked before this file is up to date.
        let ask = async |server| match links.send(server, &call).await {
            Err(failure) if failure.kind() == Some(ProblemKind::Unauthorized) => {
                match rotated.get_or_init(|| with_next_key(&links)) {
                    Some(links) => links.send(server, &call).await.map_err(|_| failure),
                    None => Err(failure),
                }
            }
            answer => answer,
        };
        let (mut states, mut failures) = (Vec::new(), Vec::new());
        for (server, answer) in ask_all(&links, patience, ask).await {
            match answer {
                Ok(state) => states.push((server, state)),
                Err(failure) => failures.push((server, explained(failure))),
            }
        }
        compute::blocking(move || {
            let (federation, folder) = (&links.federation, Folder::of(&links.federation));
            let stored = folder.as_ref().map(|folder| folder.answers(&links)).transpose()?;
            let answered_here = stored.unwrap_or_default();
            let (mut docket, mut revocations) = (answered_here.clone(), Vec::new());
            for (_, state) in &states {
                docket.hear(&federation.shared(), state.proposals.iter().cloned());
                for each in &state.revocations {
                    if !revocations.contains(each)
                        && federation.parties().any(|(_, keys)| *keys == each.public_key)
                        && each.verify(&federation.id)
                    {
                        revocations.push(each.clone());
                    }
                }
            }
            if let Some(folder) = folder.filter(|_| answered_here.iter().next().is_some()) {
                // These answers are out already. An answer that is new fails if it cannot be stored.
                let _ = folder.refresh(&links, &mut docket);
            }
            Ok(Self { links, docket, revocations, failures, states, answered_here })
        })
        .await
    }

    /// The parties that have revoked their keys.
    #[cfg(feature = "server")]
    pub fn revoked(&self) -> Vec<&String> {
        let is_revoked = |keys: &_| self.revocations.iter().any(|each| each.public_key == *keys);
        let parties = self.links.federation.parties();
        parties.filter(|&(_, keys)| is_revoked(keys)).map(|(name, _)| name).collect()
    }

    /// Sends each server that answered what it lacks: earlier changes, answers and revocations.
    async fn pass_on(&self, earlier: &[&Earlier]) {
        let (links, own) = (&self.links, self.links.federation.fingerprint());
        let lacking = |state: &RosterState| {
            let missed =
                earlier.iter().rev().filter(|_| !links.is_observer()).map(|each| &each.change);
            let missed =
                Vec::from_iter(missed.skip_while(|each| each.change.from != state.fingerprint));
            let is_here = (state.fingerprint == own || !missed.is_empty()) && !links.is_observer();
            let open = self.docket.iter().map(Checked::proposal);
            let open = open.filter(|each| is_here && !state.proposals.contains(each));
            let revocations =
                self.revocations.iter().filter(|each| !state.revocations.contains(each));
            let proposals = missed.into_iter().chain(open).map(Call::post_proposal);
            Vec::from_iter(proposals.chain(revocations.map(Call::post_revocation)))
        };
        let deliver = |(server, state): &(ServerId, RosterState)| {
            let (server, calls): (_, Vec<Call<Stored>>) = (*server, lacking(state));
            async move {
                for call in calls {
                    // The next look shows what did not arrive, and it is sent again then.
                    let _ = links.send(server, &call).await;
                }
            }
        };
        let _ = timeout(LINK_GRACE, join_all(self.states.iter().map(deliver))).await;
    }
}

/// Links that use the key to which this client has proposed to rotate.
fn with_next_key(links: &Links) -> Option<Links> {
    let (mut federation, own) = ((*links.federation).clone(), links.identity.keys.public());
    let next =
        Folder::of(&federation)?.find_key(&links.identity, Towards::Next, |keys| keys != own)?;
    federation.clients.insert(links.name.clone(), next.keys.public().clone());
    links.under(federation, next).ok()
}

/// Names a server that lacks these routes as too old.
pub fn explained(failure: Failure) -> Failure {
    match failure.kind() {
        Some(kind @ ProblemKind::UnknownRoute) => Failure::Refused(kind, TOO_OLD.to_owned()),
        _ => failure,
    }
}
