//! Removing rounds: for their age, or to make room once they are finished.

use std::sync::Arc;
use std::time::Duration;

use prometheus_client::metrics::counter::Counter;

use super::declarations;
use crate::api::range_id;
use crate::federation::token::unix_time;
use crate::server::App;
use crate::server::store::{Result, RoundSummary, StoreError};

/// Expires old rounds and absence notices for as long as it is polled.
pub async fn sweep(app: Arc<App>) {
    let interval =
        (app.limits.retention / 4).clamp(Duration::from_millis(250), Duration::from_secs(15));
    loop {
        if let Err(error) = expire_old(&app, unix_time()).await {
            tracing::error!(%error, "cannot expire old rounds; trying again later");
        }
        tokio::time::sleep(interval).await;
    }
}

pub async fn expire_old(app: &App, now: u64) -> Result<()> {
    let is_old = |round: &RoundSummary| {
        now.saturating_sub(round.created_at) > app.limits.retention.as_secs()
    };
    let (old, kept): (Vec<_>, Vec<_>) = app.store.inventory().await?.into_iter().partition(is_old);
    app.metrics.rounds.set(kept.len() as i64);
    app.metrics.reserved_bytes.set(reserved(&kept) as i64);
    remove(app, &old, &app.metrics.rounds_expired).await?;
    app.store.expire_absences(now.saturating_sub(app.limits.retention.as_secs())).await
}

/// Evicts the oldest finished or outvoted rounds until `bytes` more fit under the cap. If even all
/// of them would not be enough, evicts none and returns false.
pub async fn make_room(app: &App, bytes: u64) -> Result<bool> {
    let (rounds, now) = (app.store.inventory().await?, unix_time());
    let mut short =
        (reserved(&rounds) + bytes).saturating_sub(app.limits.storage_cap.unwrap_or(u64::MAX));
    let (mut rounds, mut evicted) = (rounds.into_iter(), Vec::new());
    while short > 0 {
        let Some(round) = rounds.next() else { return Ok(false) };
        if round.is_finished(now) || declarations::is_outvoted(app, round.id).await? {
            short = short.saturating_sub(round.reserved_bytes);
            evicted.push(round);
        }
    }
    remove(app, &evicted, &app.metrics.rounds_evicted).await?;
    Ok(true)
}

fn reserved(rounds: &[RoundSummary]) -> u64 {
    rounds.iter().map(|round| round.reserved_bytes).sum()
}

async fn remove(app: &App, rounds: &[RoundSummary], counter: &Counter) -> Result<()> {
    for round in rounds {
        let mut expired = app.store.expire(round.id).await;
        // Something else has taken the last of the disk, so shards make room for the tombstones.
        if matches!(expired, Err(StoreError::Full)) {
            for id in rounds.iter().flat_map(|round| [round.id, range_id(round.id)]) {
                app.store.shards().discard(id).await?;
            }
            // A purge that fails may still have freed the space of rounds that expired earlier.
            let _ = app.store.purge().await;
            expired = app.store.expire(round.id).await;
        }
        if expired? {
            counter.inc();
            tracing::info!(round = %round.id, "round removed");
        }
        app.rounds.forget(round.id);
        app.rounds.forget(range_id(round.id));
    }
    app.store.purge().await
}
