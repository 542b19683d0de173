//! Why a round fails. Each message ends with the next step.

use std::io;
use std::path::PathBuf;

use veilsum_protocol::messages::absence::MAX_REASON_BYTES;
use veilsum_protocol::messages::spec_error::SpecError;
use veilsum_protocol::messages::templates::MAX_TENSORS;
use veilsum_protocol::numbers::error::{InputError, NoResult};
use veilsum_protocol::numbers::privacy::error::PrivacyError;
use veilsum_protocol::params::collusion;
use veilsum_protocol::params::terms::MAX_COHORT;
use veilsum_protocol::params::terms::TermsError;

use super::blame::Suspects;
use super::history::HistoryError;
use super::roster::RosterError;
use super::timeout::{NO_SECOND_SUM, Timeout};
use crate::federation::{FederationError, KeyError};
use crate::tensor::FileError;
use crate::text::list;

pub(super) const RIVAL_DECISIONS: &str = "rival decisions";

/// Why there is no result.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Error {
    #[error(transparent)]
    Federation(#[from] FederationError),
    #[error(transparent)]
    Key(#[from] KeyError),
    #[error(transparent)]
    Setup(#[from] SetupError),
    #[error(transparent)]
    Roster(#[from] RosterError),
    #[error(transparent)]
    History(#[from] HistoryError),
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Input(#[from] InputError),
    #[error(
        "the round already has another spec at {}: {difference}. Every client needs the same \
         tensors, options and federation file; align them and use a new round name",
        list(servers)
    )]
    SpecDiffers { servers: Vec<String>, difference: String },
    #[error(
        "{} declared another spec: {difference}. Every client needs the same tensors, options and \
         federation file. This input was not sent, so align them and come again under the same name",
        list(clients)
    )]
    OtherSpec { clients: Vec<String>, difference: String },
    #[error(
        "two specs have a result under this name, one from {} and one from {}, and fetch picks \
         neither. Align the clients' tensors and options, and use a new round name",
        list(one),
        list(other)
    )]
    TwoResults { one: Vec<String>, other: Vec<String> },
    #[error(
        "this client has already joined this round, says {server}: the round name was used before, \
         or the client was restarted with another input or without its journal. This input was not \
         sent. Use a new round name, or get that round's result with fetch"
    )]
    AlreadyJoined { server: String },
    #[error(
        "another copy of this client is in this round and holds the journal {}. This input was not \
         sent. Let that copy finish, or end it and any process that it has forked",
        path.display()
    )]
    AlreadyRunning { path: PathBuf },
    #[error(
        "the servers show another {set} set than before this client's restart, says its journal {}, \
         so they have lost data or broken the rules. Acting on it could expose an input, and nothing \
         more was sent. Get the round's result with fetch, or use a new round name",
        path.display()
    )]
    OtherSet { path: PathBuf, set: &'static str },
    #[error(
        "this client stopped before its upload was whole, and the round needs every client. Run \
         that call again with the same input, or use a new round name at every client"
    )]
    UnfinishedUpload,
    #[error(
        "cannot write the journal {}: {cause}. Nothing more was sent. Make that file and its folder \
         writable, and run the same call again",
        path.display()
    )]
    Journal { path: PathBuf, cause: io::Error },
    #[error(
        "the journal {} is damaged, so there is no telling what this client has sent under this \
         name. This input was not sent. Use a new round name, or get the round's result with fetch",
        path.display()
    )]
    DamagedJournal { path: PathBuf },
    #[error(
        "this round name was used before and has expired at {}; use a new round name",
        list(servers)
    )]
    Expired { servers: Vec<String> },
    #[error("there is no such round at {}; check its name and the federation file", list(servers))]
    NoSuchRound { servers: Vec<String> },
    #[error("{} refused the round: {reason}", list(servers))]
    Refused { servers: Vec<String>, reason: String },
    #[error("cannot reach {}: {reason}; `veilsum check` tests each link", list(servers))]
    Unreachable { servers: Vec<String>, reason: String },
    #[error(transparent)]
    Timeout(#[from] Timeout),
    /// There are no `servers` if they all agree, so that the fault is a member's.
    #[error("the sum failed its check, {}", after_a_failed_check(servers))]
    CheckFailed { servers: Vec<String> },
    #[error(
        "the contributors' weights add up to zero, so there is no mean; give at least one a positive weight"
    )]
    ZeroWeight,
    #[error(
        "the sum of tensor {tensor:?} does not fit in 64 bits; take its mean or send it as floats, \
         under a new round name"
    )]
    Overflow { tensor: String },
    #[error(
        "the clients' ranges add up to less than they must, so one of them sent a false one. This \
         input was not sent. Check that every client runs a sound veilsum, then use a new round name"
    )]
    FalseRange,
    #[error(
        "{} signed {what} that cannot be used; check that every client runs a sound veilsum, \
         then use a new round name",
        list(clients)
    )]
    BadRecord { clients: Vec<String>, what: &'static str },
    #[error(
        "the sum of tensor {tensor:?} is larger than the clients' ranges allow, so a member sent a \
         false range or values beyond it, and the sum cannot be trusted. Check that every client \
         runs a sound veilsum, then use a new round name. Do not send the same inputs again without \
         one of the clients: the two sums would reveal that client's input"
    )]
    BeyondRange { tensor: String },
    #[error(
        "the result is larger than max_norm allows, so a member broke that limit or lied about its \
         range{}. Check that every client runs a sound veilsum, then use a new round name. Every \
         member could decode this result, so do not send the same inputs again without the suspect: \
         the two results would reveal that client's input",
        if *has_bound { ", unless the bound is so large that rounding alone exceeds max_norm" } else { "" }
    )]
    BeyondNorm { has_bound: bool },
    #[error(
        "the clients began from different models, so their updates have no mean. A since of under \
         256 values is compared in secret, which names nobody. Give every client the same since, \
         and use a new round name. If this call added nothing, its own since may be the only wrong \
         one, and fetch works with the right one"
    )]
    OtherStart,
    #[error(
        "{} declined the round, which needs {min_clients} clients. This input was not sent. Call \
         again under the same name once they will come, or allow dropouts with min_clients",
        list(&clients.iter().map(with_reason).collect::<Vec<_>>())
    )]
    Declined {
        /// Each client that has declined, with its reason.
        clients: Vec<(String, String)>,
        min_clients: usize,
    },
    #[error("cannot decline, says the journal {}: {cause}", path.display())]
    CannotDecline { path: PathBuf, cause: &'static str },
    /// A member has broken a rule, or servers lack what it has announced.
    #[error("{cause}. {NO_SECOND_SUM}")]
    #[non_exhaustive]
    BrokenRule { cause: Box<str>, suspects: Box<Suspects> },
}

impl Error {
    /// The other parties that may have caused this error. There are none if the cause is this
    /// client's own.
    pub fn suspects(&self) -> Suspects {
        let nobody = Suspects::default();
        match self {
            Self::BrokenRule { suspects, .. } => (**suspects).clone(),
            Self::Timeout(timeout) => timeout.suspects(),
            Self::OtherSpec { clients, .. } => Suspects { clients: clients.clone(), ..nobody },
            // A member that spoils the ballots can lead honest clients to announce rival sets.
            Self::BadRecord { clients, what } => Suspects {
                clients: clients.clone(),
                any_member: *what == RIVAL_DECISIONS,
                ..nobody
            },
            Self::Declined { clients, .. } => Suspects {
                clients: clients.iter().map(|(name, _)| name.clone()).collect(),
                ..nobody
            },
            Self::Refused { servers, .. } | Self::Unreachable { servers, .. } => {
                Suspects { servers: servers.clone(), ..nobody }
            }
            Self::CheckFailed { servers } => {
                Suspects { servers: servers.clone(), any_member: true, ..nobody }
            }
            Self::FalseRange | Self::BeyondRange { .. } | Self::BeyondNorm { .. } => {
                Suspects { any_member: true, ..nobody }
            }
            _ => nobody,
        }
    }

    /// Whether the round has ended with a checked sum that gives no result. No call can change
    /// that.
    pub(super) fn is_about_the_sum(&self) -> bool {
        matches!(
            self,
            Self::ZeroWeight
                | Self::Overflow { .. }
                | Self::BeyondRange { .. }
                | Self::BeyondNorm { .. }
                | Self::OtherStart
        )
    }
}

fn after_a_failed_check(servers: &[String]) -> String {
    if servers.is_empty() {
        return format!(
            "and the servers agree on it, so one of the contributors sent a wrong shard or wrong \
             shares. There is no telling which. Check that every client runs a sound veilsum, then \
             use a new round name. {NO_SECOND_SUM}"
        );
    }
    format!(
        "so one of {} or one of the contributors sent wrong data. There is no spare link to tell \
         which, or more servers are wrong than stragglers allows. Restore the dead links or have \
         those servers looked at, then fetch the round",
        list(servers)
    )
}

fn with_reason((client, reason): &(String, String)) -> String {
    if reason.is_empty() { client.clone() } else { format!("{client} ({reason:?})") }
}

impl From<PrivacyError> for Error {
    fn from(cause: PrivacyError) -> Self {
        Self::Setup(cause.into())
    }
}

impl From<SpecError> for Error {
    fn from(cause: SpecError) -> Self {
        Self::Setup(match cause {
            SpecError::Input(cause) => return cause.into(),
            SpecError::Privacy(cause) => cause.into(),
            SpecError::RoundName => SetupError::RoundName,
            SpecError::UnknownClient { name } => SetupError::UnknownClient { name },
            SpecError::OutsideCohort { name } => SetupError::OutsideCohort { name },
            SpecError::CohortTooLarge { size } => SetupError::CohortTooLarge { size },
            SpecError::MinClients { asked, lowest, cohort } => {
                SetupError::MinClients { asked, lowest, cohort }
            }
            SpecError::Terms(TermsError::Threshold { min_clients, cohort }) => {
                SetupError::MinClients { asked: min_clients, lowest: 2, cohort }
            }
            SpecError::Terms(TermsError::Collusion { declared, min_clients, cohort, least }) => {
                SetupError::ColludingClients { declared, min_clients, cohort, least }
            }
            SpecError::DequantiseInFormat1 => SetupError::DequantiseInFormat1,
            SpecError::NeedsFormat2 { option } => SetupError::NeedsFormat2 { option },
            SpecError::TooLarge => SetupError::SpecTooLarge,
            SpecError::TooManyTensors { count } => SetupError::TooManyTensors { count },
            SpecError::Unusable => SetupError::ForeignRound,
        })
    }
}

impl From<NoResult> for Error {
    fn from(cause: NoResult) -> Self {
        match cause {
            NoResult::ZeroWeight => Self::ZeroWeight,
            NoResult::Overflow { tensor } => Self::Overflow { tensor },
            NoResult::BeyondRange { tensor } => Self::BeyondRange { tensor },
            NoResult::BeyondNorm { has_bound } => Self::BeyondNorm { has_bound },
            NoResult::Start(cause) => cause.into(),
            NoResult::OtherStart => Self::OtherStart,
        }
    }
}

/// A client or a round that is set up wrongly. Nothing has been sent.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum SetupError {
    #[error(
        "this key is not in the federation file; use a listed client's key, or add {public_key} \
         to it. A member can propose that with `veilsum federation add`, and once all have approved, \
         `veilsum federation join` fetches the new file"
    )]
    NotOnRoster { public_key: String },
    #[error(
        "{server} has a plain http:// URL beyond loopback, where anyone on the path could read its \
         tokens and shards; use https://, or set allow_plain_http = true in the federation file"
    )]
    PlainHttp { server: String },
    #[error("cannot set up TLS for {server}: {reason}; check its ca in the federation file")]
    Tls { server: String, reason: String },
    #[error("{variable} is not a valid URL; in a password, write / as %2F, # as %23 and ? as %3F")]
    Proxy { variable: &'static str },
    #[error("a round name must have 1 to 1024 bytes")]
    RoundName,
    #[error("the cohort names {name:?}, which is not in the federation file; check the spelling")]
    UnknownClient { name: String },
    #[error("the cohort must include this client, {name}")]
    OutsideCohort { name: String },
    #[error("the cohort has {size} clients and the limit is {MAX_COHORT}; name a smaller cohort")]
    CohortTooLarge { size: usize },
    #[error(
        "min_clients would be {asked}, and it must be between the federation file's min_clients \
         ({lowest}) and the size of the cohort ({cohort}); change it, the cohort or the file"
    )]
    MinClients { asked: usize, lowest: usize, cohort: usize },
    #[error(
        "the federation file has colluding_clients = {declared}, which min_clients {min_clients} in \
         a cohort of {cohort} does not withstand; use {}",
        collusion::remedy(*declared, *least)
    )]
    ColludingClients { declared: usize, min_clients: usize, cohort: usize, least: Option<usize> },
    #[error(transparent)]
    Privacy(#[from] PrivacyError),
    #[error("the tensors' names and shapes take more than 1 MiB; join small tensors into fewer")]
    SpecTooLarge,
    #[error(
        "there are {count} tensors, and {}; join small tensors into fewer, or send them over \
         several rounds",
        match *count > MAX_TENSORS {
            true => format!("the limit is {MAX_TENSORS}"),
            false => "their names and shapes take more than 1 MiB, even with names that differ only \
                      in their numbers counted once".to_owned(),
        }
    )]
    TooManyTensors { count: usize },
    #[error(
        "this round was run with another federation file, or not by a veilsum client; \
         fetch it with the file its cohort used"
    )]
    ForeignRound,
    #[error(
        "dequantise needs format 2; set format = 2 in every copy of the federation file, or leave \
         the option out"
    )]
    DequantiseInFormat1,
    #[error(
        "{option} needs format 2; set format = 2 in every copy of the federation file, or do without it"
    )]
    NeedsFormat2 { option: &'static str },
    #[error("a reason must be one line of at most {MAX_REASON_BYTES} bytes; shorten it")]
    Reason,
}
