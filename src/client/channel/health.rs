//! How each link has behaved in one round. The time is passed in.

use std::time::Duration;

use tokio::time::Instant;
use veilsum_protocol::params::index::{PerServer, ServerId};
use veilsum_protocol::params::sets::Servers;

use crate::api::ProblemKind;
use crate::client::links::Failure;
use crate::client::timers::{LINK_GRACE, REFUSAL_LIFETIME, REFUSAL_PATIENCE};

pub struct Health(PerServer<Link>);

#[derive(Default)]
struct Link {
    /// Why its latest call failed, if it did.
    trouble: Option<Failure>,
    /// Why it is out of this round for good.
    exit: Option<Failure>,
    /// Its latest refusal that it has not taken back.
    refusal: Option<Refusal>,
    /// Whether the server has used up its grace once, and so is not waited for again.
    is_overdue: bool,
    /// Whether the other servers have been short of shards that it may have.
    is_needed: bool,
    /// Whether there has been a warning about it.
    was_reported: bool,
    /// Whether the server may have sent something false.
    is_suspect: bool,
    /// When each open call began that deserves a prompt answer.
    open: Vec<Instant>,
    /// When the latest call began that was dropped after it had waited in vain.
    ignored: Option<Instant>,
    last_answer: Option<Instant>,
    slowest_answer: Duration,
}

struct Refusal {
    failure: Failure,
    route: String,
    /// When this run of refusals began, and when the latest came.
    first: Instant,
    last: Instant,
}

impl Health {
    pub fn new(servers: usize) -> Self {
        Self(PerServer::from_fn(servers, |_| Link::default()))
    }

    /// Notes that a call which deserves a prompt answer has been sent.
    pub fn asked(&mut self, server: ServerId, now: Instant) {
        self.0[server].open.push(now);
    }

    /// Notes that the call which began at `started` is no longer open, whether or not it has ended.
    pub fn closed(&mut self, server: ServerId, started: Instant, now: Instant) {
        let link = &mut self.0[server];
        if let Some(place) = link.open.iter().position(|&open| open == started) {
            link.open.remove(place);
        }
        link.ignored = link.ignored.max((now - started >= LINK_GRACE).then_some(started));
    }

    /// Notes the time that a prompt call took to succeed.
    pub fn took(&mut self, server: ServerId, time: Duration) {
        self.0[server].slowest_answer = self.0[server].slowest_answer.max(time);
    }

    /// Notes how a call to `route` ended. True if it is the first failure that is worth a warning.
    pub fn ended(
        &mut self,
        server: ServerId,
        route: &str,
        failure: Option<&Failure>,
        now: Instant,
    ) -> bool {
        let link = &mut self.0[server];
        link.trouble = failure.cloned();
        link.is_suspect |= failure == Some(&Failure::Malformed);
        if failure.is_none_or(|failure| failure.kind().is_some()) {
            link.last_answer = Some(now);
        }
        let Some(failure) = failure else {
            let is_of_token =
                |held: &Refusal| held.failure.kind() == Some(ProblemKind::Unauthorized);
            link.refusal.take_if(|held| held.route == route || is_of_token(held));
            return false;
        };
        // A sum of shares is only a short cut, so a server may well refuse it.
        if matches!(failure, Failure::Refused(..))
            && !failure.is_final()
            && !route.ends_with("-sum")
        {
            let earlier = link.refusal.take().filter(|held| held.is_current(now));
            let first = earlier.map_or(now, |held| held.first);
            let (failure, route) = (failure.clone(), route.to_owned());
            link.refusal = Some(Refusal { failure, route, first, last: now });
        }
        (failure.kind().is_none() || failure.needs_an_operator())
            && !std::mem::replace(&mut link.was_reported, true)
    }

    /// Takes a server out of the round, for a refusal that is final.
    pub fn give_up_on(&mut self, server: ServerId, refusal: Failure) {
        self.0[server].exit.get_or_insert(refusal);
    }

    pub fn mark_overdue(&mut self, servers: Servers) {
        servers.iter().for_each(|server| self.0[server].is_overdue = true);
    }

    pub fn mark_needed(&mut self, servers: Servers) {
        servers.iter().for_each(|server| self.0[server].is_needed = true);
    }

    /// Whether the round cannot go on without this server, for want of other links or their shards.
    pub fn is_needed(&self, server: ServerId, stragglers: usize, now: Instant) -> bool {
        self.0[server].is_needed || self.unreliable(now).without(server).count() >= stragglers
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
        self.0[server].exit.is_some()
    }

    pub fn was_reported(&self, server: ServerId) -> bool {
        self.0[server].was_reported
    }

    pub fn has_ever_answered(&self, server: ServerId) -> bool {
        self.0[server].last_answer.is_some()
    }

    /// Whether a server that answers has also failed a call or kept one waiting, as one does that
    /// restarts.
    pub fn may_have_seen_a_restart(&self) -> bool {
        let has_failed = |link: &Link| link.was_reported || link.ignored.is_some();
        self.0.values().any(|link| link.last_answer.is_some() && has_failed(link))
    }

    pub fn is_worth_waiting_for(&self, server: ServerId) -> bool {
        let link = &self.0[server];
        link.trouble.is_none() && link.exit.is_none() && !link.is_overdue
    }

    /// The servers that fail or keep a call waiting, so that a quorum cannot count on them.
    pub fn unreliable(&self, now: Instant) -> Servers {
        let is_unreliable = |link: &Link| {
            link.exit.is_some()
                || link.trouble.is_some()
                || link.refusal.as_ref().is_some_and(|refusal| refusal.is_current(now))
                || link.open.iter().any(|&started| now - started >= LINK_GRACE)
                || link.is_silent(now, LINK_GRACE)
        };
        self.0.ids().filter(|&server| is_unreliable(&self.0[server])).collect()
    }

    /// The servers that are out of the round, or that still refuse and have had time to stop.
    pub fn refusals(&self, now: Instant) -> impl Iterator<Item = (ServerId, &Failure)> {
        let counts = move |held: &&Refusal| {
            held.is_current(now)
                && (!held.failure.may_pass_soon() || held.last - held.first >= REFUSAL_PATIENCE)
        };
        self.0.iter().filter_map(move |(server, link)| {
            let lasting = link.refusal.as_ref().filter(counts).map(|held| &held.failure);
            Some((server, link.exit.as_ref().or(lasting)?))
        })
    }

    /// The servers that left the round with this kind of refusal.
    pub fn exits_for(&self, kind: ProblemKind) -> impl Iterator<Item = (ServerId, &Failure)> {
        let exits = self.0.iter().filter_map(|(server, link)| Some((server, link.exit.as_ref()?)));
        exits.filter(move |(_, refusal)| refusal.kind() == Some(kind))
    }

    pub fn slowest_answer(&self, server: ServerId) -> Duration {
        self.0[server].slowest_answer
    }

    /// The longest that more than s servers have each taken over an answer. Stragglers alone
    /// cannot raise it.
    pub fn common_wait(&self, quorum: usize) -> Duration {
        let mut waits: Vec<_> = self.0.values().map(|link| link.slowest_answer).collect();
        waits.sort_unstable();
        waits[quorum - 1]
    }

    /// The servers that fail, or have owed an answer for `patience`, each with the reason.
    /// One that holds another spec or another notice, or lacks a shard, is healthy.
    pub fn silent(&self, now: Instant, patience: Duration) -> Vec<(ServerId, String)> {
        use ProblemKind::{AlreadyWritten, MissingShard, SpecDiffers};
        let reason = |link: &Link| {
            let trouble = link.trouble.iter().filter(|t| t.kind() != Some(AlreadyWritten));
            let refusal = link.refusal.iter().map(|held| &held.failure);
            let mut failures = link.exit.iter().chain(trouble).chain(refusal);
            match failures.find(|failure| failure.kind() != Some(MissingShard)) {
                Some(Failure::Refused(SpecDiffers, _)) => None,
                Some(failure) => Some(failure.to_string()),
                None => link.is_silent(now, patience).then(|| "silent".to_owned()),
            }
        };
        self.0.iter().filter_map(|(server, link)| Some((server, reason(link)?))).collect()
    }
}

impl Link {
    /// Whether nothing at all has come since a call that has waited for `patience`.
    fn is_silent(&self, now: Instant, patience: Duration) -> bool {
        let overdue = self.open.iter().filter(|&&started| now - started >= patience);
        overdue.chain(&self.ignored).any(|&started| self.last_answer <= Some(started))
    }
}

impl Refusal {
    fn is_current(&self, now: Instant) -> bool {
        now - self.last <= REFUSAL_LIFETIME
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

    fn refusal(kind: ProblemKind) -> Failure {
        Failure::Refused(kind, "no".into())
    }

    #[test]
    fn trouble_passes_but_an_exit_and_a_spent_grace_do_not() {
        let ((mut health, [a, b, c]), now) = (three(), Instant::now());
        let down = Some(&Failure::Passing("reset".into()));
        assert!(health.ended(a, "/", down, now) && !health.ended(a, "/", down, now));
        assert!(!health.is_worth_waiting_for(a));
        health.give_up_on(b, refusal(ProblemKind::Expired));
        health.mark_overdue(Servers::only(c));
        for server in [a, b, c] {
            health.ended(server, "/", None, now);
        }
        assert_eq!([a, b, c].map(|s| health.is_worth_waiting_for(s)), [true, false, false]);
        assert_eq!(health.refusals(now).collect::<Vec<_>>(), [(b, &refusal(ProblemKind::Expired))]);
    }

    #[test]
    fn a_refusal_counts_once_it_has_lasted_and_until_that_request_succeeds_or_is_dropped() {
        let ((mut health, [a, b, _]), start) = (three(), Instant::now());
        let refusing = |health: &Health, seconds| {
            health.refusals(start + seconds * SECOND).map(|(server, _)| server).collect::<Vec<_>>()
        };
        health.ended(a, "/spec", Some(&refusal(ProblemKind::Invalid)), start);
        health.ended(b, "/part", Some(&refusal(ProblemKind::TooLarge)), start);
        health.ended(b, "/notices", None, start);
        assert_eq!(refusing(&health, 4), [b]);
        health.ended(a, "/spec", Some(&refusal(ProblemKind::Invalid)), start + 4 * SECOND);
        assert_eq!((refusing(&health, 4), refusing(&health, 6)), (vec![a, b], vec![a]));
        health.ended(a, "/spec", None, start + 6 * SECOND);
        assert_eq!(refusing(&health, 6), []);
    }

    #[test]
    fn a_straggler_cannot_raise_the_common_wait() {
        let (mut health, [a, b, _]) = three();
        health.took(a, 60 * SECOND);
        assert_eq!(health.common_wait(2), Duration::ZERO);
        health.took(b, 3 * SECOND);
        health.took(b, SECOND);
        assert_eq!(health.common_wait(2), 3 * SECOND);
    }

    #[test]
    fn a_server_is_silent_only_if_a_call_has_waited_in_vain_and_nothing_has_come_since() {
        let ((mut health, [a, b, c]), start) = (three(), Instant::now());
        [a, b, c].into_iter().for_each(|server| health.asked(server, start));
        health.closed(b, start, start + SECOND);
        health.closed(c, start, start + 2 * SECOND);
        let silent = |health: &Health| {
            let silent = health.silent(start + 9 * SECOND, 2 * SECOND);
            silent.into_iter().map(|(server, _)| server).collect::<Vec<_>>()
        };
        assert_eq!(silent(&health), [a, c]);
        health.ended(a, "/", None, start + 3 * SECOND);
        health.ended(c, "/", Some(&refusal(ProblemKind::AlreadyWritten)), start + 3 * SECOND);
        assert_eq!(silent(&health), []);
    }
}
