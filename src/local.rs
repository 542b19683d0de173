//! A whole federation on loopback, for notebooks, tests and the demo.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use tempfile::TempDir;
use tokio::net::TcpSocket;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::client::history;
use crate::federation::{Trial, protocol_for};
use crate::server::{self, App, Limits, store};
use crate::{Client, Error, Federation, Identity, Scheme};

/// Real servers on loopback ports, with their SQLite files and all keys in a temporary folder.
///
/// One process holds every secret, so this shows the protocol and protects nothing.
pub struct LocalFederation {
    servers: JoinSet<()>,
    stop: CancellationToken,
    federation: Federation,
    /// Bound but not listening, so connections to it are refused and nothing else can take it.
    dead_end: TcpSocket,
    folder: TempDir,
}

impl LocalFederation {
    /// Starts the servers, for a roster of `client-1` to `client-{clients}`. The format is 2 for
    /// [`Scheme::trusting_no_server`], and 1 for a number of colluding servers.
    pub async fn start(scheme: Scheme, clients: usize) -> io::Result<Self> {
        Self::start_with(scheme, clients, None, None).await
    }

    /// Starts a federation whose file has this `format` and `colluding_clients`.
    pub async fn start_with(
        scheme: Scheme,
        clients: usize,
        format: Option<u32>,
        colluding_clients: Option<usize>,
    ) -> io::Result<Self> {
        if !(2..=veilsum_protocol::params::terms::MAX_COHORT).contains(&clients) {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "use 2 to 1000 clients"));
        }
        let protocol = protocol_for(format, scheme, colluding_clients, clients)
            .map_err(|error| io::Error::new(io::ErrorKind::InvalidInput, error))?;
        server::raise_file_limit();
        let any_port = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
        let listeners: Vec<_> =
            (0..scheme.servers()).map(|_| server::bind(any_port)).collect::<Result<_, _>>()?;
        let urls =
            listeners.iter().map(|listener| Ok(format!("http://{}", listener.local_addr()?)));
        let folder = tempfile::Builder::new().prefix("veilsum-").tempdir()?;
        let trial = Trial::new(scheme, urls.collect::<io::Result<_>>()?, clients, 2);
        Trial { protocol, colluding_clients, ..trial }.write(folder.path())?;
        let federation =
            Federation::load(Trial::federation_path(folder.path())).map_err(io::Error::other)?;

        let (mut servers, stop) = (JoinSet::new(), CancellationToken::new());
        for (entry, listener) in federation.servers.iter().zip(listeners) {
            let file = folder.path().join(format!("{}.db", entry.name));
            let store = store::open_file(&file, federation.id(), &entry.name)
                .await
                .map_err(io::Error::other)?;
            let app = App::new(federation.clone(), &entry.name, store, Limits::default());
            servers.spawn(server::serve(
                app,
                listener,
                None,
                Duration::ZERO,
                stop.clone().cancelled_owned(),
            ));
        }
        let dead_end = TcpSocket::new_v4()?;
        dead_end.bind(any_port)?;
        Ok(Self { servers, stop, federation, dead_end, folder })
    }

    /// The folder that holds `federation.toml` and `keys/`.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// The client at `index`, counted from 0.
    pub fn client(&self, index: usize) -> Result<Client, Error> {
        self.client_without(index, &[])
    }

    /// The client at `index`, with its links to the servers at `dead_links` cut.
    pub fn client_without(&self, index: usize, dead_links: &[usize]) -> Result<Client, Error> {
        let mut federation = self.federation.clone();
        let dead_port = self.dead_end.local_addr().map_or(0, |address| address.port());
        for (_, server) in
            federation.servers.iter_mut().enumerate().filter(|(s, _)| dead_links.contains(s))
        {
            server.url.set_port(Some(dead_port)).expect("an http URL has a port");
        }
        let client = Client::new(federation, Identity::load(self.key_path(index))?)?;
        let folder = |name| self.folder().join(name);
        Ok(client.with_state_dir(folder("state")).with_history_dir(folder("history")))
    }

    /// The same for the demo and the benchmarks, whose rounds are no site's to log or to refuse.
    pub(crate) fn trial_client(&self, index: usize, dead_links: &[usize]) -> Result<Client, Error> {
        let mut client = self.client_without(index, dead_links)?;
        client.history = history::Settings::none();
        Ok(client)
    }

    /// Stops the servers and deletes the folder. Dropping does the same without waiting.
    pub async fn stop(mut self) {
        self.stop.cancel();
        while self.servers.join_next().await.is_some() {}
    }

    fn key_path(&self, index: usize) -> PathBuf {
        Trial::key_path(self.folder(), index)
    }
}
