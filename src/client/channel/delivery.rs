//! Bringing each server up to date with the outbox, several posts at a time if it takes batches.

use std::sync::Arc;

use tokio::time::sleep;
use veilsum_protocol::messages::record::{Kind, Record};
use veilsum_protocol::params::index::ServerId;

use super::outbox::{Content, Delivery};
use super::{Channel, State};
use crate::api::ProblemKind;
use crate::api::batch::MAX_STEPS;
use crate::client::links::{Call, Failure, Step, Stored};

/// The most that the posts in one batch may come to. Longer ones gain little by sharing a trip.
const BATCH_BYTES: usize = 256 << 10;

impl Channel {
    /// Keeps one server up to date until it is out of the round.
    pub async fn deliver(self: Arc<Self>, server: ServerId) {
        self.started().await;
        let mut failures = 0;
        loop {
            let most = if self.takes_batches(server) { MAX_STEPS } else { 1 };
            let due = |state: &State| match state.health.is_out(server) {
                true => Some(None),
                false => Some(state.outbox.due(server, most)).filter(|d| !d.is_empty()).map(Some),
            };
            let Some(due) = self.state.wait_for(due).await else { return };
            // A server that forgets the round again and again must not be chased.
            if due[0].content == Content::Spec
                && let Some(earlier) = due[0].epoch.losses().checked_sub(1)
            {
                sleep(self.backoff(earlier)).await;
            }
            for (delivery, result) in due.iter().zip(self.send_first(server, &due).await) {
                if self.conclude(server, delivery, result) {
                    failures = 0;
                } else {
                    sleep(self.backoff(failures)).await;
                    failures += 1;
                }
            }
        }
    }

    /// How the first of the posts that are `due` have fared. Only the last result can be a failure,
    /// and there is none if a batch has failed as a whole.
    async fn send_first(&self, server: ServerId, due: &[Delivery]) -> Vec<Result<(), Failure>> {
        let Delivery { content, epoch, .. } = &due[0];
        let calls = self.batchable(server, due);
        if calls.len() < 2 {
            return vec![self.send_alone(server, content, calls.into_iter().next()).await];
        }
        let mut steps: Vec<_> = calls.iter().map(Call::step).collect();
        let look = self.first_look(&due[..calls.len()]);
        steps.extend(look.clone());
        let answers = self.send_batch(server, &steps).await.unwrap_or_default();
        if let Some((look, answer)) = look.zip(answers.get(calls.len())) {
            self.prefetched.keep(server, *epoch, look, answer.clone());
        }
        let mut results = Vec::new();
        for (call, answer) in calls.iter().zip(&answers) {
            results.push(self.judge(server, *epoch, call, answer));
            if results.last().is_some_and(Result::is_err) {
                break;
            }
        }
        results
    }

    /// The read of the absence notices, which follows the declaration and precedes the upload. With
    /// several servers it has the trip of the `joined` notice to itself.
    fn first_look(&self, posts: &[Delivery]) -> Option<Step> {
        let declares =
            |post: &Delivery| post.content.has(Kind::Declared) && post.epoch.losses() == 0;
        (self.has_one_server() && posts.len() < MAX_STEPS && posts.iter().any(declares))
            .then(|| Call::absences_so_far(self.setup.name).step())
    }

    /// The calls for as many of the posts that are `due` as may share a request.
    fn batchable(&self, server: ServerId, due: &[Delivery]) -> Vec<Call<Stored>> {
        let (mut calls, mut bytes, mut has_confirmed) = (Vec::new(), 0, false);
        for Delivery { content, .. } in due.iter().filter(|_| self.takes_batches(server)) {
            // Shares never travel with the confirmation that they depend on.
            if content.is_empty()
                || content.has(Kind::Complaint)
                || (has_confirmed && content.has(Kind::Shares))
            {
                break;
            }
            let call = self.call_for(content);
            (bytes, has_confirmed) =
                (bytes + call.bytes(), has_confirmed || content.has(Kind::Confirmed));
            if bytes > BATCH_BYTES && !calls.is_empty() {
                break;
            }
            calls.push(call);
        }
        calls
    }

    async fn send_alone(
        &self,
        server: ServerId,
        content: &Content,
        made: Option<Call<Stored>>,
    ) -> Result<(), Failure> {
        if content.is_empty() {
            return Ok(());
        }
        let call = made.unwrap_or_else(|| self.call_for(content));
        if !content.has(Kind::Complaint) {
            return self.exchange(server, &call).await;
        }
        // A complaint only informs, so a server of a release that refuses them is no fault.
        match self.links.send(server, &call).await {
            Err(Failure::Refused(..)) => Ok(()),
            result => result,
        }
    }

    fn call_for(&self, content: &Content) -> Call<Stored> {
        match content {
            Content::Spec => Call::create(&self.setup),
            Content::Records(records) => Call::post(self.setup.id, records.clone()),
        }
    }

    /// Notes how a post has fared. False if it has to be sent again.
    fn conclude(&self, server: ServerId, delivery: &Delivery, result: Result<(), Failure>) -> bool {
        let is_others = matches!(&delivery.content, Content::Records(r) if self.are_others(r));
        match result {
            Ok(()) => self.state.update(|state| state.outbox.acknowledge(server, delivery)),
            // The server holds a rival, which its feed shows. The fault is the signer's.
            Err(Failure::Refused(ProblemKind::AlreadyWritten, _)) if is_others => {
                self.state.update(|s| s.outbox.acknowledge_but_for_rivals(server, delivery));
            }
            Err(refusal) if refusal.is_final() => self.give_up_on(server, refusal),
            Err(_) => return false,
        }
        true
    }

    /// Whether a rival of one of `records` could be another member's doing. A rival of this
    /// client's own record shows that the name was used before.
    fn are_others(&self, records: &[Record]) -> bool {
        records.iter().any(|record| record.kind.is_decision() || record.sender != self.links.name)
    }
}
