//! The aggregates that decode the sum of a class of clients.

use super::table::Table;
use crate::coding::lagrange;
use crate::params::field::Field;
use crate::params::index::{ClientId, GroupId, ServerId};
use crate::params::scheme::Scheme;
use crate::params::sets::Groups;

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

/// Clients whose shards are all held by each of `groups`.
pub(super) struct Class {
    pub clients: Vec<ClientId>,
    pub groups: Groups,
}

/// The plain sums that decode `class`, from the R groups that need the fewest servers.
/// `is_free` marks servers that can take another term at no cost.
pub(super) fn class_queries(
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
    let matrix = lagrange::decoding_matrix(scheme, field, &groups);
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
