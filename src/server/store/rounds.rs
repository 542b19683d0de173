//! What the store knows of a round, and the rules on its life that every store applies.
//!
//! A round is **solo** until a client other than its creator comes. Nobody has then masked an input
//! for it, so it can be removed without using up its id or its name.
//!
//! A round's data is stored under its **key**. That is its id, unless another round has had the id.
//! No purge, cache or late request that is meant for the earlier round can thus reach the later one.

use uuid::Uuid;

use crate::api::{range_id, register_id};

/// Seconds after the last `done` at which a round counts as finished even though some uploader
/// never posted one.
pub const SETTLE_SECONDS: u64 = 600;
/// Seconds for which a client that was refused a round counts as waiting for it.
pub(super) const WAITING_SECONDS: u64 = 60;

/// What an id stands for. Rounds and the registers of names draw on one set of ids.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Stored {
    /// A round, with its canonical spec.
    Live(String, RoundState),
    /// The register of a name that has a live round.
    Register,
    Expired,
    /// A round of this creator's has expired while it was solo. A named round may have the id.
    Abandoned(String),
}

/// The facts about a live round that are not in its spec. A range round has its main round's, except
/// for the key.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RoundState {
    pub key: Uuid,
    pub creator: String,
    pub created_at: u64,
    pub is_solo: bool,
}

#[derive(Clone, Debug, Default)]
pub struct NewRound {
    pub id: Uuid,
    pub creator: String,
    pub now: u64,
    pub parts: u32,
    pub min_clients: u32,
    /// This includes the bytes of its range round.
    pub reserved_bytes: u64,
    pub spec: String,
    pub range: Option<NewRange>,
    /// The name that it shares with the rounds of other specs, and with their declarations.
    pub name: Option<Uuid>,
}

#[derive(Clone, Debug)]
pub struct NewRange {
    pub parts: u32,
    pub spec: String,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Quota {
    pub open_rounds: u32,
    pub storage_cap: Option<u64>,
    /// The most that one creator's solo rounds may reserve.
    pub solo_bytes: Option<u64>,
}

/// What the live rounds count against a [`Quota`].
pub(super) struct Usage {
    pub creators_open_rounds: u64,
    pub creators_solo_bytes: u64,
    pub reserved_bytes: u64,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Admission {
    Created,
    Exists(Stored),
    /// Another round has the id that its range round or its name's register needs.
    IdTaken,
    TooManyOpen,
    /// Its creator's solo rounds would reserve this many bytes.
    TooMuchSolo(u64),
    /// This many bytes must be freed first.
    Short(u64),
}

/// What a removed round leaves at its id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tombstone {
    /// No round may have the id again, nor the name once its last round has gone.
    Used,
    /// See [`Stored::Abandoned`].
    Abandoned,
    /// From this time on, the id is like one that no round has had.
    Freed(u64),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RoundSummary {
    pub id: Uuid,
    pub key: Uuid,
    pub name: Option<Uuid>,
    pub creator: String,
    pub created_at: u64,
    /// The seconds for which it was solo. `None` while it is.
    pub waited: Option<u64>,
    /// When the last `done` came, if that finished the round.
    pub finished_at: Option<u64>,
    /// When it will count as finished, if some clients have sent `done` and others have not.
    pub settles_at: Option<u64>,
    pub reserved_bytes: u64,
}

/// How far a round has come when a `done` record arrives.
pub(super) struct Completion {
    pub min_clients: u64,
    pub done: u64,
    pub whole_shards: u64,
    /// The clients that have a whole shard here and have not sent `done`.
    pub awaited: u64,
}

impl NewRound {
    /// The ids that it takes from nameless rounds. They follow from its spec by hash, so another
    /// round can be at one only on purpose.
    pub(super) fn proven_ids(&self) -> Vec<Uuid> {
        let Some(name) = self.name else { return Vec::new() };
        let range = self.range.as_ref().map(|_| range_id(self.id));
        [self.id, register_id(name)].into_iter().chain(range).collect()
    }

    pub(super) fn log_displacement(&self, id: Uuid, creator: &str) {
        let round = self.id;
        tracing::warn!(%round, %id, creator, "a nameless round had taken an id of this named one, and is removed");
    }

    pub(super) fn log_revival(&self, id: Uuid, creator: &str) {
        let round = self.id;
        tracing::info!(%round, %id, creator, "an id of this round is taken over from a solo round that has expired");
    }
}

impl Quota {
    pub(super) fn refusal(self, usage: Usage, new_bytes: u64) -> Option<Admission> {
        let solo = usage.creators_solo_bytes.saturating_add(new_bytes);
        let reserved = usage.reserved_bytes.saturating_add(new_bytes);
        if usage.creators_open_rounds >= self.open_rounds.into() {
            return Some(Admission::TooManyOpen);
        }
        let short = self.storage_cap.filter(|&cap| reserved > cap).map(|cap| reserved - cap);
        (short.map(Admission::Short))
            .or(self.solo_bytes.filter(|&most| solo > most).map(|_| Admission::TooMuchSolo(solo)))
    }
}

impl RoundSummary {
    pub fn is_finished(&self, now: u64) -> bool {
        self.finished_at.or(self.settles_at).is_some_and(|at| at <= now)
    }

    pub fn is_solo(&self) -> bool {
        self.waited.is_none()
    }
}

impl Completion {
    /// The round's `finished_at` and `settles_at`. Any member can send `done` at any time, so one
    /// alone counts for nothing. A round settles because the awaited may never come back.
    pub fn times(self, now: u64) -> (Option<u64>, Option<u64>) {
        let Self { min_clients, done, whole_shards, awaited } = self;
        if done < 2 || done.max(whole_shards) < min_clients {
            (None, None)
        } else if awaited == 0 {
            (Some(now), None)
        } else {
            (None, Some(now + SETTLE_SECONDS))
        }
    }
}

impl Stored {
    /// Why a new round cannot have a name whose register has this id, if it cannot.
    pub(super) fn refusal_as_register(self) -> Option<Admission> {
        match self {
            Self::Live(..) | Self::Abandoned(_) => Some(Admission::IdTaken),
            Self::Register => None,
            Self::Expired => Some(Admission::Exists(self)),
        }
    }
}
