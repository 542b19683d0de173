//! Flags that several commands share.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use crate::units::parse_duration;
use crate::{Client, Downlink, Error, Options, Scheme, SchemeError};

#[derive(clap::Args)]
pub struct Credentials {
    /// The federation file
    #[arg(long, env = "VEILSUM_FEDERATION", value_name = "FILE")]
    pub federation: PathBuf,

    /// This client's key file
    #[arg(long, env = "VEILSUM_KEY", value_name = "FILE")]
    pub key: PathBuf,
}

impl Credentials {
    pub fn client(&self) -> Result<Client, Error> {
        Client::open(&self.federation, &self.key)
    }
}

#[derive(clap::Args)]
pub struct Servers {
    /// H: the number of servers
    #[arg(long, value_name = "N", default_value_t = 6)]
    pub servers: usize,

    /// s: the links of each client that may be dead
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub stragglers: usize,

    /// T_h: the servers that may pool all they hold
    #[arg(long, value_name = "N", default_value_t = 2)]
    pub colluding_servers: usize,
}

impl Servers {
    pub fn scheme(&self, group_size: usize) -> Result<Scheme, SchemeError> {
        Scheme::new(self.servers, self.stragglers, self.colluding_servers, group_size)
    }
}

#[derive(clap::Args)]
pub struct SchemeFlags {
    #[command(flatten)]
    servers: Servers,

    /// v: the servers that get the same shard
    #[arg(long, value_name = "N", default_value_t = 1)]
    group_size: usize,
}

impl SchemeFlags {
    pub fn scheme(&self) -> Result<Scheme, SchemeError> {
        self.servers.scheme(self.group_size)
    }
}

/// The flags of every command that ends with a round's result.
#[derive(clap::Args)]
pub struct Retrieval {
    /// The round's name, the same at every client. A name works only once
    #[arg(long, value_name = "NAME")]
    pub round: String,

    /// Where to write the result (.safetensors, .npy, .npz or .json) [default: JSON on stdout]
    #[arg(long, value_name = "FILE")]
    pub out: Option<PathBuf>,

    /// How long to wait for the rest once --min-clients are there; fetch waits for the participants instead
    #[arg(long, env = "VEILSUM_GRACE", value_name = "SECONDS", value_parser = parse_duration, default_value = "10")]
    grace: Duration,

    /// How long the whole round may take
    #[arg(long, env = "VEILSUM_TIMEOUT", value_name = "SECONDS", value_parser = parse_duration, default_value = "600")]
    timeout: Duration,

    /// How to plan the download: merged, or paper for the paper's method
    #[arg(long, value_name = "PLANNER", default_value = "merged")]
    downlink: Downlink,

    /// Describe the result as JSON
    #[arg(long)]
    pub json: bool,
}

impl Retrieval {
    pub fn options(&self) -> Options {
        Options::default().grace(self.grace).timeout(self.timeout).downlink(self.downlink)
    }
}

/// The number of clients in a cohort.
pub fn cohort_size() -> clap::builder::RangedU64ValueParser<usize> {
    (2..=crate::protocol::MAX_COHORT as u64).into()
}

pub fn parse_address(text: &str) -> Result<SocketAddr, &'static str> {
    text.replace("localhost:", "127.0.0.1:")
        .parse()
        .map_err(|_| "expected IP:PORT, such as 0.0.0.0:8080")
}
