//! The verdict itself must object to a timeout that is false or has no cause.

use std::time::Duration;

use veilsum_protocol::params::index::Index;

use super::*;
use crate::Timeout;
use crate::simulation::lies::{Liar, Lie};
use crate::simulation::{Scenario, play, simulate};

/// Client 3 never comes, and each of the others may have a dead link.
fn one_short() -> Scenario {
    let timeout = Duration::from_secs(30);
    let mut scenario = Scenario { timeout, dead_links: 1, ..Scenario::trusting_none(1, 4, 1, 3) };
    scenario.fates[ClientId::at(2)].start = None;
    scenario
}

#[test]
fn a_timeout_must_name_who_was_missing_and_silent_and_nobody_else() {
    type Change = fn(&mut Timeout);
    let changes: [(Change, &str); 4] = [
        (|timeout| timeout.missing.clear(), "wrong clients"),
        (|timeout| timeout.missing.extend(["client-1".into(), "client-2".into()]), "wrong clients"),
        (|timeout| timeout.silent.clear(), "did not name the dead link"),
        (
            |timeout| {
                timeout.silent.extend((1..=4).map(|n| (format!("server-{n}"), "reset".into())))
            },
            "named the sound",
        ),
    ];
    for ((change, objection), is_measured) in
        changes.into_iter().flat_map(|c| [(c, false), (c, true)])
    {
        let mut run = play(if is_measured { one_short().measured() } else { one_short() });
        assert!(judge(&run).is_ok());
        for attempt in &mut run.attempts {
            let Err(Error::Timeout(timeout)) = &mut attempt.result else { panic!("no timeout") };
            change(timeout);
        }
        assert!(judge(&run).unwrap_err().contains(objection), "{objection}");
    }
}

#[test]
fn liars_that_never_lied_excuse_no_timeout() {
    let healthy = Scenario::trusting_none(0, 4, 1, 3);
    let liars = Liar::everywhere(&healthy.scheme, &[Lie::SpoilsSums]);
    let run = play(Scenario { liars, timeout: Duration::from_millis(3), ..healthy });
    assert!(judge(&run).unwrap_err().contains("had no reason to fail"));
}

#[test]
fn a_timeout_must_be_followed_by_a_result_unless_state_was_lost() {
    assert!(simulate(one_short()).unwrap().contains(&Event::ResultAfterATimeout));
    let run = play(one_short());
    assert!(judge_repeats(&run, &[]).unwrap_err().contains("no result on a healed network"));

    let refusal = Err(Error::AlreadyJoined { server: "its journal".into() });
    let refused = Attempt { result: refusal, ..play(one_short()).attempts.remove(0) };
    assert!(judge_repeats(&run, &[refused]).unwrap_err().contains("though it had its journal"));

    let mut forgetful = Scenario { keeps_journals: false, ..one_short() };
    forgetful.fates[ClientId::at(1)].crash = Some(("\"joined\"", 0));
    assert!(simulate(forgetful).unwrap().contains(&Event::Excused));
}

#[test]
fn a_server_that_invents_shares_hides_no_missing_client_from_a_timeout() {
    for seed in 0..4 {
        let liars = vec![Liar::always(0, Lie::EditsFeed)];
        let healthy = Scenario::trusting_none(seed, 4, 1, 6);
        let timeout = Duration::from_secs(30);
        let mut scenario = Scenario { liars, min_clients: 5, timeout, ..healthy };
        ClientId::first(4)
            .for_each(|client| scenario.fates[client].crash = Some(("\"shares\"", 0)));
        for attempt in play(scenario).attempts {
            let Err(Error::Timeout(timeout)) = attempt.result else { panic!("no timeout") };
            assert_eq!(timeout.missing, ["client-1", "client-2", "client-3", "client-4"]);
        }
    }
}

#[test]
fn a_reader_names_the_client_that_has_not_confirmed_and_not_those_who_wait_for_it() {
    let mut scenario = Scenario { min_clients: 2, timeout: Duration::from_secs(60), ..one_short() };
    scenario.fates[ClientId::at(1)].crash = Some(("\"confirmed\"", 0));
    scenario.fates[ClientId::at(2)].bystander = Some(Duration::from_secs(1));
    let attempts = play(scenario).attempts;
    assert_eq!(attempts.len(), 2);
    for attempt in attempts {
        let Err(Error::Timeout(timeout)) = attempt.result else { panic!("no timeout") };
        assert_eq!(timeout.missing, ["client-2", "client-3"]);
    }
}
