//! Read-only looks at the servers, for `veilsum status` and `veilsum check`.

use std::collections::BTreeMap;

use futures_util::future::join_all;
use futures_util::stream::{self, StreamExt};
use tokio::time::timeout;
use uuid::Uuid;
use veilsum_protocol::messages::record::Record;
use veilsum_protocol::params::index::{PerServer, ServerId};

use super::declarations;
use super::discover::lacks_declarations;
use super::error::Error;
use super::links::transport::{HttpTransport, NoAnswer, Transport};
use super::links::{Answer, Call, Failure, Links, describe, permanent_redirect};
use super::timers::INSPECTION_CALL;
use crate::api::{Health, Problem, ProblemKind, RoundSpec, ServerInfo, range_id};
use crate::federation::token::unix_time;
use crate::federation::{Federation, cohort_order};
use crate::text::printable;

/// How many other specs are downloaded at once. Each may take megabytes.
const SPECS_AT_ONCE: usize = 2;

/// A round as the servers describe it just now.
pub struct Status {
    pub id: Uuid,
    pub spec: RoundSpec,
    /// Each server's report, or why there is none.
    pub reports: PerServer<Result<Vec<String>, String>>,
    /// Unverified: they are only displayed.
    pub notices: Vec<Record>,
    /// The same for its range round, if it has one.
    pub range_notices: Vec<Record>,
    /// The clients that have declared other specs under its name, and how those differ.
    pub other_specs: Vec<(Vec<String>, Option<String>)>,
}

pub async fn status(links: &Links, round: &str) -> Result<Status, Error> {
    let name = links.name_id(round)?;
    let (declared_rounds, failures) = declared_rounds(links, name).await;
    let id = declared_rounds.first().map_or(name, |(round, _)| *round);
    let view = async |server| {
        failures.get(&server).cloned().map_or(Ok(()), Err)?;
        let spec = ask(links, server, Call::spec(id)).await?;
        let report = ask(links, server, Call::report(id)).await?;
        Ok::<_, Failure>((spec, report, ask(links, server, Call::notices_so_far(id)).await?))
    };
    let views = join_all(links.servers().map(view)).await;
    let specs = || views.iter().flatten().map(|(spec, ..)| spec);
    let Some(spec) =
        specs().max_by_key(|spec| specs().filter(|other| other == spec).count()).cloned()
    else {
        let failures = links.servers().zip(views.into_iter().filter_map(Result::err));
        return Err(links.refusal_error(&failures.collect::<Vec<_>>()));
    };
    let (mut reports, mut notices) = (Vec::new(), Vec::new());
    for view in views {
        reports.push(match view {
            Ok((held, report, feed)) if held == spec => {
                notices.extend(feed.notices.into_iter().map(Record::from));
                Ok(report.received)
            }
            Ok(_) => Err("it holds another spec".to_owned()),
            Err(failure) => Err(failure.to_string()),
        });
    }
    let describe = async |(round, clients)| {
        let difference =
            timeout(INSPECTION_CALL, declarations::difference(links, round, &spec, "the round"));
        (clients, difference.await.ok().flatten())
    };
    let others = declared_rounds.into_iter().skip(1).map(describe);
    let other_specs = stream::iter(others).buffered(SPECS_AT_ONCE).collect().await;
    let reports: PerServer<_> = reports.into_iter().collect();
    let asked = links.servers().filter(|&server| spec.range.is_some() && reports[server].is_ok());
    let feeds = asked.map(|server| ask(links, server, Call::notices_so_far(range_id(id))));
    let feeds = join_all(feeds).await.into_iter().flatten();
    let range_notices = feeds.flat_map(|feed| feed.notices).map(Record::from).collect();
    Ok(Status { id, spec, reports, notices, range_notices, other_specs })
}

/// Each declared round with its clients, the largest first, and the servers that failed to say.
async fn declared_rounds(
    links: &Links,
    name: Uuid,
) -> (Vec<(Uuid, Vec<String>)>, BTreeMap<ServerId, Failure>) {
    let asked = links.servers().filter(|_| links.federation.protocol.has_declarations());
    let declared =
        async |server| (server, ask(links, server, Call::declarations_so_far(name)).await);
    let (mut latest, mut failures) = (BTreeMap::new(), BTreeMap::new());
    for (server, answer) in join_all(asked.map(declared)).await {
        match answer {
            Ok(feed) => {
                let is_known = |sender: &str, declared| latest.get(sender) == Some(&declared);
                for (sender, declared) in declarations::genuine(links, name, feed, is_known).await {
                    let held = latest.entry(sender).or_insert(declared);
                    *held = declared.max(*held);
                }
            }
            Err(failure) if lacks_declarations(&failure) => {}
            Err(failure) => _ = failures.insert(server, failure),
        }
    }
    let mut latest = Vec::from_iter(latest);
    latest.sort_by(|a, b| cohort_order(&a.0, &b.0));
    let mut declared_rounds: BTreeMap<Uuid, Vec<String>> = BTreeMap::new();
    latest
        .into_iter()
        .for_each(|(sender, d)| declared_rounds.entry(d.round).or_default().push(sender));
    let mut declared_rounds = Vec::from_iter(declared_rounds);
    declared_rounds.sort_by_key(|(_, clients)| std::cmp::Reverse(clients.len()));
    (declared_rounds, failures)
}

/// Who the server says it is, asked with this client's token.
pub async fn introduce(links: &Links, server: ServerId) -> Result<ServerInfo, Failure> {
    ask(links, server, Call::introduction()).await
}

/// Tries the kinds of request that a round needs and a plain GET says nothing of. The error names
/// the first that does not reach the server.
pub async fn try_requests(links: &Links, server: ServerId) -> Result<(), String> {
    let blocked = |what: &str, failure| match failure {
        Failure::Refused(_, reason) => format!("{what} fails: {reason}"),
        _ => format!("{what} fails: {failure}; any proxy in front of the server must let it pass"),
    };
    let upload = links.send(server, &Call::trial_upload()).await;
    upload.map_err(|failure| blocked("a PUT of 1 MiB", failure))?;
    ask(links, server, Call::trial_post()).await.map_err(|failure| blocked("a POST", failure))?;
    match ask(links, server, Call::trial_query()).await {
        Err(failure) => Err(blocked("a GET with a query string", failure)),
        Ok(ProblemKind::UnknownRound) => {
            Err("a proxy in front of the server drops query strings; have it pass them on".into())
        }
        // The first release lacks the route, so there a dropped query string goes unnoticed.
        Ok(_) => Ok(()),
    }
}

pub(super) async fn ask<A: Answer>(
    links: &Links,
    server: ServerId,
    mut call: Call<A>,
) -> Result<A::Value, Failure> {
    call.timeout = INSPECTION_CALL;
    links.send(server, &call).await
}

/// A ready server, as anyone can see it.
pub struct Vitals {
    pub name: String,
    /// Seconds that its clock is ahead of ours.
    pub clock_lead: i64,
    pub federation_file: String,
    pub newest_format: u32,
}

/// Each server's vitals, or why it is not ready. This needs no key, so operators can run it too.
pub async fn vitals(federation: &Federation) -> Result<Vec<Result<Vitals, NoAnswer>>, Error> {
    let transport = HttpTransport::new(federation)?;
    let probe = async |server: ServerId| {
        let request = http::Request::get("/readyz").body(Default::default()).expect("a valid path");
        let answer = timeout(INSPECTION_CALL, transport.send(server, request, 1 << 16)).await;
        let answer =
            answer.map_err(|_| NoAnswer::in_time(INSPECTION_CALL, transport.proxy(server)))??;
        if let Some(advice) = permanent_redirect(&answer) {
            return Err(NoAnswer::Moved(advice));
        }
        match serde_json::from_slice::<Health>(answer.body()) {
            Ok(Health { server, time, federation_file, newest_format }) => Ok(Vitals {
                name: server,
                clock_lead: (time as i64).saturating_sub(unix_time() as i64),
                federation_file,
                newest_format: newest_format.unwrap_or(1),
            }),
            Err(_) => {
                Err(NoAnswer::Other(match serde_json::from_slice::<Problem>(answer.body()) {
                    Ok(Problem { status, detail, .. }) => {
                        format!("/readyz answers HTTP {status}: {}", printable(&detail, 200))
                    }
                    Err(_) if answer.status().is_server_error() => format!(
                        "/readyz answers {}, as a balancer does when no replica is ready; see \
                         the replicas' logs",
                        describe(&answer)
                    ),
                    Err(_) => {
                        format!(
                            "/readyz answers {}, not as a ready veilsum server",
                            describe(&answer)
                        )
                    }
                }))
            }
        }
    };
    Ok(join_all(federation.scheme.server_ids().map(probe)).await)
}
