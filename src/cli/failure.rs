//! Why a command fails.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

use crate::federation::FormatError;
use crate::server::TlsError;
use crate::server::store::{OpenError, StoreError};
use crate::tensor::table::ResultProblem;
use crate::text::{count, list};
use crate::{
    FederationError, FileError, InputError, KeyError, PrivacyError, SchemeError, SetupError,
    Suspects,
};

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Round(#[from] crate::Error),
    /// A round's error, with a message in terms of the client's table.
    #[error("{1}")]
    Explained(Box<crate::Error>, String),
    #[error(transparent)]
    TableResult(#[from] ResultProblem),
    /// The text says how a client with a DataFrame can meet this one.
    #[error("{0}. {1}")]
    OtherLabels(ResultProblem, String),
    #[error(transparent)]
    Scheme(#[from] SchemeError),
    #[error(transparent)]
    Format(#[from] FormatError),
    #[error(transparent)]
    Database(#[from] OpenError),
    #[error("cannot use the database: {0}; see to that, and run this command again")]
    Store(#[from] StoreError),
    #[error("the database has no round {0}; `veilsum rounds` lists those that it has")]
    NoStoredRound(uuid::Uuid),
    #[error(transparent)]
    Tls(#[from] TlsError),
    #[error("cannot write to standard output: {0}")]
    Output(#[from] io::Error),
    #[error("cannot start: {0}; check this process's limits on threads and open files")]
    Runtime(io::Error),
    #[error(
        "cannot run a local federation: {0}; check that loopback and the temporary folder can be used"
    )]
    Local(io::Error),
    #[error("the federation file has no server {name:?}; use one of {}", list(known))]
    UnknownServer { name: String, known: Vec<String> },
    #[error("cannot listen on {address}: {cause}; choose another address with {flag}")]
    Listen { address: SocketAddr, cause: io::Error, flag: &'static str },
    #[error("{} already holds a federation, and keys are never overwritten; use another folder", .0.display())]
    AlreadyInitialised(PathBuf),
    #[error("cannot write {}: {cause}; check the path and its permissions", path.display())]
    Write { path: PathBuf, cause: io::Error },
    #[error("the server is not ready ({0}); see its log")]
    NotReady(reqwest::Error),
    #[error("{} and {} differ in their tensors' names, shapes or dtypes; a sum needs them alike", .0.display(), .1.display())]
    UnlikeFiles(PathBuf, PathBuf),
    #[error("the tables differ: {0}")]
    UnlikeTables(String),
    #[error("{} and {} differ in {}; that must be equal at all clients, so correct one", .0.display(), .1.display(), .2)]
    UnlikeLabels(PathBuf, PathBuf, String),
    #[error(
        "format 1 cannot compare a folder's files, such as {}; pass the .safetensors file or the \
         index in that folder, or move the federation to format 2", .0.display()
    )]
    FolderInFormat1(PathBuf),
    #[error(
        "tensor {0:?} holds text, and under differential privacy the servers must see no hash of \
         the data; name it in --same if it is public, or else in --exclude"
    )]
    PrivateText(String),
    #[error(
        "the text in {shown} cannot be compared in secret under differential privacy. Name a \
         column in --exclude if it is private; if all are public, have every client add {same}"
    )]
    PrivateColumns { shown: String, same: String },
    /// The listing has been printed, and has something that needs attention.
    #[error("the listing has {}", count(*.0, "alert"))]
    Alerts(usize),
    #[error(
        "{answered} of {servers} servers listed their rounds, and it takes {needed} to believe a \
         list: {reasons}. `veilsum check` tests each link"
    )]
    TooFewListings { answered: usize, servers: usize, needed: usize, reasons: String },
    /// An error whose type belongs to one command.
    #[error(transparent)]
    Command(Box<dyn std::error::Error + Send + Sync>),
    /// Flags that are each valid but do not fit together.
    #[error("{0}")]
    Usage(&'static str),
    #[error(
        "the secure result is {difference:e} from the plain one, past its bound of {bound:e}; please report this"
    )]
    WrongResult { difference: f64, bound: f64 },
    #[error("{server} failed during the benchmark: {reason}")]
    BenchServer { server: String, reason: String },
    #[error(
        "{faulty} of {servers} servers have a problem, and a client can do without {stragglers}; see above"
    )]
    Unhealthy { faulty: usize, servers: usize, stragglers: usize },
    #[error("the proxy gives no way to {}; see above", count(*servers, "server"))]
    Proxy { servers: usize },
}

macro_rules! from_library {
    ($($error:ty),*) => {$(
        impl From<$error> for Failure {
            fn from(error: $error) -> Self {
                Self::Round(error.into())
            }
        }
    )*};
}

from_library!(FederationError, FileError, InputError, KeyError, PrivacyError, SetupError);

impl Failure {
    /// The message and the parties that it names, if it names any.
    pub fn to_json(&self) -> Option<String> {
        #[derive(serde::Serialize)]
        struct Summary {
            error: String,
            #[serde(flatten)]
            suspects: Suspects,
        }
        let error = match self {
            Self::Round(error) => error,
            Self::Explained(error, _) => &**error,
            _ => return None,
        };
        let suspects = Some(error.suspects()).filter(|named| *named != Suspects::default())?;
        Some(crate::api::to_json(&Summary { error: self.to_string(), suspects }))
    }

    pub fn unknown_server(federation: &crate::Federation, name: &str) -> Self {
        let known = federation.server_names().into_iter().map(str::to_owned).collect();
        Self::UnknownServer { name: name.to_owned(), known }
    }
}
