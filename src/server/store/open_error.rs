//! Why a database cannot be opened or migrated.

use std::path::PathBuf;

use sqlx::migrate::MigrateError;

use super::{StoreError, is_disk_full};
use crate::units::show_bytes;

/// PostgreSQL's code for a role that lacks a privilege.
const NO_PRIVILEGE: &str = "42501";

/// Messages never quote the URL, which may hold a password.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("--database must be sqlite://FILE or postgres://USER:PASSWORD@HOST/NAME")]
    Url,
    #[error("cannot use --database: {0}")]
    Parameter(String),
    #[error("cannot open the database: {0}. Check --database, and that its server is running")]
    NoHost(String),
    #[error(
        "cannot open the database: {0}. Check --database, and that its folder or server exists"
    )]
    Connect(#[from] sqlx::Error),
    #[error("cannot migrate the database: {0}. If a newer veilsum wrote it, run that version")]
    UnknownSchema(MigrateError),
    #[error("cannot migrate the database: {0}. The next start goes on from where this one stopped")]
    Interrupted(sqlx::Error),
    #[error(
        "cannot migrate the database, since its disk is full. Free some space and start again; \
         nothing is lost"
    )]
    Full,
    #[error(
        "migrating the database needs {} of free disk, and there is {}. It is unchanged, so free \
         some space, or run the older veilsum until some rounds have expired",
        show_bytes(*needed), show_bytes(*available)
    )]
    NoRoom { needed: u64, available: u64 },
    #[error("cannot make or use the tables: {0}. Make the role in --database the database's owner")]
    Forbidden(String),
    #[error(
        "this database belongs to {server} of federation {federation}; \
         give each server a --database of its own"
    )]
    OtherOwner { federation: String, server: String },
    #[error(
        "cannot tidy the shard files beside the database: {0}. Let this user list and write that folder"
    )]
    OrphanFiles(StoreError),
    #[error("there is no database {}; give the --database that the server has", .0.display())]
    NoFile(PathBuf),
    #[error(
        "the database is of another release, and this command migrates none; use the server's \
         own veilsum, or upgrade the server first"
    )]
    OtherVersion,
}

impl OpenError {
    /// Explains why a statement of a migration failed.
    pub(super) fn migrating(error: sqlx::Error) -> Self {
        match error.as_database_error() {
            Some(said) if said.code().as_deref() == Some(NO_PRIVILEGE) => {
                Self::Forbidden(said.message().to_owned())
            }
            _ if is_disk_full(&error) => Self::Full,
            _ => Self::Interrupted(error),
        }
    }
}

impl From<MigrateError> for OpenError {
    fn from(error: MigrateError) -> Self {
        match error {
            MigrateError::Execute(error) | MigrateError::ExecuteMigration(error, _) => {
                Self::migrating(error)
            }
            _ => Self::UnknownSchema(error),
        }
    }
}
