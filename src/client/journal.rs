//! What a client remembers between runs: the round names that it has uploaded under.
//!
//! Honest servers refuse a name that was used, but protocol 2 does not count on them.

use std::fs::{DirBuilder, File};
use std::io;
use std::path::{Path, PathBuf};

use etcetera::BaseStrategy;

use super::error::Error;
use super::setup::Setup;
use crate::compute;
use crate::federation::Federation;
use crate::protocol::version::Defence;

const VARIABLE: &str = "VEILSUM_STATE_DIR";

/// The folder that `VEILSUM_STATE_DIR` names, or else the platform's.
pub fn usual_state_dir() -> Option<PathBuf> {
    let named = std::env::var_os(VARIABLE).filter(|folder| !folder.is_empty());
    named.map(PathBuf::from).or_else(|| {
        let platform = etcetera::choose_base_strategy().ok()?;
        Some(platform.state_dir().unwrap_or_else(|| platform.data_dir()).join("veilsum"))
    })
}

/// What to tell the user if `federation` needs journals and they cannot be kept in `state_dir`.
pub fn warning(state_dir: Option<&Path>, federation: &Federation) -> Option<String> {
    let cause = match state_dir {
        _ if !federation.protocol.has(Defence::Journal) => return None,
        Some(folder) => format!("{}: {}", folder.display(), prepare(folder, federation).err()?),
        None => "there is no home folder".to_owned(),
    };
    Some(format!(
        "cannot keep a journal in the state folder ({cause}). If this round's name is used again \
         with dropouts, servers that lie could expose an input; name a writable folder with \
         --state-dir, state_dir= or {VARIABLE}"
    ))
}

/// One client's file for one round name, if it keeps one. That the file exists is all it says.
pub struct Journal(Option<PathBuf>);

impl Journal {
    /// Fails if this client has uploaded under the round's name before.
    pub fn open(
        state_dir: Option<&Path>,
        federation: &Federation,
        setup: &Setup,
    ) -> Result<Self, Error> {
        // By key and not by name, since the boxes of a round are sealed to the key.
        let client = blake3::hash(&setup.keys[setup.own].to_bytes()).to_hex();
        let file = format!("{}.{}", setup.id, &client[..16]);
        let path = state_dir.map(|folder| folder.join(federation.id()).join(file));
        // A folder that can no longer be written still tells which names were used.
        let path = path.filter(|_| setup.terms.has(Defence::Journal));
        if let Some(path) = path.as_ref().filter(|path| path.exists()) {
            return Err(used(path));
        }
        let warning = warning(state_dir, federation).inspect(|text| tracing::warn!("{text}"));
        Ok(Self(path.filter(|_| warning.is_none())))
    }

    /// Marks the name as used, durably. Of two processes with one folder, only one succeeds.
    pub async fn mark(self) -> Result<(), Error> {
        let Some(path) = self.0 else { return Ok(()) };
        compute::run(compute::DISK_COST, move || {
            create(&path).map_err(|cause| match cause.kind() {
                io::ErrorKind::AlreadyExists => used(&path),
                _ => Error::Journal { path, cause },
            })
        })
        .await
    }
}

/// Makes the federation's folder, and tries a file in it.
fn prepare(state_dir: &Path, federation: &Federation) -> io::Result<()> {
    let folder = state_dir.join(federation.id());
    if !folder.is_dir() {
        let mut folders = DirBuilder::new();
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut folders, 0o700);
        folders.recursive(true).create(&folder)?;
        // Any of them may be new. One that cannot be opened is not ours, so it is old.
        folder.ancestors().for_each(|ancestor| _ = sync(ancestor));
    }
    tempfile::tempfile_in(folder).map(drop)
}

fn create(path: &Path) -> io::Result<()> {
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.write(true).create_new(true).open(path)?.sync_all()?;
    path.parent().map_or(Ok(()), sync)
}

/// Only Unix can open a folder.
fn sync(folder: &Path) -> io::Result<()> {
    if cfg!(unix) { File::open(folder)?.sync_all() } else { Ok(()) }
}

fn used(path: &Path) -> Error {
    Error::AlreadyJoined { server: format!("its journal {}", path.display()) }
}
