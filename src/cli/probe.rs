//! `veilsum probe`, a container's health check.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use super::Failure;
use super::arguments::parse_address;

#[derive(clap::Args)]
pub struct Arguments {
    /// The address that the server on this machine listens on
    #[arg(long, env = "VEILSUM_LISTEN", value_name = "ADDR", value_parser = parse_address)]
    listen: SocketAddr,

    /// The server's --tls-cert, if it has one; the probe then speaks TLS
    #[arg(long, env = "VEILSUM_TLS_CERT", value_name = "FILE")]
    tls_cert: Option<PathBuf>,
}

pub async fn run(Arguments { listen: mut address, tls_cert }: Arguments) -> Result<(), Failure> {
    // A server on `[::]` takes IPv4 too, and a container may have no `::1`.
    if address.ip().is_unspecified() {
        address.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    let scheme = if tls_cert.is_some() { "https" } else { "http" };
    let ask = async {
        // The certificate is for the public name, not this address, and nothing secret is sent.
        let client = reqwest::Client::builder().no_proxy().tls_danger_accept_invalid_certs(true);
        let client = client
            .redirect(reqwest::redirect::Policy::none())
            .timeout(Duration::from_secs(4))
            .build()?;
        client.get(format!("{scheme}://{address}/readyz")).send().await?.error_for_status()
    };
    ask.await.map(drop).map_err(Failure::NotReady)
}
