//! Learning a round's spec from the servers, for a client that only reads the result.

use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::time::{sleep, timeout};
use uuid::Uuid;

use super::error::{Error, SetupError, Timeout};
use super::links::{Call, Failure, Links};
use super::options::Stage;
use super::setup::{Setup, round_id};
use super::timers::{DISCOVERY_PAUSE, LINK_GRACE};
use crate::api::RoundSpec;
use crate::protocol::index::{PerServer, ServerId};
use crate::protocol::record::{Kind, Record};

/// The spec that a cohort member has signed a "joined" notice for. Such a notice proves that
/// H − s servers hold this spec, so no single server has to be believed.
pub async fn discover(links: &Links, round: &str, patience: Duration) -> Result<Setup, Error> {
    let id = round_id(&links.federation, round)?;
    let stragglers = links.federation.scheme.stragglers();
    let mut troubles: PerServer<_> = links.servers().map(|_| Some("silent".to_owned())).collect();
    let search = async {
        let probe = |server: ServerId, pause: Duration| async move {
            sleep(pause).await;
            (server, signed_spec(links, server, id).await)
        };
        let mut probes: FuturesUnordered<_> =
            links.servers().map(|s| probe(s, Duration::ZERO)).collect();
        let (mut refusals, mut wait) = (Vec::new(), Duration::MAX);
        while let Ok(Some((server, answer))) = timeout(wait, probes.next()).await {
            troubles[server] = answer.as_ref().err().map(Failure::to_string);
            match answer {
                Ok(Some(spec)) => {
                    let setup = Setup::adopt(&links.federation, &links.name, id, &spec);
                    return setup.ok_or(SetupError::ForeignRound.into());
                }
                Err(refusal) if refusal.kind().is_some() => refusals.push((server, refusal)),
                _ if refusals.len() > stragglers => {}
                _ => probes.push(probe(server, DISCOVERY_PAUSE)),
            }
            // A refusal takes one call and a proof two, so the probes under way get to finish.
            if refusals.len() > stragglers {
                wait = LINK_GRACE;
            }
        }
        Err(links.refusal_error(&refusals))
    };
    timeout(patience, search).await.unwrap_or_else(|_| {
        let silent =
            troubles.iter().filter_map(|(s, why)| Some((links.server_name(s), why.clone()?)));
        let (stage, missing) = (Stage::Joining, Vec::new());
        Err(Timeout {
            after: patience,
            stage,
            missing,
            silent: silent.collect(),
            stragglers,
            other_spec: None,
            dissenting: Box::default(),
        }
        .into())
    })
}

async fn signed_spec(
    links: &Links,
    server: ServerId,
    id: Uuid,
) -> Result<Option<RoundSpec>, Failure> {
    let spec = links.send(server, &Call::spec(id)).await?;
    let feed = links.send(server, &Call::notices_so_far(id)).await?;
    let context = spec.context(id);
    let is_proof = |notice: Record| {
        let keys = links.federation.clients.get(&notice.sender);
        notice.kind == Kind::Joined && keys.is_some_and(|keys| notice.verify(&context, keys))
    };
    Ok(feed.notices.into_iter().map(Record::from).any(is_proof).then_some(spec))
}
