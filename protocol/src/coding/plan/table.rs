//! The paper's failure table: which servers hold which clients' shards.

use std::collections::BTreeMap;

use crate::params::index::{ClientId, ServerId};
use crate::params::scheme::Scheme;
use crate::params::sets::{Groups, Members, Servers};

/// The failure table as one reader sees it: for each client to be summed, the reachable servers
/// that hold its whole shard.
#[derive(Clone, Debug, Default)]
pub struct Table(pub(super) BTreeMap<ClientId, Servers>);

impl Table {
    /// The table for `clients` from `(server, received)` reports.
    pub fn new<'a>(
        clients: &Members,
        reports: impl Iterator<Item = (ServerId, &'a Members)>,
    ) -> Self {
        let mut rows: BTreeMap<_, _> = clients.iter().map(|&c| (c, Servers::NONE)).collect();
        for (server, received) in reports {
            for (_, holders) in rows.iter_mut().filter(|(client, _)| received.contains(client)) {
                *holders = holders.with(server);
            }
        }
        Self(rows)
    }

    pub(super) fn servers(&self) -> Servers {
        self.0.values().flat_map(|holders| holders.iter()).collect()
    }

    pub(super) fn only(&self, servers: Servers) -> Self {
        Self(self.0.iter().map(|(&client, holders)| (client, holders.and(servers))).collect())
    }

    /// Each client with the groups that hold it; `None` if one has too few to decode.
    pub(super) fn groups(&self, scheme: &Scheme) -> Option<Vec<(ClientId, Groups)>> {
        let row = |(&client, holders): (&ClientId, &Servers)| {
            let groups: Groups = holders.iter().map(|server| scheme.group_of(server)).collect();
            (groups.count() >= scheme.needed_groups()).then_some((client, groups))
        };
        self.0.iter().map(row).collect()
    }
}
