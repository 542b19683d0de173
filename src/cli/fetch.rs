//! `veilsum fetch`.

use super::Failure;
use super::arguments::{Credentials, Retrieval};
use super::show::{outcome, progress};
use crate::tensor::check_destination;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    credentials: Credentials,

    #[command(flatten)]
    retrieval: Retrieval,
}

pub async fn run(Arguments { credentials, retrieval }: Arguments) -> Result<(), Failure> {
    let client = credentials.client()?;
    if let Some(out) = &retrieval.out {
        check_destination(out, None)?;
    }
    let bar = progress::bar();
    let options = retrieval.options().on_progress(progress::listener(&bar));
    let result = client.fetch(&retrieval.round, &options).await?;
    drop(bar);
    outcome::deliver(&client, &retrieval, &result)
}
