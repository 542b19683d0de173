//! `veilsum check`.

use std::io::{self, Write};
use std::path::PathBuf;

use futures_util::future::join_all;
use veilsum_protocol::params::index::ServerId;
use veilsum_protocol::params::version::Defence;

use super::Failure;
use super::show::collusion;
use crate::client::inspect::{Vitals, introduce, try_requests, vitals};
use crate::client::links::TOO_OLD;
use crate::client::links::proxy::Proxy;
use crate::client::links::transport::NoAnswer;
use crate::federation::token::CLOCK_LEEWAY;
use crate::text::printable;
use crate::{Client, Federation, Identity};

#[derive(clap::Args)]
pub struct Arguments {
    /// The federation file
    #[arg(long, env = "VEILSUM_FEDERATION", value_name = "FILE")]
    federation: PathBuf,

    /// A client's key file, to check as well that each server accepts it, and that uploads get through
    #[arg(long, env = "VEILSUM_KEY", value_name = "FILE")]
    key: Option<PathBuf>,
}

pub async fn run(arguments: Arguments) -> Result<(), Failure> {
    let federation = Federation::load(arguments.federation)?;
    let identity = arguments.key.map(Identity::load).transpose()?;
    let client = identity.map(|identity| Client::new(federation.clone(), identity)).transpose()?;
    let mut out = io::stdout();
    writeln!(out, "federation {} (file {})", federation.id(), federation.fingerprint())?;
    writeln!(out, "{}, {} clients", federation.scheme(), federation.clients.len())?;
    if federation.protocol.has(Defence::Confirmation) {
        let Federation { min_clients, colluding_clients, .. } = federation;
        write!(out, "Format {}. ", federation.format())?;
        collusion::describe(&mut out, federation.clients.len(), min_clients, colluding_clients)?;
    }
    if federation.dequantise {
        writeln!(out, "Weighted means are dequantised.")?;
    }
    if let Some(advice) = federation.advice_to_dequantise() {
        writeln!(io::stderr(), "warning: {advice}")?;
    }

    let healths = vitals(&federation).await?;
    let proxy_faults = healths.iter().filter(|h| matches!(h, Err(NoAnswer::Proxy(_)))).count();
    let healths = federation.scheme.server_ids().zip(healths);
    let verdicts = join_all(
        healths.map(|(server, health)| judge(&federation, client.as_ref(), server, health)),
    )
    .await;
    for (server, verdict) in federation.servers.iter().zip(&verdicts) {
        let way = Proxy::of(server).map(|proxy| format!(" through {proxy}")).unwrap_or_default();
        match verdict {
            Ok(note) => writeln!(out, "ok    {} {}{way}{note}", server.name, server.url)?,
            Err(fault) => writeln!(out, "FAIL  {} {}: {fault}", server.name, server.url)?,
        }
    }
    match verdicts.iter().filter(|verdict| verdict.is_err()).count() {
        0 => Ok(()),
        faulty if faulty == proxy_faults => Err(Failure::Proxy { servers: faulty }),
        faulty => Err(Failure::Unhealthy {
            faulty,
            servers: verdicts.len(),
            stragglers: federation.scheme.stragglers(),
        }),
    }
}

async fn judge(
    federation: &Federation,
    client: Option<&Client>,
    server: ServerId,
    health: Result<Vitals, NoAnswer>,
) -> Result<String, String> {
    let Vitals { name, clock_lead: lead, federation_file: fingerprint, newest_format } =
        health.map_err(advice)?;
    if name != federation.server_name(server) {
        return Err(format!("this URL leads to {}; correct it", printable(&name, 64)));
    }
    if newest_format < federation.format() {
        return Err(TOO_OLD.to_owned());
    }
    let skew = format!(
        "its clock is {} s {} this machine's",
        lead.unsigned_abs(),
        if lead > 0 { "ahead of" } else { "behind" }
    );
    if lead.unsigned_abs() > CLOCK_LEEWAY {
        return Err(format!("{skew}, and tokens allow {CLOCK_LEEWAY} s; set both clocks by NTP"));
    }
    if fingerprint != federation.fingerprint() {
        let theirs = printable(&fingerprint, 32);
        return Err(format!(
            "its federation file differs ({theirs}); if the roster has changed, run `veilsum federation pending`, or else compare the format, id, min_clients, colluding_clients, dequantise, scheme, servers and clients"
        ));
    }
    if let Some(client) = client {
        let info = introduce(&client.links, server)
            .await
            .map_err(|reason| format!("it refuses this client: {reason}"))?;
        try_requests(&client.links, server).await?;
        return Ok(format!(
            " (veilsum {}, accepts {})",
            printable(&info.version, 20),
            client.name()
        ));
    }
    Ok(if lead.unsigned_abs() > 30 { format!(" ({skew})") } else { String::new() })
}

fn advice(reason: NoAnswer) -> String {
    match reason {
        NoAnswer::NotTls => {
            "it speaks plain HTTP; give it --tls-cert, or a balancer that ends TLS".to_owned()
        }
        NoAnswer::Tls(reason) => format!(
            "TLS failed ({reason}); check its url and ca in the federation file, and its certificate"
        ),
        NoAnswer::Proxy(fault) | NoAnswer::Moved(fault) => fault,
        NoAnswer::Other(reason) => {
            format!("unreachable ({reason}); check its url, and that it is running")
        }
    }
}
