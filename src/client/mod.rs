//! The client: links to the servers, and the round driven over them.

mod absences;
#[cfg(feature = "server")]
pub(crate) mod activity;
mod attempt;
mod blame;
mod channel;
mod declarations;
mod discover;
mod error;
mod findings;
pub(crate) mod history;
#[cfg(feature = "server")]
pub(crate) mod inspect;
mod journal;
pub(crate) mod links;
mod notices;
mod options;
mod phases;
mod prepare;
mod reports;
pub(crate) mod roster;
mod round;
mod session;
mod timeout;
mod timers;
mod warnings;
mod watched;
pub(crate) mod withdrawal;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Once};

use rand::rngs::StdRng;
use uuid::Uuid;
use veilsum_protocol::agreement::discovery::Standing;
use veilsum_protocol::crypto::keys::PublicKeys;
#[cfg(feature = "server")]
use veilsum_protocol::messages::setup::Setup;
use veilsum_protocol::numbers::lazy::{LazyTensor, LazyTensors, lazy};
use veilsum_protocol::numbers::scale::Operation;
use veilsum_protocol::numbers::tensor::Tensors;

pub use blame::Suspects;
pub use error::{Error, SetupError};
pub use options::{Options, Outcome, Progress, Stage, Traffic};
pub use roster::RosterError;
pub use timeout::Timeout;

use crate::federation::{Federation, Identity};
use crate::system_rng;
use history::entry::Action;
use journal::{OpenJournal, StateDir};
use links::Links;
use links::transport::{HttpTransport, Transport};
use roster::Aim;
use roster::folder::{Folder, Towards};

/// One member of a federation. It is cheap to clone and can run several rounds at once.
///
/// Its methods need a Tokio runtime. Dropping their future leaves the round, as a crash would.
#[derive(Clone)]
pub struct Client {
    /// The links under the roster that it was opened with, which lead to those of later rosters.
    pub(crate) links: Arc<Links>,
    state_dir: Option<StateDir>,
    pub(crate) history: history::Settings,
    /// A training loop should hear the advice to dequantise once, and not in every round.
    advice: Arc<Once>,
}

impl Client {
    /// Reads a federation file and a key file.
    pub fn open(federation: impl AsRef<Path>, key: impl AsRef<Path>) -> Result<Self, Error> {
        Self::new(Federation::load(federation)?, Identity::load(key)?)
    }

    /// The client of `federation` that holds `identity`. Nothing is sent yet.
    pub fn new(federation: Federation, identity: Identity) -> Result<Self, Error> {
        let transport = HttpTransport::new(&federation)?;
        // A program may name either key file of a rotation, whichever the federation file has yet.
        let is_listed = |keys: &_| federation.parties().any(|(_, listed)| listed == keys);
        let folder = Folder::of(&federation).filter(|_| !is_listed(identity.keys.public()));
        let find = |towards| folder.as_ref()?.find_key(&identity, towards, is_listed);
        let rotated = find(Towards::Next).or_else(|| find(Towards::Previous));
        let identity = rotated.unwrap_or(identity);
        Self::with_transport(Arc::new(federation), identity, Arc::new(transport))
    }

    /// Sets the folder for this client's journals, which let it rejoin a round after a restart. The
    /// default is `VEILSUM_STATE_DIR`, or else the platform's state folder. Never copy or restore
    /// it.
    #[must_use]
    pub fn with_state_dir(self, folder: impl Into<PathBuf>) -> Self {
        Self { state_dir: Some(StateDir::named(folder.into())), ..self }
    }

    /// This client's name in the federation file.
    pub fn name(&self) -> &str {
        &self.links.name
    }

    /// Its federation. A client moves to a roster that it has approved, once all have.
    pub fn federation(&self) -> &Federation {
        &self.links.newest().federation
    }

    /// Adds `input` to the round and returns the cohort's sum. A round's name works only once, but
    /// a call that was cut short can be made again with the same input.
    pub async fn sum(
        &self,
        round: &str,
        input: Tensors,
        options: &Options,
    ) -> Result<Outcome, Error> {
        self.reduce(round, false, lazy(input), options).await
    }

    /// Adds `input` to the round and returns the cohort's mean, weighted if `options` has a weight.
    pub async fn mean(
        &self,
        round: &str,
        input: Tensors,
        options: &Options,
    ) -> Result<Outcome, Error> {
        self.reduce(round, true, lazy(input), options).await
    }

    /// Gets the result of a round whose cohort this client is in, without adding to it.
    /// If a call of this client was cut short after an upload, this finishes its part.
    /// Of `options`, only the grace, timeout, downlink and progress apply, and also `since` and
    /// `same_file`, which must be the round's.
    pub async fn fetch(&self, round: &str, options: &Options) -> Result<Outcome, Error> {
        self.fetch_with(round, options, system_rng()).await
    }

    /// Tells the others not to wait for this client. They and the servers can read the `reason`. The
    /// client may still come under the same name. Of `options`, only the timeout applies.
    ///
    /// Returns false if the servers are of a release that cannot pass this on.
    pub async fn decline(
        &self,
        round: &str,
        reason: &str,
        options: &Options,
    ) -> Result<bool, Error> {
        let client = self.for_round(round, Aim::Contribute, &options.warnings).await?;
        client.decline_once(round, reason, options).await
    }

    /// Withdraws the rounds that this client has created and no other has come to: those with the
    /// name `round`, or else all. They no longer count against the servers' limits, and their names
    /// can still be used. Returns their number. Of `options`, only the warnings apply.
    pub async fn withdraw(&self, round: Option<&str>, options: &Options) -> Result<usize, Error> {
        let name = round.map(|round| self.links.name_id(round)).transpose()?;
        let links = self.up_to_date(&options.warnings).await?.links;
        let mut rounds = withdrawal::list(&links, &options.warnings).await?;
        rounds.retain(|created| name.is_none_or(|name| created.round.has_name(name)));
        Ok(withdrawal::withdraw(&links, &rounds, &options.warnings).await?.len())
    }

    /// For callers whose tensors are read piece by piece: a mean if it `is_mean`, or else a sum.
    #[doc(hidden)]
    pub async fn reduce(
        &self,
        round: &str,
        is_mean: bool,
        input: LazyTensors,
        options: &Options,
    ) -> Result<Outcome, Error> {
        self.contribute(round, options.spec.operation(is_mean)?, input, options, system_rng()).await
    }

    /// For callers that reject an input before it gets here: tells the others, if that is quick.
    #[doc(hidden)]
    pub async fn refuse(&self, round: &str) {
        self.latest().refuse_once(round).await;
    }

    /// For training loops: how far the others have got with a round that needs `min_clients`. It
    /// changes nothing for them.
    #[doc(hidden)]
    pub async fn standing(&self, round: &str, min_clients: usize) -> Result<Standing, Error> {
        let links = self.for_round(round, Aim::Read, &Default::default()).await?.links;
        let least = min_clients.min(links.federation.clients.len());
        Ok(discover::standing(&links, links.name_id(round)?, least).await)
    }

    /// For training loops: whether an earlier call has begun to upload, so that no other input will do.
    #[doc(hidden)]
    pub async fn has_uploaded(&self, round: &str) -> Result<bool, Error> {
        Ok(self.key_that_uploaded(self.links.name_id(round)?).await?.is_some())
    }

    pub(crate) fn with_transport(
        federation: Arc<Federation>,
        identity: Identity,
        transport: Arc<dyn Transport>,
    ) -> Result<Self, Error> {
        let links = Arc::new(Links::new(federation, identity, transport)?);
        let (state_dir, history) = (StateDir::usual(), history::Settings::usual()?);
        Ok(Self { links, state_dir, history, advice: Arc::new(Once::new()) })
    }

    pub(crate) async fn contribute(
        &self,
        round: &str,
        operation: Operation,
        input: BTreeMap<String, impl Into<LazyTensor>>,
        options: &Options,
        rng: StdRng,
    ) -> Result<Outcome, Error> {
        let (outcome, journal) =
            self.take_part(round, operation, lazy(input), options, rng).await?;
        journal.finish().await;
        Ok(outcome)
    }

    /// Takes part, and leaves the journal open. A restart gets the result again until it is
    /// finished.
    pub(crate) async fn take_part(
        &self,
        round: &str,
        operation: Operation,
        input: LazyTensors,
        options: &Options,
        rng: StdRng,
    ) -> Result<(Outcome, OpenJournal), Error> {
        let mut rng = Some(rng);
        let attempt = |client: Self, options: Options, mut recorder| {
            let (input, rng) = (input.clone(), rng.take().unwrap_or_else(system_rng));
            async move {
                let call =
                    client.take_part_once(&mut recorder, round, operation, input, &options, rng);
                (call.await, recorder)
            }
        };
        self.following((round, Action::of(operation)), options, attempt).await
    }

    pub(crate) async fn fetch_with(
        &self,
        round: &str,
        options: &Options,
        rng: StdRng,
    ) -> Result<Outcome, Error> {
        let mut rng = Some(rng);
        let attempt = |client: Self, options: Options, mut recorder| {
            let rng = rng.take().unwrap_or_else(system_rng);
            async move { (client.fetch_once(&mut recorder, round, &options, rng).await, recorder) }
        };
        self.following((round, Action::Fetch), options, attempt).await
    }

    /// The round that this client would take part in with `input` and `options`.
    #[cfg(feature = "server")]
    pub(crate) fn propose(
        &self,
        round: &str,
        operation: Operation,
        input: &Tensors,
        options: &Options,
    ) -> Result<Setup, Error> {
        let federation = self.federation().shared();
        Ok(Setup::propose(&federation, self.name(), round, operation, input, &options.spec)?)
    }

    pub(crate) fn journal_path(&self, name: Uuid) -> Option<PathBuf> {
        self.journal_of(self.links.identity.keys.public(), name)
    }

    fn journal_of(&self, keys: &PublicKeys, name: Uuid) -> Option<PathBuf> {
        journal::path(self.state_dir.as_ref(), self.links.federation.id(), keys, name)
    }

    /// The path of `name` beside this federation's journals.
    #[cfg(feature = "server")]
    pub(crate) fn state_path(&self, name: &str) -> Option<PathBuf> {
        Some(self.state_dir.as_ref()?.journal(self.federation().id(), name))
    }
}

impl std::fmt::Debug for Client {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Client({} of {})", self.name(), self.federation().id())
    }
}
