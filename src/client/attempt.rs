//! One call under one roster, which is that of the client's `links`.

use std::sync::Arc;

use rand::rngs::StdRng;
use veilsum_protocol::agreement::name_reuse::is_corroborated;
use veilsum_protocol::messages::setup::Setup;
use veilsum_protocol::numbers::error::InputError;
use veilsum_protocol::numbers::lazy::LazyTensors;
use veilsum_protocol::numbers::scale::Operation;
use veilsum_protocol::numbers::warnings::of_weight;
use veilsum_protocol::secagg::ledger::Purpose;

use super::history::Recorder;
use super::history::entry::Action;
use super::journal::{self, OpenJournal};
use super::prepare::{self, Prepared};
use super::round::Sessions;
use super::{Client, Error, Options, Outcome, absences, discover};
use crate::compute;

impl Client {
    pub(super) async fn decline_once(
        &self,
        round: &str,
        reason: &str,
        options: &Options,
    ) -> Result<bool, Error> {
        let mut recorder = Recorder::new(self, Action::Decline, round, options);
        recorder.begin(Some(reason)).await?;
        let decline =
            async { self.sender(round)?.decline(reason, options.timeout, &options.warnings).await };
        let result = decline.await;
        recorder.end(result.as_ref().err()).await;
        result
    }

    /// Its caller has logged the call whose input is refused.
    pub(super) async fn refuse_once(&self, round: &str) {
        if let Ok(sender) = self.sender(round) {
            absences::refuse(sender).await;
        }
    }

    /// Takes part, and leaves the journal open. Its caller logs the end.
    pub(super) async fn take_part_once(
        &self,
        recorder: &mut Recorder,
        round: &str,
        operation: Operation,
        input: LazyTensors,
        options: &Options,
        mut rng: StdRng,
    ) -> Result<(Outcome, OpenJournal), Error> {
        recorder.require_noise(options)?;
        let prepared = prepare::prepare(&self.links, round, operation, input, options).await;
        let Prepared { setup, input, mut labels } = match prepared {
            Ok(prepared) => prepared,
            Err(error) => {
                if recorder.end(Some(&error)).await {
                    self.tell_of(&error, round, options).await;
                }
                return Err(error);
            }
        };
        if let Some(advice) =
            self.links.federation.advice_to_dequantise().filter(|_| setup.lacks_dequantising())
        {
            self.advice.call_once(|| options.warnings.warn(advice.to_owned()));
        }
        let path = self.journal_path(setup.name);
        let journal = OpenJournal::open(path, &setup, &options.warnings, &mut rng).await?;
        let checked = input.checked();
        let (clipped, update_norm, warnings) =
            (checked.clipped, checked.norm, checked.warnings.clone());
        let input = journal.bind(&setup, input).await?;
        recorder.begin_round(&setup, &input, &journal).await?;
        let sessions = Sessions::open(&self.links, setup.clone(), options, rng);
        let result = sessions.take_part(Some(input), &journal).await;
        let mut outcome =
            Outcome { clipped, update_norm, ..self.note_failure(result, &journal).await? };
        outcome.value.append(&mut labels);
        outcome.warnings.splice(..0, warnings);
        let weights = options.spec.weight.zip(outcome.total_weight).filter(|_| outcome.contributed);
        if let Some(share) = weights.map(|(own, total)| (own / total).min(1.0)) {
            outcome.weight_share = Some(share);
            outcome.warnings.extend(of_weight(share, outcome.contributors.len(), &setup.layout));
        }
        Ok((outcome, journal))
    }

    /// Fetches. Its caller logs the end.
    pub(super) async fn fetch_once(
        &self,
        recorder: &mut Recorder,
        round: &str,
        options: &Options,
        rng: StdRng,
    ) -> Result<Outcome, Error> {
        recorder.begin(None).await?;
        let (started, name) = (tokio::time::Instant::now(), self.links.name_id(round)?);
        let has_declined = journal::shows_a_decline(self.journal_path(name)).await;
        let journal = OpenJournal::unfinished(self.journal_path(name), &options.warnings).await;
        let fetch = async {
            let own = journal.as_ref().and_then(OpenJournal::upload).map(|upload| upload.round);
            let given = prepare::with_files(options).await?;
            let spec = discover::discover(&self.links, name, own, has_declined, options).await?;
            let (links, cost) = (self.links.clone(), prepare::cost(&given));
            let adopt =
                move || Setup::adopt(&links.federation.shared(), &links.name, name, &spec, &given);
            let setup = Arc::new(compute::run(cost, adopt).await?);
            recorder.found(&setup);
            let journal =
                journal.as_ref().filter(|journal| journal.upload() == Some(Purpose::of(&setup)));
            let left = options.timeout.saturating_sub(started.elapsed());
            let sessions = Sessions::open(&self.links, setup, &options.clone().timeout(left), rng);
            let Some(journal) = journal else { return sessions.fetch().await };
            let outcome = sessions.take_part(None, journal).await?;
            journal.finish().await;
            Ok(outcome)
        };
        match (fetch.await, &journal) {
            (result, Some(journal)) => self.note_failure(result, journal).await,
            (result, None) => result,
        }
    }

    fn sender(&self, round: &str) -> Result<absences::Sender<'_>, Error> {
        let name = self.links.name_id(round)?;
        Ok(absences::Sender { links: &self.links, name, journal: self.journal_path(name) })
    }

    /// Tells the others of an `error` in this client's input. With differential privacy it does not,
    /// since that would be a statement about the data with no noise.
    async fn tell_of(&self, error: &Error, round: &str, options: &Options) {
        let is_private = options.spec.dp_clip.or(options.spec.dp_noise).is_some();
        match (error, self.sender(round)) {
            (Error::Input(InputError::OverNorm { .. }), Ok(sender)) => {
                absences::decline_for_norm(sender, &options.warnings).await;
            }
            (Error::Input(_) | Error::File(_), Ok(sender))
                if options.tells_refusal && !is_private =>
            {
                absences::refuse(sender).await;
            }
            _ => {}
        }
    }

    /// Most failures leave the journal as it is, for the next run.
    async fn note_failure(
        &self,
        result: Result<Outcome, Error>,
        journal: &OpenJournal,
    ) -> Result<Outcome, Error> {
        let scheme = self.links.federation.scheme;
        match &result {
            Err(error) if error.is_about_the_sum() => journal.finish().await,
            Err(Error::Expired { servers }) if is_corroborated(&scheme, servers.len()) => {
                journal.finish().await
            }
            _ => {}
        }
        result
    }
}
