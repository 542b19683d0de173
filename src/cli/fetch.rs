//! `veilsum fetch`.

use std::path::PathBuf;

use super::Failure;
use super::arguments::{Credentials, Retrieval, State};
use super::model::Exclusions;
use super::show::{outcome, progress};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    credentials: Credentials,

    #[command(flatten)]
    retrieval: Retrieval,

    /// A file like the round's inputs, whose metadata, shards and excluded tensors the result gets
    #[arg(long, value_name = "FILE")]
    like: Option<PathBuf>,

    #[command(flatten)]
    exclusions: Exclusions,

    #[command(flatten)]
    state: State,
}

pub async fn run(arguments: Arguments) -> Result<(), Failure> {
    let Arguments { credentials, retrieval, like, exclusions, state } = arguments;
    let client = state.apply(credentials.client()?);
    if like.is_none() && !exclusions.exclude.is_empty() {
        return Err(Failure::Usage("--exclude needs --like, the file to take those tensors from"));
    }
    let (input, rest) =
        like.as_ref().map(|file| exclusions.read(file)).transpose()?.unwrap_or_default();
    rest.check_destination(retrieval.out.as_deref(), &input)?;
    let names: Vec<_> = input.into_keys().collect();
    let bar = progress::bar();
    let options = retrieval.options().on_progress(progress::listener(&bar));
    let result = client.fetch(&retrieval.round, &options).await?;
    drop(bar);
    if like.is_some() && !result.value.keys().eq(&names) {
        return Err(Failure::Usage(
            "--like and the round differ in their tensors' names; give the round's own --exclude \
             patterns, or fetch without --like to see its tensors",
        ));
    }
    outcome::deliver(&client, &retrieval, &result, &rest)
}
