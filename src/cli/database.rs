//! The flags by which an operator's command finds a server's database.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Failure;
use crate::Federation;
use crate::server::store::{self, Store};

#[derive(clap::Args)]
pub struct Database {
    /// The federation file
    #[arg(long, env = "VEILSUM_FEDERATION", value_name = "FILE")]
    pub federation: PathBuf,

    /// The server's name in that file
    #[arg(long, env = "VEILSUM_NAME")]
    pub name: String,

    /// sqlite://FILE or postgres://… [default: NAME.db beside the federation file]
    #[arg(long = "database", env = "VEILSUM_DATABASE", value_name = "URL", hide_env_values = true)]
    pub url: Option<String>,
}

impl Database {
    /// Opens it, whether or not the server is running. It is never created or migrated.
    pub async fn open_existing(&self) -> Result<Arc<dyn Store>, Failure> {
        let (federation, name) = (Federation::load(&self.federation)?, &self.name);
        federation.server(name).ok_or_else(|| Failure::unknown_server(&federation, name))?;
        let (url, file) = (self.url.as_deref(), usual_file(&self.federation, name));
        store::require_current(url, &file).await?;
        open(url, &file, &federation, name).await
    }
}

/// Where a server's database is if no URL is given.
pub fn usual_file(federation: &Path, server: &str) -> PathBuf {
    federation.with_file_name(format!("{server}.db"))
}

/// Opens, creates or migrates the database at `url`, or else in `file`.
pub async fn open(
    url: Option<&str>,
    file: &Path,
    federation: &Federation,
    server: &str,
) -> Result<Arc<dyn Store>, Failure> {
    Ok(match url {
        Some(url) => store::open(url, federation.id(), server).await?,
        None => store::open_file(file, federation.id(), server).await?,
    })
}
