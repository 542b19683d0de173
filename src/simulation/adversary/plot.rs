//! What the adversary means to show to each run of each honest client.

use std::collections::{BTreeMap, BTreeSet};

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, IteratorRandom};
use veilsum_protocol::messages::record::Kind;
use veilsum_protocol::params::index::{ClientId, Index};
use veilsum_protocol::params::sets::Members;

use super::{Joins, Process};
use crate::simulation::inputs::Life;

pub type Plot = BTreeMap<Process, Showing>;

#[derive(Clone, Debug)]
pub struct Showing {
    pub joins: Joins,
    pub uploaded: Members,
    pub withheld: BTreeSet<(Kind, ClientId)>,
    /// The colluders complain of these clients, and the reports lack their shards. A client that is
    /// shown any gets the time to propose each set itself.
    pub framed: Members,
}

/// Shows `joined` and `uploaded` to each of `clients`, with every join from the run `life`.
pub fn show(clients: &[usize], life: Life, joined: &[usize], uploaded: &[usize]) -> Plot {
    let showing = Showing {
        joins: joined.iter().map(|&client| (ClientId::at(client), life)).collect(),
        uploaded: uploaded.iter().copied().map(ClientId::at).collect(),
        withheld: BTreeSet::new(),
        framed: Members::new(),
    };
    clients.iter().map(|&client| ((ClientId::at(client), life), showing.clone())).collect()
}

/// Splits the first `honest` clients into camps that are shown different things, in one or two
/// runs.
pub fn draw(rng: &mut StdRng, cohort: usize, min_clients: usize, honest: usize) -> Plot {
    let lives = &[Life::First, Life::Earlier][..rng.random_range(1..=2)];
    let mut plot = Plot::new();
    for &life in lives {
        let replays = if life == Life::First && lives.len() == 2 { 0.2 } else { 0.0 };
        let draw_joins = |rng: &mut StdRng| -> Joins {
            let members = some_of(rng, ClientId::first(cohort).collect(), min_clients);
            let join = |client: ClientId| match client.position() < honest {
                true if rng.random_bool(replays) => (client, Life::Earlier),
                false if rng.random_bool(0.2) => (client, Life::Restarted),
                _ => (client, life),
            };
            members.into_iter().map(join).collect()
        };
        let usual = draw_joins(rng);
        let camp = |_| {
            let joins = if rng.random_bool(0.3) { draw_joins(rng) } else { usual.clone() };
            let uploaded = some_of(rng, joins.keys().copied().collect(), min_clients);
            let frames = rng.random_bool(0.3);
            let framed =
                joins.keys().filter(|c| frames && !uploaded.contains(c)).copied().collect();
            Showing { joins, uploaded, withheld: BTreeSet::new(), framed }
        };
        let camps: Vec<_> = (0..3).map(camp).collect();
        let (defections, absences) = (*[0.0, 0.2, 0.7].choose(rng).unwrap(), replays / 4.0);
        for client in ClientId::first(honest) {
            let camp = if rng.random_bool(defections) { rng.random_range(1..3) } else { 0 };
            let records =
                Kind::ALL.into_iter().flat_map(|k| ClientId::first(cohort).map(move |c| (k, c)));
            let withheld = records.filter(|_| rng.random_bool(0.01)).collect();
            if !rng.random_bool(absences) {
                plot.insert((client, life), Showing { withheld, ..camps[camp].clone() });
            }
        }
    }
    plot
}

/// At least `least` of `members`, but now and then one too few.
fn some_of(rng: &mut StdRng, members: Members, least: usize) -> Members {
    let least = (least - usize::from(rng.random_bool(0.05))).min(members.len());
    let count = rng.random_range(least..=members.len());
    members.into_iter().sample(rng, count).into_iter().collect()
}
