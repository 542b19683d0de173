//! One HTTP exchange with one server. The simulation puts its own network here.

use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use reqwest::{Certificate, redirect};
use url::Url;

use super::SetupError;
use crate::federation::{Authority, Federation, ServerEntry};
use crate::text::printable;

#[async_trait]
pub trait Transport: Send + Sync {
    /// Sends `request`, whose URI is a path. The error says in a few words why there is no
    /// answer; an answer longer than `limit` is one such reason.
    async fn send(
        &self,
        server: usize,
        request: http::Request<Bytes>,
        limit: usize,
    ) -> Result<http::Response<Bytes>, String>;
}

pub struct HttpTransport(Vec<(Url, reqwest::Client)>);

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
        federation.active_servers().iter().map(link).collect::<Result<_, _>>().map(Self)
    }
}

#[async_trait]
impl Transport for HttpTransport {
    async fn send(
        &self,
        server: usize,
        request: http::Request<Bytes>,
        limit: usize,
    ) -> Result<http::Response<Bytes>, String> {
        let (base, client) = &self.0[server];
        let (head, body) = request.into_parts();
        let url = format!("{}{}", base.as_str().trim_end_matches('/'), head.uri);
        let request = client.request(head.method, url).headers(head.headers).body(body);
        let mut answer = request.send().await.map_err(|error| root_cause(&error))?;
        let mut body =
            Vec::with_capacity(answer.content_length().unwrap_or(0).min(limit as u64) as usize);
        while let Some(chunk) = answer.chunk().await.map_err(|error| root_cause(&error))? {
            if body.len() + chunk.len() > limit {
                return Err("its answer is too long".to_owned());
            }
            body.extend_from_slice(&chunk);
        }
        let mut response = http::Response::new(body.into());
        *response.status_mut() = answer.status();
        Ok(response)
    }
}

fn build(server: &ServerEntry) -> Result<reqwest::Client, String> {
    let mut builder = reqwest::Client::builder()
        // A redirect could hand one server another's shard.
        .redirect(redirect::Policy::none())
        .connect_timeout(Duration::from_secs(10))
        // Shorter than the time after which a server drops an idle connection.
        .pool_idle_timeout(Duration::from_secs(20))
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

fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    let root = std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error);
    printable(&root.to_string(), 200)
}
