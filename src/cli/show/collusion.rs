//! How many colluding clients a setting withstands, for `plan` and `check`.

use std::io::{self, Write};

use veilsum_protocol::params::collusion::{least_min_clients, most_colluders};

use crate::text::count;

/// Describes rounds of the whole `cohort`, with everyone needed and with `min_clients` enough.
pub fn describe(
    out: &mut impl Write,
    cohort: usize,
    min_clients: usize,
    declared: Option<usize>,
) -> io::Result<()> {
    // Rounds below what the declared number needs are refused. With none declared, the least
    // setting that withstands one client is worth knowing too.
    let least = least_min_clients(cohort, declared.unwrap_or(1)).unwrap_or(cohort).max(min_clients);
    let mut settings = vec![cohort, least];
    settings.extend(declared.is_none().then_some(min_clients));
    settings.dedup();

    writeln!(out, "All the servers together learn nothing. Beside them, inputs stay hidden from:")?;
    for setting in settings {
        match most_colluders(cohort, setting) {
            Some(most) => {
                let clients = count(declared.unwrap_or(most).min(most), "colluding client");
                writeln!(out, "  {clients} with min_clients {setting}")?
            }
            None => writeln!(
                out,
                "With min_clients {setting}, the servers and any one client's key could open an input."
            )?,
        }
    }
    if let Some(declared) = declared {
        writeln!(out, "The file has colluding_clients = {declared}, so no more are promised.")?;
        if least > min_clients {
            writeln!(out, "A round of all {cohort} with a lower min_clients is refused.")?;
        }
    }
    Ok(())
}
