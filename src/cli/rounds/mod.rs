//! `veilsum rounds`, which asks the servers for a member or an observer, and reads the database for
//! a server's operator.

mod recent;
mod stored;

use std::ffi::OsString;
use std::path::PathBuf;

use clap::error::ErrorKind;
use clap::parser::ValueSource;
use clap::{ArgMatches, Args, Command, Error, FromArgMatches};

use super::Failure;
use super::arguments::Credentials;
use super::database::Database;
use super::listing::Listing;

pub struct Arguments {
    source: Source,
    json: bool,
}

enum Source {
    Servers(Credentials, Listing),
    Database(Database),
}

#[derive(Args)]
struct Flags {
    /// The federation file
    #[arg(long, env = "VEILSUM_FEDERATION", value_name = "FILE")]
    federation: PathBuf,

    /// A member's or an observer's key file, to ask the servers. The exit code is 3 if there is an alert
    // A `PathBuf` would refuse an empty variable, which an operator's command has to ignore.
    #[arg(long, env = "VEILSUM_KEY", value_name = "FILE")]
    key: Option<OsString>,

    #[command(flatten)]
    listing: Listing,

    /// A server's name in the federation file, to list the rounds in its database with their creators and sizes
    #[arg(long, env = "VEILSUM_NAME")]
    name: Option<String>,

    /// That server's database: sqlite://FILE or postgres://… [default: NAME.db beside the federation file]
    #[arg(long, env = "VEILSUM_DATABASE", value_name = "URL", hide_env_values = true)]
    database: Option<String>,

    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
}

pub async fn run(Arguments { source, json }: Arguments) -> Result<(), Failure> {
    match source {
        Source::Servers(credentials, listing) => {
            recent::run(&listing.viewer(&credentials)?, json).await
        }
        Source::Database(database) => stored::run(&database, json).await,
    }
}

impl Arguments {
    pub fn database_url(&self) -> Option<&str> {
        match &self.source {
            Source::Servers(..) => None,
            Source::Database(database) => database.url.as_deref(),
        }
    }
}

/// One machine may have the variables of both a server and a client, so flags that were typed
/// decide. With none, the server's name does, since the command had no other use at first.
impl FromArgMatches for Arguments {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, Error> {
        let Flags { federation, key, listing, name, database, json } =
            Flags::from_arg_matches(matches)?;
        let is_typed = |id| matches.value_source(id) == Some(ValueSource::CommandLine);
        let for_servers = is_typed("key") || Listing::FLAGS.into_iter().any(is_typed);
        let for_database = is_typed("name") || is_typed("database");
        let source = match (name, key.filter(|key| !key.is_empty())) {
            (Some(name), _) if !for_servers => {
                Source::Database(Database { federation, name, url: database })
            }
            (_, Some(key)) if !for_database => {
                Source::Servers(Credentials { federation, key: key.into() }, listing)
            }
            _ => {
                let advice = "give either --key, to ask the servers, or --name, to read one \
                              server's database. Only --name takes --database, and only --key \
                              takes --round, --limit, --stalled-after and --missed";
                return Err(Error::raw(ErrorKind::ArgumentConflict, advice));
            }
        };
        Ok(Self { source, json })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), Error> {
        Self::from_arg_matches(matches).map(|new| *self = new)
    }
}

impl Args for Arguments {
    fn augment_args(command: Command) -> Command {
        Flags::augment_args(command)
    }

    fn augment_args_for_update(command: Command) -> Command {
        Flags::augment_args_for_update(command)
    }
}
