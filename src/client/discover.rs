//! Learning a round's spec from the servers, for a client that only reads the result.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::time::{Instant, sleep, timeout};
use uuid::Uuid;

use super::declarations;
use super::error::{Error, SetupError, Timeout};
use super::links::{Call, Failure, Links};
use super::options::Stage;
use super::setup::Setup;
use super::timers::{DISCOVERY_PAUSE, LINK_GRACE};
use crate::api::{Feed, ProblemKind, RoundSpec};
use crate::protocol::index::{PerServer, ServerId};
use crate::protocol::record::{Kind, Record};
use crate::protocol::sets::Servers;

/// The round under `name`, given the one that this client has an `unfinished` part in. It goes by
/// notices that cohort members have signed for a spec, so no server has to be believed.
pub async fn discover(
    links: &Links,
    name: Uuid,
    unfinished: Option<Uuid>,
    patience: Duration,
) -> Result<Setup, Error> {
    let (scheme, mut rounds) = (links.federation.scheme, Rounds::default());
    let mut troubles: PerServer<_> = links.servers().map(|_| Some("silent".to_owned())).collect();
    let search = async {
        let probe = |server: ServerId, pause: Duration| async move {
            sleep(pause).await;
            (server, look(links, server, name).await)
        };
        let mut probes: FuturesUnordered<_> =
            links.servers().map(|s| probe(s, Duration::ZERO)).collect();
        let (mut refusals, mut wait) = (Vec::new(), Duration::MAX);
        let (mut heard, mut found_at) = (Servers::NONE, None);
        while let Ok(Some((server, answer))) = timeout(wait, probes.next()).await {
            troubles[server] = answer.as_ref().err().map(Failure::to_string);
            let is_refusal = answer.as_ref().is_err_and(|failure| failure.kind().is_some());
            if answer.is_ok() || is_refusal {
                heard = heard.with(server);
            }
            if !is_refusal && refusals.len() <= scheme.stragglers() {
                probes.push(probe(server, DISCOVERY_PAUSE));
            }
            match answer {
                Ok(shown) => shown.into_iter().for_each(|round| rounds.add(links, round)),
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
            // A refusal takes fewer calls than a proof, so the probes under way get to finish.
            if refusals.len() > scheme.stragglers() {
                wait = LINK_GRACE;
            }
        }
        let round = rounds.choice(unfinished).ok_or_else(|| links.refusal_error(&refusals))??;
        let setup = Setup::adopt(&links.federation, &links.name, name, &round.spec);
        setup.ok_or(SetupError::ForeignRound.into())
    };
    timeout(patience, search).await.unwrap_or_else(|_| {
        let silent =
            troubles.iter().filter_map(|(s, why)| Some((links.server_name(s), why.clone()?)));
        Err(Timeout {
            after: patience,
            stage: Stage::Joining,
            missing: rounds.missing(),
            silent: silent.collect(),
            stragglers: scheme.stragglers(),
            other_spec: None,
            dissenting: Box::default(),
            can_resume: true,
        }
        .into())
    })
}

/// Whether a server that was asked for declarations may have a round of format 1 instead.
pub fn lacks_declarations(failure: &Failure) -> bool {
    matches!(failure.kind(), Some(ProblemKind::UnknownRound | ProblemKind::UnknownRoute))
}

/// Each round that one server has under `name`, with its spec and notices.
async fn look(
    links: &Links,
    server: ServerId,
    name: Uuid,
) -> Result<Vec<(Uuid, RoundSpec, Feed)>, Failure> {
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
            Ok((id, spec, links.send(server, &Call::notices_so_far(id)).await?))
        };
        match round.await {
            Ok(round) => shown.push(round),
            Err(cause) => failure = Some(cause),
        }
    }
    failure.filter(|_| shown.is_empty()).map_or(Ok(shown), Err)
}

/// The rounds that someone has signed a `joined` notice for, by their contexts.
#[derive(Default)]
struct Rounds(BTreeMap<[u8; 32], Round>);

struct Round {
    spec: RoundSpec,
    joined: BTreeSet<String>,
    uploaded: BTreeSet<String>,
}

impl Rounds {
    fn add(&mut self, links: &Links, (id, spec, feed): (Uuid, RoundSpec, Feed)) {
        let (context, (joined, uploaded)) = (spec.context(id), Default::default());
        let round = self.0.entry(*context.as_bytes()).or_insert(Round { spec, joined, uploaded });
        let mut tried = BTreeSet::new();
        for notice in feed.notices.into_iter().map(Record::from) {
            let signers = match notice.kind {
                Kind::Joined => &mut round.joined,
                Kind::Uploaded => &mut round.uploaded,
                _ => continue,
            };
            let keys = links.federation.clients.get(&notice.sender);
            if !signers.contains(&notice.sender)
                && tried.insert((notice.kind, notice.sender.clone()))
                && keys.is_some_and(|keys| notice.verify(&context, keys))
            {
                signers.insert(notice.sender);
            }
        }
        self.0.retain(|_, round| !round.joined.is_empty());
    }

    /// The one that has a sum. Otherwise the client's own, or the only one once it cannot be a lone
    /// client's mistake.
    fn choice(&self, unfinished: Option<Uuid>) -> Option<Result<&Round, Error>> {
        let own = unfinished.and_then(|id| self.0.values().find(|r| r.spec.id() == Some(id)));
        let has_sum = |Round { spec, uploaded, .. }: &&Round| {
            uploaded.len() >= spec.min_clients.map_or(spec.clients.len(), |least| least as usize)
        };
        let is_backed = |Round { spec, joined, .. }: &&Round| {
            self.0.len() == 1 && (spec.name.is_none() || 2 * joined.len() > spec.clients.len())
        };
        let clients = |round: &Round| round.uploaded.iter().cloned().collect();
        match self.0.values().filter(has_sum).collect::<Vec<_>>()[..] {
            _ if own.as_ref().is_some_and(has_sum) => own.map(Ok),
            [] => own.or_else(|| self.0.values().find(is_backed)).map(Ok),
            [only] => Some(Ok(only)),
            [one, other, ..] => {
                Some(Err(Error::TwoResults { one: clients(one), other: clients(other) }))
            }
        }
    }

    /// Whom the largest is waiting for.
    fn missing(&self) -> Vec<String> {
        let Some(Round { spec, joined, .. }) = self.0.values().max_by_key(|r| r.joined.len())
        else {
            return Vec::new();
        };
        spec.clients.iter().filter(|client| !joined.contains(*client)).cloned().collect()
    }
}
