//! `veilsum federation`.

use super::Failure;

#[derive(clap::Subcommand)]
pub enum Command {}

pub async fn run(_: Command) -> Result<(), Failure> {
    Ok(())
}
