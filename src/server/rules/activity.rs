//! Listing who did what and when. It is all that an observer gets, so it is made only of names,
//! times and sets of clients.

use std::collections::{BTreeMap, BTreeSet};

use uuid::Uuid;
use veilsum_protocol::messages::record::Kind;
use veilsum_protocol::params::index::Index;
use veilsum_protocol::params::sets;

use super::rounds;
use crate::api::Problem;
use crate::api::activity::{
    Activity, MAX_MEMBERS, MAX_ROUNDS, MemberActivity, RoundActivity, SettledSet,
};
use crate::federation::cohort_order;
use crate::federation::token::now_ms;
use crate::server::App;
use crate::server::store::{Event, RecentRound, StoredActivity};

/// A listing goes through at most this many pages of the newest rounds.
const PAGES: u32 = 10;
const PAGE_ROUNDS: u32 = 500;
/// The most rounds whose cohort it reads, to see whether the caller is in it.
const MOST_READ: usize = 1000;
/// The most solo rounds that it takes of one creator, who could otherwise crowd out all others.
const SOLO_ROUNDS: usize = 5;

/// Up to `limit` of the newest rounds. A `member` gets only those whose cohort it is in.
pub async fn list(app: &App, member: Option<&str>, limit: usize) -> Result<Activity, Problem> {
    let (now_ms, rounds) = (now_ms(), newest(app, member, limit.min(MAX_ROUNDS)).await?);
    let federation_file = app.roster().fingerprint.clone();
    Ok(Activity { now_ms, federation_file, has_room: app.store.shards().has_room(), rounds })
}

/// Keeps the `name` of the round `id`, if it is the one that the name's id was made from. A round
/// needs no name, so nothing here is a reason to refuse its spec.
pub async fn note_name(app: &App, id: Uuid, name: &str) {
    let Ok(Some(round)) = rounds::find(app, id).await else { return };
    if app.roster().federation.shared().name_id(name) != Some(round.spec.name.unwrap_or(id)) {
        tracing::info!(round = %id, "a name that is not the round's own is ignored");
    } else if let Err(error) = app.store.name_round(round.id, name).await {
        tracing::warn!(round = %id, %error, "cannot store the round's name");
    }
}

async fn newest(
    app: &App,
    member: Option<&str>,
    limit: usize,
) -> Result<Vec<RoundActivity>, Problem> {
    let (mut listed, mut members) = (Vec::new(), 0);
    let (mut read, mut solo) = (BTreeSet::new(), BTreeMap::<String, usize>::new());
    for page in 0..PAGES {
        let rounds = app.store.recent_rounds(page * PAGE_ROUNDS, PAGE_ROUNDS).await?;
        for round in &rounds {
            if listed.len() == limit || read.len() == MOST_READ {
                return Ok(listed);
            }
            let solo = solo.entry(round.creator.clone()).or_default();
            // A round that is created meanwhile moves another to the next page, so that comes twice.
            if (round.is_solo && *solo == SOLO_ROUNDS) || !read.insert(round.id) {
                continue;
            }
            *solo += usize::from(round.is_solo);
            let stored = app.store.activity(round, member).await?;
            let Some(entry) = stored.and_then(|stored| describe(round, stored)) else { continue };
            members += entry.members.len();
            if members > MAX_MEMBERS {
                return Ok(listed);
            }
            listed.push(entry);
        }
        if rounds.len() < PAGE_ROUNDS as usize {
            break;
        }
    }
    Ok(listed)
}

/// `None` if the stored cohort is damaged.
fn describe(round: &RecentRound, stored: StoredActivity) -> Option<RoundActivity> {
    let cohort: Vec<String> = serde_json::from_str(&stored.cohort).ok()?;
    let position = |name: &str| cohort.binary_search_by(|member| cohort_order(member, name)).ok();
    let time = |event: &Event| event.stored_ms.unwrap_or(round.created_ms);
    let idle = |name: &String| MemberActivity { name: name.clone(), ..Default::default() };
    let mut members = Vec::from_iter(cohort.iter().map(idle));
    let (main, range) = (&*stored.events, stored.range_events.as_deref());
    let mut note = |events: &[Event], kind, slot: fn(&mut MemberActivity) -> &mut Option<u64>| {
        for event in events.iter().filter(|event| event.kind == kind) {
            if let Some(at) = position(&event.sender) {
                *slot(&mut members[at]) = Some(time(event));
            }
        }
    };
    note(main, Kind::Joined, |member| &mut member.joined_ms);
    note(range.unwrap_or_default(), Kind::Uploaded, |member| &mut member.measured_ms);
    note(main, Kind::Uploaded, |member| &mut member.uploaded_ms);
    note(main, Kind::Done, |member| &mut member.done_ms);
    for (sender, notice) in &stored.absences {
        if let Some(at) = position(sender) {
            members[at].absence = Some(*notice);
        }
    }
    let settled = |events: &[Event], kind| {
        let first = events.iter().find(|event| event.kind == kind)?;
        let set = sets::from_bitmap(&first.set, cohort.len()).filter(|set| !set.is_empty())?;
        let members = set.iter().map(|member| member.position() as u32).collect();
        Some(SettledSet { at_ms: time(first), members })
    };
    Some(RoundActivity {
        id: round.id,
        name_id: round.name,
        created_ms: round.created_ms,
        min_clients: stored.min_clients.unwrap_or(cohort.len() as u32),
        has_range_round: range.is_some(),
        joined: settled(range.unwrap_or(main), Kind::DecidedJoined),
        measured: settled(range.unwrap_or_default(), Kind::DecidedUploaded),
        uploaded: settled(main, Kind::DecidedUploaded),
        name: stored.clear_name,
        members,
    })
}
