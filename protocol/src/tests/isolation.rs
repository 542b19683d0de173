use proptest::prelude::*;

use super::plans::{any_scheme, plan, random_misses};
use super::*;
use crate::coding::locate::search::{Action, Finding, Search};
use crate::coding::plan::Downlink;

/// Searches where every plan that asks one of `liars` fails. Also returns the plans tried.
fn search(scheme: &Scheme, liars: Servers, dead: Servers) -> (Option<Finding>, usize) {
    let without = |excluded: Servers| {
        plan(scheme, Field::M31, &[Servers::NONE; 2], dead.or(excluded), Downlink::Merged)
    };
    let first = without(Servers::NONE).unwrap().servers();
    if !first.meets(liars) {
        return (Some(Finding { suspects: Servers::NONE, avoided: Servers::NONE }), 0);
    }
    let (mut search, mut tried) = (Search::new(first, scheme.stragglers()), 0);
    loop {
        match search.next(without) {
            Action::Try { plan, excluded } => {
                tried += 1;
                match plan.servers().meets(liars) {
                    true => search.failed(plan.servers()),
                    false => search.passed(plan.servers(), excluded),
                }
            }
            Action::Again => {}
            Action::Found(finding) => return (Some(finding), tried),
            Action::Blocked | Action::Exhausted => return (None, tried),
        }
    }
}

#[test]
fn any_two_liars_are_left_out_at_s_2_and_nobody_else_is_named() {
    let scheme = scheme(8, 2, 2, 1);
    for liars in (0..4).flat_map(|a| (a + 1..8).map(move |b| servers([a, b]))) {
        let (finding, tried) = search(&scheme, liars, Servers::NONE);
        let suspects = finding.unwrap().suspects;
        assert!(!suspects.is_empty() && suspects.minus(liars).is_empty(), "{liars:?} {suspects:?}");
        assert!(tried <= 20, "{liars:?} took {tried} plans");
    }
}

#[test]
fn the_search_ends_when_there_are_too_many_liars_or_no_spare_link() {
    assert_eq!(search(&scheme(6, 1, 2, 1), servers([0, 1, 2]), Servers::NONE).0, None);
    assert_eq!(search(&scheme(6, 1, 2, 1), servers([0]), servers([4, 5])), (None, 0));
}

#[test]
fn a_liar_that_a_passing_plan_lost_by_chance_stays_a_suspect() {
    let scheme = scheme(6, 1, 2, 1);
    let only_without_0_and_1 = |excluded: Servers| {
        let unreached = excluded.or(servers([0, 1]));
        plan(&scheme, Field::M31, &[Servers::NONE; 2], unreached, Downlink::Merged)
    };
    let mut search = Search::new(servers(0..4), 1);
    search.passed(servers(2..6), servers([1]));
    let steps = std::iter::repeat_with(|| search.next(only_without_0_and_1));
    let suspects = steps.take(9).find_map(|step| match step {
        Action::Found(finding) => Some(finding.suspects),
        _ => None,
    });
    assert_eq!(suspects, Some(servers([0, 1])));
}

proptest! {
    #![proptest_config(crate::tests::seeded(200))]

    #[test]
    fn up_to_s_liars_never_stop_a_reader_with_s_dead_links(scheme in any_scheme(), seed: u64) {
        let mut rng = rng(seed);
        let (liars, dead) = (random_misses(&scheme, &mut rng), random_misses(&scheme, &mut rng));
        let (finding, tried) = search(&scheme, liars, dead);
        prop_assert!(finding.is_some_and(|found| tried == 0 || found.suspects.meets(liars)));
    }
}
