//! What a member does about the roster: proposing, approving, rejecting and revoking.

use tokio::time::timeout;
use veilsum_protocol::params::index::ServerId;
use veilsum_protocol::roster::change::{Change, ChangeError};
use veilsum_protocol::roster::docket::{AnswerError, Docket};
use veilsum_protocol::roster::proposal::Checked;
use veilsum_protocol::roster::revocation::Revocation;

use super::exchange::{View, explained};
use super::folder::Folder;
use super::{Patience, RosterError, ask_all};
use crate::client::history::entry::RosterStep;
use crate::client::links::{Call, Failure, Links, Stored};
use crate::client::timers::INSPECTION_CALL;
use crate::client::warnings::Warnings;
use crate::client::{Client, Error};
use crate::federation::Identity;
use crate::federation::token::REVOKED;
use crate::text::list;

/// Why a member's step in a change of the roster fails.
#[derive(Debug, thiserror::Error)]
pub enum StepError {
    #[error(transparent)]
    Client(#[from] Error),
    #[error("cannot make this change: {0}")]
    Change(#[from] ChangeError),
    #[error(transparent)]
    Answer(#[from] AnswerError),
    #[error(
        "{0} has revoked its key and cannot approve, so this change could never take effect. First \
         remove {0}, or add a new key for it with --lost-key"
    )]
    Revoked(String),
    #[error("{} did not take it: {reason}. {advice}", list(servers))]
    Servers { servers: Vec<String>, reason: String, advice: &'static str },
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Approve,
    Reject,
}

impl From<RosterError> for StepError {
    fn from(error: RosterError) -> Self {
        Self::Client(error.into())
    }
}

impl Client {
    /// Brings the federation file up to date, and returns what H − s servers or more know.
    pub(crate) async fn view(&self) -> Result<View, StepError> {
        folder(&self.links)?;
        let view = self.catch_up(Patience::Some, &Warnings::default()).await?;
        if view.failures.len() > view.links.federation.scheme.stragglers() {
            return Err(view.links.refusal_error(&view.failures).into());
        }
        Ok(view)
    }

    /// The same, and also if a change waits only for this copy of the client to approve it.
    pub(crate) async fn view_to_approve(&self) -> Result<View, StepError> {
        match self.view().await {
            Err(StepError::Client(Error::Roster(RosterError::NotApproved { .. }))) => {
                Ok(View::read(self.links.newest().clone(), Patience::Some).await?)
            }
            view => view,
        }
    }

    /// Fails if the servers or the other members would refuse `change`.
    pub(crate) fn may_propose(&self, view: &View, change: &Change) -> Result<(), StepError> {
        change.apply(&member(view)?.federation.shared())?;
        Ok(())
    }

    /// Signs `change` and sends it to the servers.
    pub(crate) async fn propose_change(
        &self,
        view: &mut View,
        change: Change,
    ) -> Result<Checked, StepError> {
        let links = member(view)?;
        let checked = Checked::propose(&links.federation.shared(), change, &links.identity.keys)?;
        require_able_approvers(view, &checked)?;
        self.log_change(links, RosterStep::Proposed, &checked, &Warnings::default()).await?;
        let advice = "`veilsum federation pending` shows whether any has, and passes it on";
        post(links, Call::post_proposal(checked.proposal()), advice).await?;
        view.docket.add(checked.clone());
        Ok(checked)
    }

    /// Answers the proposal that leads to `fingerprint`. The answer is stored before it is sent.
    pub(crate) async fn answer(
        &self,
        view: &mut View,
        fingerprint: &str,
        verdict: Verdict,
    ) -> Result<Checked, StepError> {
        let links = member(view)?.clone();
        let signer = (&*links.name, &links.identity.keys);
        let is_to_approve =
            |each: &&Checked| verdict == Verdict::Approve && each.fingerprint() == fingerprint;
        view.docket
            .iter()
            .filter(is_to_approve)
            .try_for_each(|each| require_able_approvers(view, each))?;
        let sign = |docket: &mut Docket| match verdict {
            Verdict::Approve => docket.approve(fingerprint, signer).map_err(StepError::from),
            Verdict::Reject => docket.reject(fingerprint, signer).map_err(StepError::from),
        };
        let find = |docket: &Docket| {
            let found = docket.iter().find(|each| each.fingerprint() == fingerprint);
            found.cloned().ok_or(AnswerError::Unknown)
        };
        // A stored answer is sent by any later call, so it is logged first, if it is allowed.
        sign(&mut view.docket.clone())?;
        let step =
            if verdict == Verdict::Approve { RosterStep::Approved } else { RosterStep::Rejected };
        self.log_change(&links, step, &find(&view.docket)?, &Warnings::default()).await?;
        folder(&links)?.answer(&links, &mut view.docket, Some(fingerprint), sign)?;
        let checked = find(&view.docket)?;
        let advice = "The answer stands, and `veilsum federation pending` sends it again";
        post(&links, Call::post_proposal(checked.proposal()), advice).await?;
        Ok(checked)
    }

    /// Has the servers refuse `key`, which is or was this client's.
    pub(crate) async fn revoke(&self, key: &Identity) -> Result<(), StepError> {
        folder(&self.links)?;
        // A revoked key cannot answer, so the others' approvals would hold them for good.
        let release = async {
            let mut view = self.catch_up(Patience::None, &Warnings::default()).await.ok()?;
            let is_present = view.links.identity.keys.public() == key.keys.public();
            let open = view.docket.iter().filter(|each| is_present && !each.is_rejected());
            for fingerprint in Vec::from_iter(open.map(|each| each.fingerprint().to_owned())) {
                let _ = self.answer(&mut view, &fingerprint, Verdict::Reject).await;
            }
            Some(())
        };
        let _ = timeout(INSPECTION_CALL, release).await;
        let links = self.links.newest();
        let revocation = Revocation::sign(&links.federation.id, &key.keys);
        let (call, own) = (Call::post_revocation(&revocation), links.federation.fingerprint());
        let (details, warnings) = (serde_json::json!(revocation), Warnings::default());
        // A log that cannot be written must not keep a stolen key in use.
        let _ = self
            .log_roster_step(links, RosterStep::Revoked, (&own, &own), details, &warnings)
            .await;
        let send = async |server| match links.send(server, &call).await {
            Err(Failure::Refused(_, reason)) if reason.starts_with(REVOKED) => Ok(()),
            answer => answer,
        };
        let answers = ask_all(links, Patience::Some, send).await;
        // Even one server that takes the key would let a thief read there.
        judge(
            links,
            answers,
            0,
            "They still accept the key; run this again until all have refused it",
        )
    }
}

/// An approval cannot be taken back, so none is given to a change that waits for a revoked key.
fn require_able_approvers(view: &View, proposal: &Checked) -> Result<(), StepError> {
    let revoked = view.revoked();
    let unable = proposal.awaited().find(|name| revoked.contains(name));
    unable.map_or(Ok(()), |name| Err(StepError::Revoked(name.clone())))
}

fn folder(links: &Links) -> Result<Folder, ChangeError> {
    Folder::of(&links.federation).ok_or(ChangeError::Format1)
}

fn member(view: &View) -> Result<&std::sync::Arc<Links>, RosterError> {
    let observer = || RosterError::Observer { name: view.links.name.clone() };
    (!view.links.is_observer()).then_some(&view.links).ok_or_else(observer)
}

async fn post(links: &Links, call: Call<Stored>, advice: &'static str) -> Result<(), StepError> {
    let answers = ask_all(links, Patience::Some, |server| links.send(server, &call)).await;
    judge(links, answers, links.federation.scheme.stragglers(), advice)
}

fn judge(
    links: &Links,
    answers: Vec<(ServerId, Result<(), Failure>)>,
    allowed: usize,
    advice: &'static str,
) -> Result<(), StepError> {
    let failures = answers.into_iter().filter_map(|(server, answer)| Some((server, answer.err()?)));
    let failures = Vec::from_iter(failures);
    let Some((_, failure)) = failures.first().filter(|_| failures.len() > allowed) else {
        return Ok(());
    };
    let servers = links.server_names(failures.iter().map(|(server, _)| *server).collect());
    Err(StepError::Servers { servers, reason: explained(failure.clone()).to_string(), advice })
}
