//! Listing the rounds that this client has created, and withdrawing those that nobody came to.

use std::collections::BTreeMap;

use futures_util::future::join_all;
use uuid::Uuid;
use veilsum_protocol::params::index::ServerId;
use veilsum_protocol::params::sets::Servers;

use super::error::Error;
use super::links::{Call, Failure, Links};
use super::warnings::Warnings;
use crate::api::{OpenRound, ProblemKind};

const TOO_OLD: &str = "its veilsum is too old to withdraw rounds; ask its operator to upgrade it";

/// An open round, and the servers at which this client has created it.
pub struct Created {
    /// It is solo only if all those servers say so.
    pub round: OpenRound,
    pub servers: Servers,
}

/// The open rounds that this client has created, oldest first.
pub async fn list(links: &Links, warnings: &Warnings) -> Result<Vec<Created>, Error> {
    let ask = async |server| (server, links.send(server, &Call::open_rounds()).await);
    let (mut all, mut failures) = (BTreeMap::new(), Vec::new());
    for (server, answer) in join_all(links.servers().map(ask)).await {
        let answer = answer.map_err(|failure| match failure.kind() {
            Some(kind @ ProblemKind::UnknownRoute) => Failure::Refused(kind, TOO_OLD.to_owned()),
            _ => failure,
        });
        let listed = answer.map_err(|failure| failures.push((server, failure)));
        for round in listed.into_iter().flat_map(|listed| listed.rounds) {
            let (solo, servers) = (round.solo, Servers::NONE);
            let created = all.entry(round.id).or_insert(Created { round, servers });
            created.round.solo &= solo;
            created.servers = created.servers.with(server);
        }
    }
    judge(links, &failures, warnings)?;
    let mut all = Vec::from_iter(all.into_values());
    all.sort_by_key(|created| std::cmp::Reverse(created.round.age));
    Ok(all)
}

/// Withdraws those of `rounds` that are solo, and returns the ids of those that are gone.
pub async fn withdraw(
    links: &Links,
    rounds: &[Created],
    warnings: &Warnings,
) -> Result<Vec<Uuid>, Error> {
    let (mut withdrawn, mut failures) = (Vec::new(), Vec::<(ServerId, Failure)>::new());
    for Created { round, servers } in rounds.iter().filter(|created| created.round.solo) {
        let call = Call::withdraw(round.id);
        let ask = async |server| (server, links.send(server, &call).await);
        let asked = servers.iter().filter(|server| failures.iter().all(|(down, _)| down != server));
        let (mut is_gone, mut is_in_use) = (false, false);
        for (server, answer) in join_all(Vec::from_iter(asked.map(ask))).await {
            match answer {
                Ok(()) | Err(Failure::UnknownRound | Failure::Refused(ProblemKind::Expired, _)) => {
                    is_gone = true;
                }
                Err(Failure::Refused(ProblemKind::RoundInUse | ProblemKind::Forbidden, _)) => {
                    is_in_use = true;
                }
                Err(failure) => failures.push((server, failure)),
            }
        }
        withdrawn.extend((is_gone && !is_in_use).then_some(round.id));
    }
    judge(links, &failures, warnings).map(|()| withdrawn)
}

/// A client can do without s servers, so that many failures are only warnings.
fn judge(
    links: &Links,
    failures: &[(ServerId, Failure)],
    warnings: &Warnings,
) -> Result<(), Error> {
    if failures.len() > links.federation.scheme.stragglers() {
        return Err(links.refusal_error(failures));
    }
    for (server, failure) in failures {
        let name = links.server_name(*server);
        warnings.warn(format!("the rounds at {name} are left out ({failure}); repeat this later"));
    }
    Ok(())
}
