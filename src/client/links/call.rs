//! The requests that a client makes, each with the answer it expects. All are safe to repeat.

use std::marker::PhantomData;
use std::time::Duration;

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderValue, Method, Request, Response};
use serde::Serialize;
use url::form_urlencoded::byte_serialize;
use uuid::Uuid;
use veilsum_protocol::agreement::paxos::{Decision, Motion, Proposal};
use veilsum_protocol::coding::plan::Query;
use veilsum_protocol::messages::absence::Absence;
use veilsum_protocol::messages::record::{Kind, Record};
use veilsum_protocol::messages::setup::Setup;
use veilsum_protocol::params::index::{ClientId, Index};
use veilsum_protocol::params::sets::Members;

#[cfg(feature = "server")]
use super::answer::Rejection;
use super::answer::{Answer, Failure, Json, Stored, Symbols};
use super::batch::Answers;
#[cfg(feature = "server")]
use crate::api::activity::Activity;
use crate::api::{
    self, AbsenceList, AggregateRequest, Feed, Lookup, OpenRounds, Prepare, Records, Report,
    RoundSpec, ServerInfo, ShareSum, ShareSumRequest, ShareTerm, SignedAbsence, SignedProposal,
    Symbol, Term, Vote, batch,
};
use crate::client::timers;

/// A longer name is not sent in the clear. Once escaped, it might not fit a request in a batch.
const MAX_CLEAR_NAME_BYTES: usize = 256;

/// A call without the answer that it expects, as a batch holds it.
pub type Step = Call<()>;

#[derive(Clone, PartialEq)]
pub struct Call<A> {
    method: Method,
    path: String,
    media_type: &'static str,
    body: Bytes,
    answer: A,
    pub timeout: Duration,
    pub is_long_poll: bool,
}

impl Call<Stored> {
    pub fn create(setup: &Setup) -> Self {
        let (round, spec) = setup.creation();
        let name = setup.clear_name.as_ref().filter(|name| name.len() <= MAX_CLEAR_NAME_BYTES);
        let escaped = name.map(|name| String::from_iter(byte_serialize(name.as_bytes())));
        let query = escaped.map(|name| format!("?name={name}")).unwrap_or_default();
        Self::new(path(round, &query), Stored).json(Method::PUT, spec)
    }

    pub fn withdraw(round: Uuid) -> Self {
        Self { method: Method::DELETE, ..Self::new(path(round, ""), Stored) }
    }

    pub fn post(round: Uuid, records: Vec<Record>) -> Self {
        Self::new(path(round, "/records"), Stored).json(Method::POST, &Records::from_iter(records))
    }

    pub fn post_absence(name: Uuid, notice: Absence) -> Self {
        let call = Self::new(format!("/v1/names/{name}/absences"), Stored);
        call.json(Method::POST, &SignedAbsence::from(notice))
    }

    pub fn part(round: Uuid, client: &str, part: usize, body: Bytes) -> Self {
        let call = Self::new(path(round, &format!("/shards/{client}/{part}")), Stored);
        Self { method: Method::PUT, media_type: api::OCTET_STREAM, body, ..call }.bulky()
    }
}

impl Call<Answers> {
    pub fn batch(steps: &[Step]) -> Self {
        let mut body = Vec::with_capacity(steps.iter().map(|step| step.bytes() + 256).sum());
        for Step { method, path, media_type, body: content, .. } in steps {
            batch::write_request(&mut body, method, path, media_type, content);
        }
        let poll = steps.iter().find(|step| step.is_long_poll);
        let slowest = poll.or(steps.iter().max_by_key(|step| step.timeout));
        Self {
            method: Method::POST,
            media_type: api::OCTET_STREAM,
            body: body.into(),
            timeout: slowest.map_or(timers::CALL, |step| step.timeout),
            is_long_poll: poll.is_some(),
            ..Self::new(batch::PATH.to_owned(), Answers { calls: steps.len() })
        }
    }
}

impl Call<Json<ServerInfo>> {
    pub fn introduction() -> Self {
        Self::get("/v1/server".to_owned())
    }
}

impl Call<Json<OpenRounds>> {
    pub fn open_rounds() -> Self {
        Self::get("/v1/rounds".to_owned())
    }
}

impl Call<Json<RoundSpec>> {
    pub fn spec(round: Uuid) -> Self {
        Self::get(path(round, ""))
    }
}

impl Call<Json<Report>> {
    pub fn report(round: Uuid) -> Self {
        Self::get(path(round, "/report"))
    }
}

impl Call<Json<Feed>> {
    pub fn notices_so_far(round: Uuid) -> Self {
        Self::get(path(round, "/notices"))
    }

    pub fn whole_feed(round: Uuid) -> Self {
        Self::get(path(round, "/notices?complaints=true"))
    }

    pub fn notices_after(round: Uuid, after: u32, want: usize) -> Self {
        let want = if want > 1 { format!("&want={want}") } else { String::new() };
        Self::notices_so_far(round).long_poll(after, &format!("{want}&complaints=true"))
    }

    /// Waits for `count` notices of one kind.
    pub fn notices_until(round: Uuid, after: u32, kind: Kind, count: usize) -> Self {
        let more = format!("&want={count}&kind={}&complaints=true", kind.name());
        Self::notices_so_far(round).long_poll(after, &more)
    }

    pub fn declarations_so_far(name: Uuid) -> Self {
        Self::get(format!("/v1/names/{name}/declarations"))
    }

    pub fn declarations_after(name: Uuid, after: u32) -> Self {
        Self::declarations_so_far(name).long_poll(after, "")
    }
}

impl Call<Json<AbsenceList>> {
    pub fn absences_so_far(name: Uuid) -> Self {
        Self::get(format!("/v1/names/{name}/absences"))
    }

    pub fn absences_after(name: Uuid, after: u32) -> Self {
        Self::absences_so_far(name).long_poll(after, "")
    }
}

impl Call<Json<Records>> {
    pub fn lookup(setup: &Setup, kind: Kind, senders: &Members) -> Self {
        let own_box = kind == Kind::Join && setup.spec.protocol.has_inclusion_proofs();
        let lookup = Lookup { kind, senders: setup.names(senders), own_box };
        Self::get(path(setup.id, "/records/lookup")).json(Method::POST, &lookup).bulky()
    }
}

impl Call<Json<ShareSum>> {
    pub fn share_sum(setup: &Setup, senders: &[(ClientId, u64)]) -> Self {
        let term = |&(sender, weight): &(ClientId, u64)| ShareTerm {
            sender: setup.spec.clients[sender.position()].clone(),
            weight: Symbol(weight),
        };
        let request = ShareSumRequest { terms: senders.iter().map(term).collect() };
        Self::get(path(setup.id, "/records/share-sum")).json(Method::POST, &request).bulky()
    }
}

impl Call<Json<Vote>> {
    pub fn motion(round: Uuid, decision: Decision, motion: &Motion) -> Self {
        match motion {
            Motion::Prepare(ballot) => Self::prepare(round, decision, ballot.counter),
            Motion::Accept(proposal) => Self::accept(round, decision, proposal.clone()),
        }
    }

    pub fn prepare(round: Uuid, decision: Decision, counter: u32) -> Self {
        let route = format!("/decisions/{}/prepare", decision.name());
        Self::get(path(round, &route)).json(Method::POST, &Prepare { counter })
    }

    pub fn accept(round: Uuid, decision: Decision, proposal: Proposal) -> Self {
        let route = format!("/decisions/{}/accept", decision.name());
        Self::get(path(round, &route)).json(Method::POST, &SignedProposal::from(proposal))
    }
}

impl Call<Symbols> {
    pub fn aggregate(setup: &Setup, part: usize, query: &Query) -> Self {
        let term = |(clients, weight): &(Vec<_>, u64)| Term {
            clients: setup.names(clients),
            weight: Symbol(*weight),
        };
        let request =
            AggregateRequest { part: part as u32, terms: query.terms.iter().map(term).collect() };
        let answer = Symbols { bytes: setup.geometry.part_bytes(part) };
        Self::new(path(setup.id, "/aggregates"), answer).json(Method::POST, &request).bulky()
    }
}

/// A server's account of its recent rounds.
#[cfg(feature = "server")]
pub struct Listing;

#[cfg(feature = "server")]
impl Answer for Listing {
    type Value = Activity;

    fn read(&self, response: &Response<Bytes>) -> Option<Activity> {
        Activity::parse(response.body()).filter(|_| response.status() == http::StatusCode::OK)
    }
}

#[cfg(feature = "server")]
impl Call<Listing> {
    pub fn activity(limit: usize) -> Self {
        Self::new(format!("/v1/activity?limit={limit}"), Listing)
    }
}

/// Requests that show what the proxies in front of a server let through. Servers of every release
/// refuse them, and store nothing.
#[cfg(feature = "server")]
impl Call<Rejection> {
    /// As large as a part. It is sent as a spec, since a server would refuse a part of an unknown
    /// round before its body had come.
    pub fn trial_upload() -> Self {
        let body = vec![0; veilsum_protocol::params::geometry::MAX_PART_BYTES].into();
        let call = Self::new(path(Uuid::nil(), ""), Rejection);
        Self { method: Method::PUT, media_type: api::OCTET_STREAM, body, ..call }.bulky()
    }

    pub fn trial_post() -> Self {
        Self { method: Method::POST, ..Self::new(path(Uuid::new_v4(), "/aggregates"), Rejection) }
    }

    /// It is invalid only if its query string arrives.
    pub fn trial_query() -> Self {
        Self::new(format!("/v1/names/{}/declarations?after=check", Uuid::new_v4()), Rejection)
    }
}

impl<A: Answer> Call<A> {
    pub(super) fn request(&self, token: HeaderValue) -> Request<Bytes> {
        Request::builder()
            .method(&self.method)
            .uri(&self.path)
            .header(AUTHORIZATION, token)
            .header(CONTENT_TYPE, self.media_type)
            .body(self.body.clone())
            .expect("paths are made of checked names and numbers")
    }

    pub fn read(&self, response: &Response<Bytes>) -> Result<A::Value, Failure> {
        self.answer.read(response).ok_or_else(|| Failure::of(response, self.body.len()))
    }
}

impl<T> Call<Json<T>> {
    pub(super) fn get(path: String) -> Self {
        Self::new(path, Json(PhantomData))
    }
}

impl<A> Call<A> {
    /// The path without its query, which a repeat of this request shares.
    pub fn route(&self) -> &str {
        self.path.split('?').next().unwrap_or_default()
    }

    /// The length of its body.
    pub fn bytes(&self) -> usize {
        self.body.len()
    }

    pub fn step(&self) -> Step {
        let Self { media_type, timeout, is_long_poll, .. } = *self;
        let (method, path, body) = (self.method.clone(), self.path.clone(), self.body.clone());
        Step { method, path, media_type, body, answer: (), timeout, is_long_poll }
    }

    pub(super) fn new(path: String, answer: A) -> Self {
        let (method, media_type, body) = (Method::GET, api::JSON, Bytes::new());
        Self { method, path, media_type, body, answer, timeout: timers::CALL, is_long_poll: false }
    }

    pub(super) fn json(self, method: Method, body: &impl Serialize) -> Self {
        Self { method, body: api::to_json(body).into(), ..self }
    }

    fn long_poll(self, after: u32, more: &str) -> Self {
        let wait = timers::LONG_POLL_WAIT.as_secs();
        let path = format!("{}?after={after}&wait={wait}{more}", self.path);
        Self { path, timeout: timers::LONG_POLL_CALL, is_long_poll: true, ..self }
    }

    fn bulky(self) -> Self {
        Self { timeout: timers::BULKY_CALL, ..self }
    }
}

fn path(round: Uuid, route: &str) -> String {
    format!("/v1/rounds/{round}{route}")
}
