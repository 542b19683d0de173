//! How many colluding clients a setting withstands, for `plan` and `check`.

use std::io::{self, Write};

use crate::protocol::collusion::{least_min_clients, most_colluders};
use crate::text::count;

/// Describes rounds of the whole `cohort`, with everyone needed and with `min_clients` enough.
pub fn describe(
    out: &mut impl Write,
    cohort: usize,
    min_clients: usize,
    declared: Option<usize>,
) -> io::Result<()> {
    let clients = |min_clients| match most_colluders(cohort, min_clients) {
        Some(most) => count(declared.unwrap_or(most).min(most), "colluding client"),
        None => "no holder of a client's key,".to_owned(),
    };
    writeln!(out, "All the servers together learn nothing. Beside them, inputs stay hidden from:")?;
    writeln!(out, "  {} with min_clients {cohort}", clients(cohort))?;
    // Rounds below what the declared number needs are refused. With none declared, the least
    // setting that withstands one client is worth knowing too.
    let least = least_min_clients(cohort, declared.unwrap_or(1)).unwrap_or(cohort).max(min_clients);
    if least < cohort {
        writeln!(out, "  {} with min_clients {least}", clients(least))?;
    }
    match declared {
        _ if least == min_clients => Ok(()),
        Some(_) => writeln!(out, "A round of all {cohort} with a lower min_clients is refused."),
        None => writeln!(out, "  {} with min_clients {min_clients}", clients(min_clients)),
    }
}
