//! Creating a round: the checks of its spec, and the quotas that it has to fit.

use std::collections::BTreeSet;
use std::sync::Arc;

use uuid::Uuid;
use veilsum_protocol::params::field::Field;
use veilsum_protocol::params::terms::MAX_COHORT;

use super::rounds::{Proposed, Round, check_lengths, find, from_stored, spec_differs};
use super::{invalid, retention, roster, solo};
use crate::api::{Problem, ProblemKind, RoundSpec, register_id};
use crate::federation::{Federation, cohort_order, token};
use crate::server::App;
use crate::server::store::{Admission, NewRange, NewRound, Quota, Stored};
use crate::text::{list, printable};
use crate::units::show_bytes;

const WITHDRAW: &str =
    "list them with `veilsum withdraw` and withdraw those whose peers never came";

/// Creates a round, or confirms that it has this spec. True if it is new.
pub async fn create(
    app: &App,
    id: Uuid,
    caller: &str,
    mut spec: RoundSpec,
) -> Result<bool, Problem> {
    spec.clients.sort_by(|a, b| cohort_order(a, b));
    let sent = Proposed::new(id, spec);
    let held = match holder(app, &sent).await? {
        Some(held) => held,
        None => {
            check_spec(&sent, &roster::for_new_round(app, &sent.spec).await?.federation)?;
            sent.admit(caller)?;
            refuse_a_name_of_protocol_2(app, &sent).await?;
            match insert(app, &sent, caller).await? {
                Some(stored) => from_stored(id, stored)?,
                None => return Ok(true),
            }
        }
    };
    // Membership is checked first, because the list of differences would show an outsider the spec.
    held.admit(caller).map_err(|problem| with_creator(problem, &held))?;
    if held.context == sent.context {
        return match solo::note_members(app, &held, &[caller]).await {
            // The next try creates the round, and clients make one after this answer.
            Err(problem) if problem.kind() == Some(ProblemKind::UnknownRound) => {
                Err(ProblemKind::Unavailable.because("the round has just been removed; retry"))
            }
            noted => noted.map(|()| false),
        };
    }
    Err(with_creator(spec_differs(app, &sent, caller).await, &held))
}

/// The round that has the id of `sent`, unless the store would give that id to `sent`.
async fn holder(app: &App, sent: &Proposed) -> Result<Option<Arc<Round>>, Problem> {
    if sent.spec.name.is_none() {
        return find(app, sent.id).await;
    }
    let held = solo::find_unless_abandoned(app, sent.id).await?;
    Ok(held.filter(|held| held.spec.name.is_some() || sent.spec.id() != Some(sent.id)))
}

/// Any member can take the id of a nameless round first, so a refusal says who did.
fn with_creator(problem: Problem, held: &Round) -> Problem {
    let detail = format!("{} ({} created the round)", problem.detail, held.state.creator);
    if held.spec.name.is_some() { problem } else { Problem { detail, ..problem } }
}

/// Refuses a round of protocol 1 whose name is in use in protocol 2. A client whose federation file
/// was left at format 1 would otherwise wait alone, and not know why.
async fn refuse_a_name_of_protocol_2(app: &App, round: &Proposed) -> Result<(), Problem> {
    const DIFFERENCE: &str = "the federation file's format is 2 in the round but 1 in yours";
    if round.spec.protocol.has_declarations() {
        return Ok(());
    }
    match app.store.round(register_id(round.id)).await? {
        Some(Stored::Expired) => Err(ProblemKind::SpecDiffers.because(DIFFERENCE)),
        Some(Stored::Register) => {
            let all = app.store.inventory().await?.into_iter();
            let creators = all.filter(|held| held.name == Some(round.id)).map(|held| held.creator);
            let creators = list(&Vec::from_iter(BTreeSet::from_iter(creators)));
            let detail = format!("{DIFFERENCE} ({creators} created the round)");
            Err(ProblemKind::SpecDiffers.because(detail))
        }
        _ => Ok(()),
    }
}

/// Stores a new round. If another request has created it first, returns what that one stored.
async fn insert(app: &App, round: &Proposed, creator: &str) -> Result<Option<Stored>, Problem> {
    let range =
        |range: Proposed| NewRange { parts: range.parts() as u32, spec: range.spec.canonical() };
    let new = NewRound {
        id: round.id,
        creator: creator.to_owned(),
        now: token::unix_time(),
        parts: round.parts() as u32,
        min_clients: round.min_clients() as u32,
        reserved_bytes: round.reserved_bytes(),
        spec: round.spec.canonical(),
        range: round.range_round().map(range),
        name: round.spec.name,
    };
    let needs = format!("the round needs {}", show_bytes(new.reserved_bytes));
    let disk = app.store.disk_room(new.reserved_bytes).await;
    let too_large = |limit: String| {
        let or_else = if round.spec.field == Field::M31 { "" } else { ", or use field m31" };
        Err(ProblemKind::RoundTooLarge.because(format!("{needs} and {limit}{or_else}")))
    };
    if let Some(cap) = app.limits.storage_cap.filter(|&cap| new.reserved_bytes > cap) {
        let cap = show_bytes(cap);
        return too_large(format!("--storage-cap is {cap}; ask the operator to raise it"));
    } else if let Some(disk) = disk.filter(|&disk| new.reserved_bytes > disk) {
        let disk = show_bytes(disk);
        return too_large(format!(
            "this server's disk has room for {disk}; ask the operator for more space"
        ));
    }
    // A creator can fill at most half of the room that its reservations have to fit. Only under a
    // cap do other rounds make way, so without one that room is the free space.
    let solo_room = |bytes| app.store.disk_room(app.limits.storage_cap.map_or(0, |_| bytes));
    let mut quota = Quota {
        open_rounds: app.limits.max_open_rounds,
        storage_cap: app.limits.storage_cap,
        solo_bytes: solo_room(new.reserved_bytes).await,
    };
    loop {
        let admission = app.store.create_round(&new, quota).await?;
        retention::forget(app, new.id);
        match admission {
            Admission::Created => {
                app.metrics.rounds_created.inc();
                tracing::info!(round = %round.id, clients = round.spec.clients.len(), "round created");
                return Ok(None);
            }
            Admission::Exists(stored) => return Ok(Some(stored)),
            Admission::IdTaken => {
                return Err(invalid(
                    "another round has the id of this one's range round or declarations; use a new name",
                ));
            }
            Admission::TooManyOpen => {
                return Err(ProblemKind::TooManyRounds.because(format!(
                    "{creator} has created {} rounds that are still open (--max-open-rounds); \
                     {WITHDRAW}, or retry when some have finished or expired",
                    quota.open_rounds
                )));
            }
            Admission::TooMuchSolo(bytes) => {
                quota.solo_bytes = solo_room(bytes).await;
                if let Some(disk) = quota.solo_bytes.filter(|&disk| bytes > disk) {
                    let room = format!("this server's disk has room for {}", show_bytes(disk));
                    return Err(ProblemKind::StorageFull.because(match new.reserved_bytes > disk {
                        true => format!(
                            "{needs} and {room}; retry when other rounds have expired, or ask the \
                             operator for more space"
                        ),
                        false => format!(
                            "{creator}'s rounds that nobody else has come to would reserve {}, and \
                             {room}; {WITHDRAW}",
                            show_bytes(bytes)
                        ),
                    }));
                }
            }
            Admission::Short(_) if retention::make_room(app, &new).await? => {}
            Admission::Short(bytes) => {
                return Err(ProblemKind::StorageFull.because(format!(
                    "{needs}, which is {} more than --storage-cap leaves; retry when open rounds \
                     finish, or ask the operator to remove some",
                    show_bytes(bytes)
                )));
            }
        }
    }
}

fn check_spec(round: &Proposed, federation: &Federation) -> Result<(), Problem> {
    let clients = &round.spec.clients;
    if !(2..=MAX_COHORT).contains(&clients.len()) {
        return Err(invalid(format!(
            "clients must name 2 to {MAX_COHORT} clients (the cohort limit)"
        )));
    }
    if let Some(stranger) = clients.iter().find(|name| !federation.clients.contains_key(*name)) {
        let stranger = printable(stranger, 70);
        return Err(invalid(format!(
            "{stranger:?} is not on this server's roster; compare federation files"
        )));
    }
    if let Some(pair) = clients.windows(2).find(|pair| pair[0] == pair[1]) {
        return Err(invalid(format!("clients names {} twice", pair[0])));
    }
    if !(federation.min_clients..=clients.len()).contains(&round.min_clients()) {
        return Err(invalid(format!(
            "min_clients, or the size of the cohort, must be at least the federation's {} \
             and at most the size of the cohort",
            federation.min_clients
        )));
    }
    if round.spec.range.is_some() && !round.spec.protocol.has_limbs() {
        return Err(invalid("only a round of protocol 2 may have a range"));
    }
    if round.spec.name.is_some() && !round.spec.protocol.has_declarations() {
        return Err(invalid("only a round of protocol 2 may have a name"));
    }
    if let Some(id) = round.spec.id().filter(|id| *id != round.id) {
        return Err(invalid(format!("this spec has a name, so its round's id must be {id}")));
    }
    check_lengths(round)?;
    round.range_round().as_ref().map_or(Ok(()), check_lengths)
}
