//! A client with a journal, from its join until it has revealed its shares.
//!
//! After a restart it goes through the same phases with the same secrets. It has no input only if
//! `fetch` is finishing an earlier call's part.

mod ballots;
mod upload;

use std::future::pending;
use std::sync::Arc;

use veilsum_protocol::agreement::name_reuse::stops_a_join;
use veilsum_protocol::agreement::settle::{Question, Settled};
use veilsum_protocol::coding::plan::Downlink;
use veilsum_protocol::numbers::ranges::Steps;
use veilsum_protocol::params::sets::Servers;
use veilsum_protocol::secagg::codec::Encoder;
use veilsum_protocol::secagg::confirm::RevealPermit;
use veilsum_protocol::secagg::input::Input;
use veilsum_protocol::secagg::keys::Joining;
use veilsum_protocol::secagg::mask::{Admission, Uploading};
use veilsum_protocol::secagg::peers::{JoinLookup, Peers};

use super::reader::Reader;
use super::sum::MaskedSum;
use super::{gather, settle};
use crate::api::ProblemKind;
use crate::client::channel::Health;
use crate::client::error::Error;
use crate::client::journal::OpenJournal;
use crate::client::options::Stage;
use crate::client::session::Session;
use crate::compute::{self, CURVE_COST};

/// A client whose join H − s servers hold.
pub struct Candidate<'a> {
    session: &'a Session,
    journal: &'a OpenJournal,
    joining: Joining,
}

impl<'a> Candidate<'a> {
    /// Posts the join, and once H − s servers hold it, the notice that says so.
    pub async fn join(session: &'a Session, journal: &'a OpenJournal) -> Result<Self, Error> {
        let (channel, handle) = (session.channel.clone(), journal.journal.clone());
        let start =
            move || Joining::start(channel.setup.clone(), &channel.links.identity.keys, handle);
        let joining = compute::run(2 * session.setup().terms.cohort() * CURVE_COST, start).await;
        let post = joining.records().into_iter().map(|record| (record, Servers::NONE));
        let ticket = session.channel.post(post.collect());
        let (candidate, has_uploaded) =
            (Self { session, journal, joining }, journal.upload().is_some());
        let claims = |health: &Health| claims_of_reuse(session, health, has_uploaded);
        tokio::select! {
            biased;
            () = session.channel.delivered(ticket) => {}
            error = candidate.proof_of_reuse() => return Err(error),
            error = session.channel.await_health(claims) => return Err(error),
        }
        session.notices.announce(candidate.joining.notice().clone());
        Ok(candidate)
    }

    /// Settles who joined, and reads their joins.
    pub async fn settle_peers(&self) -> Result<Peers, Error> {
        let session = self.session;
        self.unless_reused(async {
            let members = decide(session, &Question::who_joined(&session.setup().terms)).await?;
            let lookup = gather::await_lookup(session, &members).await;
            gather::peers(session, self.joining.with_own_join(lookup)).await
        })
        .await
    }

    /// Reads the joins of a set that is settled already.
    pub async fn read_joins(&self, lookup: JoinLookup) -> Result<Peers, Error> {
        self.unless_reused(gather::peers(self.session, self.joining.with_own_join(lookup))).await
    }

    /// Masks `input` for `peers` and uploads it, if this client is one of them. Then it settles who
    /// uploaded and reveals its shares. In a range round, `main` is the same client's other join.
    pub async fn contribute(
        self,
        peers: Peers,
        steps: &Steps,
        input: Option<Input>,
        main: Option<&Self>,
    ) -> Result<MaskedSum<'a>, Error> {
        let (Self { session, journal, joining }, steps) = (self, steps.clone());
        let mask =
            compute::run(peers.count() * CURVE_COST, move || joining.mask(peers, &steps, input));
        let pending = match mask.await.map_err(|conflict| journal.refusal(conflict))? {
            Admission::Member(pending) => pending,
            Admission::LeftOut(joined) => {
                return Reader { session, joined: *joined }.await_contributors().await;
            }
        };
        let (encoder, uploading) = journal.complete(|| pending.write()).await?.into_encoder();
        send_shards(session, &uploading, encoder.as_ref(), main.map(|main| &main.joining)).await?;
        // The input is freed here, unless the paper's downlink needs it.
        let own = encoder.filter(|_| session.options.downlink == Downlink::Paper);
        let number = journal.journal.declaration(session.setup()).number;
        let contributors = tokio::select! {
            biased;
            contributors = decide(session, uploading.question()) => contributors?,
            never = session.absences.follow(session, number) => match never {},
        };
        let (recovery, pending) = uploading.settle(contributors);
        if let Some(pending) = pending
            && let Some(permit) = journal.complete(|| pending.write()).await?
        {
            reveal(session, permit).await;
        }
        Ok(MaskedSum { session, recovery: recovery.into(), own })
    }

    async fn unless_reused(
        &self,
        peers: impl Future<Output = Result<Peers, Error>>,
    ) -> Result<Peers, Error> {
        tokio::select! {
            biased;
            error = self.proof_of_reuse() => Err(error),
            peers = peers => peers,
        }
    }

    /// Waits for a server to show another `joined` notice under this client's own key.
    async fn proof_of_reuse(&self) -> Error {
        let server = self.session.notices.wait_for(|board| self.joining.name_reuse(board)).await;
        Error::AlreadyJoined { server: self.session.channel.links.server_name(server) }
    }
}

/// Sends the shards and the `uploaded` notice, unless the others go on without this client first.
async fn send_shards(
    session: &Session,
    uploading: &Uploading,
    encoder: Option<&Arc<dyn Encoder>>,
    main: Option<&Joining>,
) -> Result<(), Error> {
    let (question, setup) = (uploading.question(), session.setup());
    let sent_before = async {
        let own_notice = |board: &_| question.filter().notice(board, setup.own).map(drop);
        match uploading.is_repeat() {
            true => session.notices.wait_for(own_notice).await,
            false => pending().await,
        }
    };
    let is_whole = async {
        let Some(encoder) = encoder else {
            return uploading.is_repeat() && upload::is_held(session).await;
        };
        upload::upload(session, encoder).await;
        true
    };
    let is_whole = tokio::select! {
        biased;
        () = settle::left_out(session, question) => return Ok(()),
        () = sent_before => true,
        is_whole = is_whole => is_whole,
    };
    match is_whole {
        true => session.notices.announce(uploading.notice(session.signer(), main)),
        false if setup.terms.allows_dropouts() => {}
        false => return Err(Error::UnfinishedUpload),
    }
    Ok(())
}

/// Posts the confirmation, waits for t alike, and posts the shares.
async fn reveal(session: &Session, permit: RevealPermit) {
    let (confirmation, check) = permit.confirm(session.signer());
    if let Some((confirmation, wanted)) = confirmation.zip(check.confirmations()) {
        session.notices.announce(confirmation);
        session.await_notices(Stage::Unmasking, wanted, session.setup().terms.min_clients()).await;
    }
    let mut waiting = Some(check);
    let conclude = |board: &_| waiting.take()?.conclude(board).map_err(|c| waiting = Some(*c)).ok();
    let quorum = session.notices.wait_for(conclude).await;
    session.channel.post(vec![(quorum.reveal(session.signer()), Servers::NONE)]);
}

/// Settles a set, by this client's own ballots if nobody is quicker.
async fn decide(session: &Session, question: &Question) -> Result<Settled, Error> {
    settle::settle(session, question, ballots::run(session, question)).await
}

/// The error for servers that have refused the join because the name was used, if they are enough.
fn claims_of_reuse(session: &Session, health: &Health, has_uploaded: bool) -> Option<Error> {
    let claimants = |kind| {
        let claimants: Servers = health.refusals_of(kind).map(|(server, _)| server).collect();
        let are_enough = stops_a_join(session.setup(), has_uploaded, claimants.count());
        are_enough.then(|| session.channel.links.server_names(claimants))
    };
    let joined = claimants(ProblemKind::AlreadyWritten)
        .map(|mut servers| Error::AlreadyJoined { server: servers.swap_remove(0) });
    joined.or_else(|| Some(Error::Expired { servers: claimants(ProblemKind::Expired)? }))
}
