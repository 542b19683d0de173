//! Where to connect and how. Each parameter is honoured as libpq would, or refused by name.

use std::path::{Path, PathBuf};
use std::time::Duration;

use sqlx::ConnectOptions;
use sqlx::postgres::{PgConnectOptions, PgSslMode};
use url::Url;

use super::tls::Tls;
use super::url::{Parameters, UrlError};
use crate::federation::read_capped;

const USUAL_CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Target {
    /// The hosts to try, in order. The first that takes writes is used.
    pub candidates: Vec<PgConnectOptions>,
    pub connect_timeout: Duration,
    tls: Tls,
}

impl Target {
    /// Reads `url`, with the variables and files that libpq falls back on.
    pub fn of(url: &str) -> Result<Self, UrlError> {
        let folder = std::env::home_dir().map(|home| home.join(".postgresql"));
        let given = Parameters::parse(url, |name| std::env::var(name).ok())?;
        Self::new(given, folder, |path| read_capped(Path::new(path), 1 << 20).ok())
    }

    pub fn new(
        mut given: Parameters,
        folder: Option<PathBuf>,
        read: impl Fn(&str) -> Option<Vec<u8>>,
    ) -> Result<Self, UrlError> {
        let tls = Tls::new(&mut given, folder, read)?;
        let connect_timeout = match given.take("connect_timeout").map(|text| text.parse()) {
            None => USUAL_CONNECT_TIMEOUT,
            Some(Ok(seconds @ 1..=3600)) => Duration::from_secs(seconds),
            Some(_) => return Err(given.refuse("connect_timeout", "must be 1 to 3600 seconds")),
        };
        let mut shared = Vec::new();
        for name in ["user", "password", "dbname", "options"] {
            shared.extend(given.take(name).map(|value| (name, value)));
        }
        if let Some(capacity) = given.take("statement-cache-capacity") {
            if capacity.parse::<u32>().is_err() {
                return Err(given.refuse("statement-cache-capacity", "must be a number"));
            }
            shared.push(("statement-cache-capacity", capacity));
        }
        let fallback = given.take("fallback_application_name").unwrap_or("veilsum".to_owned());
        shared.push(("application_name", given.take("application_name").unwrap_or(fallback)));
        let places = places(&mut given)?;
        while let Some((name, value)) = given.take_any() {
            check_needs_nothing(name, &value).map_err(|remedy| given.refuse(name, remedy))?;
        }

        let mut candidates = Vec::new();
        for place in places {
            // The driver looks in `~/.pgpass` only when its options come from a URL.
            let url = Url::parse_with_params("postgres://", place.iter().chain(&shared));
            let options = url.ok().and_then(|url| PgConnectOptions::from_url(&url).ok());
            // PgBouncer refuses `extra_float_digits`, and no column is a float.
            let mut options = options.ok_or(UrlError::Syntax)?.extra_float_digits(None);
            if !given.settings.is_empty() {
                options = options.options(given.settings.clone());
            }
            candidates.extend(tls.apply(options.disable_statement_logging()));
        }
        Ok(Self { candidates, connect_timeout, tls })
    }

    /// Whether a root certificate of the operator's is the only one to trust.
    pub fn has_own_root(&self) -> bool {
        self.tls.root.is_some()
    }

    /// Whether a root certificate was given with an `sslmode` that checks no certificate.
    pub fn ignores_its_root(&self) -> bool {
        self.has_own_root() && matches!(self.tls.mode, PgSslMode::Allow | PgSslMode::Prefer)
    }
}

/// Splits the lists in `host`, `hostaddr` and `port` into the parameters of each host.
fn places(given: &mut Parameters) -> Result<Vec<Vec<(&'static str, String)>>, UrlError> {
    let [hosts, addresses, ports] = ["host", "hostaddr", "port"].map(|name| {
        let list = given.take(name).unwrap_or_default();
        list.split(',').map(str::to_owned).collect::<Vec<_>>()
    });
    let count = hosts.len().max(addresses.len());
    let mut places = vec![Vec::<(_, String)>::new(); count];
    for (name, list) in [("host", hosts), ("hostaddr", addresses), ("port", ports)] {
        let is_for_all = list.len() == 1 && (name == "port" || list[0].is_empty());
        if list.len() != count && !is_for_all {
            return Err(given.refuse(name, "must have one entry for each host"));
        }
        for (place, value) in places.iter_mut().zip(list.iter().cycle()) {
            match name {
                _ if value.is_empty() => {}
                "port" if value.parse::<u16>().is_err() => {
                    return Err(given.refuse(name, "must be a number up to 65535"));
                }
                "hostaddr" if value.parse::<std::net::IpAddr>().is_err() => {
                    return Err(given.refuse(name, "must be an IP address"));
                }
                // Without this, the driver would prefer a local socket to the address.
                "hostaddr" if place.iter().all(|(_, host)| host.starts_with('/')) => {
                    *place = vec![("host", value.clone()), (name, value.clone())];
                }
                _ => place.push((name, value.clone())),
            }
        }
    }
    Ok(places)
}

/// Accepts a parameter that the driver lacks only if its value asks for what happens anyway.
fn check_needs_nothing(name: &str, value: &str) -> Result<(), &'static str> {
    match (name, &*value.to_ascii_lowercase()) {
        ("target_session_attrs", "any" | "read-write" | "primary")
        | ("channel_binding" | "gssencmode", "disable" | "prefer")
        | ("client_encoding", "utf8" | "utf-8" | "auto")
        | ("load_balance_hosts", "disable")
        | ("sslnegotiation", "postgres")
        | ("sslcertmode", "allow")
        | ("sslcompression", "0")
        | ("sslsni", "1")
        | ("ssl_min_protocol_version", "tlsv1" | "tlsv1.1" | "tlsv1.2")
        | ("ssl_max_protocol_version", "tlsv1.3") => Ok(()),
        ("target_session_attrs", _) => Err("must allow a primary, since a server writes"),
        ("channel_binding", _) => Err("cannot be required; use sslmode=verify-full in its place"),
        ("sslpassword", _) => Err("is not supported; give an sslkey that is not encrypted"),
        ("passfile", _) => Err("is not supported; name the file in PGPASSFILE"),
        _ if name.starts_with("keepalives") || name == "tcp_user_timeout" => {
            Err("is not supported; remove it, since veilsum notices a silent database by itself")
        }
        _ => Err("is not supported, or not with that value; remove it"),
    }
}
