//! The store on PostgreSQL. Every call has a time limit, and lost connections are made again.

mod connections;
mod supervisor;
mod target;
#[cfg(test)]
mod tests;
mod tls;
mod url;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use tokio_util::task::AbortOnDropHandle;
use uuid::Uuid;

pub use self::url::{Parameters, UrlError};
pub use target::Target;

use super::owner::Owner;
use super::{
    Absence, Admission, Decision, Declaration, FeedId, FeedNotifier, Kind, NewRound, OpenError,
    Part, PartSum, Quota, RecentRound, Record, Result, RoundSize, RoundSummary, Shards,
    SignedDeclaration, Store, Stored, StoredAcceptor, StoredActivity, Tombstone, Write, Written,
};
use connections::STATEMENT_TIMEOUT;
pub(super) use connections::find_primary;
use supervisor::ConnectionSupervisor;

/// The limit for a call that moves shards or joins, which may queue behind other clients' uploads.
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(60);
/// The limit for deleting whole rounds. The next purge deletes whatever is left.
const PURGE_TIMEOUT: Duration = Duration::from_secs(600);

pub struct PostgresStore {
    supervisor: Arc<ConnectionSupervisor>,
    supervision: AbortOnDropHandle<()>,
}

impl PostgresStore {
    pub(super) async fn open(url: &str, owner: Owner) -> Result<Self, OpenError> {
        let (supervisor, supervision) = ConnectionSupervisor::start(url, owner).await?;
        let supervision = AbortOnDropHandle::new(tokio::spawn(supervision));
        Ok(Self { supervisor, supervision })
    }
}

/// Makes a call on the store of the current connections, within a time limit.
macro_rules! within {
    ($limit:expr, $self:ident.$($call:tt)*) => {{
        let connections = $self.supervisor.connections()?;
        connections.within($limit, connections.store.$($call)*).await
    }};
}

#[async_trait]
impl Store for PostgresStore {
    async fn round(&self, round: Uuid) -> Result<Option<Stored>> {
        within!(STATEMENT_TIMEOUT, self.round(round))
    }

    async fn create_round(&self, round: &NewRound, quota: Quota) -> Result<Admission> {
        within!(STATEMENT_TIMEOUT, self.create_round(round, quota))
    }

    async fn is_solo(&self, round: Uuid) -> Result<bool> {
        within!(STATEMENT_TIMEOUT, self.is_solo(round))
    }

    async fn share(&self, round: Uuid, now: u64) -> Result<bool> {
        within!(STATEMENT_TIMEOUT, self.share(round, now))
    }

    async fn wait_for_room(&self, id: Uuid, client: &str, now: u64) -> Result<bool> {
        within!(STATEMENT_TIMEOUT, self.wait_for_room(id, client, now))
    }

    async fn write(&self, round: Uuid, write: Write) -> Result<Written> {
        within!(STATEMENT_TIMEOUT, self.write(round, write))
    }

    async fn declare(&self, name: Uuid, declaration: SignedDeclaration) -> Result<Written> {
        within!(STATEMENT_TIMEOUT, self.declare(name, declaration))
    }

    async fn records(&self, round: Uuid, kind: Kind, senders: &[String]) -> Result<Vec<Record>> {
        within!(TRANSFER_TIMEOUT, self.records(round, kind, senders))
    }

    async fn declaration(&self, name: Uuid, sender: &str) -> Result<Option<Declaration>> {
        within!(STATEMENT_TIMEOUT, self.declaration(name, sender))
    }

    async fn feed(&self, feed: FeedId, after: u32) -> Result<Vec<(u32, Record)>> {
        within!(STATEMENT_TIMEOUT, self.feed(feed, after))
    }

    async fn post_absence(
        &self,
        name: Uuid,
        notice: &Absence,
        now: u64,
        quota: u32,
    ) -> Result<bool> {
        within!(STATEMENT_TIMEOUT, self.post_absence(name, notice, now, quota))
    }

    async fn absences(&self, name: Uuid) -> Result<Vec<Absence>> {
        within!(STATEMENT_TIMEOUT, self.absences(name))
    }

    async fn expire_absences(&self, before: u64) -> Result<()> {
        within!(STATEMENT_TIMEOUT, self.expire_absences(before))
    }

    async fn roster(&self, known: u32) -> Result<Option<(u32, String)>> {
        within!(STATEMENT_TIMEOUT, self.roster(known))
    }

    async fn replace_roster(&self, version: u32, document: &str) -> Result<bool> {
        within!(STATEMENT_TIMEOUT, self.replace_roster(version, document))
    }

    async fn acceptor(&self, round: Uuid, decision: Decision) -> Result<StoredAcceptor> {
        within!(STATEMENT_TIMEOUT, self.acceptor(round, decision))
    }

    async fn inventory(&self) -> Result<Vec<RoundSummary>> {
        within!(STATEMENT_TIMEOUT, self.inventory())
    }

    async fn recent_rounds(&self, skip: u32, count: u32) -> Result<Vec<RecentRound>> {
        within!(STATEMENT_TIMEOUT, self.recent_rounds(skip, count))
    }

    async fn activity(
        &self,
        round: &RecentRound,
        member: Option<&str>,
    ) -> Result<Option<StoredActivity>> {
        within!(STATEMENT_TIMEOUT, self.activity(round, member))
    }

    async fn name_round(&self, round: Uuid, name: &str) -> Result<()> {
        within!(STATEMENT_TIMEOUT, self.name_round(round, name))
    }

    async fn remove_round(&self, round: Uuid, tombstone: Tombstone) -> Result<bool> {
        within!(STATEMENT_TIMEOUT, self.remove_round(round, tombstone))
    }

    async fn forget_freed(&self, before: u64) -> Result<()> {
        within!(STATEMENT_TIMEOUT, self.forget_freed(before))
    }

    async fn purge(&self) -> Result<()> {
        if within!(PURGE_TIMEOUT, self.purge_rounds())? {
            self.supervisor.vacuum_needed.notify_one();
        }
        Ok(())
    }

    fn shards(&self) -> &dyn Shards {
        self
    }

    fn notifier(&self) -> &FeedNotifier {
        &self.supervisor.notifier
    }

    async fn takes_writes(&self) -> bool {
        self.supervisor.takes_writes()
    }

    async fn close(&self) {
        self.supervision.abort();
        if let Ok(connections) = self.supervisor.connections() {
            connections.store.close().await;
        }
    }
}

#[async_trait]
impl Shards for PostgresStore {
    async fn put(&self, round: RoundSize, part: Part) -> Result<Written> {
        within!(TRANSFER_TIMEOUT, self.shards().put(round, part))
    }

    async fn add_up(&self, round: Uuid, part: u32, sum: PartSum) -> Result<PartSum> {
        within!(TRANSFER_TIMEOUT, self.shards().add_up(round, part, sum))
    }

    async fn whole(&self, round: Uuid) -> Result<Vec<String>> {
        within!(STATEMENT_TIMEOUT, self.shards().whole(round))
    }

    async fn remove(&self, round: Uuid) -> Result<()> {
        within!(PURGE_TIMEOUT, self.shards().remove(round))
    }

    fn has_room(&self) -> bool {
        !self.supervisor.connections().is_ok_and(|connections| connections.was_just_full())
    }
}

impl From<UrlError> for OpenError {
    fn from(cause: UrlError) -> Self {
        Self::Parameter(cause.to_string())
    }
}
