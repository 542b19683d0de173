//! Learning a round's spec from the servers, for a client that only reads the result.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::time::{Instant, sleep, timeout, timeout_at};
use uuid::Uuid;
use veilsum_protocol::agreement::discovery::{Discovery, Standing, TwoResults};
use veilsum_protocol::agreement::name_reuse::is_corroborated;
use veilsum_protocol::messages::record::Record;
use veilsum_protocol::messages::spec::range_id;
use veilsum_protocol::params::index::{PerServer, ServerId};
use veilsum_protocol::params::sets::Servers;

use super::declarations;
use super::error::Error;
use super::links::{Call, Failure, Links};
use super::options::{Options, Stage};
use super::timeout::Timeout;
use super::timers::{
    CALL, DISCOVERY_PAUSE, FIRST_REMINDER, LINK_GRACE, REFUSAL_PATIENCE, reminder_pause,
};
use crate::api::{Feed, ProblemKind, RoundSpec};
use crate::text::list;

/// Asks the servers for the round under `name`. This client may have left one `unfinished`.
/// One that `has_declined` knows the name to be right, and so waits for a round to be created.
pub async fn discover(
    links: &Links,
    name: Uuid,
    unfinished: Option<Uuid>,
    has_declined: bool,
    options: &Options,
) -> Result<RoundSpec, Error> {
    let (patience, mut reminder) = (options.timeout, FIRST_REMINDER);
    let (scheme, mut rounds) = (links.federation.scheme, Discovery::default());
    let mut troubles: PerServer<_> = links.servers().map(|_| Some("silent".to_owned())).collect();
    let search = async {
        let probe = |server: ServerId, pause: Duration| async move {
            sleep(pause).await;
            // Only a search that has to wait will name anyone.
            (server, look(links, server, name, !pause.is_zero()).await)
        };
        let mut probes: FuturesUnordered<_> =
            links.servers().map(|s| probe(s, Duration::ZERO)).collect();
        let (mut refusals, mut wait) = (Vec::<(ServerId, Failure)>::new(), Duration::MAX);
        let (mut heard, mut found_at, started) = (Servers::NONE, None, Instant::now());
        while let Ok(Some((server, answer))) = timeout(wait, probes.next()).await {
            let answer = match answer {
                Err(Failure::UnknownRound) if has_declined => Ok(Vec::new()),
                answer => answer,
            };
            let trouble =
                answer.as_ref().err().filter(|&failure| *failure != Failure::UnknownRound);
            troubles[server] = trouble.map(Failure::to_string);
            let is_refusal = answer.as_ref().is_err_and(|failure| failure.kind().is_some());
            if answer.is_ok() || is_refusal {
                heard = heard.with(server);
            }
            // Only current refusals count, until there are enough to end the search.
            if wait == Duration::MAX || is_refusal {
                refusals.retain(|(other, _)| *other != server);
            }
            match answer {
                Ok(shown) => add(&mut rounds, links, shown),
                Err(failure) => refusals.extend(is_refusal.then_some((server, failure))),
            }
            // One server could hide that another spec has finished too.
            if rounds.choice(unfinished).is_some()
                && (!links.federation.protocol.has_declarations()
                    || heard.count() >= scheme.quorum()
                    || found_at.get_or_insert_with(Instant::now).elapsed() >= LINK_GRACE)
            {
                break;
            }
            if options.progress.is_some() && started.elapsed() >= reminder {
                let (missing, waited) = (rounds.missing(), started.elapsed());
                let whom =
                    if missing.is_empty() { "the others".to_owned() } else { list(&missing) };
                options
                    .warnings
                    .warn(format!("waiting for {whom} to join (after {} s)", waited.as_secs()));
                reminder = waited + reminder_pause(waited);
            }
            let is_patient = started.elapsed() < REFUSAL_PATIENCE;
            let lasting = refusals.iter().filter(|(_, why)| !(is_patient && why.may_pass_soon()));
            // A refusal takes fewer calls than a proof, so the probes under way get to finish.
            match lasting.count() > scheme.stragglers() {
                true => wait = LINK_GRACE,
                false => probes.push(probe(server, DISCOVERY_PAUSE)),
            }
        }
        let choice = rounds.choice(unfinished).ok_or_else(|| links.refusal_error(&refusals))?;
        choice.cloned().map_err(|TwoResults(one, other)| Error::TwoResults { one, other })
    };
    timeout(patience, search).await.unwrap_or_else(|_| {
        let silent =
            troubles.iter().filter_map(|(s, why)| Some((links.server_name(s), why.clone()?)));
        Err(Timeout {
            after: patience,
            stage: Stage::Joining,
            missing: rounds.missing(),
            silent: silent.collect(),
            stragglers: scheme.stragglers() as u32,
            other_spec: None,
            absences: None,
            breaches: None,
            can_resume: true,
        }
        .into())
    })
}

/// Asks each server once how far the round under `name` has got. One that has expired is closed.
/// Servers can hide progress but cannot forge it, so a false answer costs only an unused input.
pub async fn standing(links: &Links, name: Uuid, least: usize) -> Standing {
    let (scheme, mut rounds) = (links.federation.scheme, Discovery::default());
    let mut looks: FuturesUnordered<_> =
        links.servers().map(|s| look(links, s, name, false)).collect();
    let (mut heard, mut expired, mut end) = (0, 0, Instant::now() + CALL);
    while let Ok(Some(answer)) = timeout_at(end, looks.next()).await {
        heard += usize::from(answer.as_ref().err().is_none_or(|failure| failure.kind().is_some()));
        match answer {
            Ok(shown) => add(&mut rounds, links, shown),
            Err(failure) => expired += usize::from(failure.kind() == Some(ProblemKind::Expired)),
        }
        if is_corroborated(&scheme, expired) || rounds.standing(least) == Standing::Closed {
            return Standing::Closed;
        }
        if heard >= scheme.quorum() {
            // The other servers are worth a wait only if they could confirm an expiry.
            let grace = if expired > 0 { LINK_GRACE } else { Duration::ZERO };
            end = end.min(Instant::now() + grace);
        }
    }
    rounds.standing(least)
}

/// Whether a server that was asked for declarations may have a round of format 1 instead.
pub fn lacks_declarations(failure: &Failure) -> bool {
    matches!(failure.kind(), Some(ProblemKind::UnknownRound | ProblemKind::UnknownRoute))
}

/// A round as one server shows it.
struct Shown {
    id: Uuid,
    spec: RoundSpec,
    feed: Feed,
    range_feed: Option<Feed>,
}

fn add(rounds: &mut Discovery, links: &Links, shown: Vec<Shown>) {
    let (roster, notices) = (&links.federation.clients, |feed: Feed| {
        feed.notices.into_iter().map(Record::from).collect()
    });
    for Shown { id, spec, feed, range_feed } in shown {
        let range = range_feed.map(|feed| (spec.clone(), notices(feed)));
        rounds.add(roster, id, spec, notices(feed));
        range.into_iter().for_each(|(spec, notices)| rounds.add_range(roster, id, &spec, notices));
    }
}

/// Each round that one server has under `name`, and also its range round if it `reads_ranges`.
async fn look(
    links: &Links,
    server: ServerId,
    name: Uuid,
    reads_ranges: bool,
) -> Result<Vec<Shown>, Failure> {
    let mut ids = BTreeSet::from([name]);
    if links.federation.protocol.has_declarations() {
        match links.send(server, &Call::declarations_so_far(name)).await {
            Ok(feed) => {
                let declared = declarations::genuine(links, name, feed, |_, _| false).await;
                ids = declared.into_iter().map(|(_, declaration)| declaration.round).collect();
            }
            Err(failure) if lacks_declarations(&failure) => {}
            Err(failure) => return Err(failure),
        }
    }
    let (mut shown, mut failure) = (Vec::new(), None);
    for id in ids {
        let round = async {
            let spec = links.send(server, &Call::spec(id)).await?;
            let feed = links.send(server, &Call::notices_so_far(id)).await?;
            let range_feed = match spec.range.filter(|_| reads_ranges) {
                Some(_) => links.send(server, &Call::notices_so_far(range_id(id))).await.ok(),
                None => None,
            };
            Ok(Shown { id, spec, feed, range_feed })
        };
        match round.await {
            Ok(round) => shown.push(round),
            Err(cause) => failure = Some(cause),
        }
    }
    failure.filter(|_| shown.is_empty()).map_or(Ok(shown), Err)
}
