//! The paper's planner: the largest class is summed, and every other shard is forwarded.

use std::collections::BTreeSet;

use super::query::{Class, Query, class_queries};
use super::table::Table;
use crate::params::field::Field;
use crate::params::index::ClientId;
use crate::params::scheme::Scheme;
use crate::params::sets::Groups;

/// The queries, and whether they leave out the shards of `reader`.
pub(super) fn plan(
    scheme: &Scheme,
    field: Field,
    table: &Table,
    reader: Option<ClientId>,
) -> Option<(Vec<Query>, bool)> {
    let mut others = table.clone();
    let omits_reader = reader.is_some_and(|reader| others.0.remove(&reader).is_some());
    let rows = others.groups(scheme)?;
    let groups = fullest_bin(scheme, table, &rows);
    let (summed, forwarded): (Vec<_>, Vec<_>) =
        rows.into_iter().partition(|(_, held)| held.and(groups) == groups);

    let clients: Vec<ClientId> = summed.iter().map(|(client, _)| *client).collect();
    let shared = summed.iter().map(|(_, held)| *held).reduce(Groups::and);
    let largest = shared.map(|groups| Class { clients, groups });
    let singles =
        forwarded.into_iter().map(|(client, groups)| Class { clients: vec![client], groups });
    let mut queries: Vec<_> = (largest.into_iter().chain(singles))
        .flat_map(|class| class_queries(scheme, field, &others, &class, |_| false))
        .collect();
    queries.sort_by_key(|query| query.server);
    Some((queries, omits_reader))
}

/// The R groups that hold the most clients, of those that some client proposes.
///
/// Listing all subsets would take exponential time. Each client's lowest R groups on H − s fixed
/// servers are enough for the pigeonhole argument behind the paper's bound.
fn fullest_bin(scheme: &Scheme, table: &Table, rows: &[(ClientId, Groups)]) -> Groups {
    let on_quorum = table.only(table.servers().lowest(scheme.quorum())).groups(scheme);
    let bins: BTreeSet<Groups> = (rows.iter().chain(on_quorum.iter().flatten()))
        .map(|(_, groups)| groups.lowest(scheme.needed_groups()))
        .collect();
    let missed = |bin: &Groups| rows.iter().filter(|(_, held)| held.and(*bin) != *bin).count();
    bins.into_iter().min_by_key(missed).unwrap_or_default()
}
