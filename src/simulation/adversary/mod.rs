//! Protocol 2's real clients against one adversary that is all the servers and some clients.
//!
//! It follows a plot that says what each honest client is shown, and afterwards really unmasks
//! whatever it can.

mod knowledge;
mod plot;
mod restarts;
mod servers;
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::StdRng;
use veilsum_protocol::hooks;
use veilsum_protocol::messages::join::join_hash;
use veilsum_protocol::messages::record::{Kind, Record};
use veilsum_protocol::messages::setup::Setup;
use veilsum_protocol::params::geometry::Sizes;
use veilsum_protocol::params::index::{ClientId, GroupId, Index, PerClient};
use veilsum_protocol::params::sets::Members;
use veilsum_protocol::secagg::keys::JoinSecrets;
use veilsum_protocol::secagg::peers::{Joined, Peer};

use super::inputs::Life;
use super::misdeeds::Misdeed;
use super::{ROUND, Scenario, identity, in_virtual_time, state_dir};
use crate::{Client, Error, Federation, Identity, Outcome};
use plot::Plot;

/// One run of one client.
type Process = (ClientId, Life);
/// A joined set, with the run that each member's join is from.
type Joins = BTreeMap<ClientId, Life>;

struct Adversary {
    scenario: Scenario,
    federation: Arc<Federation>,
    setup: Setup,
    colluders: Members,
    /// It uses honest clients' keys only to take stock afterwards.
    identities: PerClient<Identity>,
    /// The runs of honest clients, all under one round name.
    plot: Plot,
    records: Mutex<BTreeMap<(Process, Kind), Record>>,
    /// The colluders' records, kept because signing is slow.
    signed: Mutex<BTreeMap<(ClientId, Kind, Bytes), Record>>,
    /// Each has one part.
    shards: Mutex<BTreeMap<(Process, GroupId), Bytes>>,
    /// The runs that have sent a shard again.
    resent: Mutex<BTreeSet<Process>>,
    /// What each client makes of some joins, kept because opening them is slow.
    opened: Mutex<BTreeMap<(ClientId, Joins), Arc<Joined>>>,
    results: Mutex<BTreeMap<Process, Result<Outcome, Error>>>,
}

impl Adversary {
    /// The last `colluders` of the cohort are on its side.
    fn new(scenario: Scenario, colluders: usize, plot: Plot) -> Arc<Self> {
        let timeout = Duration::from_secs(25);
        let scenario = Scenario { sizes: Sizes::default(), timeout, ..scenario };
        let (federation, setup) = scenario.federation();
        Arc::new(Self {
            colluders: scenario.fates.ids().skip(scenario.cohort() - colluders).collect(),
            identities: scenario.fates.ids().map(identity).collect(),
            records: Mutex::default(),
            signed: Mutex::default(),
            shards: Mutex::default(),
            resent: Mutex::default(),
            opened: Mutex::default(),
            results: Mutex::default(),
            scenario,
            federation,
            setup,
            plot,
        })
    }

    /// Runs the earlier round of the plot, if it has one, and then the other.
    fn play(self: Arc<Self>) -> Arc<Self> {
        self.play_with(|_| {})
    }

    /// Plays, and lets `meddle` change the clients' state folder between the two rounds.
    fn play_with(self: Arc<Self>, meddle: impl Fn(&Path)) -> Arc<Self> {
        let folder = state_dir();
        in_virtual_time(async {
            for life in [Life::Earlier, Life::First] {
                let kept = if self.scenario.keeps_journals { Life::First } else { life };
                let folder = folder.path().join(format!("{kept:?}"));
                if life == Life::First {
                    meddle(&folder);
                }
                let processes = self.plot.keys().filter(|process| process.1 == life);
                join_all(processes.map(|&process| self.run(process, &folder))).await;
            }
        });
        self
    }

    async fn run(self: &Arc<Self>, process @ (client, life): Process, folder: &Path) {
        let link = Arc::new(servers::Link { adversary: self.clone(), process });
        let member = Client::with_transport(self.federation.clone(), identity(client), link);
        let (scenario, member) = (&self.scenario, member.unwrap().with_state_dir(folder));
        let (input, options) =
            (scenario.input(client, life), scenario.options().grace(Duration::from_secs(3)));
        let result =
            member.contribute(ROUND, scenario.operation, input, &options, self.rng(process)).await;
        self.results.lock().insert(process, result);
    }

    fn rng(&self, (client, life): Process) -> StdRng {
        StdRng::seed_from_u64(
            self.scenario.seed << 16 | (client.position() as u64) << 8 | life as u64,
        )
    }

    /// The joins that `process` masks for. It uses its own as it made it, whatever it is shown.
    fn joins_of(&self, process @ (client, life): Process) -> Joins {
        let mut joins = self.plot[&process].joins.clone();
        // Without dropouts no set is shown, and it counts itself in.
        if joins.contains_key(&client) || !self.setup.terms.allows_dropouts() {
            joins.insert(client, life);
        }
        joins
    }

    /// A colluder's secrets and join, which are the same each time.
    fn collude(&self, process: Process) -> (JoinSecrets, Vec<u8>) {
        let (secrets, mut join) = hooks::join(&self.setup, process.0, &mut self.rng(process));
        if self.scenario.misdeed == Some((process.0, Misdeed::GarbledBoxes)) {
            // This is in the second client's box.
            let box_bytes = (join.len() - 32) / self.scenario.cohort();
            join[32 + box_bytes] ^= 1;
        }
        (secrets, join)
    }

    fn sign(&self, colluder: ClientId, kind: Kind, body: impl Into<Bytes>) -> Record {
        let (name, body) = (&self.setup.spec.clients[colluder.position()], body.into());
        let (context, keys) = (self.setup.terms.context(), &self.identities[colluder].keys);
        let sign = || hooks::sign(context, keys, kind, name, body.clone());
        self.signed.lock().entry((colluder, kind, body.clone())).or_insert_with(sign).clone()
    }

    fn record(&self, process: Process, kind: Kind) -> Option<Record> {
        let mut records = self.records.lock();
        if self.colluders.contains(&process.0) && !records.contains_key(&(process, Kind::Join)) {
            let join = self.collude(process).1;
            let hash = join_hash(self.scenario.protocol, &join).to_vec();
            for (kind, body) in [(Kind::Join, join), (Kind::Joined, hash)] {
                records.insert((process, kind), self.sign(process.0, kind, body));
            }
        }
        records.get(&(process, kind)).cloned()
    }

    fn open_box(&self, process: Process, reader: ClientId) -> Option<Peer> {
        let join = self.record(process, Kind::Join)?;
        hooks::open_join(
            &self.setup.terms,
            process.0,
            &join.body,
            reader,
            &self.identities[reader].keys,
        )
    }

    /// `None` until all of `joins` have been posted.
    fn open_afresh(&self, reader: ClientId, joins: &Joins) -> Option<Joined> {
        let open = |(&client, &life)| Some((client, self.open_box((client, life), reader)?));
        let peers = joins.iter().map(open).collect::<Option<_>>()?;
        Some(Joined::new(
            &self.setup.terms,
            hooks::peers(peers),
            &self.setup.encoding.declared_steps(),
        ))
    }

    fn open(&self, reader: ClientId, joins: &Joins) -> Option<Arc<Joined>> {
        let (key, mut opened) = ((reader, joins.clone()), self.opened.lock());
        if !opened.contains_key(&key) {
            opened.insert(key.clone(), Arc::new(self.open_afresh(reader, joins)?));
        }
        opened.get(&key).cloned()
    }

    /// The plain sum of the honest inputs in `joins`. Colluders put in zeros.
    fn plain_sum(&self, joins: &Joins) -> Vec<f64> {
        let honest = joins.iter().filter(|(client, _)| !self.colluders.contains(client));
        let inputs: Vec<_> =
            honest.map(|(&client, &life)| self.scenario.values(client, life)).collect();
        (0..self.scenario.length).map(|i| inputs.iter().map(|input| input[i]).sum()).collect()
    }
}
