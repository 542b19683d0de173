//! A client with a journal, from its join until it has revealed its shares.
//!
//! After a restart it goes through the same phases with the same secrets. It has no input only if
//! `fetch` is finishing an earlier call's part.

mod ballots;
mod resend;
mod screen;
mod upload;

use std::future::pending;
use std::sync::Arc;

use veilsum_protocol::agreement::board::Board;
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
use super::{joins, obstacles, settle};
use crate::api::ProblemKind;
use crate::client::channel::{Health, Role};
use crate::client::error::Error;
use crate::client::journal::OpenJournal;
use crate::client::options::Stage;
use crate::client::session::Session;
use crate::compute::{self, CURVE_COST};
pub use resend::Resending;
use upload::Receipts;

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
        let follows_at_once = session.channel.has_one_server();
        if follows_at_once {
            session.notices.announce(joining.notice().clone());
        }
        session.channel.start(Role::Participant);
        let (candidate, has_uploaded) =
            (Self { session, journal, joining }, journal.upload().is_some());
        if has_uploaded {
            session.findings.note_resumption();
        }
        let claims = |health: &Health| claims_of_reuse(session, health, has_uploaded);
        tokio::select! {
            biased;
            () = session.channel.delivered(ticket) => {}
            error = candidate.proof_of_reuse() => return Err(error),
            error = session.channel.await_health(claims) => return Err(error),
        }
        if !follows_at_once {
            session.notices.announce(candidate.joining.notice().clone());
        }
        Ok(candidate)
    }

    /// Settles who joined, and reads their joins.
    pub async fn settle_peers(&self) -> Result<Peers, Error> {
        let session = self.session;
        self.unless_reused(async {
            let question = Question::who_joined(&session.setup().terms);
            let members = decide(session, &question, None).await?;
            self.peers(joins::await_lookup(session, &members).await).await
        })
        .await
    }

    /// Reads the joins of a set that is settled already.
    pub async fn read_joins(&self, lookup: JoinLookup) -> Result<Peers, Error> {
        self.unless_reused(self.peers(lookup)).await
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
        let receipts =
            send_shards(session, &uploading, encoder.as_ref(), main.map(|main| &main.joining))
                .await?;
        let start = |(encoder, receipts)| Resending::start(session, encoder, receipts);
        let resending = encoder.clone().zip(receipts).map(start);
        // The input is freed with that task, unless the paper's downlink needs it.
        let own = encoder.filter(|_| session.options.downlink == Downlink::Paper);
        let number = journal.journal.declaration(session.setup()).number;
        let contributors = tokio::select! {
            biased;
            contributors = decide(session, uploading.question(), main.map(|main| main.session)) => contributors?,
            never = session.absences.follow(session, number) => match never {},
        };
        let resending = resending.filter(|_| contributors.contains(&session.setup().own));
        let (recovery, pending) = uploading.settle(contributors);
        if let Some(pending) = pending
            && let Some(permit) = journal.complete(|| pending.write()).await?
        {
            reveal(session, permit).await?;
        }
        Ok(MaskedSum { session, recovery: recovery.into(), own, resending })
    }

    async fn peers(&self, lookup: JoinLookup) -> Result<Peers, Error> {
        joins::peers(self.session, self.joining.with_own_join(lookup)).await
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
/// Returns who holds the shard, if this client has announced one.
async fn send_shards(
    session: &Session,
    uploading: &Uploading,
    encoder: Option<&Arc<dyn Encoder>>,
    main: Option<&Joining>,
) -> Result<Option<Receipts>, Error> {
    let (question, setup) = (uploading.question(), session.setup());
    let sent_before = async {
        let own_notice = |board: &_| question.filter().notice(board, setup.own).map(drop);
        match uploading.is_repeat() {
            true => session.notices.wait_for(own_notice).await,
            false => pending().await,
        }
    };
    // Reports will tell if an earlier run's shard is not everywhere.
    let channel = &session.channel;
    let earlier = || channel.links.servers().map(|server| Some(channel.epoch(server))).collect();
    let (notice, mut holders) = (uploading.notice(session.signer(), main), Servers::NONE);
    let sent = async {
        match encoder {
            Some(encoder) => {
                let receipts;
                (receipts, holders) = upload::upload(session, encoder, &notice).await;
                Some(receipts)
            }
            None => (uploading.is_repeat() && upload::is_held(session).await).then(earlier),
        }
    };
    let receipts = tokio::select! {
        biased;
        () = settle::left_out(session, question) => return Ok(None),
        () = sent_before => Some(earlier()),
        receipts = sent => receipts,
    };
    match receipts {
        Some(_) => session.notices.announce_beyond(notice, holders),
        None if setup.terms.allows_dropouts() => {}
        None => return Err(Error::UnfinishedUpload),
    }
    Ok(receipts)
}

/// Posts the confirmation, waits for t alike, and posts the shares.
async fn reveal(session: &Session, permit: RevealPermit) -> Result<(), Error> {
    let (confirmation, check) = permit.confirm(session.signer());
    if let Some((confirmation, wanted)) = confirmation.zip(check.confirmations()) {
        session.notices.announce(confirmation);
        tokio::select! {
            biased;
            () = session.await_notices(Stage::Unmasking, wanted, session.setup().terms.min_clients()) => {}
            error = obstacles::to_notices(session, wanted) => return Err(error),
        }
    }
    let mut waiting = Some(check);
    let conclude = |board: &_| waiting.take()?.conclude(board).map_err(|c| waiting = Some(*c)).ok();
    let quorum = session.notices.wait_for(conclude).await;
    session.channel.post(vec![(quorum.reveal(session.signer()), Servers::NONE)]);
    Ok(())
}

/// Settles a set, by this client's own ballots if nobody is quicker.
async fn decide(
    session: &Session,
    question: &Question,
    main: Option<&Session>,
) -> Result<Settled, Error> {
    let settled = settle::settle(session, question, ballots::run(session, question, main)).await?;
    let own = session.setup().own;
    if question.filter().eligible.contains(&own) && !settled.contains(&own) {
        let signer = |board: &Board| Some(question.leading(board)?.notice.sender.clone());
        if let Some(signer) =
            session.notices.read(signer).filter(|name| *name != session.channel.links.name)
        {
            session.options.warnings.warn(format!(
                "{signer} announced a set without this client; if this one was on time, look at that \
                 member's grace and release"
            ));
        }
    }
    Ok(settled)
}

/// The error for servers that have refused the join because the name was used, if they are enough.
fn claims_of_reuse(session: &Session, health: &Health, has_uploaded: bool) -> Option<Error> {
    let claimants =
        |kind| -> Servers { health.exits_for(kind).map(|(server, _)| server).collect() };
    let (holders, expired) =
        (claimants(ProblemKind::AlreadyWritten), claimants(ProblemKind::Expired));
    let are_enough =
        |servers: Servers| stops_a_join(session.setup(), has_uploaded, servers.count());
    // The two kinds may be enough only together. The earlier join then explains more.
    let together = !has_uploaded && !are_enough(expired) && are_enough(holders.or(expired));
    let links = &session.channel.links;
    match holders.iter().next().filter(|_| together || are_enough(holders)) {
        Some(holder) => Some(Error::AlreadyJoined { server: links.server_name(holder) }),
        None => {
            are_enough(expired).then(|| Error::Expired { servers: links.server_names(expired) })
        }
    }
}
