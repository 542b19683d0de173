//! The steps of a call, in order. Each consumes the state before it.
//!
//! Where ranges are measured, the same steps run twice: first for the range round, whose
//! contributors become the joined set of the main round. Users see one round.
//!
//! The steps' futures are large, and are boxed so that they do not add up on a caller's stack.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::future::{join_all, try_join};
use rand::SeedableRng;
use rand::rngs::StdRng;
use tokio::time::{sleep, timeout};

use super::channel::Health;
use super::declarations::Lookout;
use super::error::{Error, Timeout};
use super::journal::Journal;
use super::links::Links;
use super::options::{Options, Outcome, Traffic};
use super::session::Session;
use super::setup::Setup;
use super::steps::{Candidate, MaskedSum, Peers, Reader};
use super::timers::LINK_GRACE;
use crate::protocol::codec::Source;
use crate::protocol::record::Kind;
use crate::protocol::sets::{Members, Servers};
use crate::tensor::{Assembled, Assembler, Checked, Quantised, Ranges, Steps, Totals};

/// The main round of one call, and its range round if it has one.
pub struct Sessions {
    main: Session,
    range: Option<Session>,
    /// The range round is the one that a timeout describes.
    is_measuring: AtomicBool,
    lookout: Lookout,
}

impl Sessions {
    pub fn open(links: &Arc<Links>, setup: Setup, options: &Options, mut rng: StdRng) -> Self {
        let open = |setup, rng| Session::open(links.clone(), setup, options.clone(), rng);
        let range = setup.range_round().map(|range| open(range, StdRng::from_rng(&mut rng)));
        let (is_measuring, lookout) = (AtomicBool::new(false), Lookout::new());
        Self { main: open(setup, rng), range, is_measuring, lookout }
    }

    /// Takes part. With no input, it finishes the part of the call that `journal` is from.
    pub async fn take_part(
        self,
        mut input: Option<Checked>,
        journal: &Journal,
    ) -> Result<Outcome, Error> {
        let notes =
            input.as_mut().map(|input| (input.clipped, std::mem::take(&mut input.warnings)));
        let (clipped, warnings) = notes.unwrap_or_default();
        let steps = async {
            let (candidate, peers, steps) = match &self.range {
                Some(range) => {
                    let measured = Box::pin(self.offer_ranges(range, input.as_ref(), journal));
                    range.unless_refused(measured).await?
                }
                None => {
                    let candidate = Candidate::join(&self.main, journal).await?;
                    let peers = self.settle_peers(&candidate, journal).await?;
                    (candidate, peers, self.unmeasured())
                }
            };
            let source = |input| -> Arc<dyn Source> {
                let mut rng = journal.secrets(self.main.setup(), "noise");
                Arc::new(Quantised::new(input, steps.clone(), &mut rng))
            };
            let admission = candidate.admit(peers, &steps, input.map(source)).await?;
            Ok((admission.await_contributors(&[]).await?, steps))
        };
        let mut outcome = match self.finish(Box::pin(steps)).await {
            Err(Error::Timeout(timeout)) => {
                Err(Timeout { can_resume: journal.is_kept(), ..timeout })?
            }
            result => Outcome { clipped, ..result? },
        };
        outcome.warnings.splice(..0, warnings);
        Ok(outcome)
    }

    /// Only reads the result.
    pub async fn fetch(self) -> Result<Outcome, Error> {
        let steps = async {
            let (peers, steps) = match &self.range {
                Some(range) => range.unless_refused(Box::pin(self.read_ranges(range))).await?,
                None => (Reader::await_peers(&self.main).await?, self.unmeasured()),
            };
            Ok((Reader::new(&self.main, peers, &steps).await_contributors().await?, steps))
        };
        self.finish(Box::pin(steps)).await
    }

    fn unmeasured(&self) -> Steps {
        Steps::unmeasured(&self.main.setup().encoding)
    }

    /// Waits for the others to join, unless their declarations show that they will not.
    async fn settle_peers(&self, own: &Candidate<'_>, journal: &Journal) -> Result<Peers, Error> {
        let setup = self.main.setup();
        let is_open = setup.spec.name.is_some() && journal.upload().is_none();
        let declaration = journal.declaration(setup);
        let settled = async {
            let peers = own.settle_peers().await?;
            if is_open && declaration.number > 1 {
                self.lookout.await_company(self.range.as_ref().unwrap_or(&self.main)).await;
            }
            self.lookout.stand_down();
            Ok(peers)
        };
        tokio::select! {
            biased;
            peers = settled => peers,
            error = self.lookout.watch(&self.main, declaration), if is_open => Err(error),
        }
    }

    async fn offer_ranges<'a>(
        &'a self,
        range: &'a Session,
        input: Option<&Checked>,
        journal: &'a Journal,
    ) -> Result<(Candidate<'a>, Peers, Steps), Error> {
        let join = |session| Candidate::join(session, journal);
        let (main, candidate) = try_join(join(&self.main), join(range)).await?;
        self.is_measuring.store(true, Ordering::Relaxed);
        let ranges =
            input.map(|input| Arc::new(input.ranges(&mut journal.secrets(range.setup(), "blur"))));
        let peers = self.settle_peers(&candidate, journal).await?;
        let source = ranges.clone().map(|ranges| ranges as Arc<dyn Source>);
        let admission = candidate.admit(peers, &Steps::default(), source).await?;
        // H − s servers hold the main join by now, so whoever counts this notice can fetch it.
        let sum = admission.await_contributors(main.join_hash()).await?;
        let peers = main.named_peers(sum.named_joins());
        let (peers, steps) =
            try_join(peers, self.steps_from(range, sum, ranges.as_deref())).await?;
        Ok((main, peers, steps))
    }

    async fn read_ranges(&self, range: &Session) -> Result<(Peers, Steps), Error> {
        self.is_measuring.store(true, Ordering::Relaxed);
        let peers = Reader::await_peers(range).await?;
        let sum = Reader::new(range, peers, &Steps::default()).await_contributors().await?;
        let peers = Reader::named_peers(&self.main, sum.named_joins());
        try_join(peers, self.steps_from(range, sum, None)).await
    }

    async fn steps_from(
        &self,
        range: &Session,
        sum: MaskedSum<'_>,
        own: Option<&Ranges>,
    ) -> Result<Steps, Error> {
        let own = own.filter(|_| sum.contributors().contains(&range.setup().own));
        let totals = Totals::new(&range.setup().encoding, own);
        let (totals, _) = sum.unmask().await?.download(totals).await?;
        self.main.take_over_from(range);
        self.is_measuring.store(false, Ordering::Relaxed);
        Ok(totals.finish())
    }

    async fn finish<'a>(
        &'a self,
        first_steps: impl Future<Output = Result<(MaskedSum<'a>, Steps), Error>>,
    ) -> Result<Outcome, Error> {
        let Setup { layout, encoding, own, .. } = self.main.setup();
        let steps = async {
            let (sum, steps) = first_steps.await?;
            let contributors = sum.contributors();
            let steps = if contributors.contains(own) { steps } else { steps.without_own() };
            let assembler = Assembler::new(layout, encoding.clone(), steps, contributors.len());
            let (assembler, contributors) = sum.unmask().await?.download(assembler).await?;
            Ok(self.outcome(assembler.finish(), &contributors))
        };
        let result = tokio::select! {
            biased;
            result = self.main.unless_refused(Box::pin(steps)) => result,
            () = sleep(self.main.options.timeout) => Err(self.timeout_error().into()),
        };
        if result.as_ref().err().is_none_or(Error::is_about_the_sum) {
            join_all(self.both().map(leave)).await;
        }
        result
    }

    fn timeout_error(&self) -> Timeout {
        let range = self.range.as_ref().filter(|_| self.is_measuring.load(Ordering::Relaxed));
        let timeout = range.unwrap_or(&self.main).timeout_error();
        let advice = |who| format!("{who}. Align them, and run the same call again");
        Timeout { other_spec: self.lookout.latest().map(advice).or(timeout.other_spec), ..timeout }
    }

    fn outcome(&self, sum: Assembled, contributors: &Members) -> Outcome {
        let (setup, channel) = (self.main.setup(), &self.main.channel);
        let total = |bytes: fn(&Session) -> u64| self.both().map(bytes).sum();
        Outcome {
            value: sum.tensors,
            contributors: setup.names(contributors),
            dropped: setup.names(setup.terms.everyone().difference(contributors)),
            contributed: contributors.contains(&setup.own),
            suspects: channel.links.server_names(channel.health(Health::suspects)),
            silent: channel.account_for_silence(),
            max_error: sum.max_error,
            rho: setup.encoding.numbers.calibration.map(|calibration| calibration.rho()),
            noise_std: sum.noise_std,
            rounded: sum.rounded,
            total_weight: sum.total_weight,
            clipped: 0,
            warnings: sum.warnings,
            traffic: Traffic {
                sent: total(|session| session.channel.sent.load(Ordering::Relaxed)),
                received: total(|session| session.channel.received.load(Ordering::Relaxed)),
                vector: total(|session| session.setup().geometry.vector_bytes()),
            },
        }
    }

    fn both(&self) -> impl Iterator<Item = &Session> {
        self.range.iter().chain([&self.main])
    }
}

/// Lets the servers know that they may evict the round. The result does not depend on it.
async fn leave(session: &Session) {
    let channel = &session.channel;
    let done = channel.post(vec![(session.sign(Kind::Done, Vec::new()), Servers::NONE)]);
    let reached = |server| async move { channel.reach(server, done).await.is_some() };
    let _ = timeout(LINK_GRACE, channel.quorum_then_grace(|| LINK_GRACE, reached)).await;
}
