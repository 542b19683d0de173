//! Solo rounds, to which nobody but the creator has come. The creator can withdraw one, and its id
//! can pass to another round.

use std::sync::Arc;
use std::time::Duration;

use uuid::Uuid;

use super::feeds::Want;
use super::rounds::{self, Round};
use super::{feeds, retention};
use crate::api::{Feed, OpenRound, OpenRounds, Problem, ProblemKind};
use crate::federation::token::unix_time;
use crate::server::App;
use crate::server::store::{FeedId, Stored, Tombstone};

/// How often a long poll on a solo round looks whether the round is still there.
const LOOK_EVERY: Duration = Duration::from_secs(1);
/// More positions than any round's feed has.
const FEED_POSITIONS: u32 = 1 << 16;

/// Notes that `clients` take part in a round. This must come before anything of theirs is stored.
pub(super) async fn note_members(
    app: &App,
    round: &Round,
    clients: &[&str],
) -> Result<(), Problem> {
    let ends_solo =
        round.state.is_solo && clients.iter().any(|&client| client != round.state.creator);
    if ends_solo && !app.store.share(round.id, unix_time()).await? {
        return Err(rounds::just_removed());
    }
    Ok(())
}

/// Whether a cached round can be used. A solo one may have been removed by another process, and
/// another round may have its id by now.
pub(super) async fn is_current(app: &App, round: &Round) -> Result<bool, Problem> {
    Ok(!round.state.is_solo || app.store.is_solo(round.id).await?)
}

/// Like [`rounds::find`], but a round that has expired while it was solo counts as none.
pub(super) async fn find_unless_abandoned(
    app: &App,
    id: Uuid,
) -> Result<Option<Arc<Round>>, Problem> {
    match rounds::find(app, id).await {
        Err(problem) if problem.kind() == Some(ProblemKind::Expired) => {
            match app.store.round(id).await? {
                Some(Stored::Expired) => Err(problem),
                _ => Ok(None),
            }
        }
        found => found,
    }
}

/// A long poll on a round's feed. A client that was in an earlier round with this id gets a 404, on
/// which it sends everything again.
pub async fn notices(
    app: &App,
    round: &Round,
    after: u32,
    wait: u32,
    want: Want,
) -> Result<Feed, Problem> {
    let start = first_position(round);
    let after = if after == 0 { Some(0) } else { after.checked_sub(start) };
    let after = after.filter(|&after| start == 0 || after < FEED_POSITIONS);
    let poll = feeds::poll(
        app,
        FeedId::Round(round.id),
        after.ok_or_else(rounds::just_removed)?,
        wait,
        want,
    );
    let feed = tokio::select! {
        biased;
        feed = poll => feed?,
        problem = await_removal(app, round), if round.state.is_solo => return Err(problem),
    };
    Ok(Feed { next: start + feed.next, ..feed })
}

/// The unfinished rounds that `caller` has created, oldest first.
pub async fn open_rounds(app: &App, caller: &str) -> Result<OpenRounds, Problem> {
    let (all, now) = (app.store.inventory().await?.into_iter(), unix_time());
    let own = all.filter(|round| round.creator == caller && !round.is_finished(now));
    let rounds = own.map(|round| OpenRound {
        id: round.id,
        name: round.name,
        age: now.saturating_sub(round.created_at),
        reserved_bytes: round.reserved_bytes,
        solo: round.is_solo(),
    });
    Ok(OpenRounds { rounds: rounds.collect() })
}

/// Removes a solo round for its creator, and leaves its id and its name free.
pub async fn withdraw(app: &App, round: &Round, caller: &str) -> Result<(), Problem> {
    if round.state.creator != caller {
        return Err(ProblemKind::Forbidden.because(format!(
            "{} created this round here, and only its creator may withdraw it",
            round.state.creator
        )));
    }
    let freed = Tombstone::Freed(unix_time());
    if !retention::remove_one(app, round.public_id, round.id, freed).await? {
        return Err(ProblemKind::RoundInUse.because(
            "other clients have come to this round, or it is a range round; \
             let it finish or expire, or ask the server's operator to remove it",
        ));
    }
    tracing::info!(round = %round.public_id, creator = caller, "round withdrawn");
    Ok(())
}

/// The position before the first of a round's feed, as clients see it. A round that has taken over
/// an id counts from elsewhere than the earlier one did.
fn first_position(round: &Round) -> u32 {
    let block = u32::from(round.id.as_u128() as u16 >> 2) + 1;
    if round.id == round.public_id { 0 } else { block * FEED_POSITIONS }
}

/// Returns once the round has been removed. It never does after another client has come.
async fn await_removal(app: &App, round: &Round) -> Problem {
    loop {
        tokio::time::sleep(LOOK_EVERY).await;
        if matches!(app.store.is_solo(round.id).await, Ok(false)) {
            break;
        }
    }
    match rounds::find(app, round.public_id).await {
        Ok(Some(found)) if found.id == round.id => std::future::pending().await,
        Ok(_) => rounds::just_removed(),
        Err(problem) => problem,
    }
}
