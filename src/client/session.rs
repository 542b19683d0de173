//! What the steps of one round work with. Rounds share nothing but their client's links, so any
//! number can run side by side.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use rand::rngs::StdRng;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::channel::Channel;
use super::error::{Error, Timeout};
use super::links::Links;
use super::notices::Notices;
use super::options::{Options, Progress, Stage};
use super::setup::Setup;
use super::timers::LINK_GRACE;
use crate::api::ProblemKind;
use crate::protocol::record::{Kind, Record};
use crate::protocol::sets::Members;

pub struct Session {
    pub channel: Arc<Channel>,
    pub notices: Notices,
    pub options: Options,
    stage: Mutex<Stage>,
    _deliveries: JoinSet<()>,
}

impl Session {
    /// Starts sending the spec and following the feeds. Dropping the session stops both.
    pub fn open(links: Arc<Links>, setup: Setup, options: Options, rng: StdRng) -> Self {
        let channel = Arc::new(Channel::new(links, setup, rng));
        let _deliveries = channel.links.servers().map(|s| channel.clone().deliver(s)).collect();
        let (notices, stage) = (Notices::follow(channel.clone()), Mutex::new(Stage::Connecting));
        let session = Self { channel, notices, options, stage, _deliveries };
        session.progress(Stage::Connecting, 0, 1);
        session
    }

    pub fn setup(&self) -> &Setup {
        &self.channel.setup
    }

    pub fn sign(&self, kind: Kind, body: impl Into<Bytes>) -> Record {
        let Links { identity, name, .. } = &*self.channel.links;
        Record::sign(&self.setup().terms.context, &identity.keys, kind, name, body.into())
    }

    pub fn progress(&self, stage: Stage, done: usize, total: usize) {
        *self.stage.lock() = stage;
        if let Some(listener) = &self.options.progress {
            listener(Progress { stage, done, total });
        }
    }

    /// Runs `steps` until they end, too many servers refuse the round, or its time is up.
    pub async fn within_limits<T>(
        &self,
        steps: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        tokio::select! {
            // The steps come first: they know better what a refusal means.
            biased;
            result = steps => result,
            error = self.channel.refused() => Err(error),
            () = sleep(self.options.timeout) => Err(self.timeout_error().into()),
        }
    }

    /// Who and what the round is still waiting for.
    fn timeout_error(&self) -> Timeout {
        let (setup, stage, after) = (self.setup(), *self.stage.lock(), self.options.timeout);
        let awaited = match stage {
            Stage::Joining => Some(Kind::Joined),
            Stage::Waiting => Some(Kind::Uploaded),
            Stage::Unmasking => Some(Kind::Shares),
            _ => None,
        };
        let missing = awaited.map_or_else(Members::new, |kind| {
            &setup.terms.everyone() - &self.notices.read(|board| board.senders(kind))
        });
        let (silent, other_spec) = self.channel.health(|health| {
            let other_spec = health.refusal(ProblemKind::SpecDiffers);
            let silent = health.silent(Instant::now(), LINK_GRACE.min(after / 2));
            (silent, other_spec.map(|(_, difference)| difference.to_string()))
        });
        let named = |(server, reason)| (self.channel.links.server_name(server), reason);
        Timeout {
            after,
            stage,
            missing: setup.names(&missing),
            silent: silent.into_iter().map(named).collect(),
            stragglers: setup.scheme.stragglers(),
            other_spec,
        }
    }
}
