use super::plans::plan;
use super::*;
use crate::coding::locate::evidence::Evidence;
use crate::coding::plan::Downlink;

/// Each trial is the servers left out, those that answer wrongly, and whether the sum passes.
fn suspects(scheme: Scheme, trials: &[(&[usize], &[usize], bool)]) -> Servers {
    let mut evidence = Evidence::default();
    for &(excluded, wrong, has_passed) in trials {
        let excluded = servers(excluded.iter().copied());
        let plan =
            plan(&scheme, Field::M31, &[Servers::NONE; 2], excluded, Downlink::Merged).unwrap();
        let answer = |server: ServerId| vec![u8::from(wrong.contains(&server.position()))].into();
        let answers: Vec<Bytes> = plan.queries.iter().map(|query| answer(query.server)).collect();
        evidence.add((&scheme, Field::M31), &plan, &answers, has_passed);
    }
    evidence.suspects()
}

#[test]
fn a_steady_liar_is_what_a_passing_plan_leaves() {
    assert_eq!(
        suspects(scheme(4, 1, 0, 1), &[(&[], &[0], false), (&[0], &[], true)]),
        servers([0])
    );
}

#[test]
fn a_liar_cannot_frame_the_server_that_is_left_out_by_turning_honest() {
    assert_eq!(
        suspects(scheme(4, 1, 0, 1), &[(&[], &[0], false), (&[1], &[], true)]),
        servers([0])
    );
}

#[test]
fn two_liars_whose_errors_cancel_cannot_frame_a_third() {
    let trials: [(&[_], &[_], _); 2] = [(&[], &[0, 1], false), (&[2], &[0, 1], true)];
    assert_eq!(suspects(scheme(7, 2, 2, 1), &trials), servers([0, 1, 2]));
}
