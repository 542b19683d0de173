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

/// One client's file for one round name. That it exists is all it says.
pub struct Journal {
    is_kept: bool,
    path: Option<PathBuf>,
}

impl Journal {
    /// Fails if this client has uploaded under the round's name before.
    pub fn open(
        state_dir: Option<&Path>,
        federation: &Federation,
        setup: &Setup,
    ) -> Result<Self, Error> {
        let is_kept = setup.terms.has(Defence::Journal);
        // By key and not by name, since the boxes of a round are sealed to the key.
        let client = blake3::hash(&setup.keys[setup.own].to_bytes()).to_hex();
        let file = format!("{}.{}", setup.id, &client[..16]);
        let path = state_dir.map(|folder| folder.join(federation.id()).join(file));
        match path {
            Some(path) if is_kept && path.exists() => Err(used(&path)),
            path => Ok(Self { is_kept, path }),
        }
    }

    /// Marks the name as used, durably. Of two processes with one folder, only one succeeds.
    pub async fn mark(self) -> Result<(), Error> {
        if !self.is_kept {
            return Ok(());
        }
        let Some(path) = self.path else {
            warn("there is no home folder");
            return Ok(());
        };
        compute::run(compute::DISK_COST, move || match create(&path) {
            Ok(true) => Ok(()),
            Ok(false) => Err(used(&path)),
            Err(cause) => {
                warn(&format!("{}: {cause}", path.display()));
                Ok(())
            }
        })
        .await
    }
}

/// False if the file exists.
fn create(path: &Path) -> io::Result<bool> {
    let folder = path.parent().unwrap_or(path);
    let (mut folders, mut options) = (DirBuilder::new(), File::options());
    #[cfg(unix)]
    {
        std::os::unix::fs::DirBuilderExt::mode(&mut folders, 0o700);
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    }
    folders.recursive(true).create(folder)?;
    match options.write(true).create_new(true).open(path) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => return Ok(false),
        file => file?.sync_all()?,
    }
    #[cfg(unix)]
    File::open(folder)?.sync_all()?;
    Ok(true)
}

fn used(path: &Path) -> Error {
    Error::AlreadyJoined { server: format!("its journal {}", path.display()) }
}

fn warn(cause: &str) {
    tracing::warn!(
        "cannot keep a journal ({cause}), so only the servers would refuse this round's name if it \
         were used again; set {VARIABLE} to a writable folder"
    );
}
