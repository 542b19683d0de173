//! Servers that do not tell the truth. Each has a real server behind it, and no client's key.

use std::collections::BTreeMap;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{Method, Request, Response};
use parking_lot::Mutex;
use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use serde::Serialize;
use serde::de::DeserializeOwned;
use veilsum_protocol::agreement::paxos::Acceptor;
use veilsum_protocol::messages::absence::AbsenceKind;
use veilsum_protocol::messages::record::Kind;
use veilsum_protocol::params::index::{ClientId, Index, ServerId};

use super::batches::requests_in;
use crate::Scheme;
use crate::api::{
    self, AbsenceList, Base64, Feed, ProblemKind, Records, Report, RoundSpec, ShareSum,
    SignedAbsence, SignedRecord, Vote,
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lie {
    /// Turns refusals into 200.
    FakesSuccess,
    /// Acknowledges writes and stores nothing.
    DropsWrites,
    /// Answers with any problem document.
    Refuses,
    /// Says that the round has expired, or that each record was there before.
    Claims(ProblemKind),
    ShowsLoginPage,
    /// Changes any byte of any body, or cuts it short.
    Garbles,
    /// Those of shards, and those of shares.
    SpoilsSums,
    SpoilsShareSums,
    /// Answers this many of a client's requests for sums and no more, whatever the rate.
    StallsAfter(usize),
    /// Sends well-formed but false reports, specs and lookups.
    Misreports,
    /// Drops, repeats, reorders and alters notices.
    EditsFeed,
    HidesOwnNotices,
    DropsQuery,
    /// Turns votes round, forgets proposals and invents promises.
    EditsVotes,
    /// Answers as it did in the earlier round.
    Replays,
    VotesNo,
    /// Grants every motion on who uploaded, as if it had seen no other.
    VotesYes,
    /// Shows each client its own `decided-uploaded` and no other.
    SplitsViews,
    /// Lists a decline for every client, with any signature that it has seen.
    ForgesAbsences,
    WithholdsAbsences,
    /// Lists each client's first absence notice under any name, and no declaration that cancels it.
    ReplaysAbsences,
}

use Lie::*;

pub const DRAWN: [Lie; 13] = [
    FakesSuccess,
    DropsWrites,
    Refuses,
    ShowsLoginPage,
    Garbles,
    SpoilsSums,
    Misreports,
    EditsFeed,
    HidesOwnNotices,
    DropsQuery,
    EditsVotes,
    Replays,
    VotesNo,
];

impl Lie {
    pub fn can_spoil_a_sum(self) -> bool {
        matches!(self, SpoilsSums | Garbles | Replays)
    }

    /// Whether its hearer may take a write or a vote for stored, which others then rely on.
    pub fn can_fake_a_write(self, request: &Request<Bytes>) -> bool {
        let path = request.uri().path();
        match self {
            Garbles | EditsVotes | VotesYes => path.contains("/decisions/"),
            FakesSuccess | DropsWrites | Replays | SplitsViews => {
                requests_in(request).iter().any(is_write) || path.contains("/decisions/")
            }
            _ => false,
        }
    }
}

#[derive(Debug)]
pub struct Liar {
    pub server: ServerId,
    pub lies: Vec<Lie>,
    /// The chance of each lie, for each request.
    pub rate: f64,
}

/// What liars know beside their own disks.
#[derive(Default)]
pub struct Memory {
    /// The earlier round's last answers, by server, route and (for a sum) question.
    tape: BTreeMap<(ServerId, String, Bytes), Response<Bytes>>,
    decisions: BTreeMap<ClientId, SignedRecord>,
    first_absences: BTreeMap<String, SignedAbsence>,
    sums_asked: BTreeMap<(ServerId, ClientId), usize>,
}

pub struct Exchange<'a> {
    pub client: ClientId,
    pub cohort: &'a [String],
    pub request: Request<Bytes>,
    pub memory: &'a Mutex<Memory>,
    pub rng: StdRng,
}

impl Memory {
    pub fn record(&mut self, server: ServerId, request: &Request<Bytes>, answer: &Response<Bytes>) {
        self.tape.insert(Self::key(server, request), answer.clone());
    }

    fn count_sum(&mut self, server: ServerId, client: ClientId) -> usize {
        let asked = self.sums_asked.entry((server, client)).or_default();
        *asked += 1;
        *asked
    }

    fn key(server: ServerId, request: &Request<Bytes>) -> (ServerId, String, Bytes) {
        let route = request.uri().path().splitn(5, '/').nth(4).unwrap_or_default();
        let question = if route == "aggregates" { request.body().clone() } else { Bytes::new() };
        (server, format!("{} {route}", request.method()), question)
    }
}

impl Liar {
    pub fn draw(server: ServerId, rng: &mut StdRng) -> Self {
        let count = rng.random_range(1..=3);
        let mut lies: Vec<_> = DRAWN.sample(rng, count).copied().collect();
        lies.extend(rng.random_bool(0.2).then_some(SpoilsSums));
        lies.extend(rng.random_bool(0.2).then(|| StallsAfter(rng.random_range(0..8))));
        Self { server, lies, rate: *[0.05, 0.3, 1.0].choose(rng).unwrap() }
    }

    pub fn always(server: usize, lie: Lie) -> Self {
        Self { server: ServerId::at(server), lies: vec![lie], rate: 1.0 }
    }

    pub fn everywhere(scheme: &Scheme, lies: &[Lie]) -> Vec<Self> {
        scheme.server_ids().map(|server| Self { server, lies: lies.to_vec(), rate: 1.0 }).collect()
    }

    /// Its answer, and the lies that made a difference to it. A stall gives no answer.
    pub async fn answer(
        &self,
        honest: impl AsyncFnOnce(Request<Bytes>) -> Option<Response<Bytes>>,
        mut call: Exchange<'_>,
    ) -> (Option<Response<Bytes>>, Vec<Lie>) {
        if call.is("/aggregates") {
            let asked = call.memory.lock().count_sum(self.server, call.client);
            let is_due = |lie: &&Lie| matches!(lie, StallsAfter(most) if asked > *most);
            if let Some(&stall) = self.lies.iter().find(is_due) {
                return (None, vec![stall]);
            }
        }
        if let Ok(notice) = serde_json::from_slice::<SignedAbsence>(call.request.body()) {
            call.memory.lock().first_absences.entry(notice.sender.clone()).or_insert(notice);
        }
        let lies: Vec<_> =
            self.lies.iter().copied().filter(|_| call.rng.random_bool(self.rate)).collect();
        let mut told = Vec::new();
        if let Some(&lie) = lies.iter().find(|lie| matches!(lie, DropsQuery | SplitsViews)) {
            told.extend(call.request.uri().query().map(|_| lie));
            *call.request.uri_mut() = call.request.uri().path().parse().unwrap();
        }
        let invented = lies.iter().find_map(|&lie| Some((lie, call.invent(lie, self.server)?)));
        told.extend(invented.as_ref().map(|(lie, _)| *lie));
        let response = match invented {
            Some((_, invented)) => Some(invented),
            None => honest(call.request.clone()).await,
        };
        let Some(mut response) = response else { return (None, Vec::new()) };
        for lie in lies {
            let before = (response.status(), response.body().clone());
            call.alter(lie, &mut response);
            told.extend((before != (response.status(), response.body().clone())).then_some(lie));
        }
        (Some(response), told)
    }
}

impl Exchange<'_> {
    /// An answer that the real server has no part in.
    fn invent(&mut self, lie: Lie, server: ServerId) -> Option<Response<Bytes>> {
        let is_write = is_write(&self.request);
        match lie {
            DropsWrites if is_write => Some(answer(201, Bytes::new())),
            Refuses => Some(refusal(*ProblemKind::ALL.choose(&mut self.rng)?)),
            Claims(kind) if is_write && (kind == ProblemKind::Expired || self.is("/records")) => {
                Some(refusal(kind))
            }
            ShowsLoginPage => {
                Response::builder().header(CONTENT_TYPE, "text/html").body("<form>".into()).ok()
            }
            Replays => self.memory.lock().tape.get(&Memory::key(server, &self.request)).cloned(),
            VotesYes if self.request.uri().path().contains("/decisions/uploaded") => {
                let vote = Vote { granted: true, state: Acceptor::default().into() };
                Some(answer(200, api::to_json(&vote).into()))
            }
            ForgesAbsences | ReplaysAbsences if self.is("/absences") && !is_write => {
                let seen = self.memory.lock().first_absences.clone();
                let signature = seen.values().next().map(|notice| notice.signature.clone());
                let forged = |sender: &String| SignedAbsence {
                    kind: AbsenceKind::Declined,
                    sender: sender.clone(),
                    number: self.rng.random_range(1..4),
                    reason: "forged".to_owned(),
                    signature: (seen.get(sender).map(|own| own.signature.clone()))
                        .or(signature.clone())
                        .unwrap_or(Base64(vec![0; 64].into())),
                };
                let notices = match lie {
                    ForgesAbsences => self.cohort.iter().map(forged).collect(),
                    _ => seen.into_values().collect(),
                };
                Some(answer(200, api::to_json(&AbsenceList { next: 1, notices }).into()))
            }
            SplitsViews => {
                let Records { records } = serde_json::from_slice(self.request.body()).ok()?;
                let own = records.into_iter().find(|r| r.kind == Kind::DecidedUploaded)?;
                self.memory.lock().decisions.insert(self.client, own);
                Some(answer(201, Bytes::new()))
            }
            _ => None,
        }
    }

    fn alter(&mut self, lie: Lie, response: &mut Response<Bytes>) {
        let is_sum = self.is("/aggregates") && response.status().is_success();
        let lists_declarations = self.is("/declarations");
        let Self { client, cohort, memory, rng, .. } = self;
        match lie {
            FakesSuccess if !response.status().is_success() => {
                *response = answer(200, Bytes::new())
            }
            SpoilsSums if is_sum => spoil(response.body_mut(), rng),
            SpoilsSums | SpoilsShareSums => {
                edit(response, |shares: &mut ShareSum| spoil(&mut shares.sum.0, rng))
            }
            Garbles => spoil(response.body_mut(), rng),
            Misreports => {
                edit(response, |report: &mut Report| {
                    report.received =
                        cohort.iter().filter(|_| rng.random_bool(0.8)).cloned().collect();
                });
                edit(response, |spec: &mut RoundSpec| spec.min_clients = Some(2));
                edit(response, |found: &mut Records| tamper(&mut found.records, cohort, rng));
            }
            EditsFeed => edit(response, |feed: &mut Feed| {
                tamper(&mut feed.notices, cohort, rng);
                feed.next = *[feed.next, feed.next, 0, u32::MAX].choose(rng).unwrap();
            }),
            HidesOwnNotices => edit(response, |feed: &mut Feed| {
                feed.notices.retain(|notice| notice.sender != cohort[client.position()]);
            }),
            SplitsViews => edit(response, |feed: &mut Feed| {
                feed.notices.extend(memory.lock().decisions.get(client).cloned());
            }),
            EditsVotes => edit(response, |vote: &mut Vote| match rng.random_range(0..4) {
                0 => vote.granted = !vote.granted,
                1 => *vote = Vote { granted: true, state: Acceptor::default().into() },
                2 => vote.state.promised.counter = u32::MAX,
                _ => vote.state.accepted.iter_mut().for_each(|p| spoil(&mut p.members.0, rng)),
            }),
            WithholdsAbsences => edit(response, |list: &mut AbsenceList| list.notices.clear()),
            ReplaysAbsences if lists_declarations => edit(response, |feed: &mut Feed| {
                feed.notices
                    .retain(|notice| !memory.lock().first_absences.contains_key(&notice.sender));
            }),
            VotesNo => edit(response, |vote: &mut Vote| vote.granted = false),
            _ => {}
        }
    }

    fn is(&self, route: &str) -> bool {
        self.request.uri().path().ends_with(route)
    }
}

fn is_write(request: &Request<Bytes>) -> bool {
    let posts_to =
        |route| request.method() == Method::POST && request.uri().path().ends_with(route);
    request.method() == Method::PUT || posts_to("/records") || posts_to("/absences")
}

pub fn refusal(kind: ProblemKind) -> Response<Bytes> {
    let problem = kind.because("a lie");
    answer(problem.status, api::to_json(&problem).into())
}

pub fn answer(status: u16, body: Bytes) -> Response<Bytes> {
    Response::builder().status(status).header(api::REQUEST_ID, "1").body(body).unwrap()
}

/// Changes the body if it is a `T`.
fn edit<T: Serialize + DeserializeOwned>(
    response: &mut Response<Bytes>,
    change: impl FnOnce(&mut T),
) {
    if let Ok(mut value) = serde_json::from_slice(response.body()) {
        change(&mut value);
        *response.body_mut() = api::to_json(&value).into();
    }
}

fn spoil(bytes: &mut Bytes, rng: &mut StdRng) {
    let mut spoilt = bytes.to_vec();
    let position = rng.random_range(0..spoilt.len().max(1));
    match rng.random_range(0..6) {
        0 => spoilt.fill(0),
        1 => spoilt.truncate(position),
        _ => spoilt.get_mut(position).into_iter().for_each(|b| *b ^= 1 << rng.random_range(0..8)),
    }
    *bytes = spoilt.into();
}

fn tamper(records: &mut Vec<SignedRecord>, cohort: &[String], rng: &mut StdRng) {
    for mut record in std::mem::take(records) {
        records.extend(rng.random_bool(0.6).then(|| record.clone()));
        match rng.random_range(0..5) {
            0 => spoil(&mut record.body.0, rng),
            1 => record.sender.clone_from(cohort.choose(rng).unwrap()),
            2 => record.kind = *Kind::ALL.choose(rng).unwrap(),
            3 => spoil(&mut record.signature.0, rng),
            _ => continue,
        }
        records.push(record);
    }
    records.shuffle(rng);
}
