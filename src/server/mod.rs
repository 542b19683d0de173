//! The server. `routes` handles HTTP, `rules` decides what is allowed, and `store` keeps the data.

mod allowance;
mod auth;
mod connection;
mod limits;
mod listener;
mod metrics;
mod roster;
mod routes;
mod rules;
mod slots;
pub mod store;
mod tls;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::RwLock;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

pub use limits::Limits;
pub use listener::{bind, raise_file_limit, serve, serve_metrics};
pub use roster::{Document, catch_up};
#[cfg(test)]
pub use routes::ends_a_batch;
pub use routes::{parse_json, router};
pub use tls::{Certificate, TlsError};

use crate::federation::Federation;
use store::Store;

/// How many parts are stored, and how many aggregates are made, at once. This bounds their memory.
const UPLOAD_SLOTS: usize = 48;
const AGGREGATE_SLOTS: usize = 16;
/// How many large specs are parsed, compared and stored at once. Each may take 40 MiB meanwhile.
const SPEC_SLOTS: usize = 2;

/// One replica of one server. All it holds outside the store is a cache.
pub struct App {
    name: String,
    roster: RwLock<Arc<roster::InForce>>,
    /// Set until the stored roster has been compared with the federation file.
    has_new_file: AtomicBool,
    /// The path of its own URL, with no slash at the end.
    prefix: RwLock<String>,
    store: Arc<dyn Store>,
    limits: Limits,
    rounds: rules::rounds::RoundCache,
    cache: rules::cache::Cache,
    feeds: rules::feeds::Feeds,
    upload_slots: Semaphore,
    aggregate_slots: Semaphore,
    spec_slots: Arc<Semaphore>,
    allowances: allowance::Allowances,
    metrics: metrics::Metrics,
    /// Set while the server tells its load balancer to look elsewhere.
    draining: AtomicBool,
    /// Cancelled when it stops taking connections; long polls then answer at once.
    closing: CancellationToken,
}

/// A new federation file that changes more than the roster.
#[derive(Debug, thiserror::Error)]
#[error("the id, the scheme and the servers cannot change while running; restart to change them")]
pub struct NotARosterChange;

impl App {
    pub fn new(
        federation: Federation,
        name: &str,
        store: Arc<dyn Store>,
        limits: Limits,
    ) -> Arc<Self> {
        Arc::new(Self {
            name: name.to_owned(),
            prefix: RwLock::new(prefix_of(&federation, name)),
            roster: RwLock::new(Arc::new(roster::InForce::new(federation, None))),
            has_new_file: AtomicBool::new(true),
            store,
            rounds: rules::rounds::RoundCache::default(),
            cache: rules::cache::Cache::new(limits.cache_size),
            feeds: rules::feeds::Feeds::default(),
            limits,
            upload_slots: Semaphore::new(UPLOAD_SLOTS),
            aggregate_slots: Semaphore::new(AGGREGATE_SLOTS),
            spec_slots: Arc::new(Semaphore::new(SPEC_SLOTS)),
            allowances: allowance::Allowances::default(),
            metrics: metrics::Metrics::new(),
            draining: AtomicBool::new(false),
            closing: CancellationToken::new(),
        })
    }

    /// Takes a newer federation file. True if its fingerprint differs from that of the last.
    pub fn reload(&self, federation: Federation) -> Result<bool, NotARosterChange> {
        let mut roster = self.roster.write();
        let old = &roster.file;
        if (&old.id, old.scheme, old.server_names())
            != (&federation.id, federation.scheme, federation.server_names())
        {
            return Err(NotARosterChange);
        }
        *self.prefix.write() = prefix_of(&federation, &self.name);
        let changed = old.fingerprint() != federation.fingerprint();
        self.has_new_file.fetch_or(changed, Ordering::Relaxed);
        *roster = Arc::new(roster::InForce::new(federation, roster.stored.clone()));
        Ok(changed)
    }

    fn roster(&self) -> Arc<roster::InForce> {
        self.roster.read().clone()
    }
}

fn prefix_of(federation: &Federation, server: &str) -> String {
    federation.server(server).map_or("", |entry| entry.url.path()).trim_end_matches('/').to_owned()
}
