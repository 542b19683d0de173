//! Finding the log that a command line means.

use std::path::{Path, PathBuf};

use super::error::Problem;
use crate::cli::Failure;
use crate::cli::arguments::Folders;
use crate::client::history::audit::{self, Fault, Lines, Report, Trust};
use crate::client::history::entry::Entry;
use crate::client::history::{LOG_FILE, Settings};
use crate::federation::Name;
use crate::text::printable;
use crate::{Client, Federation, Identity};

#[derive(clap::Args)]
pub struct Source {
    /// A log, or the member's folder that holds it [default: this client's own]
    log: Option<PathBuf>,

    /// The federation file, whose key for the member a check trusts
    #[arg(long, env = "VEILSUM_FEDERATION", value_name = "FILE")]
    federation: Option<PathBuf>,

    /// This client's key file, which says whose log is meant
    #[arg(long, env = "VEILSUM_KEY", value_name = "FILE")]
    key: Option<PathBuf>,

    /// The member whose log is meant, in place of --key
    #[arg(long, value_name = "NAME")]
    member: Option<Name>,

    #[command(flatten)]
    folders: Folders,
}

/// A log's file, and what the command line says of its owner.
pub struct Log {
    pub path: PathBuf,
    pub federation: Option<Federation>,
    member: Option<String>,
}

impl Source {
    pub fn find(&self) -> Result<Log, Failure> {
        let federation = self.federation.as_ref().map(Federation::load).transpose()?;
        let mut member = self.member.as_ref().map(Name::to_string);
        if let Some(path) = &self.log {
            return Ok(Log { path: file_in(path), federation, member });
        }
        if let (None, Some(file), Some(_)) = (&member, &federation, &self.key) {
            // A member that has been removed can still read its log.
            let key = self.identity()?.keys.public().clone();
            member = file.clients.iter().find(|(_, k)| **k == key).map(|(name, _)| name.clone());
        }
        let [state_dir, history_dir] = self.folders.clone().named();
        let root = Settings::usual()?.find(state_dir, history_dir).ok_or(Failure::Usage(
            "there is no home folder; name the history folder with --history-dir",
        ))?;
        let id = federation.as_ref().map(Federation::id);
        let members = subfolders(&root, id).into_iter();
        let mut found = Vec::from_iter(members.flat_map(|f| subfolders(&f, member.as_deref())));
        found.retain(|folder| folder.join(LOG_FILE).exists());
        let show = |folder: &PathBuf| {
            printable(&folder.strip_prefix(&root).unwrap_or(folder).to_string_lossy(), 140)
        };
        match &found[..] {
            [folder] => {
                let member = folder.file_name().map(|name| name.to_string_lossy().into_owned());
                Ok(Log { path: folder.join(LOG_FILE), federation, member })
            }
            [] => {
                let names = id.into_iter().chain(id.and(member.as_deref()));
                Err(Problem::NoLog(names.fold(root, |path, name| path.join(name))).into())
            }
            several => Err(Problem::SeveralLogs(several.iter().map(show).collect()).into()),
        }
    }

    /// Whether it means the log of the client that its files make.
    pub fn is_own(&self) -> bool {
        self.log.is_none()
            && self.member.is_none()
            && self.federation.is_some()
            && self.key.is_some()
    }

    pub fn client(&self) -> Result<Client, Failure> {
        let files = self.federation.as_ref().zip(self.key.as_ref());
        let (federation, key) =
            files.ok_or(Failure::Usage("this needs the member's --federation and --key"))?;
        Ok(self.folders.clone().apply(Client::open(federation, key)?))
    }

    pub fn identity(&self) -> Result<Identity, Failure> {
        let refusal = Failure::Usage("--input needs the member's --key, or the entry's --opening");
        Ok(Identity::load(self.key.as_ref().ok_or(refusal)?)?)
    }
}

impl Log {
    /// Another member's log in the same federation.
    pub fn other(&self, path: &Path) -> Self {
        Self { path: file_in(path), federation: self.federation.clone(), member: None }
    }

    /// What the command line vouches for, with the `keys` of `--public-key`.
    pub fn trust(&self, keys: Vec<String>) -> Trust<'_> {
        let (federation, member) = (self.federation.as_ref(), self.member.clone());
        Trust { keys, federation, member, ..Trust::default() }
    }

    pub fn verify(
        &self,
        trust: &Trust,
        visit: impl FnMut(&Entry) -> Result<(), Fault>,
    ) -> Result<Report, Problem> {
        let unreadable = |cause| Problem::Unreadable { path: self.path.clone(), cause };
        audit::verify(Lines::open(&self.path).map_err(unreadable)?, trust, visit)
            .map_err(|fault| self.unsound(fault))
    }

    pub fn unsound(&self, fault: Fault) -> Problem {
        match fault {
            Fault::Read(cause) => Problem::Unreadable { path: self.path.clone(), cause },
            fault => Problem::Unsound { path: self.path.clone(), fault },
        }
    }
}

fn file_in(path: &Path) -> PathBuf {
    if path.is_dir() { path.join(LOG_FILE) } else { path.to_owned() }
}

/// The one with this `name`, or else all.
fn subfolders(folder: &Path, name: Option<&str>) -> Vec<PathBuf> {
    if let Some(name) = name {
        return vec![folder.join(name)];
    }
    let mut all =
        Vec::from_iter(folder.read_dir().into_iter().flatten().flatten().map(|e| e.path()));
    all.sort();
    all
}
