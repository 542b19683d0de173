//! Our planner: no server sends more than one vector's worth, so the load is at most H − s.

use std::collections::BTreeMap;

use super::query::{Class, Query, class_queries};
use super::table::Table;
use crate::params::field::Field;
use crate::params::index::{ClientId, PerServer, ServerId};
use crate::params::scheme::Scheme;

pub(super) fn plan(scheme: &Scheme, field: Field, table: &Table) -> Option<Vec<Query>> {
    let plan = plan_on(scheme, field, table)?;
    if plan.len() <= scheme.quorum() * scheme.pieces() {
        return Some(plan);
    }
    let fewer = table.only(table.servers().lowest(scheme.quorum()));
    Some(plan_on(scheme, field, &fewer).unwrap_or(plan))
}

fn plan_on(scheme: &Scheme, field: Field, table: &Table) -> Option<Vec<Query>> {
    let pieces = scheme.pieces();
    let mut sums = PerServer::from_fn(scheme.active_servers(), |_| Vec::<Query>::new());
    for class in classes(scheme, table)? {
        let is_full = |server: ServerId| sums[server].len() >= pieces;
        for query in class_queries(scheme, field, table, &class, is_full) {
            sums[query.server].push(query);
        }
    }
    let queries = sums
        .into_iter()
        .flat_map(|sums| if sums.len() <= pieces { sums } else { weighted(&sums, pieces) })
        .collect();
    Some(queries)
}

/// Puts each client in the first class that it fits, starting with those that the fewest groups
/// hold. A class's groups only shrink, so no two classes that remain could be merged.
fn classes(scheme: &Scheme, table: &Table) -> Option<Vec<Class>> {
    let mut alike: BTreeMap<_, Vec<ClientId>> = BTreeMap::new();
    for (client, groups) in table.groups(scheme)? {
        alike.entry((groups.count(), groups)).or_default().push(client);
    }
    let mut classes: Vec<Class> = Vec::new();
    for ((_, groups), clients) in alike {
        let fits = |class: &&mut Class| class.groups.and(groups).count() >= scheme.needed_groups();
        match classes.iter_mut().find(fits) {
            Some(class) => {
                class.groups = class.groups.and(groups);
                class.clients.extend(clients);
            }
            None => classes.push(Class { clients, groups }),
        }
    }
    classes.iter_mut().for_each(|class| class.clients.sort_unstable());
    Some(classes)
}

/// Has one server apply the decoding weights to its plain `sums` and send one vector a piece.
fn weighted(sums: &[Query], pieces: usize) -> Vec<Query> {
    let query = |piece: usize| Query {
        server: sums[0].server,
        terms: sums.iter().map(|sum| (sum.terms[0].0.clone(), sum.piece_weights[piece])).collect(),
        piece_weights: (0..pieces).map(|other| u64::from(other == piece)).collect(),
    };
    (0..pieces).map(query).collect()
}
