//! One HTTP exchange with one server. The simulation puts its own network here.

use std::error::Error;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use reqwest::redirect;
use url::Url;
use veilsum_protocol::params::index::{PerServer, ServerId};
use veilsum_protocol::params::pool::Buffer;

use super::pool::{Pool, Settings};
use super::proxy::Proxy;
use super::trust;
use crate::client::error::SetupError;
use crate::client::timers;
use crate::federation::{Federation, ServerEntry};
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

    fn proxy(&self, _server: ServerId) -> Option<&Proxy> {
        None
    }
}

/// Why an exchange brought no answer.
#[derive(Debug, thiserror::Error)]
pub enum NoAnswer {
    #[error("it does not speak TLS")]
    NotTls,
    #[error("{0}")]
    Tls(String),
    /// The server itself was not reached.
    #[error("{0}")]
    Proxy(String),
    /// The URL is out of date.
    #[cfg(feature = "server")]
    #[error("{0}")]
    Moved(String),
    #[error("{0}")]
    Other(String),
}

impl NoAnswer {
    /// Nothing came back in `time`.
    pub fn in_time(time: Duration, proxy: Option<&Proxy>) -> Self {
        Self::Other(format!("no answer in {time:.0?}{}", by_way_of(proxy)))
    }
}

pub struct HttpTransport(PerServer<Link>);

struct Link {
    base: Url,
    pool: Arc<Pool>,
    proxy: Option<Proxy>,
}

impl HttpTransport {
    pub fn new(federation: &Federation) -> Result<Self, SetupError> {
        Self::to(federation.active_servers(), federation.allow_plain_http, federation.clients.len())
    }

    /// Links to `servers`, with pools for a federation of this many `clients`.
    pub fn to<'a>(
        servers: impl IntoIterator<Item = &'a ServerEntry>,
        allow_plain_http: bool,
        clients: usize,
    ) -> Result<Self, SetupError> {
        let link = |server: &ServerEntry| {
            let (name, proxy) = (server.name.to_string(), Proxy::of(server));
            if server.is_exposed() && !allow_plain_http {
                return Err(SetupError::PlainHttp { server: name });
            }
            let via = proxy.as_ref().map(Proxy::for_reqwest).transpose()?;
            let pool = pool(server, via, clients)
                .map_err(|reason| SetupError::Tls { server: name, reason })?;
            Ok(Link { base: server.url.clone(), pool, proxy })
        };
        servers.into_iter().map(link).collect::<Result<_, _>>().map(Self)
    }
}

impl Link {
    fn explain(&self, error: &reqwest::Error) -> NoAnswer {
        let texts: Vec<_> = causes(error).map(|cause| printable(&cause.to_string(), 200)).collect();
        if let Some(proxy) = &self.proxy
            && let Some(fault) = proxy.fault(&texts)
        {
            return NoAnswer::Proxy(format!("{proxy} {fault}"));
        }
        let (cause, way) =
            (texts.last().map_or("", String::as_str), by_way_of(self.proxy.as_ref()));
        match causes(error).find_map(|cause| cause.downcast_ref()) {
            Some(rustls::Error::InvalidMessage(_)) if self.proxy.is_none() => NoAnswer::NotTls,
            Some(error) if trust::is_an_authoritys(error) => NoAnswer::Tls(format!(
                "its certificate is self-signed, and is not the one given as its ca{way}"
            )),
            Some(_) => NoAnswer::Tls(format!("{cause}{way}")),
            None => NoAnswer::Other(format!("{cause}{way}")),
        }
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
        let link @ Link { base, pool, .. } = &self.0[server];
        let (head, body) = request.into_parts();
        let mut url = base.clone();
        url.set_path(&format!("{}{}", base.path().trim_end_matches('/'), head.uri.path()));
        url.set_query(head.uri.query());
        let mut request = reqwest::Request::new(head.method, url);
        (*request.headers_mut(), *request.body_mut()) = (head.headers, Some(body.into()));
        let answer = pool.exchange(request, move |answer| read(answer, limit)).await;
        let answer = answer.map_err(|error| link.explain(&error))?;
        answer.ok_or_else(|| NoAnswer::Other("its answer is too long".to_owned()))
    }

    fn proxy(&self, server: ServerId) -> Option<&Proxy> {
        self.0[server].proxy.as_ref()
    }
}

/// `None` if the answer is longer than `limit`.
async fn read(
    mut answer: reqwest::Response,
    limit: usize,
) -> reqwest::Result<Option<http::Response<Bytes>>> {
    let mut body =
        Buffer::with_capacity(answer.content_length().unwrap_or(0).min(limit as u64) as usize);
    while let Some(chunk) = answer.chunk().await? {
        if body.as_ref().len() + chunk.len() > limit {
            return Ok(None);
        }
        body.extend_from_slice(&chunk);
    }
    let mut response = http::Response::new(body.into_bytes());
    *response.status_mut() = answer.status();
    *response.headers_mut() = std::mem::take(answer.headers_mut());
    Ok(Some(response))
}

fn pool(
    server: &ServerEntry,
    proxy: Option<reqwest::Proxy>,
    clients: usize,
) -> Result<Arc<Pool>, String> {
    // All connections share these settings, so the roots are loaded once and sessions resume.
    let tls = match &server.ca {
        _ if server.url.scheme() == "http" => None,
        Some(authority) => Some(trust::config(authority)?),
        None => Some(trust::system_config()?),
    };
    let settings: Settings = Box::new(move || {
        let mut builder = reqwest::Client::builder()
            // A redirect could hand one server another's shard.
            .redirect(redirect::Policy::none())
            .connect_timeout(timers::CONNECT)
            .tcp_keepalive(timers::KEEPALIVE)
            .tcp_keepalive_interval(timers::KEEPALIVE)
            .user_agent(concat!("veilsum/", env!("CARGO_PKG_VERSION")));
        builder = match proxy.clone() {
            Some(proxy) => builder.proxy(proxy),
            None => builder.no_proxy(),
        };
        match tls.clone() {
            Some(tls) => builder.tls_backend_preconfigured(tls),
            // Saves loading the system's roots for nothing.
            None => builder.tls_certs_only([]),
        }
    });
    Pool::new(settings, clients)
        .map_err(|e| printable(&causes(&e).last().unwrap_or(&e).to_string(), 200))
}

fn by_way_of(proxy: Option<&Proxy>) -> String {
    match (proxy, Proxy::unusable_variable()) {
        (Some(proxy), _) => format!(", through {proxy}"),
        (None, Some(variable)) => format!(", with no proxy since {variable} is not a valid URL"),
        (None, None) => String::new(),
    }
}

fn causes(error: &reqwest::Error) -> impl Iterator<Item = &(dyn Error + 'static)> {
    // The `source` of an I/O error skips the error that it wraps.
    std::iter::successors(Some(error as &dyn Error), |&error| match error.downcast_ref() {
        Some(wrapper) => io::Error::get_ref(wrapper).map(|inner| inner as &dyn Error),
        None => error.source(),
    })
}
