//! Single authenticated calls to the servers.

mod answer;
mod batch;
mod call;
mod pause;
mod pool;
pub mod proxy;
mod roster;
pub mod transport;
mod trust;

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use http::{HeaderValue, Response};
use parking_lot::Mutex;
use tokio::time::timeout;
use uuid::Uuid;
use veilsum_protocol::params::index::{PerServer, ServerId};
use veilsum_protocol::params::sets::Servers;

pub use answer::{Answer, Failure, Stored};
#[cfg(feature = "server")]
pub use answer::{TOO_OLD, describe, permanent_redirect};
pub use call::{Call, Step};

use super::error::{Error, SetupError};
use super::roster::folder::{Earlier, Past};
use super::timers::TOKEN_LIFETIME;
use crate::api::{ProblemKind, REQUEST_ID};
use crate::federation::{Federation, Identity, token};
use batch::BatchSupport;
use pause::Pause;
use transport::{NoAnswer, Transport};

/// The longest answer: a lookup of joins in the largest cohort.
const MAX_ANSWER_BYTES: usize = 8 << 20;

/// All that a client's rounds share under one roster. None of it is about any one round.
pub struct Links {
    pub federation: Arc<Federation>,
    pub identity: Identity,
    pub name: String,
    pub batches: PerServer<BatchSupport>,
    /// The links under the next roster once this process has moved to it, and how this one ended.
    pub successor: OnceLock<(Arc<Self>, Earlier)>,
    /// What the client's folder has of the time before this roster, once that has been read.
    pub past: OnceLock<Past>,
    transport: Arc<dyn Transport>,
    /// Each server's token, and when it was minted.
    tokens: PerServer<Mutex<Option<(u64, HeaderValue)>>>,
    pauses: PerServer<Pause>,
}

impl Links {
    pub fn new(
        federation: Arc<Federation>,
        identity: Identity,
        transport: Arc<dyn Transport>,
    ) -> Result<Self, SetupError> {
        let name = name_on_roster(&federation, &identity)?.to_owned();
        let tokens = federation.scheme.server_ids().map(|_| Mutex::default()).collect();
        let pauses = federation.scheme.server_ids().map(|_| Pause::default()).collect();
        let batches = federation.scheme.server_ids().map(|_| BatchSupport::default()).collect();
        let (successor, past) = Default::default();
        Ok(Self { federation, identity, name, batches, successor, past, transport, tokens, pauses })
    }

    /// Links to the same servers under another roster.
    pub fn under(&self, federation: Federation, identity: Identity) -> Result<Self, SetupError> {
        Self::new(Arc::new(federation), identity, self.transport.clone())
    }

    /// These links, and those under each roster that this process has moved to since.
    pub fn onwards(self: &Arc<Self>) -> impl Iterator<Item = &Arc<Self>> {
        std::iter::successors(Some(self), |links| links.successor.get().map(|(next, _)| next))
    }

    /// The links under the latest roster.
    pub fn newest(self: &Arc<Self>) -> &Arc<Self> {
        self.onwards().last().unwrap_or(self)
    }

    pub fn is_observer(&self) -> bool {
        self.federation.observers.contains_key(&self.name)
    }

    /// The id of the round name `round` in this federation.
    pub fn name_id(&self, round: &str) -> Result<Uuid, SetupError> {
        self.federation.shared().name_id(round).ok_or(SetupError::RoundName)
    }

    pub fn servers(&self) -> impl Iterator<Item = ServerId> + Clone + use<> {
        self.tokens.ids()
    }

    pub fn server_name(&self, server: ServerId) -> String {
        self.federation.server_name(server).to_owned()
    }

    pub fn server_names(&self, servers: Servers) -> Vec<String> {
        servers.iter().map(|server| self.server_name(server)).collect()
    }

    /// One try.
    pub async fn send<A: Answer>(
        &self,
        server: ServerId,
        call: &Call<A>,
    ) -> Result<A::Value, Failure> {
        let (value, response) = self.exchange(server, call).await?;
        // Anything can say 200 and no more. A proxy may also have stripped our header, though.
        if response.body().is_empty() && !response.headers().contains_key(REQUEST_ID) {
            self.exchange(server, &Call::introduction()).await?;
        }
        Ok(value)
    }

    /// The error for more than s refusals, each given with its server.
    pub fn refusal_error(&self, refusals: &[(ServerId, Failure)]) -> Error {
        let alike = |failure: &Failure| -> Servers {
            let same_kind = refusals.iter().filter(|(_, other)| other.kind() == failure.kind());
            same_kind.map(|(server, _)| *server).collect()
        };
        let failures = refusals.iter().map(|(_, failure)| failure);
        let commonest = failures.max_by_key(|f| alike(f).count()).unwrap_or(&Failure::UnknownRound);
        let servers = self.server_names(alike(commonest));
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

    async fn exchange<A: Answer>(
        &self,
        server: ServerId,
        call: &Call<A>,
    ) -> Result<(A::Value, Response<Bytes>), Failure> {
        let pause = &self.pauses[server];
        pause.admit().await?;
        let request = call.request(self.token(server));
        let sent = timeout(call.timeout, self.transport.send(server, request, MAX_ANSWER_BYTES));
        let late = |_| Err(NoAnswer::in_time(call.timeout, self.transport.proxy(server)));
        let response = sent.await.unwrap_or_else(late);
        let response = response.map_err(|silence| Failure::Passing(silence.to_string()))?;
        let value = call.read(&response).map_err(|failure| pause.note(&response, failure))?;
        Ok((value, response))
    }

    fn token(&self, server: ServerId) -> HeaderValue {
        let (now, lifetime) = (token::unix_time(), TOKEN_LIFETIME.as_secs());
        let mut cached = self.tokens[server].lock();
        cached.take_if(|(minted, _)| now.abs_diff(*minted) > lifetime / 4);
        let mint = || {
            let audience = self.federation.server_name(server);
            let token =
                token::mint(&self.federation, audience, &self.name, &self.identity, now + lifetime);
            let mut header =
                HeaderValue::try_from(format!("Bearer {token}")).expect("a JWT is ASCII");
            header.set_sensitive(true);
            (now, header)
        };
        cached.get_or_insert_with(mint).1.clone()
    }
}

/// The name that the roster gives to `identity`.
pub fn name_on_roster<'a>(
    federation: &'a Federation,
    identity: &Identity,
) -> Result<&'a str, SetupError> {
    let entry = federation.parties().find(|(_, keys)| *keys == identity.keys.public());
    entry
        .map(|(name, _)| &**name)
        .ok_or_else(|| SetupError::NotOnRoster { public_key: identity.public_key() })
}
