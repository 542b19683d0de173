//! Learning a round's spec from the servers, for a client that only reads the result.

use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::time::{sleep, timeout};
use uuid::Uuid;

use super::links::{Call, Failure, Links};
use super::{Error, Setup, SetupError, Stage, Timeout, round_id};
use crate::api::{Feed, RoundSpec};
use crate::protocol::record::{Kind, Record};

const RETRY: Duration = Duration::from_millis(500);

/// The spec that a cohort member has signed a "joined" notice for. Such a notice proves that
/// H − s servers hold this spec, so no single server has to be believed.
pub async fn discover(links: &Links, round: &str, patience: Duration) -> Result<Setup, Error> {
    let id = round_id(&links.federation, round)?;
    let stragglers = links.federation.scheme.stragglers();
    let mut troubles = vec![Some("silent".to_owned()); links.count()];
    let search = async {
        let probe = |server: usize, pause: Duration| async move {
            sleep(pause).await;
            (server, signed_spec(links, server, id).await)
        };
        let mut probes: FuturesUnordered<_> =
            (0..links.count()).map(|s| probe(s, Duration::ZERO)).collect();
        let mut refusals = Vec::new();
        while let Some((server, answer)) = probes.next().await {
            troubles[server] = answer.as_ref().err().map(Failure::to_string);
            match answer {
                Ok(Some(spec)) => {
                    let setup = Setup::adopt(&links.federation, &links.name, id, &spec);
                    return setup.ok_or(SetupError::ForeignRound.into());
                }
                Ok(None) | Err(Failure::Passing(_)) => probes.push(probe(server, RETRY)),
                Err(refusal) => refusals.push((server, refusal)),
            }
            if refusals.len() > stragglers {
                break;
            }
        }
        Err(links.refusal_error(&refusals))
    };
    timeout(patience, search).await.unwrap_or_else(|_| {
        let silent = troubles
            .into_iter()
            .enumerate()
            .filter_map(|(s, why)| Some((links.server_name(s), why?)));
        let (stage, missing) = (Stage::Joining, Vec::new());
        Err(Timeout {
            after: patience,
            stage,
            missing,
            silent: silent.collect(),
            stragglers,
            other_spec: None,
        }
        .into())
    })
}

async fn signed_spec(links: &Links, server: usize, id: Uuid) -> Result<Option<RoundSpec>, Failure> {
    let spec: RoundSpec = links.read(server, &Call::get(id, "")).await?;
    let feed: Feed = links.read(server, &Call::get(id, "/notices")).await?;
    let context = spec.context(id);
    let is_proof = |notice: Record| {
        let keys = links.federation.clients.get(&notice.sender);
        notice.kind == Kind::Joined && keys.is_some_and(|keys| notice.verify(&context, keys))
    };
    Ok(feed.notices.into_iter().map(Record::from).any(is_proof).then_some(spec))
}
