//! Which servers a download can use: their reception reports, and how they have behaved.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use crate::api::Report;
use crate::client::links::{Call, parse};
use crate::client::session::{LINK_GRACE, Session};
use crate::protocol::sets::{Bits, Members};

#[derive(Default)]
pub struct Sources {
    /// A server that fails loses its report, and is used again once a new one has been read.
    pub reports: BTreeMap<usize, Members>,
    /// Servers that failed or stalled, the most recent last.
    shunned: Vec<usize>,
    /// How long each server has kept parts waiting, since it was last shunned.
    delays: BTreeMap<usize, Duration>,
    pub suspects: Bits,
}

impl Sources {
    pub fn shun(&mut self, server: usize) {
        self.shunned.retain(|&other| other != server);
        self.shunned.push(server);
        self.delays.remove(&server);
    }

    /// One allowance covers all parts, or a server could be a little late with every one.
    pub fn charge(&mut self, server: usize, delay: Duration) {
        let total = self.delays.entry(server).or_default();
        *total += delay;
        if *total > LINK_GRACE {
            self.shun(server);
        }
    }

    /// Sets of servers to plan without, the most cautious first. The last is empty.
    pub fn precautions(&self) -> Vec<Bits> {
        let forgiving_the_oldest =
            (0..=self.shunned.len()).map(|forgiven| &self.shunned[forgiven..]);
        let mut sets: Vec<Bits> = forgiving_the_oldest
            .map(|shunned| self.suspects.or(shunned.iter().copied().collect()))
            .collect();
        sets.extend(self.suspects.iter().map(|suspect| Bits::default().with(suspect)));
        sets.push(Bits::default());
        sets.dedup();
        sets
    }
}

/// Reads one server's report, and reads it again whenever it has been dropped.
pub async fn keep_report(session: Arc<Session>, server: usize) -> Option<()> {
    let call = Call::get(session.setup.id, "/report");
    for readings in 0.. {
        let report: Report = session.call(server, 1, &call, parse).await?;
        let received =
            report.received.iter().filter_map(|name| session.setup.position(name)).collect();
        session.update(|state| state.sources.reports.insert(server, received));
        session.wait_until(|state| !state.sources.reports.contains_key(&server)).await;
        sleep(session.backoff(readings)).await;
    }
    None
}
