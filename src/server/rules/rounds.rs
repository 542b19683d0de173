//! A stored round, its sizes, and finding it by its id.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;
use uuid::Uuid;
use veilsum_protocol::messages::canonical::CanonicalObject;
use veilsum_protocol::messages::join::JoinLayout;
use veilsum_protocol::messages::record::Kind;
use veilsum_protocol::messages::spec::Omitted;
use veilsum_protocol::params::context::Context;
use veilsum_protocol::params::geometry::{MAX_PART_BYTES, Sizes};

use super::cache::ByteLru;
use super::{invalid, solo};
use crate::api::{Problem, ProblemKind, RoundSpec, differences, range_id};
use crate::compute;
use crate::server::App;
use crate::server::limits::{MAX_PARTS, MAX_SHARD_LENGTH, ROUND_CACHE_BYTES};
use crate::server::store::{RoundSize, RoundState, Stored};

/// How long a replica trusts that a round has not expired. Writes check for themselves.
const FRESH_FOR: Duration = Duration::from_secs(1);

/// What a name in a cached cohort takes beside its letters.
const NAME_BYTES: usize = 64;

/// A round whose spec has been checked. The details stay in the store, since they may take
/// megabytes and every request holds its round for as long as it waits.
pub struct Round<Details = Omitted> {
    /// What the store knows it by, which is its [key](RoundState::key) once it is stored.
    pub id: Uuid,
    /// What clients know it by.
    pub public_id: Uuid,
    pub state: RoundState,
    pub spec: RoundSpec<Details>,
    pub context: Context,
    /// The length of its canonical spec.
    pub spec_bytes: usize,
}

/// A round as a client proposes it, with its details.
pub(super) type Proposed = Round<CanonicalObject>;

/// Rounds, and when each was last found in the store.
pub struct RoundCache(Mutex<ByteLru<Uuid, (Instant, Arc<Round>)>>);

impl Default for RoundCache {
    fn default() -> Self {
        Self(Mutex::new(ByteLru::new(ROUND_CACHE_BYTES)))
    }
}

impl RoundCache {
    pub fn drop_idle(&self, limit: Duration) {
        self.0.lock().drop_idle(limit);
    }

    pub(super) fn forget(&self, round: Uuid) {
        self.0.lock().remove(&round);
    }

    fn fresh(&self, id: Uuid) -> Option<Arc<Round>> {
        let mut rounds = self.0.lock();
        rounds.get(&id).filter(|(at, _)| at.elapsed() < FRESH_FOR).map(|(_, round)| round.clone())
    }

    /// The round whose spec the store had at `read_at`. It is parsed only if it is not the one that
    /// is cached, since an id may pass to another spec.
    fn confirm(
        &self,
        id: Uuid,
        text: &str,
        state: RoundState,
        read_at: Instant,
    ) -> Result<Arc<Round>, Problem> {
        let is_same = |round: &Arc<Round>| {
            round.state == state
                && Context::new(round.spec.protocol, id, text.as_bytes()) == round.context
        };
        let cached = self.0.lock().get(&id).map(|(_, round)| round.clone());
        let round = cached.filter(is_same).map_or_else(|| parse(id, text, state), Ok)?;
        let bytes = round.spec.clients.iter().map(|name| NAME_BYTES + name.len()).sum();
        self.0.lock().insert(id, (read_at, round.clone()), bytes);
        Ok(round)
    }
}

impl Proposed {
    pub(super) fn new(id: Uuid, spec: RoundSpec) -> Self {
        let text = spec.canonical();
        Self::with_text(id, spec, &text)
    }
}

impl<Details> Round<Details> {
    fn with_text(id: Uuid, spec: RoundSpec<Details>, canonical: &str) -> Self {
        let context = Context::new(spec.protocol, id, canonical.as_bytes());
        let state = RoundState::default();
        Self { id, public_id: id, state, spec, context, spec_bytes: canonical.len() }
    }

    fn stored_as(self, state: RoundState) -> Self {
        Self { id: state.key, state, ..self }
    }

    /// What no other round has had, not even one whose key this one has been given long after.
    pub(super) fn cache_key(&self) -> String {
        format!("{} {}", self.id, self.state.created_at)
    }

    pub fn has_member(&self, client: &str) -> bool {
        self.spec.position(client).is_some()
    }

    pub fn join_layout(&self) -> JoinLayout {
        JoinLayout::new(self.spec.clients.len(), self.min_clients())
    }

    pub(super) fn min_clients(&self) -> usize {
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

    pub(super) fn range_round(&self) -> Option<Proposed> {
        Some(Proposed::new(range_id(self.public_id), self.spec.range_round(&self.context)?))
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
    pub(super) fn reserved_bytes(&self) -> u64 {
        const ROW_BYTES: u64 = 256;
        // Complaints are rare, and counting them would refuse rounds that fit an existing cap.
        let kinds = Kind::ALL.into_iter().filter(|&kind| kind != Kind::Complaint);
        let kinds = kinds.filter(|kind| kind.is_in(self.spec.protocol));
        let records: u64 = kinds.map(|kind| self.record_limit(kind) as u64 + ROW_BYTES).sum();
        let each = self.shard_bytes() + self.parts() * ROW_BYTES + records;
        let range = self.range_round().map_or(0, |range| range.reserved_bytes());
        self.spec.clients.len() as u64 * each + self.spec_bytes as u64 + range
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
    match fresh(app, id).await? {
        Some(round) => round.admit(caller).map(|()| round),
        None => {
            // A spec may be long, and one client's reads must not fill the queue for the store.
            let allowance = app.allowances.of(caller);
            let _turn = allowance.spec_reads.acquire().await;
            let round = find(app, id).await?.ok_or_else(unknown)?;
            round.admit(caller).map(|()| round)
        }
    }
}

/// The round's canonical spec, if `caller` is in its cohort.
pub async fn spec_for_member(app: &App, id: Uuid, caller: &str) -> Result<String, Problem> {
    let allowance = app.allowances.of(caller);
    let _turn = allowance.spec_reads.acquire().await;
    let (round, text) = read(app, id).await?.ok_or_else(unknown)?;
    round.admit(caller).map(|()| text)
}

/// The refusal of a spec whose id has another, with the points at which they differ.
pub(super) async fn spec_differs(app: &App, sent: &Proposed, caller: &str) -> Problem {
    let (held, sent) = match spec_for_member(app, sent.id, caller).await {
        Ok(held) => (held, sent.spec.canonical()),
        Err(problem) => return problem,
    };
    let cost = held.len() + sent.len();
    let compare = move || differences(&held, &sent, ["the round", "yours"]);
    ProblemKind::SpecDiffers.because(compute::run(cost, compare).await)
}

fn unknown() -> Problem {
    ProblemKind::UnknownRound.because("this server has not seen the round; PUT its spec first")
}

pub(super) fn expired() -> Problem {
    ProblemKind::Expired
        .because("this round has expired and its data is gone; use a new round name")
}

/// For a round that went while a request was under way. The client sends its spec again, and so
/// learns whether the round has expired or can be created anew.
pub(super) fn just_removed() -> Problem {
    ProblemKind::UnknownRound.because("the round has just been removed; PUT its spec again")
}

pub(super) async fn find(app: &App, id: Uuid) -> Result<Option<Arc<Round>>, Problem> {
    match fresh(app, id).await? {
        Some(round) => Ok(Some(round)),
        None => Ok(read(app, id).await?.map(|(round, _)| round)),
    }
}

pub(super) fn from_stored(id: Uuid, stored: Stored) -> Result<Arc<Round>, Problem> {
    let (text, state) = spec_of(stored)?;
    parse(id, &text, state)
}

/// The cached round, if it need not be read again.
async fn fresh(app: &App, id: Uuid) -> Result<Option<Arc<Round>>, Problem> {
    let Some(round) = app.rounds.fresh(id) else { return Ok(None) };
    Ok(solo::is_current(app, &round).await?.then_some(round))
}

/// A round and its canonical spec, as the store has them now.
async fn read(app: &App, id: Uuid) -> Result<Option<(Arc<Round>, String)>, Problem> {
    let read_at = Instant::now();
    let Some(stored) = app.store.round(id).await? else { return Ok(None) };
    let (text, state) = spec_of(stored)?;
    Ok(Some((app.rounds.confirm(id, &text, state, read_at)?, text)))
}

fn spec_of(stored: Stored) -> Result<(String, RoundState), Problem> {
    match stored {
        Stored::Live(text, state) => Ok((text, state)),
        Stored::Register => Err(invalid("this id is taken by a name's declarations; use another")),
        Stored::Expired => Err(expired()),
        Stored::Abandoned(creator) => Err(ProblemKind::Expired.because(format!(
            "{creator} created this round, and it expired before anyone else came; use a new round name"
        ))),
    }
}

fn parse(id: Uuid, text: &str, state: RoundState) -> Result<Arc<Round>, Problem> {
    let spec = serde_json::from_str(text).ok();
    let round = spec.map(|spec| Round::with_text(id, spec, text).stored_as(state));
    round.filter(|round| check_lengths(round).is_ok()).map(Arc::new).ok_or_else(|| {
        ProblemKind::Unavailable
            .because("this server's copy of the spec is damaged; tell its operator")
    })
}

pub(super) fn check_lengths<Details>(round: &Round<Details>) -> Result<(), Problem> {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stored_spec_is_parsed_again_only_if_it_has_changed() {
        let (cache, id) = (RoundCache::default(), Uuid::nil());
        let text =
            |a| format!(r#"{{"clients":[],"details":{{"a":{a}}},"field":"m31","shard_length":1}}"#);
        let confirm =
            |a| cache.confirm(id, &text(a), RoundState::default(), Instant::now()).unwrap();
        let first = confirm(1);
        assert!(Arc::ptr_eq(&first, &confirm(1)));
        let other = Proposed::new(id, serde_json::from_str(&text(2)).unwrap());
        assert!(confirm(2).context == other.context && first.context != other.context);
    }
}
