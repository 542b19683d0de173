//! Flags that several commands share.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use veilsum_protocol::params::version::Protocol;

use super::Failure;
use crate::federation::protocol_for;
use crate::units::parse_duration;
use crate::{Client, Downlink, Error, LocalFederation, Options, Scheme, SchemeError};

#[derive(clap::Args)]
pub struct Credentials {
    /// The federation file
    #[arg(long, env = "VEILSUM_FEDERATION", value_name = "FILE")]
    pub federation: PathBuf,

    /// This client's key file
    #[arg(long, env = "VEILSUM_KEY", value_name = "FILE")]
    pub key: PathBuf,
}

#[derive(Clone, clap::Args)]
pub struct Folders {
    /// Where this client keeps the journals that let it rejoin a round. Never copy or restore it [default: the platform's state folder]
    #[arg(long, env = "VEILSUM_STATE_DIR", value_name = "DIR")]
    state_dir: Option<OsString>,

    /// Where this client keeps its log of what it sent. Back it up [default: the state folder's path with -history added]
    #[arg(long, env = "VEILSUM_HISTORY_DIR", value_name = "DIR")]
    history_dir: Option<OsString>,
}

#[derive(clap::Args)]
pub struct State {
    #[command(flatten)]
    folders: Folders,

    /// Send nothing if the log cannot be written. VEILSUM_REQUIRE_HISTORY=1 does that for every call
    #[arg(long)]
    require_history: bool,
}

/// The client reads the variables itself, so that these flags cannot loosen them.
#[derive(clap::Args)]
pub struct BudgetFlags {
    /// Refuse a round without noise, and one that would take all this member's rounds past this ε. A budget in VEILSUM_DP_BUDGET holds as well
    #[arg(long, value_name = "EPSILON", allow_negative_numbers = true)]
    dp_budget: Option<f64>,

    /// The δ of --dp-budget [default: VEILSUM_DP_DELTA, or 1e-5]
    #[arg(long, value_name = "D", allow_negative_numbers = true, requires = "dp_budget")]
    dp_delta: Option<f64>,
}

impl Folders {
    /// The state folder and the history folder. An empty variable names none, as in the library.
    pub fn named(self) -> [Option<PathBuf>; 2] {
        [self.state_dir, self.history_dir]
            .map(|dir| dir.filter(|dir| !dir.is_empty()).map(Into::into))
    }

    pub fn apply(self, client: Client) -> Client {
        let [state_dir, history_dir] = self.named();
        let client = state_dir.into_iter().fold(client, Client::with_state_dir);
        history_dir.into_iter().fold(client, Client::with_history_dir)
    }
}

impl State {
    pub fn apply(self, client: Client) -> Client {
        let client = self.folders.apply(client);
        if self.require_history { client.requiring_history() } else { client }
    }
}

impl BudgetFlags {
    pub fn apply(&self, client: Client) -> Result<Client, Error> {
        match self.dp_budget {
            Some(epsilon) => client.with_dp_budget(epsilon, self.dp_delta),
            None => Ok(client),
        }
    }
}

impl Credentials {
    pub fn client(&self) -> Result<Client, Error> {
        Client::open(&self.federation, &self.key)
    }
}

/// The paper's examples have two colluding servers.
pub const PAPERS_COLLUDING_SERVERS: usize = 2;

#[derive(Clone, Copy)]
pub enum Colluding {
    All,
    Count(usize),
}

#[derive(clap::Args)]
pub struct Servers {
    /// The number of servers
    #[arg(long, value_name = "N", default_value_t = 6)]
    pub servers: usize,

    /// The links of each client that may be dead [default: 1, or 0 with fewer than 3 servers]
    #[arg(long, value_name = "N")]
    stragglers: Option<usize>,

    /// The servers that may pool all they hold. A number adds the paper's random pieces [default: all, or 2 with --format 1]
    #[arg(long, value_name = "all|N", value_parser = parse_colluding)]
    colluding_servers: Option<Colluding>,

    /// The federation file's format, which is also the protocol [default: 2, or 1 with a number of colluding servers]
    #[arg(long, value_name = "N")]
    format: Option<u32>,
}

impl Servers {
    pub fn stragglers(&self) -> usize {
        self.stragglers.unwrap_or(usize::from(self.servers >= 3))
    }

    /// The setting that the flags come to.
    pub fn colluding(&self) -> Colluding {
        self.colluding_servers.unwrap_or(match self.format {
            Some(1) => Colluding::Count(PAPERS_COLLUDING_SERVERS),
            _ => Colluding::All,
        })
    }

    pub fn scheme(&self, colluding: Colluding, group_size: usize) -> Result<Scheme, SchemeError> {
        let (servers, stragglers) = (self.servers, self.stragglers());
        match colluding {
            Colluding::All => Scheme::trusting_no_server(servers, stragglers, group_size),
            Colluding::Count(count) => Scheme::new(servers, stragglers, count, group_size),
        }
    }

    pub fn settings(
        &self,
        group_size: usize,
        colluding_clients: Option<usize>,
        clients: usize,
    ) -> Result<Settings, Failure> {
        let scheme = self.scheme(self.colluding(), group_size)?;
        let protocol = protocol_for(self.format, scheme, colluding_clients, clients)?;
        Ok(Settings { protocol, scheme, colluding_clients, clients })
    }
}

#[derive(clap::Args)]
pub struct SchemeFlags {
    #[command(flatten)]
    servers: Servers,

    /// The servers that get the same shard
    #[arg(long, value_name = "N", default_value_t = 1)]
    group_size: usize,

    /// Withstand this many clients with all the servers, and no more: masks become sparse (format 2)
    #[arg(long, value_name = "N")]
    colluding_clients: Option<usize>,
}

impl SchemeFlags {
    pub fn settings(&self, clients: usize) -> Result<Settings, Failure> {
        self.servers.settings(self.group_size, self.colluding_clients, clients)
    }
}

/// A new federation's settings, which fit together.
#[derive(Clone, Copy)]
pub struct Settings {
    pub protocol: Protocol,
    pub scheme: Scheme,
    pub colluding_clients: Option<usize>,
    pub clients: usize,
}

impl Settings {
    pub async fn start_locally(self) -> Result<LocalFederation, Failure> {
        let Self { protocol, scheme, colluding_clients, clients } = self;
        LocalFederation::start_with(scheme, clients, Some(protocol.number()), colluding_clients)
            .await
            .map_err(Failure::Local)
    }
}

/// The flags of every command that ends with a round's result.
#[derive(clap::Args)]
pub struct Retrieval {
    /// The round's name, the same at every client. A name works for one input only
    #[arg(long, value_name = "NAME")]
    pub round: String,

    /// Where to write the result (.safetensors, .safetensors.index.json, .npy, .npz or .json; .csv or .tsv if the input is a table, or a folder if it is one) [default: JSON on stdout, or CSV for a table]
    #[arg(long, value_name = "FILE")]
    pub out: Option<PathBuf>,

    /// How long to wait for the rest once --min-clients are there; fetch uses it only to finish an earlier call
    #[arg(long, env = "VEILSUM_GRACE", value_name = "SECONDS", value_parser = parse_duration, default_value = "10")]
    grace: Duration,

    /// How long the whole round may take
    #[arg(long, env = "VEILSUM_TIMEOUT", value_name = "SECONDS", value_parser = parse_duration, default_value = "600")]
    timeout: Duration,

    /// How to plan the download: merged, or paper for the paper's method
    #[arg(long, value_name = "PLANNER", default_value = "merged")]
    downlink: Downlink,

    /// Describe the result as JSON. The parties that an error names go to standard error, also as JSON
    #[arg(long)]
    pub json: bool,
}

impl Retrieval {
    pub fn options(&self) -> Options {
        Options::default().grace(self.grace).timeout(self.timeout).downlink(self.downlink)
    }
}

#[derive(clap::Args)]
pub struct PrivacyFlags {
    /// Differential privacy: scale each input down to this L2 norm. Send updates, not models
    #[arg(long, value_name = "S", allow_negative_numbers = true)]
    pub dp_clip: Option<f64>,

    /// Differential privacy: the sum's noise is at least this times --dp-clip; see `veilsum privacy`
    #[arg(long, value_name = "Z", allow_negative_numbers = true)]
    dp_noise: Option<f64>,
}

impl PrivacyFlags {
    pub fn is_on(&self) -> bool {
        self.dp_clip.or(self.dp_noise).is_some()
    }

    pub fn apply(&self, options: Options) -> Options {
        options.dp_clip(self.dp_clip).dp_noise(self.dp_noise)
    }
}

/// The number of clients in a cohort.
pub fn cohort_size() -> clap::builder::RangedU64ValueParser<usize> {
    (2..=veilsum_protocol::params::terms::MAX_COHORT as u64).into()
}

pub fn check_min_clients(min_clients: usize, clients: usize) -> Result<(), Failure> {
    let refusal = Failure::Usage("--min-clients must be between 2 and --clients");
    (2..=clients).contains(&min_clients).then_some(()).ok_or(refusal)
}

fn parse_colluding(text: &str) -> Result<Colluding, &'static str> {
    match text {
        "all" => Ok(Colluding::All),
        count => count.parse().map(Colluding::Count).map_err(|_| "expected all, or a number"),
    }
}

pub fn parse_address(text: &str) -> Result<SocketAddr, &'static str> {
    text.replace("localhost:", "127.0.0.1:")
        .parse()
        .map_err(|_| "expected IP:PORT, such as 0.0.0.0:8080")
}
