//! Which proxy a server is reached through, so that a failure can name it.

use hyper_util::client::proxy::matcher::Matcher;

use crate::federation::ServerEntry;

/// In the order in which they count.
const VARIABLES: [&str; 4] = ["HTTPS_PROXY", "https_proxy", "ALL_PROXY", "all_proxy"];

/// It displays without its user and password.
#[derive(Clone, Debug, thiserror::Error)]
#[error("the proxy {address} in {variable}")]
pub struct Proxy {
    address: String,
    pub variable: &'static str,
}

impl Proxy {
    /// The one that the environment names for this server. reqwest goes by the same rules.
    pub fn of(server: &ServerEntry) -> Option<Self> {
        // A proxy that saw plain traffic to all servers would learn as much as they do together.
        if server.url.scheme() == "http" || server.is_loopback() {
            return None;
        }
        let chosen = Matcher::from_env().intercept(&server.url.as_str().parse().ok()?)?;
        let (variable, value) = settings().find(|(_, value)| is_usable(value))?;
        let uri = chosen.uri();
        // With a bare `/` in a password, what is taken for the host is a part of the login.
        let login_end = value.rfind('@').unwrap_or(0);
        let host = uri.host().filter(|host| value[login_end..].contains(host));
        let port = uri.port().map(|port| format!(":{port}")).unwrap_or_default();
        let address = host.map_or("(not a valid URL)".to_owned(), |host| format!("{host}{port}"));
        Some(Self { address, variable })
    }

    /// A variable that is set, and passed over because it holds no proxy's URL.
    pub fn unusable_variable() -> Option<&'static str> {
        settings().next().filter(|(_, value)| !is_usable(value)).map(|(variable, _)| variable)
    }

    /// What went wrong, if `causes` show that it was before the proxy had reached the server.
    pub fn fault(&self, causes: &[String]) -> Option<String> {
        // The library's type for these errors is private.
        let step = causes.iter().find_map(|cause| cause.strip_prefix("tunnel error: "))?;
        Some(match step {
            "proxy authentication required" => {
                "wants a user and password; give them as http://USER:PASSWORD@HOST:PORT".to_owned()
            }
            "failed to create underlying connection" => format!(
                "cannot be reached ({}); correct {}, or list the server in NO_PROXY",
                causes.last()?,
                self.variable
            ),
            _ => "refused to connect to the server, or could not; it must allow CONNECT to that \
                  host and port"
                .to_owned(),
        })
    }
}

fn settings() -> impl Iterator<Item = (&'static str, String)> {
    let set = VARIABLES.into_iter().filter_map(|name| Some((name, std::env::var(name).ok()?)));
    set.filter(|(_, value)| !value.is_empty())
}

fn is_usable(value: &str) -> bool {
    let anywhere = http::Uri::from_static("https://server.example");
    Matcher::builder().https(value).build().intercept(&anywhere).is_some()
}
