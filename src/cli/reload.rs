//! Files that a running server reads again: when they change, and on SIGHUP.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::signals::Signals;
use crate::Federation;
use crate::server::{App, Certificate};

/// How often the files are looked at; a mounted file changes without any signal.
const INTERVAL: Duration = Duration::from_secs(2);

pub async fn follow_roster(app: Arc<App>, path: PathBuf, hangups: Signals) {
    let reload = || match Federation::load(&path).map(|federation| app.reload(federation)) {
        Ok(Ok(true)) => tracing::info!("roster reloaded"),
        Ok(Ok(false)) => {}
        Ok(Err(error)) => tracing::error!(%error, "keeping the old roster"),
        Err(error) => tracing::error!(%error, "keeping the old roster"),
    };
    follow(&[&path], hangups, reload).await;
}

pub async fn follow_certificate(certificate: Arc<Certificate>, hangups: Signals) {
    let reload = || match certificate.reload() {
        Ok(true) => tracing::info!("certificate reloaded"),
        Ok(false) => {}
        Err(error) => tracing::error!(%error, "keeping the old certificate"),
    };
    follow(&certificate.files(), hangups, reload).await;
}

async fn follow(files: &[&Path], mut hangups: Signals, reload: impl Fn()) {
    let mut loaded = Vec::new();
    loop {
        let was_asked = tokio::time::timeout(INTERVAL, hangups.next()).await.is_ok();
        let current: Vec<_> = files.iter().map(|file| stamp(file)).collect();
        if was_asked || current != loaded {
            loaded = current;
            reload();
        }
    }
}

/// Changes with a file's content, and on Unix also when its permissions are put right.
fn stamp(path: &Path) -> Option<impl PartialEq + use<>> {
    let file = path.metadata().ok()?;
    #[cfg(unix)]
    let changed = {
        use std::os::unix::fs::MetadataExt;
        (file.ino(), file.ctime(), file.ctime_nsec())
    };
    #[cfg(not(unix))]
    let changed = file.modified().ok();
    Some((changed, file.len()))
}
