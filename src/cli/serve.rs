//! `veilsum serve`.

use std::io::{self, IsTerminal};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use url::Host;

use super::arguments::parse_address;
use super::{Failure, signals};
use crate::Federation;
use crate::compute::spawn;
use crate::federation::ServerEntry;
use crate::server::{self, App, Limits, store};
use crate::units::parse_duration;

/// How often the federation file is looked at; a mounted file changes without any signal.
const RELOAD_INTERVAL: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Arguments {
    /// The federation file. Changes to its roster take effect without a restart
    #[arg(long, env = "VEILSUM_FEDERATION", value_name = "FILE")]
    federation: PathBuf,

    /// This server's name in that file
    #[arg(long, env = "VEILSUM_NAME")]
    name: String,

    /// The address to listen on [default: the port of its URL, on loopback if the URL is]
    #[arg(long, env = "VEILSUM_LISTEN", value_name = "ADDR", value_parser = parse_address)]
    listen: Option<SocketAddr>,

    /// sqlite://FILE or postgres://… [default: NAME.db beside the federation file]
    #[arg(long, env = "VEILSUM_DATABASE", value_name = "URL", hide_env_values = true)]
    database: Option<String>,

    /// Serve HTTPS with this PEM certificate chain
    #[arg(long, env = "VEILSUM_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,

    /// The certificate's PEM private key
    #[arg(long, env = "VEILSUM_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,

    /// Serve Prometheus metrics at /metrics on this loopback address
    #[arg(long, env = "VEILSUM_METRICS_LISTEN", value_name = "ADDR", value_parser = parse_address)]
    metrics_listen: Option<SocketAddr>,

    /// How long to go on serving after SIGTERM while /readyz fails, so a balancer can notice
    #[arg(long, env = "VEILSUM_DRAIN", value_name = "TIME", value_parser = parse_duration, default_value = "2s")]
    drain: Duration,

    /// The format of the logs [default: text on a terminal, otherwise json]
    #[arg(long, env = "VEILSUM_LOG_FORMAT", value_name = "FORMAT", value_parser = ["text", "json"])]
    log_format: Option<String>,

    #[command(flatten, next_help_heading = "Limits")]
    limits: Limits,
}

impl Arguments {
    pub fn logs_json(&self) -> bool {
        self.log_format.as_ref().map_or(!io::stderr().is_terminal(), |format| format == "json")
    }
}

pub async fn run(arguments: Arguments) -> Result<(), Failure> {
    let (path, name) = (arguments.federation, &arguments.name);
    let federation = Federation::load(&path)?;
    let entry =
        federation.server(name).ok_or_else(|| Failure::unknown_server(&federation, name))?;
    if arguments.metrics_listen.is_some_and(|address| !address.ip().is_loopback()) {
        return Err(Failure::Usage(
            "metrics have no authentication, so --metrics-listen must be a loopback address",
        ));
    }
    let tls = arguments
        .tls_cert
        .zip(arguments.tls_key)
        .map(|(chain, key)| server::tls_acceptor(&chain, &key))
        .transpose()?;
    let store = match &arguments.database {
        Some(url) => store::open(url, federation.id(), name).await?,
        None => {
            store::open_file(&path.with_file_name(format!("{name}.db")), federation.id(), name)
                .await?
        }
    };

    server::raise_file_limit();
    let (mut stops, hangups) = (
        signals::stops().map_err(Failure::Runtime)?,
        signals::hangups().map_err(Failure::Runtime)?,
    );
    let bind = |address, flag| {
        server::bind(address).map_err(|cause| Failure::Listen { address, cause, flag })
    };
    let listener = bind(arguments.listen.unwrap_or_else(|| default_address(entry)), "--listen")?;
    let metrics =
        arguments.metrics_listen.map(|address| bind(address, "--metrics-listen")).transpose()?;
    if federation.active_servers().values().all(|server| server.name != entry.name) {
        tracing::warn!(
            "this server is a spare, since group_size does not divide the servers; no client will call it"
        );
    }
    if entry.url.scheme() == "https" && tls.is_none() {
        tracing::info!(
            "serving plain HTTP for an https URL; a balancer must end TLS, or give --tls-cert"
        );
    }
    let address = listener.local_addr().map_err(Failure::Runtime)?;
    tracing::info!(server = name, %address, tls = tls.is_some(), federation_file = federation.fingerprint(), "listening");

    let app = App::new(federation, name, store, arguments.limits);
    let _metrics = metrics.map(|listener| spawn(server::serve_metrics(app.clone(), listener)));
    let _reloader = spawn(follow_roster(app.clone(), path, hangups));
    server::serve(app, listener, tls, arguments.drain, async { stops.next().await }).await;
    tracing::info!("stopped");
    Ok(())
}

async fn follow_roster(app: Arc<App>, path: PathBuf, mut hangups: signals::Signals) {
    let stamp = |path: &Path| {
        std::fs::metadata(path).and_then(|file| Ok((file.modified()?, file.len()))).ok()
    };
    let mut loaded = None;
    loop {
        let was_asked = tokio::time::timeout(RELOAD_INTERVAL, hangups.next()).await.is_ok();
        let current = Some(stamp(&path));
        if !was_asked && current == loaded {
            continue;
        }
        loaded = current;
        match Federation::load(&path).map(|federation| app.reload(federation)) {
            Ok(Ok(true)) => tracing::info!("roster reloaded"),
            Ok(Ok(false)) => {}
            Ok(Err(error)) => tracing::error!(%error, "keeping the old roster"),
            Err(error) => tracing::error!(%error, "keeping the old roster"),
        }
    }
}

fn default_address(entry: &ServerEntry) -> SocketAddr {
    let ip: IpAddr = match entry.url.host() {
        _ if !entry.is_loopback() => Ipv4Addr::UNSPECIFIED.into(),
        Some(Host::Ipv4(ip)) => ip.into(),
        Some(Host::Ipv6(ip)) => ip.into(),
        _ => Ipv4Addr::LOCALHOST.into(),
    };
    SocketAddr::new(ip, entry.url.port_or_known_default().unwrap_or_default())
}
