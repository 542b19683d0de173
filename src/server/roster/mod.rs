//! The roster in force: that of the federation file, or the stored one once there is one.

mod document;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use veilsum_protocol::crypto::keys::PublicKeys;

pub use document::Document;

use super::App;
use super::auth::Tokens;
use super::store::{self, StoreError};
use crate::federation::Federation;

/// How soon a replica learns of a change that another has stored, unless a request tells it first.
const INTERVAL: Duration = Duration::from_secs(1);

/// The federation in force, and the tokens verified against it. A change replaces both, so a
/// removed client is locked out at once.
pub struct InForce {
    pub federation: Federation,
    pub fingerprint: String,
    /// The federation file as this replica last read it.
    pub file: Federation,
    /// The stored document with its version.
    pub stored: Option<(u32, Arc<Document>)>,
    pub tokens: Tokens,
}

impl InForce {
    pub fn new(file: Federation, stored: Option<(u32, Arc<Document>)>) -> Self {
        let federation = match &stored {
            Some((_, document)) => file.with(document.membership.clone()),
            None => file.clone(),
        };
        let (fingerprint, tokens) = (federation.fingerprint(), Tokens::default());
        Self { federation, fingerprint, file, stored, tokens }
    }

    pub fn document(&self) -> Option<&Document> {
        self.stored.as_ref().map(|(_, document)| &**document)
    }

    /// The keys that `client` had before recent changes replaced or removed them.
    pub fn former_keys<'a>(&'a self, client: &'a str) -> impl Iterator<Item = &'a PublicKeys> {
        self.document().into_iter().flat_map(move |document| document.former_keys(client))
    }

    pub fn is_revoked(&self, keys: &PublicKeys) -> bool {
        self.document().is_some_and(|document| document.is_revoked(keys))
    }

    pub fn drop_idle(&self, limit: Duration) {
        self.tokens.drop_idle(limit);
    }

    fn version(&self) -> u32 {
        self.stored.as_ref().map_or(0, |(version, _)| *version)
    }
}

/// Keeps this replica's roster up to date for as long as it is polled.
pub async fn follow(app: Arc<App>) {
    loop {
        tokio::time::sleep(INTERVAL).await;
        // Requests and the readiness probe report a database that fails.
        let _ = catch_up(&app).await;
    }
}

/// Reads the stored roster, and puts a newer federation file in its place. Returns the fingerprint
/// that is then in force.
pub async fn catch_up(app: &App) -> store::Result<String> {
    let roster = refresh(app).await?;
    if app.has_new_file.swap(false, Ordering::Relaxed) && roster.stored.is_some() {
        let take = |roster: &InForce, document: &mut Document| {
            document.take_file(&roster.file);
            Ok::<_, StoreError>(())
        };
        let taken = update(app, take).await;
        taken.inspect_err(|_| app.has_new_file.store(true, Ordering::Relaxed))?;
    }
    Ok(app.roster().fingerprint.clone())
}

/// The roster as the store has it now.
pub async fn refresh(app: &App) -> store::Result<Arc<InForce>> {
    if let Some((version, text)) = app.store.roster(app.roster().version()).await? {
        let document =
            serde_json::from_str(&text).map_err(|e| StoreError::Database(Arc::new(e)))?;
        let mut roster = app.roster.write();
        if version > roster.version() {
            let next = InForce::new(roster.file.clone(), Some((version, Arc::new(document))));
            if next.fingerprint != roster.fingerprint {
                tracing::info!(federation_file = next.fingerprint, "roster changed");
            }
            *roster = Arc::new(next);
        }
    }
    Ok(app.roster())
}

/// Edits the stored document by compare-and-swap, which is atomic across replicas. True if the
/// edit changed it.
pub async fn update<E: From<StoreError>>(
    app: &App,
    edit: impl Fn(&InForce, &mut Document) -> Result<(), E>,
) -> Result<bool, E> {
    loop {
        let roster = refresh(app).await?;
        let before = roster.document().cloned().unwrap_or_else(|| Document::new(&roster.file));
        let mut document = before.clone();
        edit(&roster, &mut document)?;
        if document == before {
            return Ok(false);
        } else if app
            .store
            .replace_roster(roster.version(), &crate::api::to_json(&document))
            .await?
        {
            refresh(app).await?;
            return Ok(true);
        }
    }
}
