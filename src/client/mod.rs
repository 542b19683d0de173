//! The client: links to the servers, and the round driven over them.

mod channel;
mod discover;
mod error;
#[cfg(feature = "server")]
pub(crate) mod inspect;
mod journal;
pub(crate) mod links;
mod notices;
mod options;
mod round;
mod session;
pub(crate) mod setup;
mod steps;
mod timers;
mod watched;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rand::rngs::StdRng;

pub use error::{Error, SetupError, Timeout};
pub use options::{Options, Outcome, Progress, Stage, Traffic};

use crate::federation::{Federation, Identity};
use crate::tensor::{Checked, InputError, Operation, Tensors};
use crate::{compute, system_rng};
use journal::Journal;
use links::Links;
use links::transport::{HttpTransport, Transport};
use round::Sessions;
use setup::Setup;

/// One member of a federation. It is cheap to clone and can run several rounds at once.
///
/// Its methods need a Tokio runtime. Dropping their future leaves the round, as a crash would.
#[derive(Clone)]
pub struct Client {
    pub(crate) links: Arc<Links>,
    state_dir: Option<PathBuf>,
}

impl Client {
    /// Reads a federation file and a key file.
    pub fn open(federation: impl AsRef<Path>, key: impl AsRef<Path>) -> Result<Self, Error> {
        Self::new(Federation::load(federation)?, Identity::load(key)?)
    }

    /// The client of `federation` that holds `identity`. Nothing is sent yet.
    pub fn new(federation: Federation, identity: Identity) -> Result<Self, Error> {
        let transport = HttpTransport::new(&federation)?;
        Self::with_transport(Arc::new(federation), identity, Arc::new(transport))
    }

    /// Sets the folder where a client of format 2 notes the round names that it has used. The
    /// default is `VEILSUM_STATE_DIR`, or else the platform's state folder.
    #[must_use]
    pub fn with_state_dir(self, folder: impl Into<PathBuf>) -> Self {
        Self { state_dir: Some(folder.into()), ..self }
    }

    /// The warning that a round would log about the state folder, for bindings that show no log.
    #[doc(hidden)]
    pub fn state_dir_warning(&self) -> Option<String> {
        journal::warning(self.state_dir.as_deref(), self.federation())
    }

    /// This client's name in the federation file.
    pub fn name(&self) -> &str {
        &self.links.name
    }

    /// Its federation.
    pub fn federation(&self) -> &Federation {
        &self.links.federation
    }

    /// Adds `input` to the round and returns the cohort's sum. A round's name works only once.
    pub async fn sum(
        &self,
        round: &str,
        input: Tensors,
        options: &Options,
    ) -> Result<Outcome, Error> {
        if options.weight.is_some() || options.max_weight.is_some() {
            return Err(InputError::WeightedSum.into());
        }
        self.contribute(round, Operation::Sum, input, options, system_rng()).await
    }

    /// Adds `input` to the round and returns the cohort's mean, weighted if `options` has a weight.
    pub async fn mean(
        &self,
        round: &str,
        input: Tensors,
        options: &Options,
    ) -> Result<Outcome, Error> {
        let operation = match (options.weight, options.max_weight) {
            (Some(_), _) => Operation::WeightedMean,
            (None, None) => Operation::Mean,
            // Its spec would match the others', so no later step could catch the slip.
            (None, Some(_)) => return Err(InputError::WeightMissing.into()),
        };
        self.contribute(round, operation, input, options, system_rng()).await
    }

    /// Gets the result of a round whose cohort this client is in, without adding to it.
    /// Of `options`, only the timeout, downlink and progress apply.
    pub async fn fetch(&self, round: &str, options: &Options) -> Result<Outcome, Error> {
        self.fetch_with(round, options, system_rng()).await
    }

    pub(crate) fn with_transport(
        federation: Arc<Federation>,
        identity: Identity,
        transport: Arc<dyn Transport>,
    ) -> Result<Self, Error> {
        let links = Arc::new(Links::new(federation, identity, transport)?);
        Ok(Self { links, state_dir: journal::usual_state_dir() })
    }

    pub(crate) async fn contribute(
        &self,
        round: &str,
        operation: Operation,
        input: Tensors,
        options: &Options,
        rng: StdRng,
    ) -> Result<Outcome, Error> {
        let setup =
            Setup::propose(self.federation(), self.name(), round, operation, &input, options)?;
        let journal = Journal::open(self.state_dir.as_deref(), self.federation(), &setup)?;
        let (encoding, weight) = (setup.encoding.clone(), options.weight.unwrap_or(1.0));
        let cost = input.values().map(|tensor| tensor.len()).sum();
        let input = compute::run(cost, move || Checked::new(input, encoding, weight)).await?;
        Sessions::open(&self.links, setup, options, rng).contribute(input, journal).await
    }

    pub(crate) async fn fetch_with(
        &self,
        round: &str,
        options: &Options,
        rng: StdRng,
    ) -> Result<Outcome, Error> {
        let started = tokio::time::Instant::now();
        let setup = discover::discover(&self.links, round, options.timeout).await?;
        let options = options.clone().timeout(options.timeout.saturating_sub(started.elapsed()));
        Sessions::open(&self.links, setup, &options, rng).fetch().await
    }
}

impl std::fmt::Debug for Client {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Client({} of {})", self.name(), self.federation().id())
    }
}
