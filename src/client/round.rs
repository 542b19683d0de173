//! The phases of a call, in order. Each consumes the state before it.
//!
//! Where ranges are measured, the same phases run twice: first for the range round, whose
//! contributors become the joined set of the main round. Users see one round.
//!
//! The phases' futures are large, and are boxed so that they do not add up on a caller's stack.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::future::{OptionFuture, join_all, try_join};
use rand::SeedableRng;
use rand::rngs::StdRng;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use veilsum_protocol::messages::setup::Setup;
use veilsum_protocol::numbers::assemble::Assembled;
use veilsum_protocol::numbers::ranges::Steps;
use veilsum_protocol::numbers::scale::Operation;
use veilsum_protocol::params::sets::{Members, Servers};
use veilsum_protocol::secagg::input::Input;
use veilsum_protocol::secagg::peers::Peers;

use super::absences::Absences;
use super::blame::Suspects;
use super::channel::{Health, Role};
use super::declarations::SpecWatcher;
use super::error::Error;
use super::journal::OpenJournal;
use super::links::Links;
use super::options::{Options, Outcome, Traffic};
use super::phases::{Assembly, Candidate, MaskedSum, Reader};
use super::roster::RosterError;
use super::session::Session;
use super::timeout::Timeout;
use super::timers::LINK_GRACE;

/// The main round of one call, and its range round if it has one.
pub struct Sessions {
    main: Session,
    range: Option<Session>,
    /// Whether the range round is under way, and so is the one that a timeout describes.
    is_measuring: AtomicBool,
    specs: SpecWatcher,
}

impl Sessions {
    pub fn open(links: &Arc<Links>, setup: Arc<Setup>, options: &Options, mut rng: StdRng) -> Self {
        let absences = Arc::new(Absences::default());
        let open = |setup, rng| {
            Session::open(links.clone(), setup, absences.clone(), options.clone(), rng)
        };
        let range = setup.range_round().map(|range| open(range.into(), StdRng::from_rng(&mut rng)));
        let (is_measuring, specs) = (AtomicBool::new(false), SpecWatcher::default());
        Self { main: open(setup, rng), range, is_measuring, specs }
    }

    /// Takes part. With no input, it finishes the part of the call that `journal` is from.
    pub async fn take_part(
        self,
        input: Option<Input>,
        journal: &OpenJournal,
    ) -> Result<Outcome, Error> {
        let phases = async {
            let (candidate, peers, steps) = match &self.range {
                Some(range) => {
                    let measured = Box::pin(self.offer_ranges(range, input.as_ref(), journal));
                    tokio::select! {
                        biased;
                        measured = range.unless_refused(measured) => measured?,
                        never = self.main.channel.share_losses(&range.channel) => match never {},
                    }
                }
                None => {
                    let candidate = Candidate::join(&self.main, journal).await?;
                    let peers = self.settle_peers(&candidate, journal).await?;
                    (candidate, peers, self.declared_steps())
                }
            };
            candidate.contribute(peers, &steps, input, None).await
        };
        match self.finish(Box::pin(phases)).await {
            Err(Error::Timeout(timeout)) => {
                Err(Timeout { can_resume: journal.is_kept(), ..timeout }.into())
            }
            Err(error @ (Error::OtherSpec { .. } | Error::Declined { .. } | Error::Roster(_))) => {
                let is_declined = matches!(error, Error::Declined { .. });
                journal
                    .withdraw(self.main.absences.highest_decline().filter(|_| is_declined))
                    .await;
                Err(error)
            }
            Err(error @ (Error::BrokenRule { .. } | Error::BadRecord { .. })) => {
                join_all(self.both().map(|session| complain(session, &error))).await;
                Err(error)
            }
            result => result,
        }
    }

    /// Only reads the result.
    pub async fn fetch(self) -> Result<Outcome, Error> {
        self.both().for_each(|session| session.channel.start(Role::Reader));
        let phases = async {
            let (peers, steps) = match &self.range {
                Some(range) => range.unless_refused(Box::pin(self.read_ranges(range))).await?,
                None => (Reader::await_peers(&self.main).await?, self.declared_steps()),
            };
            Reader::new(&self.main, peers, &steps).await_contributors().await
        };
        self.finish(Box::pin(phases)).await
    }

    fn declared_steps(&self) -> Steps {
        self.main.setup().encoding.declared_steps()
    }

    /// Waits for the others to join, unless their declarations or declines show that they will not.
    async fn settle_peers(
        &self,
        own: &Candidate<'_>,
        journal: &OpenJournal,
    ) -> Result<Peers, Error> {
        let setup = self.main.setup();
        let is_open = setup.spec.name.is_some() && journal.upload().is_none();
        let declaration = journal.journal.declaration(setup);
        let (absences, follows_decline) = (&self.main.absences, journal.journal.follows_decline());
        let superseded = self.main.options.superseded.as_ref().map(CancellationToken::cancelled);
        let superseded = OptionFuture::from(superseded);
        let settled = async {
            let peers = own.settle_peers().await?;
            if is_open {
                absences.await_first_look().await;
            }
            if is_open && declaration.number > 1 {
                self.specs.await_support(self.range.as_ref().unwrap_or(&self.main)).await;
            }
            self.specs.clear();
            Ok(peers)
        };
        tokio::select! {
            biased;
            never = absences.follow(&self.main, declaration.number) => match never {},
            error = absences.await_too_few(&self.main), if is_open => Err(error),
            peers = settled => peers,
            Some(()) = superseded, if is_open => Err(RosterError::Superseded.into()),
            error = self.specs.watch(&self.main, declaration, follows_decline), if is_open => Err(error),
        }
    }

    async fn offer_ranges<'a>(
        &'a self,
        range: &'a Session,
        input: Option<&Input>,
        journal: &'a OpenJournal,
    ) -> Result<(Candidate<'a>, Peers, Steps), Error> {
        let join = |session| Candidate::join(session, journal);
        let (main, candidate) = try_join(join(&self.main), join(range)).await?;
        self.is_measuring.store(true, Ordering::Relaxed);
        let peers = self.settle_peers(&candidate, journal).await?;
        // H − s servers hold the main join by now, so whoever counts the notice that names it can
        // fetch it.
        let sum =
            candidate.contribute(peers, &Steps::default(), input.cloned(), Some(&main)).await?;
        let peers = main.read_joins(sum.main_joins().await);
        let (peers, steps) = try_join(peers, self.steps_from(range, sum, input)).await?;
        Ok((main, peers, steps))
    }

    async fn read_ranges(&self, range: &Session) -> Result<(Peers, Steps), Error> {
        self.is_measuring.store(true, Ordering::Relaxed);
        let peers = Reader::await_peers(range).await?;
        let sum = Reader::new(range, peers, &Steps::default()).await_contributors().await?;
        let peers = Reader::read_joins(&self.main, sum.main_joins().await);
        try_join(peers, self.steps_from(range, sum, None)).await
    }

    async fn steps_from(
        &self,
        range: &Session,
        sum: MaskedSum<'_>,
        input: Option<&Input>,
    ) -> Result<Steps, Error> {
        let totals = sum.recovery.range_totals(range.setup(), input);
        let totals = sum.download(totals).await?;
        self.main.take_over_from(range);
        self.is_measuring.store(false, Ordering::Relaxed);
        Ok(totals.finish())
    }

    async fn finish<'a>(
        &'a self,
        first_phases: impl Future<Output = Result<MaskedSum<'a>, Error>>,
    ) -> Result<Outcome, Error> {
        let phases = async {
            let sum = first_phases.await?;
            let contributors = Members::clone(sum.recovery.contributors());
            let assembler = sum.recovery.assembler(self.main.setup());
            let Options { spool, evidence, .. } = &self.main.options;
            if let Some(evidence) = evidence {
                let settled = sum.recovery.contributors();
                self.main.notices.read(|board| evidence.note_contributors(settled, board));
            }
            let hasher = evidence.as_ref().map(|_| sum.recovery.hasher(self.main.setup()));
            let assembly = Assembly::new(assembler, spool.clone(), hasher)?;
            let (assembled, hash) = sum.download(assembly).await?.finish()?;
            evidence.iter().zip(hash).for_each(|(evidence, hash)| evidence.note_result(hash));
            Ok(self.outcome(assembled, &contributors))
        };
        let result = tokio::select! {
            biased;
            result = self.main.unless_refused(Box::pin(phases)) => result,
            () = sleep(self.main.options.timeout) => Err(self.timeout_error().into()),
        };
        if result.as_ref().err().is_none_or(Error::is_about_the_sum) {
            self.main.options.ending.iter().for_each(|listener| listener());
            join_all(self.both().map(leave)).await;
        }
        result
    }

    fn timeout_error(&self) -> Timeout {
        let range = self.range.as_ref().filter(|_| self.is_measuring.load(Ordering::Relaxed));
        let timeout = range.unwrap_or(&self.main).timeout_error();
        Timeout {
            other_spec: self.specs.advice().map(Into::into).or(timeout.other_spec),
            ..timeout
        }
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
            bits: setup.encoding.numbers.is_paired.then_some(16),
            rounded: sum.rounded,
            total_weight: sum.total_weight,
            weight_share: None,
            update_norm: None,
            mean_norm: sum.norm.filter(|_| setup.encoding.numbers.operation != Operation::Sum),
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
    let done = channel.post(vec![(session.signer().done(), Servers::NONE)]);
    let reached = |server| async move { channel.reach(server, done).await.is_some() };
    let _ = timeout(LINK_GRACE, channel.quorum_then_grace(|| LINK_GRACE, reached)).await;
}

/// Says over whom this client leaves, if only members can be at fault. The others might otherwise
/// wait for it, and then name it alone.
async fn complain(session: &Session, error: &Error) {
    let (Suspects { clients, servers, .. }, channel) = (error.suspects(), &session.channel);
    if servers.is_empty() {
        session
            .complain(&clients.iter().filter_map(|name| session.setup().position(name)).collect());
        let _ = timeout(LINK_GRACE, channel.delivered(channel.latest_post())).await;
    }
}
