//! What needs attention. Each alert ends by itself once things go well again.

use super::rounds::State;
use super::{Attendance, Round, Server, Status};
use crate::text::list;

/// A member gets an alert if it has `missed` this many rounds in a row.
pub fn find(
    rounds: &[Round],
    members: &[Attendance],
    servers: &[Server],
    missed: usize,
) -> Vec<String> {
    let of_server = |server: &Server| Some(format!("{} {}", server.name, server.problem.as_ref()?));
    // The federation has moved on from a round once a later one has finished.
    let latest = rounds.iter().take_while(|round| round.state != State::Finished);
    let missing = members.iter().filter(|member| member.missed_in_a_row >= missed);
    // A member that has left the roster has missed its last round for good.
    let is_expected = |member: &&Attendance| {
        member.is_in_file || rounds.first().is_some_and(|r| r.member(&member.name).is_some())
    };
    let missing = Vec::from_iter(missing.filter(is_expected).map(|member| &member.name));
    let of_members = (!missing.is_empty()).then(|| match missed {
        1 => format!("{} missed the latest round", list(&missing)),
        _ => format!("{} missed the latest {missed} rounds", list(&missing)),
    });
    servers
        .iter()
        .filter_map(of_server)
        .chain(latest.filter_map(of_round))
        .chain(of_members)
        .collect()
}

fn of_round(round: &Round) -> Option<String> {
    let declined = round.members.iter().filter(|member| member.status == Status::Declined);
    let problem = match round.state {
        State::Stalled if round.awaited.is_empty() => "has stalled".to_owned(),
        State::Stalled => format!("has stalled, waiting for {}", list(&round.awaited)),
        State::Declined => {
            let names = Vec::from_iter(declined.map(|member| &member.activity.name));
            format!("has too few members without {}, who declined", list(&names))
        }
        _ => return None,
    };
    Some(format!("round {} {problem}", round.label))
}
