//! Exactly when a client may fail, and with which error. `docs/reference/faults.md` says it in
//! words.

use std::time::Duration;

use futures_util::FutureExt;
use veilsum_protocol::messages::record::Kind;
use veilsum_protocol::messages::setup::Setup;
use veilsum_protocol::params::index::ClientId;
use veilsum_protocol::params::sets::Servers;
use veilsum_protocol::params::version::Defence;

use super::{Event, Run, secrecy};
use crate::Error;
use crate::server::store::{FeedId, Store, Stored};
use crate::simulation::inputs::Life;
use crate::simulation::lies::Lie;
use crate::simulation::network::Actor;
use crate::simulation::process::Attempt;

/// A request that the storm swallowed keeps its link down for this long.
const AFTERMATH: Duration = Duration::from_secs(20);

/// Why `error` is allowed, if it is.
pub fn excuse(run: &Run, attempt: &Attempt, error: &Error) -> Option<Event> {
    let (scenario, history, client) = (&run.network.scenario, &run.history, attempt.client);
    let stragglers = scenario.scheme.stragglers();
    let is_reader = attempt.actor.input().is_none();
    let strays = run.holding_an_earlier_join(attempt);
    let has_links = run.has_links(client, attempt.ended, strays);
    let has_met_a_fault = !history.faulty_for(client, attempt.ended).is_empty();
    let is_stormy = scenario.fault_rate > 0.0 && attempt.ended < scenario.storm + AFTERMATH;
    let has_spoiler = !history.telling(Lie::can_spoil_a_sum).is_empty();
    let has_other_spec = scenario.fates[client].has_other_spec;
    // Only then can a client be led into an earlier round, or into two halves of this one.
    let is_misled = !run.quorums_meet();
    // A server that shuffles its feed can show as first a rival that came second.
    let may_reorder_a_rival =
        scenario.rogue.is_some() && !history.telling(|lie| lie == Lie::EditsFeed).is_empty();
    match error {
        Error::AlreadyJoined { .. } if attempt.actor.is_restart() && !run.can_resume(attempt) => {
            Some(Event::SecondJoinRefused)
        }
        Error::UnfinishedUpload if attempt.actor == Actor::Finisher => {
            (scenario.min_clients == scenario.cohort()).then_some(Event::TooFewClients)
        }
        Error::OtherSet { .. } if is_misled && attempt.actor.is_restart() => {
            Some(Event::RivalDecisionsRefused)
        }
        Error::AlreadyJoined { .. } if run.name_was_used() => Some(Event::UsedNameRefused),
        _ if run.is_one_servers_claim(error) && !is_reader => Some(Event::StoppedByOneServersClaim),
        Error::SpecDiffers { .. } | Error::OtherSpec { .. } | Error::Timeout(_)
            if has_other_spec && !is_reader =>
        {
            Some(Event::OtherSpecRefused)
        }
        // Its error gives the commonest refusal, which may be a liar's.
        Error::Refused { .. } | Error::Expired { .. }
            if has_other_spec && !is_reader && has_met_a_fault =>
        {
            Some(Event::OtherSpecRefused)
        }
        Error::Refused { .. } | Error::Expired { .. } | Error::SpecDiffers { .. }
            if run.name_was_used() && !is_reader && has_met_a_fault =>
        {
            Some(Event::UsedNameRefused)
        }
        Error::CheckFailed { .. } if is_misled || has_spoiler && (is_stormy || !has_links) => {
            Some(Event::WrongSumRefused)
        }
        Error::BadRecord { .. }
            if is_misled
                || run.outvoted().or(history.untrue()).count() > stragglers
                    && (!run.outvoted().is_empty() || may_reorder_a_rival) =>
        {
            Some(Event::RivalDecisionsRefused)
        }
        Error::BrokenRule { .. } if run.name_was_used() || is_misled && run.was_led_apart() => {
            Some(Event::RivalDecisionsRefused)
        }
        // A shard or a join is missing only if some client's links and the servers' faults
        // together were past its budget.
        Error::BrokenRule { .. }
            if !history.untrue().is_empty()
                && (is_misled || scenario.fault_rate > 0.0 || !run.all_have_links()) =>
        {
            Some(Event::TooFewLinks)
        }
        // Clients that are led apart ignore each other's notices, and so wait in vain.
        Error::Timeout(_) if !has_links || is_misled && run.was_led_apart() => {
            Some(Event::TooFewLinks)
        }
        Error::AlreadyJoined { .. } if !run.has(Defence::Corroboration) => None,
        Error::Timeout(_) if !run.has_enough_clients() => Some(Event::TooFewClients),
        Error::SpecDiffers { .. }
        | Error::AlreadyJoined { .. }
        | Error::Expired { .. }
        | Error::Refused { .. }
        | Error::NoSuchRound { .. } => {
            let refusing = run.refusing(client, attempt.ended).or(strays);
            match refusing.count() > stragglers {
                true => Some(Event::TooFewLinks),
                false => run.came_too_early(attempt, refusing).then_some(Event::ReaderCameTooEarly),
            }
        }
        _ => None,
    }
}

impl Run {
    fn can_resume(&self, attempt: &Attempt) -> bool {
        attempt.actor == Actor::Resumed && self.network.scenario.keeps_journals
    }

    pub(super) fn has_lost_its_journal(&self, client: ClientId) -> bool {
        let scenario = &self.network.scenario;
        !scenario.keeps_journals && scenario.fates[client].crash.is_some()
    }

    /// Whether a reader found more than s servers `refusing`, or still without the round.
    pub(super) fn came_too_early(&self, attempt: &Attempt, refusing: Servers) -> bool {
        attempt.actor.input().is_none()
            && refusing.or(attempt.unaware).count() > self.network.scenario.scheme.stragglers()
    }

    /// Whether H − s servers are sound and within this client's reach, once the storm is over.
    fn has_links(&self, client: ClientId, until: Duration, strays: Servers) -> bool {
        let lost =
            self.refusing(client, until).or(strays).or(self.outvoted()).or(self.dead[client]);
        lost.count() <= self.network.scenario.scheme.stragglers()
    }

    fn all_have_links(&self) -> bool {
        self.dead.ids().all(|client| self.has_links(client, Duration::MAX, Servers::NONE))
    }

    /// Whether t of the clients that were let in stayed up or came back, with their links.
    fn has_enough_clients(&self) -> bool {
        let scenario = &self.network.scenario;
        let stays = |&client: &ClientId| {
            let is_whole = |a: &&Attempt| {
                a.client == client
                    && (a.actor == Actor::Contributor(Life::First) || self.can_resume(a))
            };
            let was_stopped = |error: &Error| {
                // A check that fails in the range round leaves the main round one client short.
                let has_left = scenario.is_measured() && matches!(error, Error::CheckFailed { .. });
                has_left || self.name_was_used() || self.is_one_servers_claim(error)
            };
            let first = self.attempts.iter().find(is_whole);
            first.is_some_and(|attempt| !attempt.result.as_ref().is_err_and(was_stopped))
                && !scenario.fates[client].has_other_spec
                && self.has_links(client, Duration::MAX, Servers::NONE)
        };
        let let_in = secrecy::let_in(self).unwrap_or_else(|| self.network.setup.terms.everyone());
        let_in.into_iter().filter(stays).count() >= scenario.min_clients
    }

    /// Whether clients have announced two sets in one decision, or masked for two views.
    pub(super) fn was_led_apart(&self) -> bool {
        self.network.rounds().any(|round| {
            let sets = |kind| secrecy::announced(self, round, kind).len();
            sets(Kind::DecidedJoined).max(sets(Kind::DecidedUploaded)) > 1
                || secrecy::views(self, round).len() > 1
        })
    }

    /// Before H − s servers hold a join, one that says the name was used is believed.
    pub(super) fn is_one_servers_claim(&self, error: &Error) -> bool {
        if self.has(Defence::Corroboration) {
            return false;
        }
        let liars = self.history.telling(|lie| matches!(lie, Lie::Refuses | Lie::Claims(_)));
        let (named, claimants) = match error {
            Error::AlreadyJoined { server } => (server, liars),
            Error::Expired { servers } if servers.len() == 1 => {
                (&servers[0], liars.or(self.history.expired()))
            }
            _ => return false,
        };
        claimants.iter().any(|server| self.network.federation.server_name(server) == named)
    }

    /// The servers that a restarted client's first run sent a join to, and that refuse a second.
    /// Where one server's word is believed, such a refusal is fatal and not a lost link.
    pub(super) fn holding_an_earlier_join(&self, attempt: &Attempt) -> Servers {
        let (sent, first) = (self.network.sent.lock(), Actor::Contributor(Life::First));
        let counts = attempt.actor.is_restart()
            && !self.network.scenario.keeps_journals
            && self.has(Defence::Corroboration);
        let own = sent.iter().filter(|s| counts && (s.client, s.actor) == (attempt.client, first));
        let joins = own.filter(|sent| sent.records.iter().any(|record| record.kind == Kind::Join));
        joins.map(|sent| sent.server).collect()
    }

    /// The servers that had failed `client` by then, or that a client with another spec reached
    /// first.
    pub(super) fn refusing(&self, client: ClientId, until: Duration) -> Servers {
        self.history.faulty_for(client, until).or(self.holding_another_spec())
    }

    pub(super) fn holding_another_spec(&self) -> Servers {
        let spec = self.network.setup.spec.canonical();
        let is_other = |round| matches!(round, Some(Stored::Live(held, _)) if held != spec);
        let sent = self.network.sent.lock();
        let reached: Servers = sent.iter().filter(|s| s.has_other_spec).map(|s| s.server).collect();
        // Where the round has expired since, nothing is left to tell which spec came first.
        self.network.holding(is_other).or(reached.and(self.history.expired()))
    }

    /// The servers that the rogue's notice reached before the real one. Where the round has expired
    /// since, nothing is left to tell the order by.
    pub(super) fn outvoted(&self) -> Servers {
        let rival = |round: &Setup| Some((round.id, secrecy::rival(self, round)?));
        let Some((round, rival)) = self.network.rounds().find_map(rival) else {
            return Servers::NONE;
        };
        let holds_it = |server: &_| {
            let disk = self.network.servers[*server].disk();
            let feed = disk.feed(FeedId::Round(round), 0).now_or_never().unwrap().unwrap();
            feed.iter()
                .find(|(_, r)| r.kind == rival.kind)
                .is_some_and(|(_, r)| r.body == rival.body)
        };
        let expired = self.history.expired();
        let sent = self.network.sent.lock();
        let reached = sent.iter().filter(|sent| sent.actor == Actor::Rogue).map(|sent| sent.server);
        let may_have_held_it = reached.filter(|&server| expired.contains(server));
        self.network.servers.ids().filter(holds_it).chain(may_have_held_it).collect()
    }
}
