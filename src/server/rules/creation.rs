//! Creating a round: the checks of its spec, and the quotas that it has to fit.

use uuid::Uuid;
use veilsum_protocol::params::field::Field;
use veilsum_protocol::params::terms::MAX_COHORT;

use super::rounds::{Proposed, check_lengths, find, from_stored, spec_differs};
use super::{invalid, retention};
use crate::api::{Problem, ProblemKind, RoundSpec, register_id};
use crate::federation::{Federation, cohort_order, token};
use crate::server::App;
use crate::server::store::{Admission, NewRange, NewRound, Quota, Stored};
use crate::text::printable;
use crate::units::show_bytes;

/// Creates a round, or confirms that it has this spec. True if it is new.
pub async fn create(
    app: &App,
    id: Uuid,
    caller: &str,
    mut spec: RoundSpec,
) -> Result<bool, Problem> {
    spec.clients.sort_by(|a, b| cohort_order(a, b));
    let sent = Proposed::new(id, spec);
    let held = match find(app, id).await? {
        Some(held) => held,
        None => {
            check_spec(&sent, &app.roster().federation)?;
            sent.admit(caller)?;
            refuse_a_name_of_protocol_2(app, &sent).await?;
            match insert(app, &sent, caller).await? {
                Some(stored) => from_stored(id, stored)?,
                None => return Ok(true),
            }
        }
    };
    // Membership is checked first, because the list of differences would show an outsider the spec.
    held.admit(caller)?;
    if held.context == sent.context {
        return Ok(false);
    }
    Err(spec_differs(app, &sent, caller).await)
}

/// Refuses a round of protocol 1 whose name is in use in protocol 2. A client whose federation file
/// was left at format 1 would otherwise wait alone, and not know why.
async fn refuse_a_name_of_protocol_2(app: &App, round: &Proposed) -> Result<(), Problem> {
    if round.spec.protocol.has_declarations()
        || app.store.round(register_id(round.id)).await?.is_none()
    {
        return Ok(());
    }
    Err(ProblemKind::SpecDiffers
        .because("the federation file's format is 2 in the round but 1 in yours"))
}

/// Stores a new round. If another request has created it first, returns what that one stored.
async fn insert(app: &App, round: &Proposed, creator: &str) -> Result<Option<Stored>, Problem> {
    let quota =
        Quota { open_rounds: app.limits.max_open_rounds, storage_cap: app.limits.storage_cap };
    let range =
        |range: Proposed| NewRange { parts: range.parts() as u32, spec: range.spec.canonical() };
    let new = NewRound {
        id: round.id,
        creator: creator.to_owned(),
        now: token::unix_time(),
        parts: round.parts() as u32,
        reserved_bytes: round.reserved_bytes(),
        spec: round.spec.canonical(),
        range: round.range_round().map(range),
        name: round.spec.name,
    };
    let needs = format!("the round needs {}", show_bytes(new.reserved_bytes));
    if let Some(cap) = quota.storage_cap.filter(|&cap| new.reserved_bytes > cap) {
        return Err(ProblemKind::RoundTooLarge.because(format!(
            "{needs} and --storage-cap is {}; ask the operator to raise it{}",
            show_bytes(cap),
            if round.spec.field == Field::M31 { "" } else { ", or use field m31" }
        )));
    }
    loop {
        match app.store.create_round(&new, quota).await? {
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
                     retry when some have finished or expired",
                    quota.open_rounds
                )));
            }
            Admission::Short(_) if retention::make_room(app, new.reserved_bytes).await? => {}
            Admission::Short(bytes) => {
                return Err(ProblemKind::StorageFull.because(format!(
                    "{needs}, which is {} more than --storage-cap leaves; retry when open rounds finish",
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
