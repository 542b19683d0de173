//! `veilsum status`.

use std::collections::BTreeMap;
use std::io::{self, Write};

use serde_json::json;
use veilsum_protocol::messages::record::{Kind, Record};
use veilsum_protocol::params::index::Index;
use veilsum_protocol::params::sets;

use super::Failure;
use super::arguments::Credentials;
use super::show::grid;
use crate::client::inspect;
use crate::text::{list, printable};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    credentials: Credentials,

    /// The round's name
    #[arg(long, value_name = "NAME")]
    round: String,

    /// Print JSON instead of a grid
    #[arg(long)]
    json: bool,
}

pub async fn run(arguments: Arguments) -> Result<(), Failure> {
    let client = arguments.credentials.client()?;
    let status = inspect::status(&client.links, &arguments.round).await?;
    let cohort: Vec<String> = status.spec.clients.iter().map(|name| printable(name, 64)).collect();
    let senders = |kind: Kind| -> Vec<&String> {
        let has_posted =
            |name: &&String| status.notices.iter().any(|n| n.kind == kind && n.sender == **name);
        cohort.iter().filter(has_posted).collect()
    };
    let decided = |notices: &[Record], kind: Kind| -> Option<Vec<&String>> {
        let set = sets::from_bitmap(commonest_body(notices, kind)?, cohort.len())?;
        Some(set.iter().map(|member| &cohort[member.position()]).collect())
    };
    // A range round comes first, so its joined set says who was in time.
    let first = if status.spec.range.is_some() { &status.range_notices } else { &status.notices };
    let in_time = decided(first, Kind::DecidedJoined);
    let (joined, late): (Vec<_>, Vec<_>) = (senders(Kind::Joined).into_iter())
        .partition(|name| in_time.as_ref().is_none_or(|set| set.contains(name)));
    let uploaded = senders(Kind::Uploaded);
    let confirmed = senders(Kind::Confirmed);
    let has_confirmations = Kind::Confirmed.is_in(status.spec.protocol)
        && status.spec.min_clients.is_some_and(|least| (least as usize) < cohort.len());
    let contributors = decided(&status.notices, Kind::DecidedUploaded)
        .or_else(|| (uploaded.len() == cohort.len()).then(|| uploaded.clone()));
    let reports = client.federation().server_names().into_iter().zip(status.reports.values());

    let mut out = io::stdout().lock();
    if arguments.json {
        let server = |(name, report): (&str, &Result<Vec<String>, String>)| json!({"server": name, "received": report.as_ref().ok(), "error": report.as_ref().err()});
        let other =
            |(clients, how): &(Vec<String>, _)| json!({"clients": clients, "difference": how});
        let summary = json!({
            "round": arguments.round, "id": status.id, "cohort": cohort, "joined": joined, "late": late,
            "uploaded": uploaded, "protocol": status.spec.protocol, "confirmed": has_confirmations.then_some(&confirmed),
            "contributors": contributors, "servers": reports.map(server).collect::<Vec<_>>(),
            "other_specs": status.other_specs.iter().map(other).collect::<Vec<_>>(),
        });
        return Ok(writeln!(out, "{summary}")?);
    }
    writeln!(out, "round         {:?} ({})", arguments.round, status.id)?;
    writeln!(out, "joined        {} of {}: {}", joined.len(), cohort.len(), list(&joined))?;
    if !late.is_empty() {
        writeln!(out, "late          {} of {}: {}", late.len(), cohort.len(), list(&late))?;
    }
    writeln!(out, "uploaded      {} of {}: {}", uploaded.len(), cohort.len(), list(&uploaded))?;
    if has_confirmations {
        let (count, names) = (confirmed.len(), list(&confirmed));
        writeln!(out, "confirmed     {count} of {}: {names}", cohort.len())?;
    }
    for (clients, difference) in &status.other_specs {
        let difference = difference.as_deref().unwrap_or("no server shows it");
        writeln!(out, "other spec    {}: {difference}", list(clients))?;
    }
    writeln!(
        out,
        "contributors  {}\n",
        contributors.map_or("not settled yet".to_owned(), |names| list(&names))
    )?;
    if status.spec.protocol == client.federation().protocol {
        grid::draw(&mut out, client.federation(), &status, None)?;
    } else {
        let format = status.spec.protocol.number();
        writeln!(
            out,
            "The round is in format {format}; its own federation file shows its traffic."
        )?;
    }
    for (number, (name, report)) in (1..).zip(reports) {
        match report {
            Err(reason) => {
                writeln!(out, "server {number} is {name}, which gave no report: {reason}")?
            }
            Ok(_) if name != format!("server-{number}") => {
                writeln!(out, "server {number} is {name}")?
            }
            Ok(_) => {}
        }
    }
    Ok(())
}

/// The body that the servers list most often in notices of this `kind`.
fn commonest_body(notices: &[Record], kind: Kind) -> Option<&[u8]> {
    let mut counts = BTreeMap::<&[u8], usize>::new();
    for notice in notices.iter().filter(|notice| notice.kind == kind) {
        *counts.entry(&notice.body).or_default() += 1;
    }
    counts.into_iter().max_by_key(|(_, count)| *count).map(|(body, _)| body)
}
