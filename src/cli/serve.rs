//! `veilsum serve`.

use std::io::{self, IsTerminal};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use url::Host;

use super::arguments::parse_address;
use super::{Failure, database, reload, signals};
use crate::Federation;
use crate::compute::spawn;
use crate::federation::ServerEntry;
use crate::server::{self, App, Certificate, Limits, store};
use crate::units::parse_duration;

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
    pub database: Option<String>,

    /// Serve HTTPS with this PEM certificate chain. A renewal takes effect without a restart
    #[arg(long, env = "VEILSUM_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,

    /// The certificate's PEM private key
    #[arg(long, env = "VEILSUM_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,

    /// Serve Prometheus metrics at /metrics on this address, to anyone who can reach it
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
    let files = arguments.tls_cert.zip(arguments.tls_key);
    let certificate = files.map(|(chain, key)| Certificate::load(chain, key)).transpose()?;
    let tls = certificate.clone().map(Certificate::acceptor).transpose()?;
    let file = database::usual_file(&path, name);
    let store = database::open(arguments.database.as_deref(), &file, &federation, name).await?;

    server::raise_file_limit();
    let mut stops = signals::stops().map_err(Failure::Runtime)?;
    let hangups = || signals::hangups().map_err(Failure::Runtime);
    let (roster_hangups, certificate_hangups) = (hangups()?, hangups()?);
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
    let app = App::new(federation, name, store, arguments.limits);
    // The file may list keys that have since been removed or revoked.
    let federation_file = server::catch_up(&app).await?;
    tracing::info!(server = name, %address, tls = tls.is_some(), federation_file, "listening");

    let _metrics = metrics.map(|listener| spawn(server::serve_metrics(app.clone(), listener)));
    let _roster = spawn(reload::follow_roster(app.clone(), path, roster_hangups));
    let _renewals = certificate.map(|c| spawn(reload::follow_certificate(c, certificate_hangups)));
    server::serve(app, listener, tls, arguments.drain, async { stops.next().await }).await;
    tracing::info!("stopped");
    Ok(())
}

/// The database driver adds the system's roots to `sslrootcert`, where libpq trusts that file alone.
/// Any public certificate would then pass `verify-ca`, and only these variables can prevent it.
///
/// It must be called before the runtime starts its threads.
#[allow(unsafe_code)]
pub fn confine_trust(database: Option<&str>) {
    if database.is_some_and(store::has_own_root) {
        // SAFETY: no other thread reads the environment yet.
        unsafe {
            std::env::set_var("SSL_CERT_FILE", if cfg!(windows) { "NUL" } else { "/dev/null" });
            std::env::remove_var("SSL_CERT_DIR");
        }
    }
}

fn default_address(entry: &ServerEntry) -> SocketAddr {
    let ip: IpAddr = match entry.url.host() {
        _ if !entry.is_loopback() => Ipv6Addr::UNSPECIFIED.into(),
        Some(Host::Ipv4(ip)) => ip.into(),
        Some(Host::Ipv6(ip)) => ip.into(),
        _ => Ipv4Addr::LOCALHOST.into(),
    };
    SocketAddr::new(ip, entry.url.port_or_known_default().unwrap_or_default())
}
