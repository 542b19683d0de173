//! A client with an input, from its join until it has given up its shares.

mod ballots;
mod upload;

use std::sync::Arc;

use super::gather;
use super::reader::Reader;
use super::settle::{self, Settled};
use super::sum::MaskedSum;
use crate::api::ProblemKind;
use crate::client::channel::Health;
use crate::client::error::Error;
use crate::client::session::Session;
use crate::client::setup::Setup;
use crate::compute::{self, CURVE_COST};
use crate::protocol::agreement::Decision;
use crate::protocol::codec::{self, Encoder};
use crate::protocol::join::{Custody, Joined, Joining};
use crate::protocol::plan::Downlink;
use crate::protocol::record::{Kind, Record};
use crate::protocol::sets::{Members, Servers};
use crate::tensor::Quantised;

/// H − s servers hold its join.
pub struct Candidate<'a> {
    session: &'a Session,
    input: Quantised,
    secrets: Joining,
    join: Record,
    notice: Record,
}

pub enum Admission<'a> {
    Member(Member<'a>),
    /// The joined set was settled without it.
    LeftOut(Reader<'a>),
}

/// It is in the joined set, with the join that this process made.
pub struct Member<'a> {
    session: &'a Session,
    members: Settled,
    joined: Joined,
    encoder: Arc<dyn Encoder>,
    custody: Custody,
}

/// It has sent its shards, or the others have gone on without them.
pub struct Uploader<'a> {
    session: &'a Session,
    members: Settled,
    joined: Joined,
    own: Option<Arc<dyn Encoder>>,
    custody: Custody,
}

impl<'a> Candidate<'a> {
    /// Posts the join, and once H − s servers hold it, the notice that says so.
    pub async fn join(session: &'a Session, input: Quantised) -> Result<Self, Error> {
        let (channel, mut rng) = (session.channel.clone(), session.channel.fork_rng());
        let cost = 2 * session.setup().terms.cohort * CURVE_COST;
        let (secrets, body) = compute::run(cost, move || {
            Joining::start(&channel.setup.terms, channel.setup.own, &channel.setup.keys, &mut rng)
        })
        .await;
        let join = session.sign(Kind::Join, body);
        let ticket = session.channel.post(vec![(join.clone(), Servers::NONE)]);
        // Masks are used once, so a sign that the name was used before is not passed off as one
        // more dead link. After H − s servers hold this join, no other can have been used.
        tokio::select! {
            biased;
            () = session.channel.delivered(ticket) => {}
            error = session.channel.await_health(|health| reuse(session, health)) => return Err(error),
        }
        let notice = session.sign(Kind::Joined, blake3::hash(&join.body).as_bytes().to_vec());
        session.notices.announce(notice.clone());
        Ok(Self { session, input, secrets, join, notice })
    }

    /// Settles who joined, and reads their joins.
    pub async fn await_admission(self) -> Result<Admission<'a>, Error> {
        let Self { session, input, secrets, join, notice } = self;
        let own = session.setup().own;
        let admit = async {
            let everyone = session.setup().terms.everyone();
            let members = decide(session, Decision::Joined, &everyone).await?;
            // Never the servers' copy of its own: an earlier one would let an earlier sum pass.
            let joined = gather::joins(session, &members, [(own, join.body)].into()).await?;
            Ok::<_, Error>((members, joined))
        };
        let (members, joined) = tokio::select! {
            biased;
            // Signed by this client's own key, so it proves an earlier life whatever was acknowledged.
            server = session.notices.wait_for(|board| board.rival_holder(own, &notice)) => {
                return Err(Error::AlreadyJoined { server: session.channel.links.server_name(server) });
            }
            admitted = admit => admitted?,
        };
        let channel = session.channel.clone();
        let (joined, masked) = compute::run(members.len() * CURVE_COST, move || {
            let Setup { scheme, terms, geometry, .. } = &channel.setup;
            let masked = secrets.conceal(terms, &joined).map(|(concealment, custody)| {
                let (key, input) = (joined.check_key(terms), Arc::new(input));
                (codec::encoder(*scheme, *geometry, &key, concealment, input), custody)
            });
            (joined, masked)
        })
        .await;
        Ok(match masked {
            Some((encoder, custody)) => {
                Admission::Member(Member { session, members, joined, encoder, custody })
            }
            None => Admission::LeftOut(Reader::new(session, members, joined)),
        })
    }
}

impl<'a> Member<'a> {
    /// Sends the shards. The input is freed afterwards, unless the paper's downlink needs it.
    pub async fn upload(self) -> Uploader<'a> {
        let Self { session, members, joined, encoder, custody } = self;
        tokio::select! {
            biased;
            () = settle::left_out(session, Decision::Uploaded, &members) => {}
            () = upload::upload(session, &encoder) => {
                session.notices.announce(session.sign(Kind::Uploaded, Vec::new()));
            }
        }
        let own = (session.options.downlink == Downlink::Paper).then_some(encoder);
        Uploader { session, members, joined, own, custody }
    }
}

impl<'a> Uploader<'a> {
    /// Settles who uploaded and, if dropouts are allowed, posts the shares for that set.
    pub async fn settle_and_share(self) -> Result<MaskedSum<'a>, Error> {
        let Self { session, members, joined, own, custody } = self;
        let contributors = decide(session, Decision::Uploaded, &members).await?;
        if session.setup().terms.allows_dropouts() {
            let shares = session.sign(Kind::Shares, custody.reveal(&joined, &contributors));
            session.channel.post(vec![(shares, Servers::NONE)]);
        }
        Ok(MaskedSum { session, contributors, joined, own })
    }
}

/// Settles a set, by this client's own ballots if nobody is quicker.
async fn decide(
    session: &Session,
    decision: Decision,
    eligible: &Members,
) -> Result<Settled, Error> {
    settle::settle(session, decision, eligible, ballots::run(session, decision, eligible)).await
}

fn reuse(session: &Session, health: &Health) -> Option<Error> {
    let claimant = |kind| Some(session.channel.links.server_name(health.refusal(kind)?.0));
    let joined =
        claimant(ProblemKind::AlreadyWritten).map(|server| Error::AlreadyJoined { server });
    joined.or_else(|| Some(Error::Expired { servers: vec![claimant(ProblemKind::Expired)?] }))
}
