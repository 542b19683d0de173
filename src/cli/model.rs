//! A client's file, split into what is sent, what is compared, and what is put back around the
//! result.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use veilsum_protocol::messages::same::Label;
use veilsum_protocol::numbers::lazy::{LazyTensors, lazy};
use veilsum_protocol::params::version::Protocol;

use super::{Failure, interrupt, table};
use crate::tensor::table::{Role, Sheet, Table};
use crate::tensor::{Checkpoint, Spool, compared, excluded, is_table};
use crate::text::printable;
use crate::{InputError, Options};

#[derive(clap::Args)]
pub struct Selection {
    /// Keep the tensors or columns that match out of the round, and copy them to the result, as in '*.bn?.*'. Repeat it for more
    #[arg(long, value_name = "PATTERN")]
    pub exclude: Vec<String>,

    /// The tensors or columns that match are labels, such as class numbers or years: they are not added, and must be equal at all clients. A table's rows are matched by them. Repeat it for more
    #[arg(long, value_name = "PATTERN")]
    pub same: Vec<String>,

    /// A file that must be equal at all clients, which match it by its name. Repeat it for more
    #[arg(long, value_name = "PATH")]
    pub same_file: Vec<PathBuf>,

    /// The model that all clients began from, as a file or a folder. A mean then sends only the update
    #[arg(long, value_name = "FILE")]
    pub since: Option<PathBuf>,
}

#[derive(Default)]
pub struct Model {
    /// The tensors that are sent.
    pub input: LazyTensors,
    pub rest: Checkpoint,
    /// The table that the tensors were made from, if the file is one.
    pub table: Option<Table>,
    /// The leaves that each pattern matches.
    pub labels: BTreeMap<String, BTreeMap<String, Label>>,
    /// The files that are compared: those of its folder, and then those of `--same-file`.
    pub same_files: Vec<PathBuf>,
}

impl Selection {
    pub fn check_operation(&self, is_mean: bool) -> Result<(), Failure> {
        let refusal = "--since is for means, since a sum would hold the starting model once for \
                       each client; take the mean, or leave it out";
        (is_mean || self.since.is_none()).then_some(()).ok_or(Failure::Usage(refusal))
    }

    pub fn read(
        &self,
        path: &Path,
        protocol: Protocol,
        is_private: bool,
    ) -> Result<Model, Failure> {
        if is_table(path) {
            return self.read_table(path, is_private);
        }
        let mut rest = Checkpoint::read(path)?;
        let mut same_files = rest.same_files();
        if let Some(file) = same_files.first().filter(|_| !protocol.can_check_members()) {
            return Err(Failure::FolderInFormat1(file.clone()));
        }
        same_files.extend(self.same_file.iter().cloned());
        let names = Vec::from_iter(rest.names().cloned());
        let kept = excluded(&names, &self.exclude)?;
        // Before the labels are taken out, or the name of its format would pass for one.
        if !kept.contains("format") {
            rest.check_dense(path)?;
        }
        let mut labels = BTreeMap::new();
        for pattern in &self.same {
            let matches = &compared(&names, pattern)? - &kept;
            if !matches.is_empty() {
                labels.insert(pattern.clone(), rest.compare(path, matches)?);
            }
        }
        let is_left = |name: &&String| !kept.contains(*name) && !rest.is_compared(name);
        let texts = rest.texts().filter(is_left).filter(|_| protocol.can_check_members());
        for name in Vec::from_iter(texts.cloned()) {
            if is_private {
                return Err(Failure::PrivateText(printable(&name, 200)));
            }
            labels.insert(name.clone(), rest.compare(path, [name].into())?);
        }
        let is_sent = |name: &String| !kept.contains(name) && !rest.is_compared(name);
        let sent: BTreeSet<_> = names.into_iter().filter(is_sent).collect();
        if sent.is_empty() && !labels.is_empty() {
            return Err(InputError::AllCompared.into());
        }
        let input = rest.take(path, |name| sent.contains(name))?;
        rest.guard(path)?;
        Ok(Model { input, rest, table: None, labels, same_files })
    }

    fn read_table(&self, path: &Path, is_private: bool) -> Result<Model, Failure> {
        let sheet = Sheet::read(path)?;
        let kept = excluded(&sheet.names, &self.exclude)?;
        let matches = |pattern| Ok((pattern, &compared(&sheet.names, pattern)? - &kept));
        let patterns: Vec<(&str, _)> =
            self.same.iter().map(String::as_str).map(matches).collect::<Result<_, InputError>>()?;
        let same = patterns.iter().flat_map(|(_, names)| names).cloned().collect();
        let table = sheet.into_table(&kept, &same).map_err(|problem| problem.of_file(path))?;
        if is_private {
            table::check_private(&table)?;
        }
        let mut labels = BTreeMap::new();
        for (pattern, names) in patterns.into_iter().filter(|(_, names)| !names.is_empty()) {
            let columns = table.columns.iter().filter(|column| names.contains(&column.name));
            let leaves = columns.map(|column| (column.name.clone(), table.label(column)));
            labels.insert(pattern.to_owned(), leaves.collect());
        }
        let (input, mut rest) = (lazy(table.tensors(None)), table.checkpoint());
        let added = BTreeSet::from_iter(table.with_role(Role::Added).map(|c| c.name.as_str()));
        rest.take(path, |name| added.contains(name))?;
        Ok(Model { input, rest, table: Some(table), labels, ..self.without_input() })
    }

    /// For a `fetch` that has no file like the round's inputs.
    pub fn without_input(&self) -> Model {
        Model { same_files: self.same_file.clone(), ..Model::default() }
    }

    /// The tensors of `--since`, for `model`. The result may not replace a folder that they come
    /// from.
    pub fn start(&self, model: &Model, out: Option<&Path>) -> Result<Option<LazyTensors>, Failure> {
        let Some(path) = &self.since else { return Ok(None) };
        if model.table.is_some() != is_table(path) && !model.input.is_empty() {
            return Err(Failure::Usage("--since and the input must both be tables, or neither"));
        }
        if is_table(path)
            && let Some(start) = self.read_table(path, false)?.table
        {
            let names = ["the input", "--since"];
            return match model.table.as_ref().and_then(|table| table.difference(&start, names)) {
                Some(difference) => Err(Failure::UnlikeTables(difference)),
                None => Ok(Some(lazy(start.numbers()))),
            };
        }
        let start = Checkpoint::read(path)?;
        out.into_iter().try_for_each(|out| start.check_spared(out))?;
        Ok(Some(start.into_tensors()))
    }
}

impl Model {
    /// Keeps the check of a table's labels within the round's `bound`.
    pub fn within(mut self, bound: Option<f64>) -> Self {
        if let Some(table) = self.table.as_ref().filter(|_| bound.is_some()) {
            self.input = lazy(table.tensors(bound));
        }
        self
    }

    /// Finds out before a round starts whether its result can be written to `out`, or printed.
    pub fn check_destination(&self, out: Option<&Path>) -> Result<(), Failure> {
        Ok(interrupt::deferred(|| match &self.table {
            Some(table) => out.into_iter().try_for_each(|path| table.check_destination(path)),
            None => self.rest.check_destination(out, &self.input),
        })?)
    }

    /// Where the result waits until it can be written to `out`. That of a table stays in memory.
    pub fn spool(&self, out: Option<&Path>) -> Option<Arc<Spool>> {
        out.filter(|_| self.table.is_none()).map(|path| self.rest.spool(path, &self.input).into())
    }

    /// `options` with all that clients compare.
    pub fn apply(&self, start: Option<LazyTensors>, options: Options) -> Options {
        let options = options.lazy_since(start);
        let options = self.same_files.iter().fold(options, Options::same_file);
        let add = |options: Options, (pattern, leaves): (&String, &BTreeMap<_, _>)| {
            options.labels(pattern, leaves.clone())
        };
        self.labels.iter().fold(options, add)
    }
}
