//! The servers' reports of the shards that they hold, which are read when a phase asks for them.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use veilsum_protocol::agreement::breaches::{Breaches, missing_shards};
use veilsum_protocol::params::index::{ClientId, PerServer, ServerId};
use veilsum_protocol::params::sets::{Members, Servers};

use super::channel::{Channel, Ticket};
use super::links::Call;
use super::timers::{self, LINK_GRACE};
use super::watched::Watched;

pub struct Reports {
    channel: Arc<Channel>,
    readings: Watched<PerServer<Reading>>,
}

#[derive(Default)]
pub struct Survey {
    pub reports: Vec<(ServerId, Members)>,
    /// The expected clients whose shards too few of those servers have.
    pub missing: Breaches,
    pub wait_for_quorum: Duration,
}

/// Counts the times that a server's report has been asked for.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Serial(u32);

#[derive(Default)]
struct Reading {
    asked: Serial,
    /// The request that `received` answers. It was sent after that was asked for.
    answered: Serial,
    received: Members,
}

impl Reports {
    pub fn new(channel: Arc<Channel>) -> Self {
        let readings = channel.links.servers().map(|_| Reading::default()).collect();
        Self { channel, readings: Watched::new(readings) }
    }

    /// Reads one server's report whenever it is asked for, until that is out of the round.
    pub async fn serve(self: Arc<Self>, server: ServerId) {
        let (setup, call) = (&self.channel.setup, Call::report(self.channel.setup.id));
        let due = |all: &PerServer<Reading>| {
            Some(all[server].asked).filter(|&asked| asked > all[server].answered)
        };
        loop {
            let serial = self.readings.wait_for(due).await;
            let Some(report) = self.channel.call(server, Ticket::SPEC, &call).await else { return };
            let received = report.received.iter().filter_map(|name| setup.position(name)).collect();
            self.readings
                .update(|all| (all[server].answered, all[server].received) = (serial, received));
        }
    }

    /// The last report that was read. It is empty if there has been none.
    pub fn latest(&self, server: ServerId) -> Members {
        self.readings.read(|all| all[server].received.clone())
    }

    /// A report that is requested after this call.
    pub async fn read(&self, server: ServerId) -> Members {
        self.await_answer(server, self.ask(server)).await;
        self.latest(server)
    }

    /// Fresh reports of H − s servers. The others get a grace, unless the first have shown that
    /// they hold the shards of all who are `expected`.
    pub async fn survey(&self, expected: &Members) -> Survey {
        let (channel, quorum) = (&self.channel, self.channel.setup.scheme.quorum());
        let asked: PerServer<_> = channel.links.servers().map(|server| self.ask(server)).collect();
        let fresh = |all: &PerServer<Reading>| -> Servers {
            all.ids().filter(|&server| all[server].answered >= asked[server]).collect()
        };
        let all_are_held = |all: &PerServer<Reading>| {
            let fresh = fresh(all);
            let holders =
                |client| fresh.iter().filter(|&s| all[s].received.contains(client)).count();
            expected.iter().all(|client| holders(client) >= quorum)
        };
        let started = Instant::now();
        self.readings.wait_until(|all| fresh(all).count() >= quorum).await;
        let wait_for_quorum = started.elapsed();
        let answer = |server| self.await_answer(server, asked[server]);
        tokio::select! {
            biased;
            () = self.readings.wait_until(all_are_held) => {}
            _ = channel.quorum_then_grace(|| LINK_GRACE, answer) => {}
        }
        let read = |all: &PerServer<Reading>| {
            fresh(all).iter().map(|server| (server, all[server].received.clone())).collect()
        };
        let reports: Vec<_> = self.readings.read(read);
        let missing = missing_shards(expected, &reports, &channel.setup.scheme);
        if !missing.is_empty() {
            // The other servers may have those shards, so a lost request must not keep them unheard.
            let heard = self.readings.read(fresh);
            channel.mark_needed(channel.links.servers().filter(|&s| !heard.contains(s)).collect());
        }
        Survey { reports, missing, wait_for_quorum }
    }

    /// Keeps asking for reports while this client has too few links to go on. Others may have gone
    /// on to the download, and no phase of this one would find a shard missing.
    pub async fn read_while_held_up(&self) -> Infallible {
        let (channel, setup) = (&self.channel, &self.channel.setup);
        loop {
            sleep(timers::look_pause(setup.terms.cohort())).await;
            let unreliable = channel.health(|health| health.unreliable(Instant::now()));
            if unreliable.count() > setup.scheme.stragglers() {
                for server in channel.open_servers().minus(unreliable).iter() {
                    self.ask(server);
                }
            }
        }
    }

    /// Any report with a higher serial is requested after this call.
    pub fn serial(&self, server: ServerId) -> Serial {
        self.readings.read(|all| all[server].asked)
    }

    /// Waits for servers that lack the shard of `client` in a report past their serial in `since`.
    pub async fn await_denials(
        &self,
        client: ClientId,
        since: &PerServer<Option<Serial>>,
    ) -> Servers {
        let denials = |all: &PerServer<Reading>| {
            let denies = |&server: &ServerId| {
                since[server].is_some_and(|serial| all[server].answered > serial)
                    && !all[server].received.contains(&client)
            };
            Some(all.ids().filter(denies).collect::<Servers>()).filter(|found| !found.is_empty())
        };
        self.readings.wait_for(denials).await
    }

    fn ask(&self, server: ServerId) -> Serial {
        self.readings.update(|all| {
            all[server].asked.0 += 1;
            all[server].asked
        })
    }

    async fn await_answer(&self, server: ServerId, asked: Serial) -> bool {
        self.readings.wait_until(|all| all[server].answered >= asked).await;
        true
    }
}
