//! The failure table as a grid, with each client's traffic beside the paper's loads.

use std::io::{self, Write};

use veilsum_protocol::coding::plan::{Plan, Table};
use veilsum_protocol::params::index::{ClientId, Index, PerServer};
use veilsum_protocol::params::sets::Members;

use crate::client::inspect::Status;
use crate::text::printable;
use crate::units::show_bytes;
use crate::{Downlink, Federation, Traffic};

/// Draws the table. Without `measured` traffic, it shows what the table implies.
pub fn draw(
    out: &mut impl Write,
    federation: &Federation,
    status: &Status,
    measured: Option<&[Traffic]>,
) -> io::Result<()> {
    let (scheme, spec) = (federation.scheme, &status.spec);
    let cohort = || ClientId::first(spec.clients.len());
    let positions = |names: &Vec<String>| -> Members {
        cohort().filter(|client| names.contains(&spec.clients[client.position()])).collect()
    };
    let columns: PerServer<Option<Members>> =
        status.reports.values().map(|r| r.as_ref().ok().map(positions)).collect();
    let holding = |client: ClientId| {
        let known = columns.iter().filter_map(|(server, column)| Some((server, column.as_ref()?)));
        known.filter(move |(_, column)| column.contains(&client))
    };
    let is_decodable = |client: &ClientId| {
        holding(*client).count() + 2 * scheme.stragglers() >= scheme.active_servers()
    };
    let uploaders: Members = cohort().filter(is_decodable).collect();
    let symbols = spec.shard_length.saturating_add(spec.range.map_or(0, |r| r.shard_length));
    let shard = symbols.saturating_mul(spec.field.symbol_bytes() as u64);
    let vector = shard as f64 * scheme.pieces() as f64;
    let amount = |bytes: Option<u64>| {
        bytes.map_or("-".to_owned(), |bytes| {
            format!("{} ({:.1})", show_bytes(bytes), bytes as f64 / vector)
        })
    };

    let names: Vec<String> = spec.clients.iter().map(|name| printable(name, 64)).collect();
    let width = names.iter().map(String::len).max().unwrap_or(0).max("server".len());
    let heading: String =
        (1..=scheme.active_servers()).map(|number| format!("{number:>3}")).collect();
    writeln!(
        out,
        "{:>width$}{heading}  {:>18}  {:>18}  {:>18}",
        "server", "sent", "received", "paper's method"
    )?;
    for (client, name) in cohort().zip(&names) {
        let cell = |column: &Option<Members>| match column {
            Some(column) if column.contains(&client) => "  ●",
            Some(_) => "  ·",
            None => "  ?",
        };
        // A client is taken to reach the servers that hold its own shard.
        let planned = |downlink| {
            let plan = Plan::new(
                &scheme,
                spec.field,
                &Table::new(&uploaders, holding(client)),
                downlink,
                Some(client),
            );
            Some(shard.saturating_mul(plan?.queries.len() as u64))
                .filter(|_| uploaders.contains(&client))
        };
        let (sent, received) = match measured.and_then(|all| all.get(client.position())) {
            Some(traffic) => (traffic.sent, Some(traffic.received)),
            None => {
                (shard.saturating_mul(holding(client).count() as u64), planned(Downlink::Merged))
            }
        };
        let cells: String = columns.values().map(cell).collect();
        let [sent, received, paper] = [Some(sent), received, planned(Downlink::Paper)].map(amount);
        writeln!(out, "{name:width$}{cells}  {sent:>18}  {received:>18}  {paper:>18}")?;
    }

    writeln!(
        out,
        "\n● holds the whole shard   · does not   ? no answer   (n) in vectors of {}",
        show_bytes(vector as u64)
    )?;
    if measured.is_none() {
        writeln!(
            out,
            "Received bytes are what each client's plan takes, if it reaches the servers that hold its shard."
        )?;
    }
    writeln!(
        out,
        "{}: uplink {:.1}; downlink at most {:.1}, with a floor of {:.1}. Ours: downlink at most {:.1}.",
        if scheme.trusts_no_server() {
            "The paper's method with no noise"
        } else {
            "The paper's loads"
        },
        scheme.uplink_load(),
        scheme.paper_downlink_bound(names.len()),
        scheme.downlink_floor(),
        scheme.worst_downlink(names.len()),
    )
}
