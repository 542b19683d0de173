//! `veilsum decline`.

use std::io::{self, Write};
use std::time::Duration;

use super::Failure;
use super::arguments::{Credentials, State};
use crate::Options;
use crate::text::printable;
use crate::units::parse_duration;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    credentials: Credentials,

    /// The round's name
    #[arg(long, value_name = "NAME")]
    round: String,

    /// Why, for the other clients. The servers can read it too
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,

    /// How long to try to reach the servers
    #[arg(long, value_name = "SECONDS", value_parser = parse_duration, default_value = "30")]
    timeout: Duration,

    #[command(flatten)]
    state: State,
}

pub async fn run(arguments: Arguments) -> Result<(), Failure> {
    let Arguments { credentials, round, reason, timeout, state } = arguments;
    let client = state.apply(credentials.client()?);
    let options = Options::default().timeout(timeout);
    let told = client.decline(&round, reason.as_deref().unwrap_or_default(), &options).await?;
    let (name, round) = (client.name(), printable(&round, 200));
    Ok(match told {
        true => writeln!(io::stdout(), "{name} declined round {round:?}."),
        false => writeln!(io::stdout(), "The others were not told, and will wait for {name}."),
    }?)
}
