//! A federation with all its keys in one folder, for trying things out.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use veilsum_protocol::params::scheme::Scheme;
use veilsum_protocol::params::version::Protocol;

use super::{Identity, usual_protocol};

/// The makings of a trial federation: `server-1`…, `client-1`….
pub struct Trial {
    pub id: String,
    pub protocol: Protocol,
    pub scheme: Scheme,
    pub colluding_clients: Option<usize>,
    pub min_clients: usize,
    pub urls: Vec<String>,
    pub allow_plain_http: bool,
    pub identities: Vec<Identity>,
}

impl Trial {
    /// A trial with a fresh id and fresh keys.
    pub fn new(scheme: Scheme, urls: Vec<String>, clients: usize, min_clients: usize) -> Self {
        let id = format!("trial-{}", uuid::Uuid::new_v4().simple());
        let identities = (0..clients).map(|_| Identity::generate()).collect();
        let (protocol, colluding_clients, allow_plain_http) = (usual_protocol(scheme), None, false);
        Self {
            id,
            protocol,
            scheme,
            colluding_clients,
            min_clients,
            urls,
            allow_plain_http,
            identities,
        }
    }

    pub fn federation_path(folder: &Path) -> PathBuf {
        folder.join("federation.toml")
    }

    pub fn key_path(folder: &Path, client: usize) -> PathBuf {
        folder.join("keys").join(format!("client-{}.key", client + 1))
    }

    /// The federation file. Everything in it is a checked name, URL or key, so nothing needs
    /// escaping.
    pub fn to_toml(&self) -> String {
        let Self { id, scheme, min_clients, allow_plain_http, .. } = self;
        let colluding_clients = self.colluding_clients.map_or(String::new(), |count| {
            format!("# Rounds withstand this many clients, with all servers. Masks are sparse, so more could open an input.\ncolluding_clients = {count}\n")
        });
        let quote = if scheme.trusts_no_server() { "\"" } else { "" };
        let mut text = format!(
            "# Every party holds a copy of this file. Only url, ca and allow_plain_http may differ.\n\
             format = {}\n\
             id = \"{id}\"\n\
             # No round may finish with fewer contributors than this.\n\
             min_clients = {min_clients}\n\
             {colluding_clients}\
             allow_plain_http = {allow_plain_http}\n\n\
             [scheme]\n\
             stragglers = {}\n\
             colluding_servers = {quote}{}{quote}\n\
             group_size = {}\n",
            self.protocol.number(),
            scheme.stragglers(),
            scheme.colluding_text(),
            scheme.group_size(),
        );
        for (number, url) in (1..).zip(&self.urls) {
            text += &format!("\n[[servers]]\nname = \"server-{number}\"\nurl = \"{url}\"\n");
        }
        for (number, identity) in (1..).zip(&self.identities) {
            text += &format!("\n{}", Self::client_entry(&format!("client-{number}"), identity));
        }
        text
    }

    /// One client's lines in a federation file.
    pub fn client_entry(name: &str, identity: &Identity) -> String {
        format!("[[clients]]\nname = \"{name}\"\npublic_key = \"{}\"\n", identity.public_key())
    }

    /// Writes the federation file and the keys. Fails, having written nothing, if any exists.
    pub fn write(&self, folder: &Path) -> io::Result<()> {
        let keys: Vec<_> = (0..self.identities.len()).map(|i| Self::key_path(folder, i)).collect();
        let federation = Self::federation_path(folder);
        if federation.exists() || keys.iter().any(|key| key.exists()) {
            return Err(io::ErrorKind::AlreadyExists.into());
        }
        fs::create_dir_all(folder.join("keys"))?;
        for (identity, path) in self.identities.iter().zip(keys) {
            identity.save(path).map_err(io::Error::other)?;
        }
        File::create_new(federation)?.write_all(self.to_toml().as_bytes())
    }
}
