use proptest::prelude::*;
use rand::RngExt;
use rand::seq::SliceRandom;

use super::arithmetic::coding_matrix;
use super::*;
use crate::coding::plan::{Downlink, Table};
use crate::params::index::PerServer;

/// Client 0's plan when each client's upload misses `misses[client]` and its download `unreached`.
pub fn plan(
    scheme: &Scheme,
    field: Field,
    misses: &[Servers],
    unreached: Servers,
    downlink: Downlink,
) -> Option<Plan> {
    let column = |server| {
        ClientId::first(misses.len())
            .filter(|client| !misses[client.position()].contains(server))
            .collect()
    };
    let columns: PerServer<Members> = scheme.server_ids().map(column).collect();
    let reports = columns.iter().filter(|(server, _)| !unreached.contains(*server));
    let plan = Plan::new(
        scheme,
        field,
        &Table::new(&ClientId::first(misses.len()).collect(), reports),
        downlink,
        Some(ClientId::at(0)),
    )?;
    for query in &plan.queries {
        assert!(!unreached.contains(query.server));
        assert!(
            query
                .terms
                .iter()
                .flat_map(|(clients, _)| clients)
                .all(|c| columns[query.server].contains(c))
        );
    }
    Some(plan)
}

/// Proves a plan right for every input: each client's piece r, and nothing else, must come out in
/// piece r.
fn assert_decodes(scheme: &Scheme, field: Field, matrix: &[Vec<i64>], plan: &Plan, clients: usize) {
    let p = i128::from(field.modulus());
    for piece in 0..scheme.pieces() {
        let mut outcome = vec![vec![0; scheme.needed_groups()]; clients];
        for query in &plan.queries {
            for (members, weight) in &query.terms {
                let weight = i128::from(*weight) * i128::from(query.piece_weights[piece]) % p;
                for &client in members {
                    for (total, entry) in outcome[client.position()]
                        .iter_mut()
                        .zip(&matrix[scheme.group_of(query.server).position()])
                    {
                        *total = (*total + weight * i128::from(*entry)).rem_euclid(p);
                    }
                }
            }
        }
        outcome[0][piece] += i128::from(plan.omits_reader);
        let unit: Vec<i128> = (0..scheme.needed_groups()).map(|r| (r == piece).into()).collect();
        assert!(outcome.iter().all(|row| *row == unit), "{scheme}: {plan:?}");
    }
}

/// Checks both planners on one table, and returns our load.
fn check_table(
    scheme: &Scheme,
    field: Field,
    matrix: &[Vec<i64>],
    misses: &[Servers],
    unreached: Servers,
) -> f64 {
    let [ours, papers] = [Downlink::Merged, Downlink::Paper].map(|downlink| {
        let plan = plan(scheme, field, misses, unreached, downlink).unwrap();
        assert_decodes(scheme, field, matrix, &plan, misses.len());
        plan.load(scheme)
    });
    assert!(ours <= scheme.quorum() as f64, "{scheme}: {ours} for {misses:?}");
    if unreached == misses[0] {
        let bound = scheme.paper_downlink_bound(misses.len()) + 1e-9;
        assert!(ours <= bound, "{scheme}: ours is {ours}, over {bound}, for {misses:?}");
        assert!(papers <= bound, "{scheme}: the paper's is {papers}, over {bound}, for {misses:?}");
    }
    ours
}

#[test]
fn the_papers_examples_have_both_loads_and_decode() {
    for (scheme, missed, papers, ours) in [
        (scheme(6, 1, 2, 1), [3, 4, 4, 4], 2.0, 2.0),
        (scheme(6, 1, 2, 1), [3, 1, 2, 4], 6.0, 5.0),
        (scheme(6, 1, 2, 1), [3, 4, 4, 2], 4.0, 4.0),
        (scheme(6, 1, 1, 3), [3, 2, 4, 6], 2.0, 2.0),
        (scheme(6, 1, 1, 3), [3, 1, 2, 4], 3.0, 3.0),
    ] {
        let misses = missed.map(|server| servers([server - 1]));
        for field in FIELDS {
            let cohort = Cohort::new(scheme, field, 4, 4, 41, 1);
            for (downlink, load) in [(Downlink::Paper, papers), (Downlink::Merged, ours)] {
                let plan = plan(&scheme, field, &misses, misses[0], downlink).unwrap();
                assert_eq!(plan.load(&scheme), load, "{missed:?} {downlink:?}");
                assert_eq!(cohort.decode(&plan, &*cohort.decoder()), Some(cohort.plain_sum(0..4)));
            }
        }
    }
}

#[test]
fn every_failure_table_of_the_small_schemes_decodes() {
    for (scheme, clients) in [
        (scheme(4, 1, 1, 1), 4),
        (scheme(6, 1, 2, 1), 4),
        (scheme(6, 1, 1, 3), 4),
        (scheme(7, 1, 1, 2), 4),
        (scheme(6, 2, 1, 1), 3),
        (scheme(8, 2, 1, 2), 2),
        (scheme(2, 0, 1, 1), 3),
        (scheme(1, 0, 0, 1), 3),
        (scheme(3, 1, 0, 1), 4),
        (scheme(6, 1, 0, 1), 4),
        (scheme(3, 1, 0, 3), 4),
    ] {
        let servers = scheme.active_servers();
        let rows: Vec<Servers> = (0_u32..1 << servers)
            .filter(|row| row.count_ones() as usize <= scheme.stragglers())
            .map(|row| {
                (0..servers).filter(|server| row >> server & 1 == 1).map(ServerId::at).collect()
            })
            .collect();
        let matrix = coding_matrix(&scheme, Field::M31);
        for table in 0..rows.len().pow(clients) {
            let misses: Vec<_> = (0..clients)
                .map(|client| rows[table / rows.len().pow(client) % rows.len()])
                .collect();
            check_table(&scheme, Field::M31, &matrix, &misses, misses[0]);
        }
    }
}

pub fn any_scheme() -> impl Strategy<Value = Scheme> {
    let with_pieces = |(s, t, v, k, spares): (usize, usize, usize, usize, usize)| {
        scheme((k + t + 2 * s / v) * v + spares % v, s, t, v)
    };
    (0..=4_usize, 0..=4_usize, 1..=3_usize, 1..=4_usize, 0..3_usize).prop_map(with_pieces)
}

fn any_field() -> impl Strategy<Value = Field> {
    prop::sample::select(&FIELDS[..])
}

pub fn random_misses(scheme: &Scheme, rng: &mut StdRng) -> Servers {
    let mut servers: Vec<_> = scheme.server_ids().collect();
    servers.shuffle(rng);
    let count = if rng.random_bool(0.7) {
        scheme.stragglers()
    } else {
        rng.random_range(0..=scheme.stragglers())
    };
    servers.into_iter().take(count).collect()
}

proptest! {
    #![proptest_config(crate::tests::seeded(1500))]

    #[test]
    fn random_tables_decode_within_both_bounds(
        scheme in any_scheme(),
        field in any_field(),
        clients in prop_oneof![9 => 2..12_usize, 1 => 12..120_usize],
        seed: u64,
    ) {
        let mut rng = rng(seed);
        let misses: Vec<_> = (0..clients).map(|_| random_misses(&scheme, &mut rng)).collect();
        let matrix = coding_matrix(&scheme, field);
        check_table(&scheme, field, &matrix, &misses, misses[0]);
        check_table(&scheme, field, &matrix, &misses, random_misses(&scheme, &mut rng));
        let alike = check_table(&scheme, field, &matrix, &vec![misses[0]; clients], misses[0]);
        prop_assert_eq!(alike, scheme.downlink_loads().0);
    }
}

proptest! {
    #![proptest_config(crate::tests::seeded(60))]

    #[test]
    fn real_shards_decode_at_any_length_and_scheme(
        scheme in any_scheme(),
        field in any_field(),
        length in prop_oneof![0..3_usize, 3..180_usize],
        seed: u64,
    ) {
        let (cohort, mut rng) = (Cohort::new(scheme, field, 3, 3, length, seed), rng(seed));
        let misses: Vec<_> = (0..3).map(|_| random_misses(&scheme, &mut rng)).collect();
        for downlink in [Downlink::Merged, Downlink::Paper] {
            let plan = plan(&scheme, field, &misses, misses[0], downlink).unwrap();
            prop_assert_eq!(cohort.decode(&plan, &*cohort.decoder()), Some(cohort.plain_sum(0..3)));
        }
    }
}

#[test]
fn a_table_past_the_scheme_has_no_plan() {
    let misses = [servers([0]), servers([1, 2])];
    for downlink in [Downlink::Merged, Downlink::Paper] {
        assert_eq!(plan(&scheme(6, 1, 2, 1), Field::M61, &misses, misses[0], downlink), None);
    }
}
