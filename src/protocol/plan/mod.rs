//! Download plans: which sums to ask of which servers, and how to combine the answers.

mod merged;
mod paper;

use std::collections::BTreeMap;
use std::str::FromStr;

use super::coding;
use super::field::Field;
use super::index::{ClientId, GroupId, ServerId};
use super::scheme::Scheme;
use super::sets::{Groups, Members, Servers};

/// How a client plans its download.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Downlink {
    /// Servers merge their answers: at most H − s vectors, whatever the number of clients.
    #[default]
    Merged,
    /// The paper's method: one class is summed and every other shard is forwarded.
    Paper,
}

/// A downlink name other than `merged` or `paper`.
#[derive(Debug, thiserror::Error)]
#[error("there is no such downlink; use merged or paper")]
pub struct UnknownDownlink;

impl FromStr for Downlink {
    type Err = UnknownDownlink;

    fn from_str(name: &str) -> Result<Self, UnknownDownlink> {
        match name {
            "merged" => Ok(Self::Merged),
            "paper" => Ok(Self::Paper),
            _ => Err(UnknownDownlink),
        }
    }
}

/// The failure table as one reader sees it: for each client to be summed, the reachable servers
/// that hold its whole shard.
#[derive(Clone, Debug, Default)]
pub struct Table(BTreeMap<ClientId, Servers>);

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

    fn servers(&self) -> Servers {
        self.0.values().flat_map(|holders| holders.iter()).collect()
    }

    fn only(&self, servers: Servers) -> Self {
        Self(self.0.iter().map(|(&client, holders)| (client, holders.and(servers))).collect())
    }

    /// Each client with the groups that hold it; `None` if one has too few to decode.
    fn groups(&self, scheme: &Scheme) -> Option<Vec<(ClientId, Groups)>> {
        let row = |(&client, holders): (&ClientId, &Servers)| {
            let groups: Groups = holders.iter().map(|server| scheme.group_of(server)).collect();
            (groups.count() >= scheme.needed_groups()).then_some((client, groups))
        };
        self.0.iter().map(row).collect()
    }
}

/// The requests that make up one part of the sum.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plan {
    /// One request each, ordered by server.
    pub queries: Vec<Query>,
    /// Whether the reader must add its own masked vector.
    pub omits_reader: bool,
}

/// One aggregate: Σ weight · Σ shards.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Query {
    /// Who is asked.
    pub server: ServerId,
    /// Each term's clients and weight.
    pub terms: Vec<(Vec<ClientId>, u64)>,
    /// The answer's weight in each of the k pieces.
    pub piece_weights: Vec<u64>,
}

impl Plan {
    /// A plan, or `None` if the table cannot be decoded. `reader` is the reading client if it
    /// still has its own masked vector; only the paper's method makes use of that.
    pub fn new(
        scheme: &Scheme,
        field: Field,
        table: &Table,
        downlink: Downlink,
        reader: Option<ClientId>,
    ) -> Option<Self> {
        match downlink {
            Downlink::Merged => merged::plan(scheme, field, table),
            Downlink::Paper => paper::plan(scheme, field, table, reader),
        }
    }

    /// What the reader receives, in vectors.
    pub fn load(&self, scheme: &Scheme) -> f64 {
        self.queries.len() as f64 / scheme.pieces() as f64
    }

    /// The servers that are asked anything.
    pub fn servers(&self) -> Servers {
        self.queries.iter().map(|query| query.server).collect()
    }
}

/// Clients whose shards are all held by each of `groups`.
struct Class {
    clients: Vec<ClientId>,
    groups: Groups,
}

/// The plain sums that decode `class`, from the R groups that need the fewest servers.
/// `is_free` marks servers that can take another term at no cost.
fn class_queries(
    scheme: &Scheme,
    field: Field,
    table: &Table,
    class: &Class,
    is_free: impl Fn(ServerId) -> bool,
) -> Vec<Query> {
    let mut covers: Vec<_> =
        class.groups.iter().map(|group| (group, cover(scheme, table, class, group))).collect();
    covers.sort_by_key(|(_, cover)| cover.iter().filter(|(server, _)| !is_free(*server)).count());
    covers.truncate(scheme.needed_groups());
    let groups: Vec<GroupId> = covers.iter().map(|(group, _)| *group).collect();
    let matrix = coding::decoding_matrix(scheme, field, &groups);
    let mut queries = Vec::new();
    for (column, (_, cover)) in covers.into_iter().enumerate() {
        for (server, clients) in cover {
            let piece_weights = matrix.iter().map(|row| row[column]).collect();
            queries.push(Query { server, terms: vec![(clients, 1)], piece_weights });
        }
    }
    queries
}

/// Splits a class among a group's servers, each time taking the one that holds the most.
fn cover(
    scheme: &Scheme,
    table: &Table,
    class: &Class,
    group: GroupId,
) -> Vec<(ServerId, Vec<ClientId>)> {
    let holds = |server: ServerId, client: &ClientId| table.0[client].contains(server);
    let mut left = class.clients.clone();
    let mut cover = Vec::new();
    while !left.is_empty() {
        let missed =
            |&server: &ServerId| left.iter().filter(|client| !holds(server, client)).count();
        let server = scheme.servers_of(group).min_by_key(missed).expect("groups are not empty");
        let taken;
        (taken, left) = left.into_iter().partition(|client| holds(server, client));
        cover.push((server, taken));
    }
    cover
}
