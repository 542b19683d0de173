//! One run of one client's process, with its own link and its own moment to crash.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use http::{Request, Response};
use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::StdRng;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use veilsum_protocol::params::index::{ClientId, Index, ServerId};
use veilsum_protocol::params::sets::Servers;

use super::batches::{is_batch, requests_in};
use super::identity;
use super::inputs::Life;
use super::lies::{answer, refusal};
use super::misdeeds::Rogue;
use super::network::{Actor, Network};
use crate::api::ProblemKind;
use crate::client::links::transport::{NoAnswer, Transport};
use crate::{Client, Error, Outcome};

/// With nothing going wrong, a round needs little more than its graces.
const HEALED_TIMEOUT: Duration = Duration::from_secs(40);

/// A call of the client's API that returned.
pub struct Attempt {
    pub client: ClientId,
    pub actor: Actor,
    /// The servers that did not have the round when it began.
    pub unaware: Servers,
    pub ended: Duration,
    pub result: Result<Outcome, Error>,
}

impl Attempt {
    pub fn has_timed_out(&self) -> bool {
        matches!(self.result, Err(Error::Timeout(_)))
    }
}

pub struct Process {
    network: Arc<Network>,
    client: ClientId,
    actor: Actor,
    crash: Mutex<Option<(&'static str, usize)>>,
    crashed: CancellationToken,
    /// Each part in transit holds a clone.
    link: Arc<()>,
    rogue: Option<Rogue>,
}

impl Process {
    pub fn new(network: &Arc<Network>, client: ClientId, actor: Actor) -> Arc<Self> {
        let is_first = actor == Actor::Contributor(Life::First) && !network.is_healed();
        let crash = Mutex::new(network.scenario.fates[client].crash.filter(|_| is_first));
        let (network, crashed, link) = (network.clone(), CancellationToken::new(), Arc::default());
        let is_rogue = |rogue: &Rogue| rogue.client == client && actor != Actor::Rogue;
        let rogue = network.scenario.misdeed.map(Rogue::new).filter(is_rogue);
        Arc::new(Self { network, client, actor, crash, crashed, link, rogue })
    }

    pub fn client(self: Arc<Self>) -> Client {
        let Network { scenario, federation, state_dir, .. } = &*self.network;
        let is_shared = scenario.keeps_journals && self.actor != Actor::Reader;
        let life = if is_shared { String::new() } else { format!("{:?}", self.actor) };
        let (federation, folder) = (federation.clone(), state_dir.path().join(life));
        let client = Client::with_transport(federation, identity(self.client), self);
        client.unwrap().with_state_dir(folder)
    }

    /// Contributes to `round` or fetches it. `None` if the process crashed.
    pub async fn run(self: Arc<Self>, round: &str) -> Option<Attempt> {
        let (Self { network, client, actor, .. }, member) = (&*self, self.clone().client());
        let (scenario, fate) = (&network.scenario, &network.scenario.fates[*client]);
        let timeout = if network.is_healed() { HEALED_TIMEOUT } else { scenario.timeout };
        let options = scenario.options().downlink(fate.downlink).timeout(timeout);
        let rng = |purpose: u64| {
            StdRng::seed_from_u64(scenario.seed << 16 | (client.position() as u64) << 8 | purpose)
        };
        let unaware = network.holding(|round| round.is_none());
        let work = async {
            let Some(life) = actor.input() else {
                return member.fetch_with(round, &options.grace(Duration::ZERO), rng(9)).await;
            };
            let options = options.weight(scenario.weight(*client));
            let options = match life {
                Life::Earlier => options,
                _ if network.has_other_spec(*client) => scenario.spoil(options.grace(fate.grace)),
                _ => options.grace(fate.grace),
            };
            let input = scenario.input(*client, life);
            let rng = rng(if *actor == Actor::Resumed { 8 } else { life as u64 });
            member.contribute(round, scenario.operation, input, &options, rng).await
        };
        let result = self.crashed.run_until_cancelled(work).await?;
        Some(Attempt { client: *client, actor: *actor, unaware, ended: network.elapsed(), result })
    }

    /// Takes as long as one part does with an equal share of the link.
    async fn move_part(&self) {
        const TICK: Duration = Duration::from_millis(200);
        let (share, mut left) = (self.link.clone(), self.network.scenario.part_time);
        while !left.is_zero() {
            sleep(TICK).await;
            left = left.saturating_sub(TICK / (Arc::strong_count(&share) - 1) as u32);
        }
    }
}

#[async_trait]
impl Transport for Process {
    async fn send(
        &self,
        server: ServerId,
        request: Request<Bytes>,
        _: usize,
    ) -> Result<Response<Bytes>, NoAnswer> {
        let requests = requests_in(&request);
        if let Some((step, left)) = &mut *self.crash.lock()
            && requests.iter().any(|request| {
                request.uri().path().contains(*step)
                    || str::from_utf8(request.body()).is_ok_and(|body| body.contains(*step))
            })
        {
            match left {
                0 => self.crashed.cancel(),
                _ => *left -= 1,
            }
        }
        if self.crashed.is_cancelled() {
            return std::future::pending().await;
        }
        let mut paths = requests.iter().map(|request| request.uri().path());
        if paths.any(|path| path.contains("/shards/") || path.ends_with("/aggregates")) {
            self.move_part().await;
        }
        let request = match &self.rogue {
            // A rogue makes its requests one by one, so that it can leave out any of them.
            Some(_) if is_batch(&request) => return Ok(refusal(ProblemKind::UnknownRoute)),
            Some(rogue) => rogue.tamper(&self.network, server, request).await,
            None => Some(request),
        };
        match request {
            Some(request) => self.network.send((self.client, self.actor), server, request).await,
            None => Ok(answer(201, Bytes::new())),
        }
    }
}
