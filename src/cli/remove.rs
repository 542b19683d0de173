//! `veilsum remove`.

use std::io::{self, Write};

use uuid::Uuid;

use super::Failure;
use super::database::Database;
use crate::federation::token::unix_time;
use crate::server::store::{Store, Tombstone};
use crate::text::printable;
use crate::units::show_bytes;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    pub database: Database,

    /// The round's id, as `veilsum rounds` lists it
    #[arg(value_name = "ID")]
    id: Uuid,
}

pub async fn run(arguments: Arguments) -> Result<(), Failure> {
    let store = arguments.database.open_existing().await?;
    let result = remove(&*store, arguments.id).await;
    store.close().await;
    result
}

/// The data is left to the server's next sweep, since the server may be writing to a shard file.
async fn remove(store: &dyn Store, id: Uuid) -> Result<(), Failure> {
    let round = store.inventory().await?.into_iter().find(|round| round.id == id);
    let round = round.ok_or(Failure::NoStoredRound(id))?;
    let outcome = if store.remove_round(round.key, Tombstone::Freed(unix_time())).await? {
        "It was solo, so it uses up neither its id nor its name"
    } else if store.remove_round(round.key, Tombstone::Used).await? {
        "It now answers as an expired round does"
    } else {
        return Err(Failure::NoStoredRound(id));
    };
    let (creator, size) = (printable(&round.creator, 64), show_bytes(round.reserved_bytes));
    Ok(writeln!(io::stdout(), "Removed {id} of {creator}, which reserved {size}. {outcome}.")?)
}
