//! After a part has failed its check: the search for a plan that passes, and for the culprits.

use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};
use veilsum_protocol::coding::locate::evidence::Evidence;
use veilsum_protocol::coding::locate::search::{Action, Search};
use veilsum_protocol::params::sets::Servers;
use veilsum_protocol::secagg::codec::{Decoder, Values};

use super::fetcher::{Fetcher, Trial};
use crate::client::error::Error;
use crate::client::session::Session;
use crate::client::timers;

/// How often a plan is repeated when no other is left. An answer may be damaged on its way.
const REPEATS: u32 = 3;

/// A part that no plan has passed.
pub struct Failure {
    pub part: usize,
    /// When the search ended.
    pub at: Instant,
    first: Trial,
    /// Whether the servers agree on the sum, and no s of them can account for that.
    is_a_members: bool,
}

impl Failure {
    pub fn error(&self, session: &Session) -> Error {
        let servers = if self.is_a_members { Servers::NONE } else { self.first.plan.servers() };
        Error::CheckFailed { servers: session.channel.links.server_names(servers) }
    }

    /// Whether the answers to the first plan pass the check under another decoder's masks.
    pub fn passes_with(&self, decoder: &dyn Decoder) -> bool {
        let Trial { plan, answers, own, .. } = &self.first;
        decoder.decode(self.part, plan, answers, own.as_deref()).is_some()
    }
}

pub async fn isolate(fetcher: &Fetcher, part: usize, first: Trial) -> Result<Values, Box<Failure>> {
    let (setup, mut evidence) = (fetcher.setup(), Evidence::default());
    let mut search = Search::new(first.plan.servers(), setup.scheme.stragglers());
    let hear = |evidence: &mut Evidence, trial: &Trial| {
        let code = (&setup.scheme, setup.geometry.field);
        evidence.add(code, &trial.plan, &trial.answers, trial.values.is_some());
    };
    hear(&mut evidence, &first);
    let (mut values, mut allowance) = (None, Duration::MAX);
    let (mut repeats, mut blocked_since) = (0..REPEATS, None);
    let is_exhausted = loop {
        let (plan, excluded, is_repeat) = match search.next(|excluded| fetcher.plan(excluded)) {
            Action::Try { plan, excluded } => (plan, excluded, false),
            // Among many servers the search can be long, and the round's timeout must get its turn.
            Action::Again => {
                tokio::task::consume_budget().await;
                continue;
            }
            Action::Found(finding) => {
                fetcher.blame(finding, evidence.suspects());
                break false;
            }
            end @ (Action::Blocked | Action::Exhausted) => match fetcher.plan(Servers::NONE) {
                Some(plan) if repeats.next().is_some() => (plan, Servers::NONE, true),
                _ if matches!(end, Action::Exhausted) => break true,
                _ if fetcher.may_get_a_link(*blocked_since.get_or_insert_with(Instant::now)) => {
                    sleep(timers::SPARE_LINK_PAUSE).await;
                    continue;
                }
                _ => break false,
            },
        };
        let (servers, started) = (plan.servers(), Instant::now());
        let trial = fetcher.try_plan(part, plan, excluded, timers::TRIAL_STALL);
        let trial = timeout(allowance, trial).await.ok().flatten();
        match trial.inspect(|trial| hear(&mut evidence, trial)).map(|trial| trial.values) {
            Some(Some(passed)) => {
                search.passed(servers, excluded);
                allowance = allowance.min(timers::clearing_trial(started.elapsed()));
                values = Some(passed);
            }
            Some(None) => search.failed(servers),
            None if is_repeat => {}
            // The spare link is there, only unsteady, and is retried like any other.
            None => {
                search.interrupted();
                blocked_since = None;
            }
        }
    };
    let is_a_members = is_exhausted && evidence.is_consistent();
    values.ok_or_else(|| Failure { part, at: Instant::now(), first, is_a_members }.into())
}
