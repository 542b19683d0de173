//! The store on PostgreSQL, where every wait has a limit and a lost database is found again.

mod keeper;
mod session;
mod target;
#[cfg(test)]
mod tests;
mod tls;
mod url;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use tokio_util::task::AbortOnDropHandle;
use uuid::Uuid;

pub use self::url::{Parameters, UrlError};
pub use target::Target;

use super::open::Owner;
use super::{
    Admission, Bells, Decision, Extent, Holding, Kind, NewRound, OpenError, Part, PartSum, Quota,
    Record, Result, Shards, Store, Stored, Write, Written,
};
use keeper::Keeper;
use session::PROMPT;

/// For megabytes, behind other clients' megabytes.
const BULKY: Duration = Duration::from_secs(60);
/// For deleting whole rounds. What is left then goes the next time.
const LENGTHY: Duration = Duration::from_secs(600);

pub struct PostgresStore {
    keeper: Arc<Keeper>,
    keeping: AbortOnDropHandle<()>,
    has_expired_rounds: AtomicBool,
}

impl PostgresStore {
    pub(super) async fn open(url: &str, owner: Owner) -> Result<Self, OpenError> {
        let (keeper, keeping) = Keeper::start(url, owner).await?;
        let keeping = AbortOnDropHandle::new(tokio::spawn(keeping));
        Ok(Self { keeper, keeping, has_expired_rounds: AtomicBool::new(false) })
    }
}

/// Makes a call on the current session's store, within a time limit.
macro_rules! within {
    ($limit:expr, $self:ident.$($call:tt)*) => {{
        let session = $self.keeper.session()?;
        session.bound($limit, session.store.$($call)*).await
    }};
}

#[async_trait]
impl Store for PostgresStore {
    async fn round(&self, round: Uuid) -> Result<Option<Stored>> {
        within!(PROMPT, self.round(round))
    }

    async fn create_round(&self, round: &NewRound, quota: Quota) -> Result<Admission> {
        within!(PROMPT, self.create_round(round, quota))
    }

    async fn write(&self, round: Uuid, write: Write) -> Result<Written> {
        within!(PROMPT, self.write(round, write))
    }

    async fn records(&self, round: Uuid, kind: Kind, senders: &[String]) -> Result<Vec<Record>> {
        within!(BULKY, self.records(round, kind, senders))
    }

    async fn feed(&self, round: Uuid, after: u32) -> Result<Vec<(u32, Record)>> {
        within!(PROMPT, self.feed(round, after))
    }

    async fn acceptor(&self, round: Uuid, decision: Decision) -> Result<Option<String>> {
        within!(PROMPT, self.acceptor(round, decision))
    }

    async fn inventory(&self) -> Result<Vec<Holding>> {
        within!(PROMPT, self.inventory())
    }

    async fn expire(&self, round: Uuid) -> Result<bool> {
        self.has_expired_rounds.store(true, Ordering::Relaxed);
        within!(PROMPT, self.expire(round))
    }

    async fn purge(&self) -> Result<()> {
        let leaves_litter = self.has_expired_rounds.swap(false, Ordering::Relaxed);
        within!(LENGTHY, self.purge())?;
        if leaves_litter {
            self.keeper.litter.notify_one();
        }
        Ok(())
    }

    fn shards(&self) -> &dyn Shards {
        self
    }

    fn bells(&self) -> &Bells {
        &self.keeper.bells
    }

    fn takes_writes(&self) -> bool {
        self.keeper.takes_writes()
    }

    async fn close(&self) {
        self.keeping.abort();
        if let Ok(session) = self.keeper.session() {
            session.store.close().await;
        }
    }
}

#[async_trait]
impl Shards for PostgresStore {
    async fn put(&self, round: Extent, part: Part) -> Result<Written> {
        within!(BULKY, self.shards().put(round, part))
    }

    async fn add_up(&self, round: Uuid, part: u32, sum: PartSum) -> Result<PartSum> {
        within!(BULKY, self.shards().add_up(round, part, sum))
    }

    async fn whole(&self, round: Uuid) -> Result<Vec<String>> {
        within!(PROMPT, self.shards().whole(round))
    }

    async fn remove(&self, round: Uuid) -> Result<()> {
        within!(LENGTHY, self.shards().remove(round))
    }

    fn has_room(&self) -> bool {
        !self.keeper.session().is_ok_and(|session| session.was_just_full())
    }
}
