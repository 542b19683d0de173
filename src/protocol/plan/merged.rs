//! Our planner: no server sends more than one vector's worth, so the load is at most H − s.

use std::collections::BTreeMap;

use super::{Class, Field, Plan, Query, Scheme, Table, class_queries};
use crate::protocol::index::{ClientId, PerServer, ServerId};

pub(super) fn plan(scheme: &Scheme, field: Field, table: &Table) -> Option<Plan> {
    let plan = plan_on(scheme, field, table)?;
    if plan.load(scheme) <= scheme.quorum() as f64 {
        return Some(plan);
    }
    let fewer = table.only(table.servers().lowest(scheme.quorum()));
    Some(plan_on(scheme, field, &fewer).unwrap_or(plan))
}

fn plan_on(scheme: &Scheme, field: Field, table: &Table) -> Option<Plan> {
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
    Some(Plan { queries, omits_reader: false })
}

/// First fit, tightest rows first. A class's groups only shrink, so no two that remain can merge.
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
