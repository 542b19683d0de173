//! Why `veilsum history` fails.

use std::path::PathBuf;

use crate::cli::Failure;
use crate::client::history::audit::Fault;
use crate::text::{count, list};

#[derive(Debug, thiserror::Error)]
pub enum Problem {
    #[error(
        "there is no log in {}. If this client has made calls, give the --state-dir or \
         --history-dir that they had",
        .0.display()
    )]
    NoLog(PathBuf),
    #[error("there are logs of {}; choose one with --member, or give its path", list(.0))]
    SeveralLogs(Vec<String>),
    #[error("the log {} fails its check: {fault}", path.display())]
    Unsound { path: PathBuf, fault: Fault },
    #[error("cannot read the log {}: {cause}; check the path and its permissions", path.display())]
    Unreadable { path: PathBuf, cause: std::io::Error },
    #[error(
        "cannot use {}: {cause}. Give the output of `veilsum history --head` as it was printed",
        path.display()
    )]
    Head { path: PathBuf, cause: String },
    #[error("the logs differ on {}; ask both members about those above", count(*.0, "round"))]
    Differences(usize),
    #[error("entry {0} has no input; `veilsum history` lists the entry of each sum and mean")]
    NoInput(u64),
    #[error(
        "{} was not the input of entry {entry}. If it should be, give the call's own --exclude and \
         --same, and the key file that signed that entry or its --opening",
        file.display()
    )]
    OtherInput { file: PathBuf, entry: u64 },
}

impl From<Problem> for Failure {
    fn from(problem: Problem) -> Self {
        Self::Command(Box::new(problem))
    }
}
