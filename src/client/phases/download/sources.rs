//! Which servers a download can use: their reception reports, and how they have behaved.

use std::collections::BTreeMap;
use std::time::Duration;

use veilsum_protocol::coding::locate::search::Finding;
use veilsum_protocol::coding::plan::{Plan, Table};
use veilsum_protocol::params::index::ServerId;
use veilsum_protocol::params::sets::{Members, Servers};

use crate::client::timers::LINK_GRACE;

#[derive(Default)]
pub struct Sources {
    reports: BTreeMap<ServerId, Members>,
    /// Servers that failed, stalled or were left out to pass a check, the most recent last.
    failures: Vec<ServerId>,
    /// How long each server has kept parts waiting, since it was last avoided.
    delays: BTreeMap<ServerId, Duration>,
    /// The servers that may have spoilt a sum. This is a guess, which a liar can steer towards
    /// honest servers.
    suspects: Servers,
}

impl Sources {
    pub fn add_report(&mut self, server: ServerId, received: Members) {
        self.reports.insert(server, received);
    }

    pub fn has_report(&self, server: ServerId) -> bool {
        self.reports.contains_key(&server)
    }

    pub fn doubt_reports(&mut self) {
        self.reports.clear();
    }

    /// A server that fails loses its report, and is used again once a new one has been read.
    pub fn failed(&mut self, server: ServerId) {
        self.reports.remove(&server);
        self.avoid(server);
    }

    /// Marks a server to be used again only if no plan can do without it.
    pub fn avoid(&mut self, server: ServerId) {
        self.failures.retain(|&other| other != server);
        self.failures.push(server);
        self.delays.remove(&server);
    }

    /// One allowance covers all parts, or a server could be a little late with every one.
    pub fn charge(&mut self, server: ServerId, delay: Duration) {
        let total = self.delays.entry(server).or_default();
        *total += delay;
        if *total > LINK_GRACE {
            self.avoid(server);
        }
    }

    pub fn blame(&mut self, finding: Finding) {
        self.suspects = self.suspects.or(finding.suspects);
        finding.avoided.iter().for_each(|server| self.avoid(server));
    }

    /// The most cautious plan for `contributors` that does without `excluded`.
    pub fn plan(
        &self,
        contributors: &Members,
        excluded: Servers,
        planner: impl Fn(&Table) -> Option<Plan>,
    ) -> Option<Plan> {
        self.precautions().into_iter().find_map(|avoided| {
            let reports = self.reports.iter().map(|(&server, received)| (server, received));
            let usable = reports.filter(|(server, _)| !avoided.or(excluded).contains(*server));
            planner(&Table::new(contributors, usable))
        })
    }

    /// Sets of servers to plan without, the most cautious first. The last is empty.
    ///
    /// A failure that was seen outranks a suspicion. Otherwise a liar could cast suspicion on the
    /// spare servers and then stall for ever.
    fn precautions(&self) -> Vec<Servers> {
        let without_the_oldest = (0..=self.failures.len())
            .map(|skipped| self.failures[skipped..].iter().copied().collect());
        let mut sets: Vec<Servers> =
            without_the_oldest.flat_map(|failed| [self.suspects.or(failed), failed]).collect();
        sets.dedup();
        sets
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Downlink, Field, Scheme};
    use veilsum_protocol::params::index::{ClientId, Index};

    fn six() -> (Sources, [ServerId; 6]) {
        let (mut sources, servers) = (Sources::default(), std::array::from_fn(ServerId::at));
        servers.into_iter().for_each(|s| sources.add_report(s, ClientId::first(2).collect()));
        (sources, servers)
    }

    /// The four servers that the next plan asks.
    fn used(sources: &Sources) -> Option<Vec<usize>> {
        let scheme = Scheme::new(6, 1, 2, 1).unwrap();
        let planner = |table: &Table| Plan::new(&scheme, Field::M31, table, Downlink::Merged, None);
        let plan = sources.plan(&ClientId::first(2).collect(), Servers::NONE, planner)?;
        Some(plan.servers().iter().map(ServerId::position).collect())
    }

    #[test]
    fn the_server_that_failed_first_is_used_again_first_even_a_suspect() {
        let (mut sources, [a, b, c, ..]) = six();
        sources.blame(Finding { suspects: Servers::only(a), avoided: Servers::only(a) });
        sources.avoid(c);
        assert_eq!(used(&sources).unwrap(), [1, 3, 4, 5]);
        sources.avoid(b);
        assert_eq!(used(&sources).unwrap(), [0, 3, 4, 5]);
        sources.avoid(a);
        assert_eq!(used(&sources).unwrap(), [2, 3, 4, 5]);
    }

    #[test]
    fn with_too_many_suspects_it_repeats_what_passed() {
        let (mut sources, [a, b, c, d, ..]) = six();
        let suspects = [a, b, c, d].into_iter().collect();
        sources.blame(Finding { suspects, avoided: [b, c].into_iter().collect() });
        assert_eq!(used(&sources).unwrap(), [0, 3, 4, 5]);
    }

    #[test]
    fn small_delays_add_up() {
        let (mut sources, [a, ..]) = six();
        sources.charge(a, LINK_GRACE * 2 / 3);
        assert_eq!(used(&sources).unwrap(), [0, 1, 2, 3]);
        sources.charge(a, LINK_GRACE * 2 / 3);
        assert_eq!(used(&sources).unwrap(), [1, 2, 3, 4]);
    }

    #[test]
    fn a_server_that_failed_needs_a_new_report() {
        let (mut sources, [a, b, c, ..]) = six();
        [a, b, c].into_iter().for_each(|server| sources.failed(server));
        assert_eq!(used(&sources), None);
        sources.add_report(b, ClientId::first(2).collect());
        assert_eq!(used(&sources).unwrap(), [1, 3, 4, 5]);
    }
}
