//! How each link has behaved in one round. The time is passed in.

use std::time::Duration;

use tokio::time::Instant;
use veilsum_protocol::params::index::{PerServer, ServerId};
use veilsum_protocol::params::sets::Servers;

use crate::api::ProblemKind;
use crate::client::links::Failure;

pub struct Health(PerServer<Link>);

#[derive(Default)]
struct Link {
    /// Why its latest call failed, if it did.
    trouble: Option<Failure>,
    /// Why it is out of this round for good.
    refusal: Option<Failure>,
    /// Whether the server has used up its grace once, and so is not waited for again.
    is_overdue: bool,
    has_been_down: bool,
    /// Whether the server may have sent something false.
    is_suspect: bool,
    unanswered_since: Option<Instant>,
    slowest_answer: Duration,
}

impl Health {
    pub fn new(servers: usize) -> Self {
        Self(PerServer::from_fn(servers, |_| Link::default()))
    }

    /// Notes that a call which deserves a prompt answer has been sent.
    pub fn asked(&mut self, server: ServerId, now: Instant) {
        self.0[server].unanswered_since.get_or_insert(now);
    }

    /// Notes that a call which deserved a prompt answer has ended, after `took` if it succeeded.
    pub fn answered(&mut self, server: ServerId, took: Option<Duration>) {
        let link = &mut self.0[server];
        link.unanswered_since = None;
        link.slowest_answer = link.slowest_answer.max(took.unwrap_or_default());
    }

    /// Notes how any call ended. True the first time that this link is found down.
    pub fn ended(&mut self, server: ServerId, failure: Option<&Failure>) -> bool {
        let link = &mut self.0[server];
        link.trouble = failure.cloned();
        link.is_suspect |= failure == Some(&Failure::Malformed);
        failure.is_some_and(|failure| failure.kind().is_none())
            && !std::mem::replace(&mut link.has_been_down, true)
    }

    /// Takes a server out of the round. True unless it was out already.
    pub fn give_up_on(&mut self, server: ServerId, refusal: Failure) -> bool {
        let was_in = !self.is_out(server);
        self.0[server].refusal.get_or_insert(refusal);
        was_in
    }

    pub fn mark_overdue(&mut self, servers: Servers) {
        servers.iter().for_each(|server| self.0[server].is_overdue = true);
    }

    pub fn suspect(&mut self, servers: Servers) {
        servers.iter().for_each(|server| self.0[server].is_suspect = true);
    }

    pub fn suspects(&self) -> Servers {
        self.0.ids().filter(|&server| self.0[server].is_suspect).collect()
    }

    pub fn overdue(&self) -> Servers {
        self.0.ids().filter(|&server| self.0[server].is_overdue).collect()
    }

    pub fn is_out(&self, server: ServerId) -> bool {
        self.0[server].refusal.is_some()
    }

    /// Whether there has been a warning about this link.
    pub fn was_reported(&self, server: ServerId) -> bool {
        let link = &self.0[server];
        link.has_been_down || link.refusal.as_ref().is_some_and(Failure::needs_an_operator)
    }

    pub fn is_worth_waiting_for(&self, server: ServerId) -> bool {
        let link = &self.0[server];
        link.trouble.is_none() && link.refusal.is_none() && !link.is_overdue
    }

    pub fn refusals(&self) -> impl Iterator<Item = (ServerId, &Failure)> {
        self.0.iter().filter_map(|(server, link)| Some((server, link.refusal.as_ref()?)))
    }

    /// The servers that left the round with this kind of refusal.
    pub fn refusals_of(&self, kind: ProblemKind) -> impl Iterator<Item = (ServerId, &Failure)> {
        self.refusals().filter(move |(_, refusal)| refusal.kind() == Some(kind))
    }

    /// The longest that more than s servers have each taken over an answer. Stragglers alone
    /// cannot raise it.
    pub fn common_wait(&self, quorum: usize) -> Duration {
        let mut waits: Vec<_> = self.0.values().map(|link| link.slowest_answer).collect();
        waits.sort_unstable();
        waits[quorum - 1]
    }

    /// The servers that fail, or have owed an answer for `patience`, each with the reason.
    /// One that holds another spec, or lacks a shard, is healthy.
    pub fn silent(&self, now: Instant, patience: Duration) -> Vec<(ServerId, String)> {
        let reason = |link: &Link| match link.refusal.as_ref().or(link.trouble.as_ref()) {
            Some(Failure::Refused(ProblemKind::SpecDiffers | ProblemKind::MissingShard, _)) => None,
            Some(failure) => Some(failure.to_string()),
            None => (now - link.unanswered_since? >= patience).then(|| "silent".to_owned()),
        };
        self.0.iter().filter_map(|(server, link)| Some((server, reason(link)?))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use veilsum_protocol::params::index::Index;

    const SECOND: Duration = Duration::from_secs(1);

    fn three() -> (Health, [ServerId; 3]) {
        (Health::new(3), [0, 1, 2].map(ServerId::at))
    }

    #[test]
    fn trouble_passes_but_a_refusal_and_a_spent_grace_do_not() {
        let (mut health, [a, b, c]) = three();
        let down = Failure::Passing("reset".into());
        assert!(health.ended(a, Some(&down)) && !health.ended(a, Some(&down)));
        assert!(!health.is_worth_waiting_for(a));
        let expired = Failure::Refused(ProblemKind::Expired, "gone".into());
        assert!(health.give_up_on(b, expired.clone()) && !health.give_up_on(b, down));
        health.mark_overdue(Servers::only(c));
        for server in [a, b, c] {
            health.ended(server, None);
        }
        assert_eq!([a, b, c].map(|s| health.is_worth_waiting_for(s)), [true, false, false]);
        assert_eq!(health.refusals().collect::<Vec<_>>(), [(b, &expired)]);
    }

    #[test]
    fn a_straggler_cannot_raise_the_common_wait() {
        let (mut health, [a, b, c]) = three();
        health.answered(a, Some(60 * SECOND));
        health.answered(c, None);
        assert_eq!(health.common_wait(2), Duration::ZERO);
        health.answered(b, Some(3 * SECOND));
        health.answered(b, Some(SECOND));
        assert_eq!(health.common_wait(2), 3 * SECOND);
    }

    #[test]
    fn silence_counts_from_the_oldest_open_call() {
        let ((mut health, [a, b, c]), start) = (three(), Instant::now());
        health.asked(a, start);
        health.asked(a, start + SECOND);
        health.asked(b, start + SECOND);
        health.give_up_on(c, Failure::Refused(ProblemKind::SpecDiffers, "shape".into()));
        assert_eq!(health.silent(start + 2 * SECOND, 2 * SECOND), [(a, "silent".to_owned())]);
        health.answered(a, Some(SECOND));
        assert_eq!(health.silent(start + 2 * SECOND, 2 * SECOND), []);
    }
}
