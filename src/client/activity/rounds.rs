//! How far each round has come, and what each member has done in it.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::Serialize;
use uuid::Uuid;
use veilsum_protocol::messages::absence::AbsenceKind;

use super::harmless;
use crate::api::activity::{MemberActivity, RoundActivity, SettledSet};

/// The most characters of a name that a label has.
const LABEL_LENGTH: usize = 60;

#[derive(Serialize)]
pub struct Round {
    pub id: Uuid,
    pub name_id: Uuid,
    pub name: Option<String>,
    /// The name in a form that is safe to print, or else the start of the name's id.
    pub label: String,
    pub state: State,
    pub started_ms: u64,
    /// When the last thing happened in it.
    pub changed_ms: u64,
    pub min_clients: u32,
    /// `None` until they are settled.
    pub contributors: Option<Vec<String>>,
    pub awaited: Vec<String>,
    /// The member that joined last, once the round waits for no other to join.
    pub last: Option<String>,
    /// When the round went on with those who had joined.
    pub closed_ms: Option<u64>,
    pub members: Vec<Member>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    Joining,
    Uploading,
    /// The contributors are settled, and no member has said that it has the result.
    Summing,
    Finished,
    /// So many have declined that too few are left.
    Declined,
    /// It is unfinished, and nothing has happened in it for a long time.
    Stalled,
}

#[derive(Serialize)]
pub struct Member {
    pub status: Status,
    /// How long after the first member it joined.
    pub delay_ms: Option<u64>,
    #[serde(flatten)]
    pub activity: MemberActivity,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Status {
    Contributed,
    Uploaded,
    Joined,
    /// It has not joined, and still may.
    Awaited,
    /// It joined, but the others had gone on without it.
    Late,
    /// It joined in time, and its upload did not count.
    Dropped,
    Declined,
    Refused,
    /// It has come under this name with another spec.
    OtherSpec,
    Absent,
}

/// The rounds, newest first. A spec that only some members have brought under a name is shown as
/// their status in that name's round, and not as a round of its own.
pub fn describe(rounds: &[RoundActivity], now_ms: u64, stalled_after: Duration) -> Vec<Round> {
    let mut by_name = BTreeMap::<Uuid, Vec<&RoundActivity>>::new();
    for round in rounds {
        by_name.entry(round.name_id).or_default().push(round);
    }
    let stalled_before = now_ms.saturating_sub(stalled_after.as_millis() as u64);
    let mut described = Vec::new();
    for mut rivals in by_name.into_values() {
        let latest = latest_joins(&rivals);
        let support = |round: &RoundActivity| latest.values().filter(|id| **id == round.id).count();
        rivals.sort_by_cached_key(|round| {
            (contributors(round).is_none(), Reverse(support(round)), round.created_ms)
        });
        // Separate cohorts may use one name, and each of those is a round.
        let mut covered = BTreeSet::new();
        for (rank, round) in rivals.into_iter().enumerate() {
            let mut joiners = round.members.iter().filter(|member| member.joined_ms.is_some());
            let has_others = joiners.any(|member| !covered.contains(&member.name));
            if rank == 0 || has_others || contributors(round).is_some() {
                covered.extend(round.members.iter().map(|member| &member.name));
                let has_left = |name: &str| latest.get(name).is_some_and(|id| *id != round.id);
                described.push(Round::new(round, has_left, stalled_before));
            }
        }
    }
    described.sort_by_key(|round| Reverse((round.started_ms, round.id)));
    described
}

impl Round {
    fn new(round: &RoundActivity, has_left: impl Fn(&str) -> bool, stalled_before: u64) -> Self {
        let joined = settled(round, &round.joined, |member| member.joined_ms);
        let measured = settled(round, &round.measured, |member| member.measured_ms);
        let uploaded = contributors(round);
        let lacks = |set: &Option<SettledSet>, at: usize| {
            set.as_ref().is_some_and(|set| set.members.binary_search(&(at as u32)).is_err())
        };
        let first_join = round.members.iter().filter_map(|member| member.joined_ms).min();
        let member = |(at, member): (usize, &MemberActivity)| {
            let is_left_out = lacks(&joined, at) || lacks(&measured, at) || lacks(&uploaded, at);
            let status = match (member.absence.map(|notice| notice.kind), member.joined_ms) {
                _ if uploaded.is_some() && !lacks(&uploaded, at) => Status::Contributed,
                (Some(AbsenceKind::Declined), _) => Status::Declined,
                (Some(AbsenceKind::Refused), _) => Status::Refused,
                _ if has_left(&member.name) => Status::OtherSpec,
                (_, Some(_)) if lacks(&joined, at) => Status::Late,
                (_, Some(_)) if is_left_out => Status::Dropped,
                (_, None) if is_left_out => Status::Absent,
                _ if member.uploaded_ms.is_some() => Status::Uploaded,
                (_, None) if joined.is_none() => Status::Awaited,
                _ => Status::Joined,
            };
            let delay_ms = member.joined_ms.zip(first_join).map(|(own, first)| own - first);
            Member { status, delay_ms, activity: member.clone() }
        };
        let members = Vec::from_iter(round.members.iter().enumerate().map(member));

        let has_read = |m: &Member| m.status == Status::Contributed && m.activity.done_ms.is_some();
        let willing = members.iter().filter(|member| member.status != Status::Declined).count();
        let phase = match (&joined, &uploaded) {
            _ if members.iter().any(has_read) => State::Finished,
            (_, Some(_)) => State::Summing,
            _ if willing < round.min_clients as usize => State::Declined,
            (Some(_), None) => State::Uploading,
            (None, None) => State::Joining,
        };
        let is_measuring = round.has_range_round && measured.is_none();
        let is_awaited = |Member { status, activity, .. }: &Member| match (phase, status) {
            (State::Joining, Status::Awaited | Status::Refused | Status::OtherSpec) => true,
            (State::Uploading, Status::Joined) => !is_measuring || activity.measured_ms.is_none(),
            (State::Summing, Status::Contributed) => true,
            _ => false,
        };
        let names = |is_wanted: &dyn Fn(&Member) -> bool| {
            Vec::from_iter(members.iter().filter(|m| is_wanted(m)).map(|m| m.activity.name.clone()))
        };
        let sets = [&joined, &measured, &uploaded].into_iter().flatten().map(|set| set.at_ms);
        let times = round.members.iter().flat_map(MemberActivity::times).chain(sets);
        let changed_ms = times.fold(round.created_ms, u64::max);
        let is_stalled =
            changed_ms < stalled_before && !matches!(phase, State::Finished | State::Declined);
        // Records from before servers kept times all have one time, and then nobody came last.
        let longest = members.iter().filter_map(|member| member.delay_ms).max();
        let longest = longest.filter(|&delay| delay > 0 && joined.is_some());
        Self {
            id: round.id,
            name_id: round.name_id,
            name: round.name.clone(),
            label: match &round.name {
                Some(name) => harmless(name, LABEL_LENGTH),
                None => format!("[{:08x}]", round.name_id.as_fields().0),
            },
            state: if is_stalled { State::Stalled } else { phase },
            started_ms: round.created_ms,
            changed_ms,
            min_clients: round.min_clients,
            contributors: uploaded.is_some().then(|| names(&|m| m.status == Status::Contributed)),
            awaited: names(&is_awaited),
            last: longest.and_then(|delay| names(&|m| m.delay_ms == Some(delay)).pop()),
            closed_ms: joined.as_ref().map(|set| set.at_ms),
            members,
        }
    }

    pub fn member(&self, name: &str) -> Option<&Member> {
        self.members.iter().find(|member| member.activity.name == name)
    }
}

impl State {
    pub fn word(self) -> &'static str {
        match self {
            Self::Joining => "joining",
            Self::Uploading => "uploading",
            Self::Summing => "summing",
            Self::Finished => "finished",
            Self::Declined => "declined",
            Self::Stalled => "stalled",
        }
    }
}

/// The round that each client has joined last, of the `rivals` under one name.
fn latest_joins<'a>(rivals: &[&'a RoundActivity]) -> BTreeMap<&'a str, Uuid> {
    let mut joins = Vec::new();
    for round in rivals {
        joins.extend(round.members.iter().filter_map(|m| Some((m.joined_ms?, &*m.name, round.id))));
    }
    joins.sort_unstable();
    let mut latest = BTreeMap::new();
    for (_, client, round) in joins {
        latest.insert(client, round);
    }
    latest
}

fn contributors(round: &RoundActivity) -> Option<SettledSet> {
    settled(round, &round.uploaded, |member| member.uploaded_ms)
}

/// The set that was `decided`. Where no dropouts are allowed, it is the cohort once all have a `time`.
fn settled(
    round: &RoundActivity,
    decided: &Option<SettledSet>,
    time: fn(&MemberActivity) -> Option<u64>,
) -> Option<SettledSet> {
    let cohort = round.members.len() as u32;
    decided.clone().or_else(|| {
        let at_ms =
            round.members.iter().try_fold(0, |last, member| Some(time(member)?.max(last)))?;
        (round.min_clients == cohort).then(|| SettledSet { at_ms, members: (0..cohort).collect() })
    })
}
