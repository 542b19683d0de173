//! Single authenticated calls to the servers, and what their failures mean.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderValue, Method};
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use uuid::Uuid;

use super::transport::Transport;
use super::{Error, Setup, SetupError};
use crate::api::{self, AggregateRequest, Problem, ProblemKind, Symbol, Term};
use crate::federation::{Federation, Identity, token};
use crate::protocol::plan::Query;
use crate::text::printable;

const TOKEN_LIFETIME: u64 = 600;
/// The longest answer: a lookup of joins in the largest cohort.
const MAX_ANSWER_BYTES: usize = 8 << 20;

pub struct Links {
    pub federation: Arc<Federation>,
    pub identity: Identity,
    pub name: String,
    transport: Arc<dyn Transport>,
    /// Each server's token, and when it was minted.
    tokens: Vec<Mutex<Option<(u64, HeaderValue)>>>,
}

/// A request that is safe to repeat.
#[derive(Clone)]
pub struct Call {
    method: Method,
    path: String,
    media_type: &'static str,
    body: Bytes,
    pub timeout: Duration,
    pub is_long_poll: bool,
}

#[derive(Clone, Debug)]
pub enum Failure {
    /// Trying again may help.
    Passing(String),
    /// The server does not have the round.
    UnknownRound,
    /// Trying again will not help.
    Refused(ProblemKind, String),
}

impl Links {
    pub fn new(
        federation: Arc<Federation>,
        identity: Identity,
        transport: Arc<dyn Transport>,
    ) -> Result<Self, SetupError> {
        let name = federation.name_of(&identity)?.to_owned();
        let tokens = federation.active_servers().iter().map(|_| Mutex::default()).collect();
        Ok(Self { federation, identity, name, transport, tokens })
    }

    pub fn count(&self) -> usize {
        self.tokens.len()
    }

    pub fn server_name(&self, server: usize) -> String {
        self.federation.servers[server].name.to_string()
    }

    /// One try.
    pub async fn send(&self, server: usize, call: &Call) -> Result<Bytes, Failure> {
        let request = http::Request::builder()
            .method(&call.method)
            .uri(&call.path)
            .header(AUTHORIZATION, self.token(server))
            .header(CONTENT_TYPE, call.media_type)
            .body(call.body.clone())
            .expect("paths are made of checked names and numbers");
        let response = tokio::time::timeout(
            call.timeout,
            self.transport.send(server, request, MAX_ANSWER_BYTES),
        )
        .await
        .unwrap_or_else(|_| Err(format!("no answer in {:.0?}", call.timeout)))
        .map_err(Failure::Passing)?;
        let (status, body) = (response.status(), response.into_body());
        if status.is_success() {
            return Ok(body);
        }
        let problem = serde_json::from_slice::<Problem>(&body).ok();
        let detail = problem.as_ref().map(|problem| printable(&problem.detail, 1000));
        let detail = detail.unwrap_or_else(|| format!("HTTP {status}"));
        use ProblemKind::*;
        Err(match problem.and_then(|problem| problem.kind()) {
            Some(UnknownRound) => Failure::UnknownRound,
            // Without a problem document the answer is a balancer's, and says nothing of the round.
            None | Some(SlowBody | TooManyRounds | Unavailable | StorageFull) => {
                Failure::Passing(detail)
            }
            Some(kind) => Failure::Refused(kind, detail),
        })
    }

    /// One try at a call whose answer is JSON.
    pub async fn read<T: DeserializeOwned>(
        &self,
        server: usize,
        call: &Call,
    ) -> Result<T, Failure> {
        parse(self.send(server, call).await?)
    }

    /// The error for more than s refusals, each given with its server.
    pub fn refusal_error(&self, refusals: &[(usize, Failure)]) -> Error {
        let alike = |failure: &Failure| -> Vec<usize> {
            refusals
                .iter()
                .filter(|(_, other)| other.kind() == failure.kind())
                .map(|(s, _)| *s)
                .collect()
        };
        let commonest = refusals.iter().map(|(_, failure)| failure).max_by_key(|f| alike(f).len());
        let commonest = commonest.unwrap_or(&Failure::UnknownRound);
        let servers = alike(commonest).into_iter().map(|server| self.server_name(server)).collect();
        match commonest.kind() {
            Some(ProblemKind::SpecDiffers) => {
                Error::SpecDiffers { servers, difference: commonest.to_string() }
            }
            Some(ProblemKind::Expired) => Error::Expired { servers },
            Some(ProblemKind::UnknownRound) => Error::NoSuchRound { servers },
            None => Error::Unreachable { servers, reason: commonest.to_string() },
            _ => Error::Refused { servers, reason: commonest.to_string() },
        }
    }

    fn token(&self, server: usize) -> HeaderValue {
        let now = token::unix_time();
        let mut cached = self.tokens[server].lock();
        cached.take_if(|(minted, _)| now.abs_diff(*minted) > TOKEN_LIFETIME / 4);
        let mint = || {
            let audience = &self.federation.servers[server].name;
            let token = token::mint(
                &self.federation,
                audience,
                &self.name,
                &self.identity,
                now + TOKEN_LIFETIME,
            );
            let mut header =
                HeaderValue::try_from(format!("Bearer {token}")).expect("a JWT is ASCII");
            header.set_sensitive(true);
            (now, header)
        };
        cached.get_or_insert_with(mint).1.clone()
    }
}

impl Federation {
    /// The name that the roster gives to `identity`.
    pub(crate) fn name_of(&self, identity: &Identity) -> Result<&str, SetupError> {
        let entry = self.clients.iter().find(|(_, keys)| *keys == identity.keys.public());
        entry
            .map(|(name, _)| &**name)
            .ok_or_else(|| SetupError::NotOnRoster { public_key: identity.public_key() })
    }
}

pub fn parse<T: DeserializeOwned>(body: Bytes) -> Result<T, Failure> {
    serde_json::from_slice(&body)
        .map_err(|_| Failure::Passing("its answer is not veilsum's".to_owned()))
}

impl Call {
    /// A GET outside any round.
    pub fn at(path: impl Into<String>) -> Self {
        Self {
            method: Method::GET,
            path: path.into(),
            media_type: api::JSON,
            body: Bytes::new(),
            timeout: Duration::from_secs(15),
            is_long_poll: false,
        }
    }

    pub fn get(round: Uuid, route: &str) -> Self {
        Self::at(format!("/v1/rounds/{round}{route}"))
    }

    pub fn json(method: Method, round: Uuid, route: &str, body: &impl Serialize) -> Self {
        Self { method, body: api::to_json(body).into(), ..Self::get(round, route) }
    }

    pub fn part(round: Uuid, client: &str, part: usize, body: Bytes) -> Self {
        let call = Self::get(round, &format!("/shards/{client}/{part}"));
        Self { method: Method::PUT, media_type: api::OCTET_STREAM, body, ..call }.bulky()
    }

    pub fn aggregate(setup: &Setup, part: usize, query: &Query) -> Self {
        let term = |(clients, weight): &(Vec<_>, u64)| Term {
            clients: setup.names(clients),
            weight: Symbol(*weight),
        };
        let request =
            AggregateRequest { part: part as u32, terms: query.terms.iter().map(term).collect() };
        Self::json(Method::POST, setup.id, "/aggregates", &request).bulky()
    }

    pub fn notices(round: Uuid, after: u32) -> Self {
        // Short enough for the idle timeouts that balancers have by default.
        let call = Self::get(round, &format!("/notices?after={after}&wait=20"));
        Self { timeout: Duration::from_secs(30), is_long_poll: true, ..call }
    }

    /// Allows the time a megabyte takes on a slow link.
    pub fn bulky(self) -> Self {
        Self { timeout: Duration::from_secs(90), ..self }
    }
}

impl Failure {
    pub fn kind(&self) -> Option<ProblemKind> {
        match self {
            Self::Passing(_) => None,
            Self::UnknownRound => Some(ProblemKind::UnknownRound),
            Self::Refused(kind, _) => Some(*kind),
        }
    }
}

impl std::fmt::Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Passing(reason) | Self::Refused(_, reason) => f.write_str(reason),
            Self::UnknownRound => f.write_str("it does not have the round"),
        }
    }
}
