//! Who is in a federation, and how they prove it.

mod characters;
pub(crate) mod edit;
mod file;
mod format;
mod identity;
mod name;
#[cfg(feature = "server")]
mod render;
#[cfg(all(test, feature = "server"))]
mod tests;
pub(crate) mod token;
#[cfg(feature = "server")]
mod trial;

use std::path::{Path, PathBuf};

use url::{Host, Url};
use veilsum_protocol::crypto::keys::PublicKeys;
use veilsum_protocol::messages::federation::{Roster, SharedSettings};
use veilsum_protocol::params::index::{Index, PerServer, ServerId};
use veilsum_protocol::params::scheme::Scheme;
use veilsum_protocol::params::version::Protocol;
use veilsum_protocol::roster::membership::Membership;

pub use file::FederationError;
#[cfg(feature = "server")]
pub(crate) use file::base_url;
#[cfg(feature = "server")]
pub(crate) use format::{FormatError, protocol_for, usual_protocol};
#[cfg(feature = "server")]
pub(crate) use identity::SECRET_PREFIX;
pub use identity::{Identity, KeyError};
pub(crate) use name::Name;
#[cfg(feature = "server")]
pub(crate) use trial::Trial;
pub(crate) use veilsum_protocol::messages::federation::cohort_order;

/// The contents of `federation.toml`: the scheme, the servers and the roster. It holds no secret.
#[derive(Clone, Debug)]
pub struct Federation {
    pub(crate) id: Name,
    pub(crate) protocol: Protocol,
    pub(crate) scheme: Scheme,
    /// A round that could not withstand this many is refused.
    pub(crate) colluding_clients: Option<usize>,
    /// The lowest `min_clients` that a round may use.
    pub(crate) min_clients: usize,
    /// Whether every weighted mean is dequantised.
    pub(crate) dequantise: bool,
    /// The servers in the order of the file, which fixes each server's group.
    pub(crate) servers: Vec<ServerEntry>,
    pub(crate) clients: Roster,
    pub(crate) observers: Roster,
    /// The hash of the last change of the roster that the clients approved.
    pub(crate) last_change: Option<blake3::Hash>,
    pub(crate) allow_plain_http: bool,
    /// The file that it was read from, which a change of the roster rewrites.
    pub(crate) path: Option<PathBuf>,
}

#[derive(Clone, Debug)]
pub(crate) struct ServerEntry {
    pub name: Name,
    pub url: Url,
    pub ca: Option<Authority>,
}

/// A server's private certificate authority.
#[derive(Clone, Debug)]
pub(crate) enum Authority {
    Pem(String),
    /// Read only by clients, so a server needs no copy of the others' certificates.
    File(PathBuf),
}

impl Federation {
    /// Reads and checks a federation file.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, FederationError> {
        file::load(path.as_ref())
    }

    /// The federation's id.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// The format of its file, which is also the protocol that it speaks.
    pub fn format(&self) -> u32 {
        self.protocol.number()
    }

    /// Its scheme.
    pub fn scheme(&self) -> Scheme {
        self.scheme
    }

    /// The names of its clients.
    pub fn clients(&self) -> Vec<&str> {
        let mut names: Vec<&str> = self.clients.keys().map(String::as_str).collect();
        names.sort_by(|a, b| cohort_order(a, b));
        names
    }

    /// A hash of all that copies must share: everything but how the servers are reached.
    pub fn fingerprint(&self) -> String {
        self.shared().fingerprint()
    }

    /// The settings that the protocol goes by.
    pub(crate) fn shared(&self) -> SharedSettings<'_> {
        SharedSettings {
            id: &self.id,
            protocol: self.protocol,
            scheme: self.scheme,
            min_clients: self.min_clients,
            colluding_clients: self.colluding_clients,
            dequantise: self.dequantise,
            servers: self.server_names(),
            roster: &self.clients,
            observers: &self.observers,
            last_change: self.last_change,
        }
    }

    pub(crate) fn membership(&self) -> Membership {
        Membership::of(&self.shared())
    }

    /// This federation with the same servers and another membership.
    pub(crate) fn with(&self, membership: Membership) -> Self {
        let Membership { clients, observers, min_clients, colluding_clients, .. } = membership;
        Self {
            clients,
            observers,
            min_clients,
            colluding_clients,
            dequantise: membership.dequantise,
            last_change: membership.last_change.map(Into::into),
            ..self.clone()
        }
    }

    /// The clients and then the observers, who share one space of names.
    pub(crate) fn parties(&self) -> impl Iterator<Item = (&String, &PublicKeys)> {
        self.clients.iter().chain(&self.observers)
    }

    /// A warning if weighted means could be dequantised and are not. A federation that is all on
    /// loopback gets none, since it is a trial with every key on one machine.
    pub(crate) fn advice_to_dequantise(&self) -> Option<&'static str> {
        let is_trial = self.servers.iter().all(ServerEntry::is_loopback);
        (self.protocol.can_dequantise() && !self.dequantise && !is_trial).then_some(
            "weighted means are not dequantised, so one member could solve a sum for other \
             members' values. Put dequantise = true at the top of every copy of the federation \
             file, or give every client's call the option dequantise",
        )
    }

    /// The servers that take part, without the spares.
    pub(crate) fn active_servers(&self) -> PerServer<&ServerEntry> {
        self.servers[..self.scheme.active_servers()].iter().collect()
    }

    pub(crate) fn server_name(&self, server: ServerId) -> &str {
        &self.servers[server.position()].name
    }

    #[cfg(feature = "server")]
    pub(crate) fn server(&self, name: &str) -> Option<&ServerEntry> {
        self.servers.iter().find(|server| *server.name == *name)
    }

    pub(crate) fn server_names(&self) -> Vec<&str> {
        self.servers.iter().map(|server| &*server.name).collect()
    }

    /// Checks `bytes` as if they were a federation file in the working directory.
    #[cfg(feature = "server")]
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, FederationError> {
        file::parse(Path::new("federation.toml"), bytes)
    }
}

impl ServerEntry {
    /// Whether its traffic would cross a network unencrypted.
    pub fn is_exposed(&self) -> bool {
        self.url.scheme() == "http" && !self.is_loopback()
    }

    pub fn is_loopback(&self) -> bool {
        match self.url.host() {
            Some(Host::Ipv4(address)) => address.is_loopback(),
            Some(Host::Ipv6(address)) => address.is_loopback(),
            host => host == Some(Host::Domain("localhost")),
        }
    }
}

/// Reads a small file, refusing a large one without reading it all.
pub(crate) fn read_capped(path: &Path, limit: u64) -> std::io::Result<Vec<u8>> {
    use std::io::{Error, ErrorKind, Read};
    // Sized up front, so that no copy of a key is left behind by a reallocation.
    let mut bytes = Vec::with_capacity(4096);
    std::fs::File::open(path)?.take(limit + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > limit {
        return Err(Error::new(ErrorKind::FileTooLarge, format!("it is over {} KiB", limit >> 10)));
    }
    Ok(bytes)
}
