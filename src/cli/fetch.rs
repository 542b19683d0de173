//! `veilsum fetch`.

use std::path::PathBuf;

use super::Failure;
use super::arguments::{Credentials, Retrieval, State};
use super::model::Selection;
use super::show::{outcome, progress};
use super::whole::Whole;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    credentials: Credentials,

    #[command(flatten)]
    pub retrieval: Retrieval,

    /// A file or folder like the round's inputs, whose metadata, shards, labels and excluded tensors the result gets. A .csv or .tsv output needs it
    #[arg(long, value_name = "FILE")]
    like: Option<PathBuf>,

    #[command(flatten)]
    selection: Selection,

    #[command(flatten)]
    state: State,
}

pub async fn run(arguments: Arguments) -> Result<(), Failure> {
    let Arguments { credentials, retrieval, like, selection, state } = arguments;
    let client = state.apply(credentials.client()?);
    let model = match &like {
        Some(file) => selection.read(file, client.federation().protocol, false)?,
        None if !selection.exclude.is_empty() => {
            return Err(Failure::Usage(
                "--exclude needs --like, the file to take those tensors from",
            ));
        }
        None if !selection.same.is_empty() => {
            return Err(Failure::Usage("--same needs --like, the file to take those labels from"));
        }
        None if selection.since.as_ref().is_some_and(|since| since.is_dir())
            && retrieval.out.as_ref().is_some_and(|out| out.extension().is_none()) =>
        {
            return Err(Failure::Usage(
                "a folder as --out needs --like, the folder to take the config from; the one of \
                 --since will do",
            ));
        }
        None if retrieval.out.as_ref().is_some_and(|out| out.to_string_lossy().ends_with('/')) => {
            return Err(Failure::Usage(
                "a folder as --out needs --like, the folder to take the config from",
            ));
        }
        None => selection.without_input(),
    };
    let out = retrieval.out.as_deref();
    model.check_destination(out)?;
    let start = selection.start(&model, out)?;
    let options = model.apply(start, retrieval.options().spool(model.spool(out)));
    let names: Vec<_> = model.input.into_keys().collect();
    let bar = progress::bar();
    let options = options.on_progress(progress::listener(&bar));
    let mut result = client.fetch(&retrieval.round, &options).await?;
    drop(bar);
    let is_alike = match &options.spool {
        Some(spool) => spool.tensors().keys().eq(&names),
        None => result.value.keys().eq(&names),
    };
    if like.is_some() && model.table.is_none() && !is_alike {
        return Err(Failure::Usage(
            "--like and the round differ in their tensors' names; give the round's own --exclude \
             and --same patterns, or fetch without --like to see its tensors",
        ));
    }
    let whole = Whole::new((&model.rest, model.table.as_ref()), &mut result, options.spool)?;
    if let (Whole::Tensors(bare), None) = (&whole, &like) {
        bare.verify_labels()?;
    }
    outcome::deliver(&client, &retrieval, (result, &whole), &model.rest, Vec::new())
}
