//! Liveness, readiness and identity.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use veilsum_protocol::params::version::Protocol;

use crate::api::{Health, Problem, ProblemKind, ServerInfo};
use crate::federation::token::unix_time;
use crate::server::App;

/// Check that the process is alive
#[cfg_attr(test, utoipa::path(
    get, path = "/healthz", tag = "operations",
    responses((status = 200, description = "Alive.", body = Health, example = json!({"server": "server-1", "time": 1_800_000_000, "federation_file": "9f2c41d07be35a68c1d4e0f7a2b39c55", "newest_format": 2}))),
))]
pub async fn healthz(State(app): State<Arc<App>>) -> Json<Health> {
    Json(Health {
        server: app.name.clone(),
        time: unix_time(),
        federation_file: app.roster().fingerprint.clone(),
        newest_format: Some(Protocol::NEWEST.number()),
    })
}

/// Check that the server can take traffic
///
/// Fails while it is draining, cannot read or write its database, or has a full disk.
#[cfg_attr(test, utoipa::path(
    get, path = "/readyz", tag = "operations",
    responses((status = 200, description = "Ready.", body = Health, example = json!({"server": "server-1", "time": 1_800_000_000, "federation_file": "9f2c41d07be35a68c1d4e0f7a2b39c55", "newest_format": 2}))),
))]
pub async fn readyz(State(app): State<Arc<App>>) -> Result<Json<Health>, Problem> {
    if app.draining.load(Ordering::Relaxed) {
        return Err(ProblemKind::Unavailable.because("this replica is shutting down; use another"));
    }
    let probe = tokio::time::timeout(Duration::from_secs(3), app.store.is_solo(uuid::Uuid::nil()));
    let silent =
        |_| ProblemKind::Unavailable.because("the database does not answer; check --database");
    probe.await.map_err(silent)??;
    if !app.store.takes_writes().await {
        return Err(ProblemKind::Unavailable
            .because("the database takes no writes; see this replica's log, and the database's"));
    }
    if !app.store.shards().has_room() {
        return Err(ProblemKind::Unavailable
            .because("the disk is full; it clears as rounds expire, or else free some space"));
    }
    Ok(healthz(State(app)).await)
}

/// Try a token, and ask a server who it is
#[cfg_attr(test, utoipa::path(
    get, path = "/v1/server", tag = "operations",
    responses((status = 200, description = "Its name and version.", body = ServerInfo,
        example = json!({"server": "server-1", "version": "0.1.0"}))),
))]
pub async fn get_server(State(app): State<Arc<App>>) -> Json<ServerInfo> {
    Json(ServerInfo { server: app.name.clone(), version: env!("CARGO_PKG_VERSION").to_owned() })
}
