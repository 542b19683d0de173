//! A client's file, split into what is sent, what is compared, and what is put back around the
//! result.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use veilsum_protocol::messages::same::Label;
use veilsum_protocol::numbers::lazy::LazyTensors;
use veilsum_protocol::params::version::Protocol;

use super::Failure;
use crate::tensor::{Checkpoint, Spool, compared, excluded};
use crate::text::printable;
use crate::{InputError, Options};

#[derive(clap::Args)]
pub struct Selection {
    /// Keep the tensors that match out of the round, and copy them to the result, as in '*.bn?.*'. Repeat it for more
    #[arg(long, value_name = "PATTERN")]
    pub exclude: Vec<String>,

    /// The tensors that match are labels, such as class numbers: they are not added, and must be equal at all clients. Repeat it for more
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
        Ok(Model { input, rest, labels, same_files })
    }

    /// For a `fetch` that has no file like the round's inputs.
    pub fn without_input(&self) -> Model {
        Model { same_files: self.same_file.clone(), ..Model::default() }
    }

    /// The tensors of `--since`. The result may not replace a folder that they come from.
    pub fn start(&self, out: Option<&Path>) -> Result<Option<LazyTensors>, Failure> {
        let Some(path) = &self.since else { return Ok(None) };
        let start = Checkpoint::read(path)?;
        out.into_iter().try_for_each(|out| start.check_spared(out))?;
        Ok(Some(start.into_tensors()))
    }
}

impl Model {
    /// Where the result waits until it can be written to `out`.
    pub fn spool(&self, out: Option<&Path>) -> Option<Arc<Spool>> {
        out.map(|path| self.rest.spool(path, &self.input).into())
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
