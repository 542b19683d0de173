//! `veilsum token`.

use std::io::{self, Write};

use super::Failure;
use super::arguments::Credentials;
use crate::client::links::name_on_roster;
use crate::federation::token::{self, MAX_LIFETIME};
use crate::{Federation, Identity};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    credentials: Credentials,

    /// The server that the token is for. It is useless at any other
    #[arg(long, value_name = "NAME")]
    server: String,

    /// How long the token lasts
    #[arg(long, value_name = "SECONDS", default_value_t = 900, value_parser = clap::value_parser!(u64).range(1..=MAX_LIFETIME))]
    lifetime: u64,
}

pub fn run(Arguments { credentials, server, lifetime }: Arguments) -> Result<(), Failure> {
    let (federation, identity) =
        (Federation::load(credentials.federation)?, Identity::load(credentials.key)?);
    federation.server(&server).ok_or_else(|| Failure::unknown_server(&federation, &server))?;
    let client = name_on_roster(&federation, &identity)?;
    let token = token::mint(&federation, &server, client, &identity, token::unix_time() + lifetime);
    Ok(writeln!(io::stdout(), "{token}")?)
}
