//! Where to connect and how. Each parameter is honoured as libpq would, or refused by name.

use std::path::{Path, PathBuf};
use std::time::Duration;

use sqlx::ConnectOptions;
use sqlx::postgres::{PgConnectOptions, PgSslMode};
use url::Url;

use super::url::{Parameters, UrlError};

const USUAL_CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Target {
    /// Tried in order. The first that takes writes is used.
    pub candidates: Vec<PgConnectOptions>,
    pub connect_timeout: Duration,
    tls: Tls,
}

struct Tls {
    mode: PgSslMode,
    /// A file, or PEM text. Without it the system's roots count.
    root: Option<String>,
    identity: Option<(String, String)>,
}

impl Target {
    /// Reads `url`, with the variables and files that libpq falls back on.
    pub fn of(url: &str) -> Result<Self, UrlError> {
        let folder = std::env::home_dir().map(|home| home.join(".postgresql"));
        Self::new(Parameters::parse(url, |name| std::env::var(name).ok())?, folder)
    }

    pub fn new(mut given: Parameters, folder: Option<PathBuf>) -> Result<Self, UrlError> {
        let tls = Tls::new(&mut given, folder)?;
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
            // Only by way of a URL does the driver look in `~/.pgpass`.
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

    /// Whether one was given in a mode that lets any certificate, or none, pass.
    pub fn ignores_its_root(&self) -> bool {
        self.has_own_root() && matches!(self.tls.mode, PgSslMode::Allow | PgSslMode::Prefer)
    }
}

impl Tls {
    fn new(given: &mut Parameters, folder: Option<PathBuf>) -> Result<Self, UrlError> {
        let mut file = |name, usual| {
            let usual = folder.as_ref().map(|folder| folder.join(usual));
            given.take(name).or_else(|| Some(usual.filter(|f| f.exists())?.to_str()?.to_owned()))
        };
        let (root, revoked) = (file("sslrootcert", "root.crt"), file("sslcrl", "root.crl"));
        let identity = (file("sslcert", "postgresql.crt"), file("sslkey", "postgresql.key"));
        let is_system = root.as_deref() == Some("system");
        let root = root.filter(|_| !is_system);

        let is_required = given.take("requiressl").is_some_and(|flag| flag == "1");
        let mode = match given.take("sslmode").map(|mode| mode.parse()) {
            Some(Ok(mode)) => mode,
            Some(Err(_)) => {
                let modes = "must be disable, allow, prefer, require, verify-ca or verify-full";
                return Err(given.refuse("sslmode", modes));
            }
            None if is_system => PgSslMode::VerifyFull,
            None if is_required => PgSslMode::Require,
            None => PgSslMode::Prefer,
        };
        let mode = match mode {
            PgSslMode::VerifyFull => mode,
            _ if is_system => {
                return Err(given.refuse("sslmode", "must be verify-full with sslrootcert=system"));
            }
            PgSslMode::Require | PgSslMode::VerifyCa if root.is_some() => PgSslMode::VerifyCa,
            PgSslMode::VerifyCa => {
                let remedy = "is needed with sslmode=verify-ca; give it, or use verify-full";
                return Err(given.refuse("sslrootcert", remedy));
            }
            _ => mode,
        };
        if revoked.is_some() && matches!(mode, PgSslMode::VerifyCa | PgSslMode::VerifyFull) {
            let remedy = "is not supported, nor is ~/.postgresql/root.crl; remove it";
            return Err(given.refuse("sslcrl", remedy));
        }
        let identity = match identity {
            (Some(_), None) => return Err(given.refuse("sslkey", "is needed with sslcert")),
            (certificate, key) => certificate.zip(key),
        };
        Ok(Self { mode, root, identity })
    }

    fn apply(&self, mut options: PgConnectOptions) -> Vec<PgConnectOptions> {
        if options.get_socket().is_some() || options.get_host().starts_with('/') {
            return vec![options.ssl_mode(PgSslMode::Disable)];
        }
        // The driver has always taken PEM text in place of a path.
        let is_pem = |text: &str| text.trim_start().starts_with("-----BEGIN");
        options = match &self.root {
            Some(path) if !is_pem(path) => options.ssl_root_cert(Path::new(path)),
            pem => options.ssl_root_cert_from_pem(pem.clone().unwrap_or_default().into()),
        };
        if let Some((certificate, key)) = &self.identity {
            options = match is_pem(certificate) {
                true => options.ssl_client_cert_from_pem(certificate),
                false => options.ssl_client_cert(certificate),
            };
            options = match is_pem(key) {
                true => options.ssl_client_key_from_pem(key),
                false => options.ssl_client_key(key),
            };
        }
        let modes = match self.mode {
            PgSslMode::Allow => vec![PgSslMode::Disable, PgSslMode::Require],
            mode => vec![mode],
        };
        modes.into_iter().map(|mode| options.clone().ssl_mode(mode)).collect()
    }
}

/// The host, address and port of each entry in the lists of those.
fn places(given: &mut Parameters) -> Result<Vec<Vec<(&'static str, String)>>, UrlError> {
    let [hosts, addresses, ports] = ["host", "hostaddr", "port"].map(|name| {
        let list = given.take(name).unwrap_or_default();
        list.split(',').map(str::to_owned).collect::<Vec<_>>()
    });
    let count = hosts.len().max(addresses.len());
    let mut places = vec![Vec::new(); count];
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
                // Or the driver would prefer a local socket to the address.
                "hostaddr" if place.is_empty() => {
                    place.extend([("host", value.clone()), (name, value.clone())]);
                }
                _ => place.push((name, value.clone())),
            }
        }
    }
    Ok(places)
}

/// Passes a parameter that asks for what happens anyway.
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
