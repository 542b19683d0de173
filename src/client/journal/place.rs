//! Where a client's journals are kept.

use std::path::{Path, PathBuf};

use etcetera::BaseStrategy;

pub const VARIABLE: &str = "VEILSUM_STATE_DIR";

/// A client's state folder.
#[derive(Clone)]
pub struct StateDir {
    folder: PathBuf,
    /// Where earlier releases kept journals on this platform, if that differs.
    former: Option<PathBuf>,
}

impl StateDir {
    pub fn named(folder: PathBuf) -> Self {
        Self { folder, former: None }
    }

    /// The folder that `VEILSUM_STATE_DIR` names, or else the platform's.
    pub fn usual() -> Option<Self> {
        match std::env::var_os(VARIABLE).filter(|folder| !folder.is_empty()) {
            Some(folder) => Some(Self::named(folder.into())),
            None => Some(Self::of(&etcetera::choose_base_strategy().ok()?)),
        }
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// The path of one journal. One that an earlier release began stays where it is.
    pub fn journal(&self, federation: &str, file: &str) -> PathBuf {
        let within = |folder: &Path| folder.join(federation).join(file);
        let begun = self.former.as_deref().map(within).filter(|path| path.exists());
        begun.unwrap_or_else(|| within(&self.folder))
    }

    /// Windows has no folder for state. Its data folder is in the roaming profile, which is copied
    /// between machines, and `etcetera` gives its local one as the cache.
    fn of(platform: &impl BaseStrategy) -> Self {
        match platform.state_dir() {
            Some(folder) => Self::named(folder.join("veilsum")),
            None => Self {
                folder: platform.cache_dir().join("veilsum"),
                former: Some(platform.data_dir().join("veilsum")),
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn windows_keeps_new_journals_out_of_the_roaming_profile_and_finds_old_ones_there() {
        let usual = StateDir::of(&etcetera::base_strategy::Windows::new().unwrap());
        assert!(usual.journal("f", "new").ends_with("AppData/Local/veilsum/f/new"));
        assert!(usual.former.as_ref().unwrap().ends_with("AppData/Roaming/veilsum"));

        let roaming = tempfile::tempdir().unwrap();
        std::fs::create_dir(roaming.path().join("f")).unwrap();
        std::fs::write(roaming.path().join("f/old"), "").unwrap();
        let upgraded = StateDir { former: Some(roaming.path().to_owned()), ..usual.clone() };
        assert_eq!(upgraded.journal("f", "old"), roaming.path().join("f/old"));
        assert_eq!(upgraded.journal("f", "new"), usual.journal("f", "new"));
    }
}
