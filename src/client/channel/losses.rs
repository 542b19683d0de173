//! Finding out that a server has lost the round, so that it gets every post again.

use std::convert::Infallible;

use veilsum_protocol::messages::record::Kind;
use veilsum_protocol::params::index::{PerServer, ServerId};
use veilsum_protocol::params::sets::Servers;

use super::{Channel, Epoch, Outbox};
use crate::client::links::Call;

impl Channel {
    pub fn epoch(&self, server: ServerId) -> Epoch {
        self.state.read(|state| state.outbox.epoch(server))
    }

    pub fn epochs(&self) -> PerServer<Epoch> {
        self.links.servers().map(|server| self.epoch(server)).collect()
    }

    /// Starts over with a server that turns out to have lost what it had in `epoch`.
    fn note_loss(&self, server: ServerId, epoch: Epoch) {
        self.state.update(|state| state.outbox.lost(server, epoch));
    }

    /// Asks a server whether it still has this client's join, and starts over with it if not.
    /// `None` if it does not answer.
    ///
    /// If another client is quicker to make a lost round again, this one sees no 404, and its
    /// notices may have been passed on. But nobody else posts its join.
    pub async fn check_for_loss(&self, server: ServerId) -> Option<()> {
        let epoch = self.epoch(server);
        if self.state.read(|state| state.outbox.has_acknowledged(server, Kind::Join)) {
            let call = Call::lookup(&self.setup, Kind::Join, &[self.setup.own].into());
            if self.attempt(server, &call).await?.records.is_empty() {
                self.note_loss(server, epoch);
            }
        }
        Some(())
    }

    /// The servers that have lost the round at some time.
    pub fn forgetful(&self) -> Servers {
        self.links.servers().filter(|&server| self.epoch(server) != Epoch::default()).collect()
    }

    /// Waits until some server has lost the round since it had its epoch in `known`.
    pub async fn await_loss(&self, known: &PerServer<Epoch>) {
        let has_lost = |outbox: &Outbox| known.iter().any(|(id, &epoch)| outbox.epoch(id) != epoch);
        self.state.wait_until(|state| has_lost(&state.outbox)).await;
    }

    /// A server loses a round and its range round together, so what one channel finds holds for both.
    pub async fn share_losses(&self, other: &Self) -> Infallible {
        loop {
            let (own, theirs) = (self.epochs(), other.epochs());
            tokio::select! {
                biased;
                () = self.await_loss(&own) => {}
                () = other.await_loss(&theirs) => {}
            }
            for server in self.links.servers() {
                if (self.epoch(server), other.epoch(server)) != (own[server], theirs[server]) {
                    self.note_loss(server, own[server]);
                    other.note_loss(server, theirs[server]);
                }
            }
        }
    }

    pub async fn await_loss_at(&self, server: ServerId, known: Epoch) {
        self.state.wait_until(|state| state.outbox.epoch(server) != known).await;
    }
}
