//! Creating rounds and finding them.

use std::sync::Arc;
use std::time::Duration;

use hashlink::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;
use uuid::Uuid;
use veilsum_protocol::messages::join::JoinLayout;
use veilsum_protocol::messages::record::Kind;
use veilsum_protocol::params::context::Context;
use veilsum_protocol::params::field::Field;
use veilsum_protocol::params::geometry::{MAX_PART_BYTES, Sizes};
use veilsum_protocol::params::terms::MAX_COHORT;

use super::{invalid, retention};
use crate::api::{Problem, ProblemKind, RoundSpec, differences, range_id, register_id};
use crate::federation::{Federation, cohort_order, token};
use crate::server::App;
use crate::server::limits::{MAX_PARTS, MAX_SHARD_LENGTH};
use crate::server::store::{Admission, NewRange, NewRound, Quota, RoundSize, Stored};
use crate::text::printable;
use crate::units::show_bytes;

/// How long a replica trusts that a round has not expired. Writes check for themselves.
const FRESH_FOR: Duration = Duration::from_secs(1);

/// A round whose spec has been checked.
pub struct Round {
    pub id: Uuid,
    pub spec: RoundSpec,
    pub context: Context,
}

pub struct RoundCache(Mutex<LruCache<Uuid, (Instant, Arc<Round>)>>);

impl Default for RoundCache {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(32)))
    }
}

impl RoundCache {
    pub(super) fn forget(&self, round: Uuid) {
        self.0.lock().remove(&round);
    }
}

impl Round {
    fn new(id: Uuid, spec: RoundSpec) -> Self {
        Self { id, context: spec.context(id), spec }
    }

    pub fn has_member(&self, client: &str) -> bool {
        self.spec.position(client).is_some()
    }

    pub fn join_layout(&self) -> JoinLayout {
        JoinLayout::new(self.spec.clients.len(), self.min_clients())
    }

    fn min_clients(&self) -> usize {
        self.spec.min_clients.map_or(self.spec.clients.len(), |count| count as usize)
    }

    pub fn parts(&self) -> u64 {
        self.spec.shard_length.div_ceil(self.part_length())
    }

    pub fn size(&self) -> RoundSize {
        let bytes = self.spec.clients.len() as u64 * self.shard_bytes();
        RoundSize { id: self.id, parts: self.parts() as u32, bytes }
    }

    /// The number of symbols in `part`.
    pub fn length_of(&self, part: u32) -> Result<usize, Problem> {
        match self.spec.shard_length.saturating_sub(u64::from(part) * self.part_length()) {
            0 => Err(invalid(format!("this round's parts run from 0 to {}", self.parts() - 1))),
            rest => Ok(rest.min(self.part_length()) as usize),
        }
    }

    /// The longest body a record may have. It keeps a round within its reservation.
    pub fn record_limit(&self, kind: Kind) -> usize {
        match kind {
            Kind::Join | Kind::Shares => 256 + 192 * self.spec.clients.len(),
            _ => 256,
        }
    }

    fn range_round(&self) -> Option<Self> {
        Some(Self::new(range_id(self.id), self.spec.range_round(&self.context)?))
    }

    fn shard_bytes(&self) -> u64 {
        self.spec.shard_length * self.spec.field.symbol_bytes() as u64
    }

    fn part_length(&self) -> u64 {
        let default = Sizes::default().part_bytes / self.spec.field.symbol_bytes();
        self.spec.part_length.map_or(default as u64, u64::from)
    }

    /// All that the round can come to hold. Reserving it at the start means that the storage
    /// cap never stops a round halfway.
    fn reserved_bytes(&self) -> u64 {
        const ROW_BYTES: u64 = 256;
        let kinds = Kind::ALL.into_iter().filter(|kind| kind.is_in(self.spec.protocol));
        let records: u64 = kinds.map(|kind| self.record_limit(kind) as u64 + ROW_BYTES).sum();
        let each = self.shard_bytes() + self.parts() * ROW_BYTES + records;
        let range = self.range_round().map_or(0, |range| range.reserved_bytes());
        self.spec.clients.len() as u64 * each + self.spec.canonical().len() as u64 + range
    }

    pub(super) fn admit(&self, caller: &str) -> Result<(), Problem> {
        if self.has_member(caller) {
            return Ok(());
        }
        Err(ProblemKind::Forbidden.because(format!(
            "{caller} is not in this round's cohort, and only the cohort may use a round"
        )))
    }
}

/// The round, if `caller` is in its cohort.
pub async fn find_for_member(app: &App, id: Uuid, caller: &str) -> Result<Arc<Round>, Problem> {
    let round = find(app, id).await?.ok_or_else(|| {
        ProblemKind::UnknownRound.because("this server has not seen the round; PUT its spec first")
    })?;
    round.admit(caller)?;
    Ok(round)
}

/// Creates a round, or confirms that it has this spec. True if it is new.
pub async fn create(
    app: &App,
    id: Uuid,
    caller: &str,
    mut spec: RoundSpec,
) -> Result<bool, Problem> {
    spec.clients.sort_by(|a, b| cohort_order(a, b));
    let sent = Round::new(id, spec);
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
    Err(ProblemKind::SpecDiffers.because(differences(
        &held.spec,
        &sent.spec,
        ["the round", "yours"],
    )))
}

pub(super) fn expired() -> Problem {
    ProblemKind::Expired
        .because("this round has expired and its data is gone; use a new round name")
}

pub(super) async fn find(app: &App, id: Uuid) -> Result<Option<Arc<Round>>, Problem> {
    if let Some((_, round)) =
        app.rounds.0.lock().get(&id).filter(|(at, _)| at.elapsed() < FRESH_FOR)
    {
        return Ok(Some(round.clone()));
    }
    let read_at = Instant::now();
    let Some(stored) = app.store.round(id).await? else { return Ok(None) };
    let round = from_stored(id, stored)?;
    app.rounds.0.lock().insert(id, (read_at, round.clone()));
    Ok(Some(round))
}

/// Refuses a round of protocol 1 whose name is in use in protocol 2. A client whose federation file
/// was left at format 1 would otherwise wait alone, and not know why.
async fn refuse_a_name_of_protocol_2(app: &App, round: &Round) -> Result<(), Problem> {
    if round.spec.protocol.has_declarations()
        || app.store.round(register_id(round.id)).await?.is_none()
    {
        return Ok(());
    }
    Err(ProblemKind::SpecDiffers
        .because("the federation file's format is 2 in the round but 1 in yours"))
}

fn from_stored(id: Uuid, stored: Stored) -> Result<Arc<Round>, Problem> {
    let text = match stored {
        Stored::Live(text) => text,
        Stored::Register => {
            return Err(invalid("this id is taken by a name's declarations; use another"));
        }
        Stored::Expired => return Err(expired()),
    };
    let round = serde_json::from_str(&text).ok().map(|spec| Round::new(id, spec));
    round.filter(|round| check_lengths(round).is_ok()).map(Arc::new).ok_or_else(|| {
        ProblemKind::Unavailable
            .because("this server's copy of the spec is damaged; tell its operator")
    })
}

/// Stores a new round. If another request has created it first, returns what that one stored.
async fn insert(app: &App, round: &Round, creator: &str) -> Result<Option<Stored>, Problem> {
    let quota =
        Quota { open_rounds: app.limits.max_open_rounds, storage_cap: app.limits.storage_cap };
    let range =
        |range: Round| NewRange { parts: range.parts() as u32, spec: range.spec.canonical() };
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

fn check_spec(round: &Round, federation: &Federation) -> Result<(), Problem> {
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

fn check_lengths(round: &Round) -> Result<(), Problem> {
    let longest_part = (MAX_PART_BYTES / round.spec.field.symbol_bytes()) as u64;
    if !(1..=MAX_SHARD_LENGTH).contains(&round.spec.shard_length) {
        Err(invalid(format!("shard_length must be between 1 and {MAX_SHARD_LENGTH}")))
    } else if !(1..=longest_part).contains(&round.part_length()) {
        Err(invalid(format!("part_length must be between 1 and {longest_part} in this field")))
    } else if round.parts() > MAX_PARTS {
        Err(invalid(format!("a shard may have at most {MAX_PARTS} parts; raise part_length")))
    } else {
        Ok(())
    }
}
