//! A connection URL and the `PG*` variables, split into parameters by libpq's rules.

use std::collections::BTreeMap;

use percent_encoding::percent_decode_str;

use crate::text::printable;

/// Names a parameter and never its value, which may be a secret.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum UrlError {
    #[error(
        "it is not a valid URL; in a password, write / as %2F, & as %26, = as %3D and % as %25"
    )]
    Syntax,
    #[error("it has the unknown parameter {0:?}; check its spelling, or remove it")]
    Unknown(String),
    #[error("{name} {remedy}")]
    Refused { name: String, remedy: &'static str },
}

/// Each of libpq's parameters, with the variable that it falls back on.
const KEYWORDS: [(&str, &str); 45] = [
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("port", "PGPORT"),
    ("dbname", "PGDATABASE"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("options", ""),
    ("passfile", ""),
    ("require_auth", "PGREQUIREAUTH"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("client_encoding", ""),
    ("application_name", "PGAPPNAME"),
    ("fallback_application_name", ""),
    ("keepalives", ""),
    ("keepalives_idle", ""),
    ("keepalives_interval", ""),
    ("keepalives_count", ""),
    ("tcp_user_timeout", ""),
    ("replication", ""),
    ("gssencmode", "PGGSSENCMODE"),
    ("gsslib", ""),
    ("gssdelegation", ""),
    ("krbsrvname", ""),
    ("sslmode", "PGSSLMODE"),
    ("requiressl", "PGREQUIRESSL"),
    ("sslnegotiation", "PGSSLNEGOTIATION"),
    ("sslcompression", ""),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
    ("sslpassword", ""),
    ("sslcertmode", "PGSSLCERTMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcrl", "PGSSLCRL"),
    ("sslcrldir", "PGSSLCRLDIR"),
    ("sslsni", "PGSSLSNI"),
    ("ssl", ""),
    ("requirepeer", "PGREQUIREPEER"),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
    ("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION"),
    ("service", "PGSERVICE"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("load_balance_hosts", "PGLOADBALANCEHOSTS"),
    // These two are parameters of the driver, which libpq does not have.
    ("statement-cache-capacity", ""),
    ("options[]", ""),
];

/// The driver's spellings of libpq's parameters. They stay valid since the first release took them.
const ALIASES: [(&str, &str); 5] = [
    ("ssl-mode", "sslmode"),
    ("ssl-ca", "sslrootcert"),
    ("ssl-root-cert", "sslrootcert"),
    ("ssl-cert", "sslcert"),
    ("ssl-key", "sslkey"),
];

/// The parameters that have not been dealt with yet. It has no `Debug`, to hide the password.
#[derive(Default)]
pub struct Parameters {
    values: BTreeMap<&'static str, String>,
    /// Where a value came from, if not from the URL.
    variables: BTreeMap<&'static str, &'static str>,
    /// The server settings that were given as `options[NAME]=VALUE`.
    pub settings: Vec<(String, String)>,
}

impl Parameters {
    pub fn parse(url: &str, variable: impl Fn(&str) -> Option<String>) -> Result<Self, UrlError> {
        let (_, rest) = url.trim().split_once("://").ok_or(UrlError::Syntax)?;
        // A password may hold a bare `?`, so only one that a known name follows ends it.
        let starts_query = |at: usize| {
            rest[at + 1..].split_once('=').is_some_and(|(name, _)| keyword(name).is_some())
        };
        let ends = rest.match_indices(['/', '?']);
        let end = ends.into_iter().find(|&(at, mark)| mark == "/" || starts_query(at));
        let at_sign = rest[..end.map_or(rest.len(), |(at, _)| at)].rfind('@');
        let (login, rest) = at_sign.map_or(("", rest), |at| (&rest[..at], &rest[at + 1..]));
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (hosts, database) = place.split_once('/').unwrap_or((place, ""));
        // The first half of a password with a bare `/` would be shown as the port.
        if database.contains('@') {
            return Err(UrlError::Syntax);
        }
        let (hosts, ports): (Vec<_>, Vec<_>) = hosts.split(',').map(host_and_port).unzip();

        let mut found = Self::default();
        let (hosts, ports) = (hosts.join(","), ports.join(","));
        let names = ["user", "password", "host", "port", "dbname"];
        for (name, value) in names.into_iter().zip([user, password, &hosts, &ports, database]) {
            if !value.is_empty() {
                found.values.insert(name, decode(value)?);
            }
        }
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').ok_or(UrlError::Syntax)?;
            found.add(&decode(name)?, value)?;
        }
        for (name, fallback) in KEYWORDS {
            if !fallback.is_empty()
                && !found.values.contains_key(name)
                && let Some(value) = variable(fallback)
            {
                found.values.insert(name, value);
                found.variables.insert(name, fallback);
            }
        }
        found.values.retain(|_, value| !value.is_empty());
        Ok(found)
    }

    pub fn take(&mut self, name: &str) -> Option<String> {
        self.values.remove(name)
    }

    /// Takes any parameter that has not been dealt with, and its value.
    pub fn take_any(&mut self) -> Option<(&'static str, String)> {
        self.values.pop_first()
    }

    pub fn refuse(&self, name: &str, remedy: &'static str) -> UrlError {
        let name = match self.variables.get(name) {
            Some(variable) => format!("{name} (from {variable})"),
            None => name.to_owned(),
        };
        UrlError::Refused { name, remedy }
    }

    fn add(&mut self, name: &str, value: &str) -> Result<(), UrlError> {
        let (name, value) = match keyword(name) {
            None => return Err(UrlError::Unknown(printable(name, 40))),
            Some("options[]") => {
                let setting = &name["options[".len()..name.len() - 1];
                self.settings.push((setting.to_owned(), decode(value)?));
                return Ok(());
            }
            // The first release read `+` as a space, and only here is a space likely.
            Some("options") => ("options", decode(&value.replace('+', " "))?),
            Some("ssl") if value == "true" => ("sslmode", "require".to_owned()),
            Some(name) => (name, decode(value)?),
        };
        self.values.insert(name, value);
        Ok(())
    }
}

fn keyword(name: &str) -> Option<&'static str> {
    if name.starts_with("options[") && name.ends_with(']') {
        return Some("options[]");
    }
    let name = ALIASES.iter().find(|(alias, _)| *alias == name).map_or(name, |(_, name)| name);
    KEYWORDS.into_iter().map(|(keyword, _)| keyword).find(|keyword| *keyword == name)
}

fn host_and_port(text: &str) -> (&str, &str) {
    match text.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((address, port)) => (address, port.strip_prefix(':').unwrap_or(port)),
        None => text.split_once(':').unwrap_or((text, "")),
    }
}

fn decode(text: &str) -> Result<String, UrlError> {
    let decoded = percent_decode_str(text).decode_utf8().ok();
    decoded.filter(|text| !text.contains('\0')).map(Into::into).ok_or(UrlError::Syntax)
}
