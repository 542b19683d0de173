//! Reading and checking `federation.toml`.

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use url::Url;
use veilsum_protocol::crypto::keys::PublicKeys;
use veilsum_protocol::messages::federation::Roster;
use veilsum_protocol::params::scheme::{Scheme, SchemeError};
use veilsum_protocol::params::version::{Protocol, UnknownProtocol};

use super::characters::{self, Lookalike};
use super::format::{FormatError, protocol_for};
use super::{Authority, Federation, Name, ServerEntry, identity};
use crate::text::{self, NotText, printable};

/// A federation file that cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("cannot use federation file {}: {problem}", path.display())]
pub struct FederationError {
    path: PathBuf,
    problem: Box<Problem>,
}

#[derive(Debug, thiserror::Error)]
enum Problem {
    #[error("{0}; check the path, or make a trial federation with `veilsum init`")]
    Io(io::Error),
    #[error(transparent)]
    Encoding(#[from] NotText),
    #[error("it holds a secret key; only public keys belong in a federation file")]
    HoldsSecret,
    #[error("line {line}: {message}")]
    Syntax { line: usize, message: String },
    #[error(transparent)]
    Lookalike(Lookalike),
    #[error(transparent)]
    Format(#[from] FormatError),
    #[error("colluding_servers must be \"all\" or a whole number, such as 2 with no quotes")]
    ColludingServers,
    #[error(transparent)]
    Scheme(#[from] SchemeError),
    #[error("it lists the {0} {1} twice; give each its own name")]
    SameName(&'static str, Name),
    #[error("{0} and {1} have the same URL, so one server would stand for both; correct one")]
    SameUrl(Name, Name),
    #[error("{0} and {1} have the same public key; each client needs its own `veilsum keygen`")]
    SameKey(Name, Name),
    #[error("the URL of {0} must look like https://host[:port][/path], with no user or query")]
    Url(Name),
    #[error("the public key of {0} is damaged; copy it again from its `veilsum keygen` output")]
    PublicKey(Name),
    #[error("it lists {0} clients; a sum needs at least 2")]
    TooFewClients(usize),
    #[error("min_clients must be between 2 and the {0} clients listed")]
    MinClients(usize),
    #[error("{0} needs format 2; set the format to 2, or leave it out")]
    NeedsFormat2(&'static str),
    #[error("last_change must be 64 hex digits; copy that line again from another member's file")]
    LastChange,
}

pub(super) const MAX_BYTES: u64 = 8 << 20;

/// The whole file is read again for each line that is mended.
const MAX_MENDED_LINES: usize = 20;

/// TOML puts a line that is added at the end into the last table.
const TOP_LEVEL: [&str; 6] =
    ["format", "min_clients", "colluding_clients", "dequantise", "last_change", "allow_plain_http"];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Raw {
    #[serde(default)]
    format: Protocol,
    id: Name,
    min_clients: Option<usize>,
    colluding_clients: Option<usize>,
    #[serde(default)]
    dequantise: bool,
    #[serde(default)]
    allow_plain_http: bool,
    scheme: RawScheme,
    servers: Vec<RawServer>,
    clients: Vec<RawClient>,
    #[serde(default)]
    observers: Vec<RawClient>,
    last_change: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RawScheme {
    stragglers: usize,
    colluding_servers: toml::Value,
    group_size: Option<usize>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RawServer {
    name: Name,
    url: String,
    ca: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RawClient {
    name: Name,
    public_key: String,
}

pub(super) fn load(path: &Path) -> Result<Federation, FederationError> {
    let bytes = super::read_capped(path, MAX_BYTES).map_err(|error| Problem::Io(error).at(path))?;
    Ok(Federation { path: std::path::absolute(path).ok(), ..parse(path, &bytes)? })
}

pub(super) fn parse(path: &Path, bytes: &[u8]) -> Result<Federation, FederationError> {
    let folder = path.parent().unwrap_or(Path::new(""));
    let text = decode(bytes).map_err(|error| Problem::from(error).at(path))?;
    let read = |text: &str| read_raw(text).and_then(|raw| check(raw, folder));
    read(&text).map_err(|problem| {
        // Such a character may be harmless, as in a path, so it is blamed only if mending it helps.
        let helps = |found: &Lookalike| match read(&characters::mend(&text, found.line)) {
            Err(Problem::Syntax { .. }) => false,
            left => left.err().is_none_or(|left| left.to_string() != problem.to_string()),
        };
        let at_fault = match problem {
            Problem::Syntax { line, .. } => {
                characters::find(&text).find(|found| found.line == line)
            }
            _ => characters::find(&text).take(MAX_MENDED_LINES).find(helps),
        };
        at_fault.map_or(problem, Problem::Lookalike).at(path)
    })
}

/// The text of a file, with line feeds for line ends.
pub(super) fn decode(bytes: &[u8]) -> Result<String, NotText> {
    Ok(text::decode_settings(bytes)?.replace("\r\n", "\n").replace('\r', "\n"))
}

impl Problem {
    fn at(self, path: &Path) -> FederationError {
        FederationError { path: path.to_owned(), problem: Box::new(self) }
    }
}

fn read_raw(text: &str) -> Result<Raw, Problem> {
    // Checked first, because a syntax error could quote the key.
    if text.contains(identity::SECRET_PREFIX) {
        return Err(Problem::HoldsSecret);
    }
    let syntax = |error: toml::de::Error| {
        let offset = error.span().map_or(0, |span| span.start);
        let line = text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1;
        let is_misplaced =
            |key: &&str| error.message().starts_with(&format!("unknown field `{key}`"));
        let message = match TOP_LEVEL.into_iter().find(is_misplaced) {
            Some(key) => format!("{key} belongs at the top of the file, above [scheme]"),
            None => printable(error.message(), 300),
        };
        Problem::Syntax { line, message }
    };
    // A newer file may have keys that we would otherwise call mistakes.
    let table: toml::Table = toml::from_str(text).map_err(syntax)?;
    match table.get("format").and_then(toml::Value::as_integer) {
        Some(format) if !u32::try_from(format).is_ok_and(|n| Protocol::try_from(n).is_ok()) => {
            Err(FormatError::from(UnknownProtocol(format)).into())
        }
        _ => toml::from_str(text).map_err(syntax),
    }
}

fn check(raw: Raw, folder: &Path) -> Result<Federation, Problem> {
    let RawScheme { stragglers, colluding_servers, group_size } = raw.scheme;
    let (listed, group_size) = (raw.servers.len(), group_size.unwrap_or(1));
    let scheme = if colluding_servers.as_str() == Some("all") {
        Scheme::trusting_no_server(listed, stragglers, group_size)?
    } else {
        let count = colluding_servers.try_into().map_err(|_| Problem::ColludingServers)?;
        Scheme::new(listed, stragglers, count, group_size)?
    };

    let mut servers: Vec<ServerEntry> = Vec::new();
    for RawServer { name, url, ca } in raw.servers {
        let url = base_url(&url).ok_or_else(|| Problem::Url(name.clone()))?;
        if servers.iter().any(|other| other.name == name) {
            return Err(Problem::SameName("server", name));
        }
        if let Some(other) = servers.iter().find(|other| other.url == url) {
            return Err(Problem::SameUrl(other.name.clone(), name));
        }
        let ca = ca.map(|ca| {
            if ca.contains("-----BEGIN") {
                Authority::Pem(ca)
            } else {
                Authority::File(folder.join(ca))
            }
        });
        servers.push(ServerEntry { name, url, ca });
    }

    let (mut clients, mut observers, mut owners) = (Roster::new(), Roster::new(), HashMap::new());
    let listed = raw.clients.into_iter().map(|entry| ("client", entry));
    let listed = listed.chain(raw.observers.into_iter().map(|entry| ("observer", entry)));
    for (role, RawClient { name, public_key }) in listed {
        let keys = PublicKeys::from_text(public_key.trim())
            .ok_or_else(|| Problem::PublicKey(name.clone()))?;
        if clients.contains_key(&*name) || observers.contains_key(&*name) {
            return Err(Problem::SameName(role, name));
        }
        if let Some(other) = owners.insert(*keys.verifying_key(), name.clone()) {
            return Err(Problem::SameKey(other, name));
        }
        if role == "client" { &mut clients } else { &mut observers }.insert(name.to_string(), keys);
    }
    if clients.len() < 2 {
        return Err(Problem::TooFewClients(clients.len()));
    }
    let min_clients = raw.min_clients.unwrap_or(clients.len());
    if !(2..=clients.len()).contains(&min_clients) {
        return Err(Problem::MinClients(clients.len()));
    }
    let Raw { id, colluding_clients, dequantise, allow_plain_http, .. } = raw;
    let protocol =
        protocol_for(Some(raw.format.number()), scheme, colluding_clients, clients.len())?;
    let last_change = raw.last_change.map(|hex| hex.trim().parse()).transpose();
    let last_change = last_change.map_err(|_| Problem::LastChange)?;
    let additions = [
        ("dequantise", dequantise),
        ("[[observers]]", !observers.is_empty()),
        ("last_change", last_change.is_some()),
    ];
    let used = additions.into_iter().find(|(_, is_used)| *is_used);
    if let Some((key, _)) = used.filter(|_| protocol == Protocol::One) {
        return Err(Problem::NeedsFormat2(key));
    }
    Ok(Federation {
        id,
        protocol,
        scheme,
        colluding_clients,
        min_clients,
        dequantise,
        servers,
        clients,
        observers,
        last_change,
        allow_plain_http,
        path: None,
    })
}

/// The URL in one spelling, ending in a slash so that routes can be appended.
pub fn base_url(text: &str) -> Option<Url> {
    let url = Url::parse(&format!("{}/", text.trim().trim_end_matches('/'))).ok()?;
    let is_plain = matches!(url.scheme(), "http" | "https")
        && url.username().is_empty()
        && [url.password(), url.query(), url.fragment()].iter().all(Option::is_none);
    is_plain.then_some(url)
}
