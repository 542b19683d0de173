//! Who did what and when in recent rounds. Times are milliseconds since 1970, by the server's clock.

#![cfg(feature = "server")]

use std::collections::BTreeSet;
use std::fmt;
use std::marker::PhantomData;

use serde::de::{Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use uuid::Uuid;
use veilsum_protocol::messages::absence::AbsenceKind;
use veilsum_protocol::params::terms::MAX_COHORT;

use crate::federation::{Name, cohort_order};

/// The rounds that a listing has unless the caller asks for another number.
pub const USUAL_ROUNDS: usize = 20;
/// The most rounds in one answer.
pub const MAX_ROUNDS: usize = 200;
/// The most entries for members in one answer, over all its rounds.
pub const MAX_MEMBERS: usize = 10 * MAX_COHORT;
/// A time in the year 4199. Later ones are refused, so that every time can be shown as a date.
const LAST_MS: u64 = 1 << 46;

wire_types! {
    /// One server's account of its recent rounds.
    pub struct Activity {
        /// Its clock, in milliseconds since 1970.
        pub now_ms: u64,
        /// The fingerprint of the roster that it uses.
        pub federation_file: String,
        /// False if its disk is full.
        pub has_room: bool,
        /// The newest first.
        #[serde(deserialize_with = "at_most::<_, _, MAX_ROUNDS>")]
        pub rounds: Vec<RoundActivity>,
    }

    /// What has happened in one round, together with its range round.
    pub struct RoundActivity {
        pub id: Uuid,
        /// The id of its name. Rounds with other specs may have the same one.
        pub name_id: Uuid,
        /// The name itself, if a client has sent it.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub name: Option<String>,
        pub created_ms: u64,
        pub min_clients: u32,
        pub has_range_round: bool,
        /// The cohort, in cohort order.
        #[serde(deserialize_with = "at_most::<_, _, MAX_COHORT>")]
        pub members: Vec<MemberActivity>,
        /// The joined set, which is the range round's if there is one. A round that allows no
        /// dropouts settles no sets.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub joined: Option<SettledSet>,
        /// The uploaded set of the range round.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub measured: Option<SettledSet>,
        /// The uploaded set.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub uploaded: Option<SettledSet>,
    }

    /// When the server stored each notice of one member.
    #[derive(Default)]
    pub struct MemberActivity {
        pub name: String,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub joined_ms: Option<u64>,
        /// Its `uploaded` notice in the range round.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub measured_ms: Option<u64>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub uploaded_ms: Option<u64>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub done_ms: Option<u64>,
        /// Its absence notice under the round's name, unless a declaration has cancelled that.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub absence: Option<AbsenceActivity>,
    }

    /// An absence notice without its reason.
    #[derive(Copy)]
    pub struct AbsenceActivity {
        #[cfg_attr(test, schema(value_type = super::schemas::AbsenceKind))]
        pub kind: AbsenceKind,
        pub at_ms: u64,
    }

    /// The first decision of its kind that the server has stored.
    pub struct SettledSet {
        pub at_ms: u64,
        /// Positions in the cohort, from 0 and in order.
        #[serde(deserialize_with = "at_most::<_, _, MAX_COHORT>")]
        pub members: Vec<u32>,
    }
}

impl Activity {
    /// Reads a server's answer. `None` if no honest server could have sent it.
    pub(crate) fn parse(bytes: &[u8]) -> Option<Self> {
        let activity: Self = serde_json::from_slice(bytes).ok()?;
        // A round that is listed twice would get two votes from one server.
        let ids = BTreeSet::from_iter(activity.rounds.iter().map(|round| round.id));
        let members: usize = activity.rounds.iter().map(|round| round.members.len()).sum();
        let is_sound = ids.len() == activity.rounds.len()
            && members <= MAX_MEMBERS
            && activity.now_ms <= LAST_MS
            && activity.rounds.iter().all(RoundActivity::is_sound);
        is_sound.then_some(activity)
    }
}

impl RoundActivity {
    fn is_sound(&self) -> bool {
        let cohort = self.members.len();
        let is_sound_set = |set: &SettledSet| {
            set.at_ms <= LAST_MS
                && set.members.is_sorted_by(|a, b| a < b)
                && set.members.last().is_some_and(|&last| (last as usize) < cohort)
        };
        self.created_ms <= LAST_MS
            && (1..=cohort).contains(&(self.min_clients as usize))
            && self.members.is_sorted_by(|a, b| cohort_order(&a.name, &b.name).is_lt())
            && self.members.iter().all(MemberActivity::is_sound)
            && [&self.joined, &self.measured, &self.uploaded]
                .into_iter()
                .flatten()
                .all(is_sound_set)
    }
}

impl MemberActivity {
    /// The time of each thing that it has done.
    pub fn times(&self) -> impl Iterator<Item = u64> + use<> {
        let absence = self.absence.map(|notice| notice.at_ms);
        [self.joined_ms, self.measured_ms, self.uploaded_ms, self.done_ms, absence]
            .into_iter()
            .flatten()
    }

    fn is_sound(&self) -> bool {
        self.name.parse::<Name>().is_ok() && self.times().all(|time| time <= LAST_MS)
    }
}

/// Stops at `MOST` items, since a list of short ones takes many times the memory of its text.
fn at_most<'de, D: Deserializer<'de>, T: Deserialize<'de>, const MOST: usize>(
    deserializer: D,
) -> Result<Vec<T>, D::Error> {
    struct Items<T>(usize, PhantomData<T>);

    impl<'de, T: Deserialize<'de>> Visitor<'de> for Items<T> {
        type Value = Vec<T>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            write!(f, "at most {} items", self.0)
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut sequence: A) -> Result<Vec<T>, A::Error> {
            let mut items = Vec::new();
            while let Some(item) = sequence.next_element()? {
                if items.len() == self.0 {
                    return Err(A::Error::invalid_length(self.0 + 1, &self));
                }
                items.push(item);
            }
            Ok(items)
        }
    }

    deserializer.deserialize_seq(Items(MOST, PhantomData))
}
