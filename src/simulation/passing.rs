//! Faults that pass, one after another. They excuse nothing: every client must get the whole sum.

use std::collections::BTreeMap;
use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use http::{Request, Response};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use tokio::time::sleep;
use veilsum_protocol::messages::record::Kind;
use veilsum_protocol::params::index::{ClientId, Index, ServerId};
use veilsum_protocol::params::sets::{Members, Servers};

use super::inputs::Life;
use super::lies::{Lie, refusal};
use super::network::{Actor, Network};
use super::process::{Attempt, Process};
use super::scenario::up_to;
use super::{ROUND, Run, Scenario, cast, count_events, in_virtual_time, seeds, verdict};
use crate::api::ProblemKind;

const USUAL_SEEDS: u64 = 100;
const SECOND: Duration = Duration::from_secs(1);
/// What a round may take beyond its episodes. It is far below the limit on one request.
const SLACK: Duration = Duration::from_secs(25);

/// What happens to one request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Glitch {
    Swallowed,
    /// A server of an earlier release calls such a request invalid.
    CutBody,
    FlippedBit,
    StaleRoster,
}

/// What happens to servers while one client keeps the others waiting.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Episode {
    StaleRoster,
    Outage,
    OutageOfAll,
    LostShards,
    LostDatabase,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Once(Glitch),
    WhileJoining(Episode),
    WhileUploading(Episode),
}

#[derive(Default)]
pub struct Glitches {
    stale: Servers,
    /// It strikes the request to this route that has this many before it.
    pub once: Option<(Glitch, &'static str, usize)>,
    pub swallows_polls: bool,
    /// A request that breaks off gives an error, and never a silence.
    pub breaks_audibly: bool,
    struck: Option<(Glitch, ServerId)>,
    /// It strikes every request for the sums of the part with this number.
    by_part: BTreeMap<u64, Glitch>,
}

#[derive(Debug)]
struct Script {
    is_during_upload: bool,
    /// The pause before each episode.
    pause: Duration,
    episodes: Vec<(Episode, Servers, Duration)>,
    once: (Glitch, &'static str, usize),
}

impl Glitches {
    pub fn may_strike(&self, server: ServerId, request: &Request<Bytes>) -> bool {
        self.stale.contains(server)
            || self.swallows_polls
            || !self.by_part.is_empty()
            || self.once.is_some_and(|(_, route, _)| request.uri().path().contains(route))
    }

    pub fn strike(&mut self, server: ServerId, request: &Request<Bytes>) -> Option<Glitch> {
        let path = request.uri().path();
        if self.stale.contains(server) {
            return Some(Glitch::StaleRoster);
        } else if self.swallows_polls && request.uri().query().is_some_and(|q| q.contains("wait="))
        {
            return Some(Glitch::Swallowed);
        } else if !self.by_part.is_empty() && path.ends_with("/aggregates") {
            let query: serde_json::Value = serde_json::from_slice(request.body()).unwrap();
            return self.by_part.get(&query["part"].as_u64().unwrap()).copied();
        }
        let (glitch, _, before) =
            self.once.as_mut().filter(|(_, route, _)| path.contains(route))?;
        if *before > 0 {
            *before -= 1;
            return None;
        }
        (self.struck, self.once) = (Some((*glitch, server)), None);
        self.struck.map(|(glitch, _)| glitch)
    }
}

impl Glitch {
    pub async fn spoil(
        glitch: Option<Self>,
        honest: impl Future<Output = Option<Response<Bytes>>>,
    ) -> Option<Response<Bytes>> {
        let flip =
            |body: Bytes| body.iter().zip(0..).map(|(byte, at)| byte ^ u8::from(at == 0)).collect();
        match glitch {
            None => honest.await,
            Some(Self::Swallowed) => pending().await,
            Some(Self::CutBody) => Some(refusal(ProblemKind::Invalid)),
            Some(Self::FlippedBit) => Some(honest.await?.map(flip)),
            Some(Self::StaleRoster) => Some(refusal(ProblemKind::Unauthorized)),
        }
    }

    /// A client cannot tell a flipped bit from a lie, and may suspect the server.
    pub fn lies(glitch: Option<Self>) -> Vec<Lie> {
        Vec::from_iter((glitch == Some(Self::FlippedBit)).then_some(Lie::Garbles))
    }
}

impl Script {
    fn draw(rng: &mut StdRng, scenario: &Scenario) -> Self {
        use Episode::*;
        let (servers, has_spares) =
            (scenario.scheme.active_servers(), scenario.scheme.stragglers() > 0);
        let (is_during_upload, first) = (rng.random_bool(0.6), rng.random_range(0..servers));
        let kinds = [StaleRoster, Outage, OutageOfAll, LostDatabase, LostDatabase, LostShards];
        let episode = |turn: usize| {
            let kind = *kinds[..if is_during_upload { 6 } else { 4 }].choose(rng).unwrap();
            let one = Servers::only(ServerId::at((first + turn) % servers));
            match kind {
                StaleRoster => (kind, one, up_to(rng, if has_spares { 9000 } else { 2500 })),
                Outage => (kind, one, up_to(rng, 9000)),
                OutageOfAll => (kind, scenario.scheme.server_ids().collect(), 40 * SECOND),
                LostShards => (kind, one, Duration::ZERO),
                LostDatabase => (kind, one, SECOND / 5),
            }
        };
        let episodes = (0..1 + scenario.seed as usize % 3).map(episode).collect();
        let glitches = [
            (Glitch::Swallowed, "/shards/"),
            (Glitch::Swallowed, "/records"),
            (Glitch::Swallowed, "/aggregates"),
            (Glitch::CutBody, "/shards/"),
            (Glitch::FlippedBit, "/aggregates"),
        ];
        let (glitch, route) = *glitches.choose(rng).unwrap();
        let pause = if has_spares { 3 * SECOND } else { 6 * SECOND };
        Self { is_during_upload, pause, episodes, once: (glitch, route, rng.random_range(0..4)) }
    }

    fn duration(&self, counts: impl Fn(Episode) -> bool) -> Duration {
        let time = |&(kind, _, length): &_| {
            self.pause + if counts(kind) { length } else { Duration::ZERO }
        };
        self.episodes.iter().map(time).sum()
    }

    /// The last client comes, or comes back, when the last episode has begun.
    async fn play(&self, network: &Arc<Network>) -> Vec<Attempt> {
        let call = |client, actor| tokio::spawn(Process::new(network, client, actor).run(ROUND));
        let (first, late) = (Actor::Contributor(Life::First), network.scenario.cohort() - 1);
        network.begin();
        network.glitches.lock().once = Some(self.once);
        let mut calls: Vec<_> = ClientId::first(late).map(|client| call(client, first)).collect();
        if self.is_during_upload {
            assert!(call(ClientId::at(late), first).await.unwrap().is_none());
            let round = network.rounds().next().unwrap();
            let uploaders = || -> Members {
                let notices = network.posted_in(round, Kind::Uploaded).into_iter();
                notices.filter_map(|(_, notice)| round.position(&notice.sender)).collect()
            };
            while uploaders().len() < late && network.elapsed() < SLACK {
                sleep(SECOND / 4).await;
            }
        }
        for (turn, &(kind, servers, length)) in (1..).zip(&self.episodes) {
            sleep(self.pause).await;
            for server in servers.iter() {
                strike(network, kind, server, length);
            }
            if turn == self.episodes.len() {
                let actor = if self.is_during_upload { Actor::Resumed } else { first };
                calls.push(call(ClientId::at(late), actor));
            }
            sleep(length).await;
            network.glitches.lock().stale = Servers::NONE;
        }
        join_all(calls).await.into_iter().flat_map(Result::unwrap).collect()
    }
}

fn strike(network: &Network, kind: Episode, id: ServerId, length: Duration) {
    let server = &network.servers[id];
    match kind {
        Episode::StaleRoster => network.glitches.lock().stale = Servers::only(id),
        Episode::Outage | Episode::OutageOfAll => server.crash(length),
        Episode::LostDatabase => {
            server.lose_disk();
            server.crash(length);
        }
        Episode::LostShards => server.disk().lose_shards(),
    }
}

fn run(seed: u64) -> Result<Vec<Event>, String> {
    let (rng, mut scenario) = (&mut StdRng::seed_from_u64(!seed), Scenario::calm(seed));
    let script = Script::draw(rng, &scenario);
    let grace = script.duration(|kind| kind != Episode::OutageOfAll) + SLACK;
    scenario.fates.ids().for_each(|client| scenario.fates[client].grace = grace);
    let late = ClientId::at(scenario.cohort() - 1);
    scenario.fates[late].crash = script.is_during_upload.then_some(("/shards/", 0));
    // With a dead link too, a client may be cut off for as long as an episode lasts.
    let needs_everyone = scenario.min_clients == scenario.cohort();
    scenario.dead_links = if needs_everyone { scenario.scheme.stragglers() } else { 0 };
    let run = in_virtual_time(async {
        let network = Network::new(scenario);
        let attempts = script.play(&network).await;
        Run::of(network, attempts)
    });
    judge(&run, &script).map_err(|fault| format!("{fault}\n{script:?}\n{}", run.describe(&[])))?;
    let during = if script.is_during_upload { Event::WhileUploading } else { Event::WhileJoining };
    let struck = run.network.glitches.lock().struck.map(|(glitch, _)| Event::Once(glitch));
    Ok(script.episodes.iter().map(|&(kind, ..)| during(kind)).chain(struck).collect())
}

fn judge(run: &Run, script: &Script) -> Result<(), String> {
    let struck = run.network.glitches.lock().struck.map(|(_, server)| Servers::only(server));
    let troubled = script
        .episodes
        .iter()
        .map(|episode| episode.1)
        .chain(struck)
        .fold(Servers::NONE, Servers::or);
    for attempt in &run.attempts {
        let outcome = attempt.result.as_ref().map_err(|_| "a client failed")?;
        let may_be_silent = |name: &String| {
            let mut servers = troubled.or(run.dead[attempt.client]).iter();
            servers.any(|server| run.network.federation.server_name(server) == name)
        };
        if !outcome.dropped.is_empty() {
            return Err(format!("{:?} was left out", outcome.dropped));
        } else if !outcome.silent.iter().all(may_be_silent) {
            return Err(format!("not all of {:?} were silent", outcome.silent));
        } else if attempt.ended > script.duration(|_| true) + SLACK {
            return Err("the round took too long".to_owned());
        }
    }
    verdict::judge(run).map(drop)
}

#[test]
fn every_seed_gets_the_whole_sum_past_faults_that_pass() {
    let seeds = seeds(USUAL_SEEDS);
    let counts = count_events(seeds.clone(), run);
    assert!(counts.len() == 5 + 4 + 3 || (seeds.count() as u64) < USUAL_SEEDS, "{counts:?}");
}

/// The second part has given up long before its turn comes, and by then the server is sound again.
#[test]
fn a_part_that_failed_while_it_was_held_up_is_tried_again() {
    let attempts = in_virtual_time(async {
        let network = Network::new(Scenario::trusting_none(0, 1, 0, 2));
        network.glitches.lock().by_part = [(0, Glitch::Swallowed), (1, Glitch::FlippedBit)].into();
        let mend = async {
            sleep(SLACK).await;
            network.glitches.lock().by_part.clear();
        };
        tokio::join!(cast::play(&network), mend).0
    });
    assert_eq!(attempts.iter().filter(|a| a.ended > SLACK && a.result.is_ok()).count(), 2);
}

/// In this seed a lone server loses all shards, while one client's wait for notices is lost too.
#[test]
fn clients_that_lost_their_shards_wait_for_one_that_has_yet_to_notice() {
    run(4224).unwrap();
}
