//! A stored round, its sizes, and finding it by its id.

use std::sync::Arc;
use std::time::Duration;

use hashlink::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;
use uuid::Uuid;
use veilsum_protocol::messages::join::JoinLayout;
use veilsum_protocol::messages::record::Kind;
use veilsum_protocol::params::context::Context;
use veilsum_protocol::params::geometry::{MAX_PART_BYTES, Sizes};

use super::invalid;
use crate::api::{Problem, ProblemKind, RoundSpec, range_id};
use crate::server::App;
use crate::server::limits::{MAX_PARTS, MAX_SHARD_LENGTH};
use crate::server::store::{RoundSize, Stored};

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
    pub(super) fn new(id: Uuid, spec: RoundSpec) -> Self {
        Self { id, context: spec.context(id), spec }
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

    pub(super) fn range_round(&self) -> Option<Self> {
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
    pub(super) fn reserved_bytes(&self) -> u64 {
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

pub(super) fn from_stored(id: Uuid, stored: Stored) -> Result<Arc<Round>, Problem> {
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

pub(super) fn check_lengths(round: &Round) -> Result<(), Problem> {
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
