//! Removing rounds: for their age, or to make room under the storage cap.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use uuid::Uuid;

use super::declarations;
use crate::api::range_id;
use crate::federation::token::unix_time;
use crate::server::App;
use crate::server::store::{NewRound, Result, RoundSummary, StoreError, Tombstone};

/// Seconds for which the key of a freed id is held back. No request or purge lasts this long.
const FREED_SECONDS: u64 = 3600;

/// A round to remove, and what it is to leave.
type Removal = (RoundSummary, Tombstone);

/// Expires old rounds, absence notices and cached entries for as long as it is polled.
pub async fn sweep(app: Arc<App>) {
    let interval =
        (app.limits.retention / 4).clamp(Duration::from_millis(250), Duration::from_secs(15));
    loop {
        if let Err(error) = expire_old(&app, unix_time()).await {
            tracing::error!(%error, "cannot expire old rounds; trying again later");
        }
        // Another replica may have removed a round, so cached entries go by their age.
        let retention = app.limits.retention;
        app.cache.drop_idle(retention);
        app.feeds.drop_idle(retention);
        app.rounds.drop_idle(retention);
        app.roster().drop_idle(retention);
        tokio::time::sleep(interval).await;
    }
}

pub async fn expire_old(app: &App, now: u64) -> Result<()> {
    // The time for which it was solo does not count. A member could otherwise create the others'
    // round ahead of them, so that it expires halfway.
    let is_old = |round: &RoundSummary| {
        let start = round.created_at.saturating_add(round.waited.unwrap_or(0));
        now.saturating_sub(start) > app.limits.retention.as_secs()
    };
    let (old, kept): (Vec<_>, Vec<_>) = app.store.inventory().await?.into_iter().partition(is_old);
    app.metrics.rounds.set(kept.len() as i64);
    app.metrics.reserved_bytes.set(reserved(&kept) as i64);
    remove(app, &Vec::from_iter(old.into_iter().map(expiry)), &app.metrics.rounds_expired).await?;
    app.store.forget_freed(now.saturating_sub(FREED_SECONDS)).await?;
    app.store.expire_absences(now.saturating_sub(app.limits.retention.as_secs())).await
}

/// Evicts rounds until `new` fits under the cap. If that cannot be done, evicts none and returns
/// false.
///
/// The oldest finished or outvoted rounds go first. Then solo rounds beyond their creator's share
/// do, but only for a round that two clients wait for. An honest round is solo too until its second
/// client comes, and one member alone must not be able to push it out.
pub async fn make_room(app: &App, new: &NewRound) -> Result<bool> {
    let (rounds, cap) = (app.store.inventory().await?, app.limits.storage_cap.unwrap_or(u64::MAX));
    let mut short = (reserved(&rounds) + new.reserved_bytes).saturating_sub(cap);
    let (mut evicted, mut solo) = (Vec::new(), Vec::new());
    for round in rounds {
        if short == 0 {
            break;
        } else if round.is_finished(new.now) || declarations::is_outvoted(app, round.id).await? {
            short = short.saturating_sub(round.reserved_bytes);
            evicted.push(expiry(round));
        } else if round.is_solo() {
            solo.push(round);
        }
    }
    if short > 0 {
        let share = cap / app.roster().federation.clients.len().max(1) as u64;
        let Some(taken) = beyond_shares(solo, share, short) else { return Ok(false) };
        // A nameless spec can have any id, so only the same spec counts as the same round.
        let wanted = Uuid::new_v5(&new.id, blake3::hash(new.spec.as_bytes()).as_bytes());
        if !app.store.wait_for_room(wanted, &new.creator, new.now).await? {
            return Ok(false);
        }
        for round in taken {
            let (creator, bytes) = (&round.creator, round.reserved_bytes);
            tracing::warn!(round = %round.id, creator, bytes, "a solo round beyond its creator's share makes way");
            evicted.push((round, Tombstone::Freed(new.now)));
        }
    }
    remove(app, &evicted, &app.metrics.rounds_evicted).await?;
    Ok(true)
}

/// Removes the round with this id and key at once. False if it is gone, or has to stay.
pub(super) async fn remove_one(
    app: &App,
    id: Uuid,
    key: Uuid,
    tombstone: Tombstone,
) -> Result<bool> {
    let is_removed = app.store.remove_round(key, tombstone).await?;
    if is_removed {
        forget(app, id);
        app.store.purge().await?;
    }
    Ok(is_removed)
}

/// Drops a round and its range round from this replica's cache.
pub(super) fn forget(app: &App, id: Uuid) {
    app.rounds.forget(id);
    app.rounds.forget(range_id(id));
}

/// Those of the `solo` rounds that free `bytes`, the largest first, if there are enough. A creator
/// loses none once the rest of its own fit in `share`.
fn beyond_shares(
    mut solo: Vec<RoundSummary>,
    share: u64,
    mut bytes: u64,
) -> Option<Vec<RoundSummary>> {
    let mut held = BTreeMap::<_, u64>::new();
    for round in &solo {
        *held.entry(round.creator.clone()).or_default() += round.reserved_bytes;
    }
    solo.sort_by_key(|round| Reverse(round.reserved_bytes));
    solo.retain(|round| {
        let held = held.get_mut(&round.creator).filter(|held| **held > share && bytes > 0);
        let Some(held) = held else { return false };
        *held -= round.reserved_bytes;
        bytes = bytes.saturating_sub(round.reserved_bytes);
        true
    });
    (bytes == 0).then_some(solo)
}

fn expiry(round: RoundSummary) -> Removal {
    let tombstone = if round.is_solo() { Tombstone::Abandoned } else { Tombstone::Used };
    (round, tombstone)
}

fn reserved(rounds: &[RoundSummary]) -> u64 {
    rounds.iter().map(|round| round.reserved_bytes).sum()
}

async fn remove(app: &App, removals: &[Removal], counter: &Counter) -> Result<()> {
    for (round, tombstone) in removals {
        let mut removed = app.store.remove_round(round.key, *tombstone).await;
        // Something else has taken the last of the disk, so shards make room for the tombstones.
        if matches!(removed, Err(StoreError::Full)) {
            for (RoundSummary { key, .. }, tombstone) in removals {
                if *tombstone == Tombstone::Used || app.store.is_solo(*key).await? {
                    app.store.shards().discard(*key).await?;
                    app.store.shards().discard(range_id(*key)).await?;
                }
            }
            // A purge that fails may still have freed the space of rounds that expired earlier.
            let _ = app.store.purge().await;
            removed = app.store.remove_round(round.key, *tombstone).await;
        }
        if removed? {
            counter.inc();
            tracing::info!(round = %round.id, creator = round.creator, "round removed");
        }
        forget(app, round.id);
    }
    app.store.purge().await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_creator_loses_its_largest_rounds_and_keeps_its_share() {
        let round = |(creator, reserved_bytes): (&str, u64)| RoundSummary {
            creator: creator.to_owned(),
            reserved_bytes,
            ..RoundSummary::default()
        };
        let taken = |bytes| {
            let solo = [("a", 30), ("b", 100), ("a", 90), ("a", 60), ("a", 50)].map(round);
            let taken = beyond_shares(solo.into(), 100, bytes)?;
            Some(Vec::from_iter(taken.iter().map(|round| round.reserved_bytes)))
        };
        assert_eq!([1, 91, 151].map(taken), [Some(vec![90]), Some(vec![90, 60]), None]);
    }
}
