//! One HTTP exchange with one server. The simulation puts its own network here.

use std::error::Error;
use std::io;

use async_trait::async_trait;
use bytes::Bytes;
use reqwest::{Certificate, redirect};
use url::Url;

use crate::client::error::SetupError;
use crate::client::timers;
use crate::federation::{Authority, Federation, ServerEntry};
use crate::protocol::index::{PerServer, ServerId};
use crate::text::printable;

#[async_trait]
pub trait Transport: Send + Sync {
    /// Sends `request`, whose URI is a path. An answer longer than `limit` counts as none.
    async fn send(
        &self,
        server: ServerId,
        request: http::Request<Bytes>,
        limit: usize,
    ) -> Result<http::Response<Bytes>, NoAnswer>;
}

/// Why an exchange brought no answer.
#[derive(Debug, thiserror::Error)]
pub enum NoAnswer {
    #[error("it does not speak TLS")]
    NotTls,
    #[error("{0}")]
    Tls(String),
    #[error("{0}")]
    Other(String),
}

impl From<reqwest::Error> for NoAnswer {
    fn from(error: reqwest::Error) -> Self {
        match causes(&error).find_map(|cause| cause.downcast_ref()) {
            Some(rustls::Error::InvalidMessage(_)) => Self::NotTls,
            Some(_) => Self::Tls(root_cause(&error)),
            None => Self::Other(root_cause(&error)),
        }
    }
}

pub struct HttpTransport(PerServer<(Url, reqwest::Client)>);

impl HttpTransport {
    pub fn new(federation: &Federation) -> Result<Self, SetupError> {
        let link = |server: &ServerEntry| {
            let name = server.name.to_string();
            if server.is_exposed() && !federation.allow_plain_http {
                return Err(SetupError::PlainHttp { server: name });
            }
            let client =
                build(server).map_err(|reason| SetupError::Tls { server: name, reason })?;
            Ok((server.url.clone(), client))
        };
        federation.active_servers().into_iter().map(link).collect::<Result<_, _>>().map(Self)
    }
}

#[async_trait]
impl Transport for HttpTransport {
    async fn send(
        &self,
        server: ServerId,
        request: http::Request<Bytes>,
        limit: usize,
    ) -> Result<http::Response<Bytes>, NoAnswer> {
        let (base, client) = &self.0[server];
        let (head, body) = request.into_parts();
        let mut url = base.clone();
        url.set_path(&format!("{}{}", base.path().trim_end_matches('/'), head.uri.path()));
        url.set_query(head.uri.query());
        let request = client.request(head.method, url).headers(head.headers).body(body);
        let mut answer = request.send().await?;
        let mut body =
            Vec::with_capacity(answer.content_length().unwrap_or(0).min(limit as u64) as usize);
        while let Some(chunk) = answer.chunk().await? {
            if body.len() + chunk.len() > limit {
                return Err(NoAnswer::Other("its answer is too long".to_owned()));
            }
            body.extend_from_slice(&chunk);
        }
        let mut response = http::Response::new(body.into());
        *response.status_mut() = answer.status();
        *response.headers_mut() = std::mem::take(answer.headers_mut());
        Ok(response)
    }
}

fn build(server: &ServerEntry) -> Result<reqwest::Client, String> {
    let mut builder = reqwest::Client::builder()
        // A redirect could hand one server another's shard.
        .redirect(redirect::Policy::none())
        .connect_timeout(timers::CONNECT)
        .pool_idle_timeout(timers::IDLE_CONNECTION)
        .user_agent(concat!("veilsum/", env!("CARGO_PKG_VERSION")));
    let is_plain = server.url.scheme() == "http";
    // A proxy that saw plain traffic to all servers would learn the sum.
    if is_plain || server.is_loopback() {
        builder = builder.no_proxy();
    }
    builder = match &server.ca {
        // Saves loading the system's roots for nothing.
        _ if is_plain => builder.tls_certs_only([]),
        Some(authority) => builder.tls_certs_only(certificates(authority)?),
        None => builder,
    };
    builder.build().map_err(|error| root_cause(&error))
}

fn certificates(authority: &Authority) -> Result<Vec<Certificate>, String> {
    let bytes = match authority {
        Authority::Pem(text) => text.clone().into_bytes(),
        Authority::File(path) => crate::federation::read_capped(path, 1 << 20)
            .map_err(|error| format!("cannot read {}: {error}", path.display()))?,
    };
    // PEM pasted into TOML is often indented.
    let text = crate::text::decode(&bytes).unwrap_or_default();
    let pem = text.lines().map(str::trim).collect::<Vec<_>>().join("\n");
    (Certificate::from_pem_bundle(pem.as_bytes()).ok())
        .filter(|certificates| !certificates.is_empty())
        .ok_or_else(|| "its ca holds no PEM certificate".to_owned())
}

fn root_cause(error: &reqwest::Error) -> String {
    printable(&causes(error).last().unwrap_or(error).to_string(), 200)
}

fn causes(error: &reqwest::Error) -> impl Iterator<Item = &(dyn Error + 'static)> {
    // The `source` of an I/O error skips the error that it wraps.
    std::iter::successors(Some(error as &dyn Error), |&error| match error.downcast_ref() {
        Some(wrapper) => io::Error::get_ref(wrapper).map(|inner| inner as &dyn Error),
        None => error.source(),
    })
}
