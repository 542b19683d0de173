//! Which proxy a server is reached through, so that a failure can name it.

use hyper_util::client::proxy::matcher::{Intercept, Matcher};

use crate::client::error::SetupError;
use crate::federation::ServerEntry;

/// The variables that can name a proxy, in their order of precedence.
const VARIABLES: [&str; 4] = ["HTTPS_PROXY", "https_proxy", "ALL_PROXY", "all_proxy"];
const EXCEPTIONS: [&str; 2] = ["NO_PROXY", "no_proxy"];
const NO_ADDRESS: &str = "(not a valid URL)";
const LOGIN: &str = "a user and password, given as http://USER:PASSWORD@HOST:PORT";

/// A proxy from the environment. It is displayed without its user and password.
#[derive(Clone, Debug, thiserror::Error)]
#[error("the proxy {address} in {variable}")]
pub struct Proxy {
    address: String,
    pub variable: &'static str,
    chosen: Intercept,
}

impl Proxy {
    /// The one that the environment names for this server. An empty variable counts as unset.
    pub fn of(server: &ServerEntry) -> Option<Self> {
        // A proxy that saw plain traffic to all servers would learn as much as they do together.
        if server.url.scheme() == "http" || server.is_loopback() {
            return None;
        }
        let (variable, value) = settings(&VARIABLES).find(|(_, value)| is_usable(value))?;
        let exceptions = settings(&EXCEPTIONS).next().unwrap_or_default().1;
        let matcher = Matcher::builder().https(&value).no(exceptions).build();
        let chosen = matcher.intercept(&server.url.as_str().parse().ok()?)?;
        let uri = chosen.uri();
        // With a bare `/` in a password, what is taken for the host is a part of the login.
        let login_end = value.rfind('@').unwrap_or(0);
        let host = uri.host().filter(|host| value[login_end..].contains(host));
        let port = uri.port().map(|port| format!(":{port}")).unwrap_or_default();
        let address = host.map_or(NO_ADDRESS.to_owned(), |host| format!("{host}{port}"));
        Some(Self { address, variable, chosen })
    }

    /// A variable that is set, and passed over because it holds no proxy's URL.
    pub fn unusable_variable() -> Option<&'static str> {
        let first = settings(&VARIABLES).next();
        first.filter(|(_, value)| !is_usable(value)).map(|(variable, _)| variable)
    }

    pub fn for_reqwest(&self) -> Result<reqwest::Proxy, SetupError> {
        let proxy = reqwest::Proxy::all(self.chosen.uri().to_string()).ok();
        let proxy = proxy.filter(|_| self.address != NO_ADDRESS);
        let proxy = proxy.ok_or(SetupError::Proxy { variable: self.variable })?;
        let login = self.chosen.basic_auth().cloned();
        Ok(login.into_iter().fold(proxy, reqwest::Proxy::custom_http_auth))
    }

    /// What went wrong, if `causes` show that it was before the proxy had reached the server.
    pub fn fault(&self, causes: &[String]) -> Option<String> {
        if self.chosen.uri().scheme_str().is_some_and(|scheme| scheme.starts_with("socks")) {
            return Some("is not supported, being SOCKS; name an HTTP proxy in HTTPS_PROXY".into());
        }
        // The library's type for these errors is private.
        let failure = causes.iter().find_map(|cause| cause.strip_prefix("tunnel error: "))?;
        Some(match failure {
            "proxy authentication required" => format!("wants {LOGIN}"),
            "failed to create underlying connection" => format!(
                "cannot be reached ({}); correct {}, or list the server in NO_PROXY",
                causes.last()?,
                self.variable
            ),
            // The library does not tell a 407 in HTTP/1.0 from other refusals.
            _ => format!(
                "refused to connect to the server, or could not; it must allow CONNECT to that \
                 host and port, and may want {LOGIN}"
            ),
        })
    }
}

fn settings(names: &[&'static str]) -> impl Iterator<Item = (&'static str, String)> {
    let set = names.iter().filter_map(|&name| Some((name, std::env::var(name).ok()?)));
    set.filter(|(_, value)| !value.is_empty())
}

fn is_usable(value: &str) -> bool {
    let anywhere = http::Uri::from_static("https://server.example");
    Matcher::builder().https(value).build().intercept(&anywhere).is_some()
}
