//! A client with a journal, from its join until it has given up its shares.
//!
//! After a restart it takes the same steps with the same secrets. It has no input only if `fetch`
//! is finishing an earlier call's part.

mod ballots;
mod upload;

use std::future::pending;
use std::sync::Arc;

use super::gather::{self, NamedJoins, Peers};
use super::reader::Reader;
use super::settle;
use super::sum::MaskedSum;
use crate::api::ProblemKind;
use crate::client::channel::Health;
use crate::client::error::Error;
use crate::client::journal::Journal;
use crate::client::options::Stage;
use crate::client::session::Session;
use crate::client::setup::Setup;
use crate::compute::{self, CURVE_COST};
use crate::protocol::codec::{self, Encoder, Source};
use crate::protocol::custody::Pledge;
use crate::protocol::excerpt;
use crate::protocol::join::{Custody, Joined, Joining};
use crate::protocol::plan::Downlink;
use crate::protocol::record::{Kind, Record};
use crate::protocol::sets::Servers;
use crate::protocol::settling::{Question, Settled};
use crate::protocol::version::Defence;
use crate::tensor::Steps;

/// H − s servers hold its join.
pub struct Candidate<'a> {
    session: &'a Session,
    journal: &'a Journal,
    secrets: Joining,
    join: Record,
    notice: Record,
}

pub enum Admission<'a> {
    Member(Member<'a>),
    /// The joined set was settled without it.
    LeftOut(Reader<'a>),
}

/// It is in the joined set, with the join that its journal's seed makes.
pub struct Member<'a> {
    session: &'a Session,
    journal: &'a Journal,
    who_uploaded: Question,
    joined: Joined,
    encoder: Option<Arc<dyn Encoder>>,
    /// An earlier run may have uploaded already.
    is_replay: bool,
    custody: Custody,
}

/// It has sent its shards, or the others have gone on without them.
struct Uploader<'a> {
    session: &'a Session,
    journal: &'a Journal,
    who_uploaded: Question,
    joined: Joined,
    own: Option<Arc<dyn Encoder>>,
    has_input: bool,
    custody: Custody,
}

impl<'a> Candidate<'a> {
    /// Posts the join, and once H − s servers hold it, the notice that says so.
    pub async fn join(session: &'a Session, journal: &'a Journal) -> Result<Self, Error> {
        let (channel, mut rng) =
            (session.channel.clone(), journal.secrets(session.setup(), "join"));
        let cost = 2 * session.setup().terms.cohort * CURVE_COST;
        let (secrets, body) = compute::run(cost, move || {
            Joining::start(&channel.setup.terms, channel.setup.own, &channel.setup.keys, &mut rng)
        })
        .await;
        let join = session.sign(Kind::Join, body);
        let hash = excerpt::join_hash(session.setup().spec.protocol, &join.body);
        let notice = session.sign(Kind::Joined, hash.to_vec());
        let records = session.declare(journal.declaration(session.setup())).into_iter();
        let post = records.chain([join.clone()]).map(|record| (record, Servers::NONE));
        let ticket = session.channel.post(post.collect());
        // After H − s servers hold this join, no other can have been used.
        let has_uploaded = journal.upload().is_some();
        tokio::select! {
            biased;
            () = session.channel.delivered(ticket) => {}
            error = earlier_life(session, &notice) => return Err(error),
            error = session.channel.await_health(|health| reuse(session, health, has_uploaded)) => return Err(error),
        }
        session.notices.announce(notice.clone());
        Ok(Self { session, journal, secrets, join, notice })
    }

    pub fn join_hash(&self) -> &[u8] {
        &self.notice.body
    }

    /// Settles who joined, and reads their joins.
    pub async fn settle_peers(&self) -> Result<Peers, Error> {
        let session = self.session;
        let named = async {
            let members = decide(session, &Question::who_joined(&session.setup().terms)).await?;
            Ok(gather::named_joins(session, &members).await)
        };
        self.read_joins(named).await
    }

    /// Reads the joins of a set that is settled already.
    pub async fn named_peers(&self, joins: NamedJoins) -> Result<Peers, Error> {
        self.read_joins(async { Ok(joins) }).await
    }

    /// Masks `input` for `peers`, if this client is one of them.
    pub async fn admit(
        self,
        peers: Peers,
        steps: &Steps,
        input: Option<Arc<dyn Source>>,
    ) -> Result<Admission<'a>, Error> {
        let Self { session, journal, secrets, .. } = self;
        let (channel, cost) = (session.channel.clone(), peers.len() * CURVE_COST);
        let joined = Joined::new(&session.setup().terms, peers, &steps.to_bytes());
        let is_replay = match journal.has_masked_for(session.setup(), &joined) {
            Err(_) if input.is_none() => return Ok(Admission::LeftOut(Reader { session, joined })),
            result => result?,
        };
        let (joined, masked) = compute::run(cost, move || {
            let Setup { scheme, geometry, .. } = channel.setup;
            let masked = secrets.conceal(&joined).map(|(masks, custody)| {
                let encoder = |input| codec::encoder(scheme, geometry, joined.keys(), masks, input);
                (input.map(encoder), custody)
            });
            (joined, masked)
        })
        .await;
        let Some((encoder, custody)) = masked else {
            return Ok(Admission::LeftOut(Reader { session, joined }));
        };
        journal.enter_masks(session.setup(), &joined).await?;
        let who_uploaded = session.setup().who_uploaded(&joined);
        let member = Member { session, journal, who_uploaded, joined, encoder, is_replay, custody };
        Ok(Admission::Member(member))
    }

    async fn read_joins(
        &self,
        named: impl Future<Output = Result<NamedJoins, Error>>,
    ) -> Result<Peers, Error> {
        // Never the servers' copy of its own: an earlier one would let an earlier sum pass.
        let peers =
            async { gather::peers(self.session, named.await?, Some(&self.join.body)).await };
        tokio::select! {
            biased;
            error = earlier_life(self.session, &self.notice) => Err(error),
            peers = peers => peers,
        }
    }
}

impl<'a> Admission<'a> {
    /// Does its part until the contributors are settled. Its `uploaded` notice ends in `tail`.
    pub async fn await_contributors(self, tail: &[u8]) -> Result<MaskedSum<'a>, Error> {
        match self {
            Self::Member(member) => member.upload(tail).await?.settle_and_share().await,
            Self::LeftOut(reader) => reader.await_contributors().await,
        }
    }
}

impl<'a> Member<'a> {
    /// Sends the shards. The input is freed afterwards, unless the paper's downlink needs it.
    async fn upload(self, tail: &[u8]) -> Result<Uploader<'a>, Error> {
        let Self { session, journal, who_uploaded, joined, encoder, is_replay, custody } = self;
        let (roll, setup) = (&who_uploaded.roll, session.setup());
        let sent_before = async {
            match is_replay {
                true => session.notices.wait_for(|b| roll.notice(b, setup.own).map(drop)).await,
                false => pending().await,
            }
        };
        let is_whole = async {
            let Some(encoder) = &encoder else {
                return is_replay && upload::is_held(session).await;
            };
            upload::upload(session, encoder).await;
            true
        };
        tokio::select! {
            biased;
            () = settle::left_out(session, &who_uploaded) => {}
            () = sent_before => session.answer_roll(roll, tail),
            is_whole = is_whole => match is_whole {
                true => session.answer_roll(roll, tail),
                false if setup.terms.allows_dropouts() => {}
                false => return Err(Error::UnfinishedUpload),
            },
        }
        let has_input = encoder.is_some();
        let own = encoder.filter(|_| session.options.downlink == Downlink::Paper);
        Ok(Uploader { session, journal, who_uploaded, joined, own, has_input, custody })
    }
}

impl<'a> Uploader<'a> {
    /// Settles who uploaded and, if dropouts are allowed, posts the shares for that set.
    async fn settle_and_share(self) -> Result<MaskedSum<'a>, Error> {
        let Self { session, journal, who_uploaded, joined, own, has_input, custody } = self;
        let (terms, contributors) = (&session.setup().terms, decide(session, &who_uploaded).await?);
        let may_share = terms.allows_dropouts()
            && match journal.enter_shares(session.setup(), &joined, &contributors).await {
                Err(Error::OtherSet { .. }) if !has_input => false,
                // Another copy has finished this client's part, so only the result is left to read.
                Err(Error::AlreadyJoined { .. }) => false,
                result => result.map(|()| true)?,
            };
        if may_share {
            let pledge = Pledge::new(custody, terms, &joined, &contributors);
            if let Some(roll) = pledge.confirmations() {
                session.answer_roll(roll, &[]);
                session.await_roll(Stage::Unmasking, roll, terms.min_clients).await;
            }
            let backing = session.notices.wait_for(|board| pledge.backing(board)).await;
            let shares = session.sign(Kind::Shares, pledge.reveal(backing, &joined));
            session.channel.post(vec![(shares, Servers::NONE)]);
        }
        Ok(MaskedSum { session, contributors, joined, own })
    }
}

/// Settles a set, by this client's own ballots if nobody is quicker.
async fn decide(session: &Session, question: &Question) -> Result<Settled, Error> {
    settle::settle(session, question, ballots::run(session, question)).await
}

/// Waits for another `joined` notice under this client's own key, which proves that the name was
/// used whatever the servers have acknowledged.
async fn earlier_life(session: &Session, notice: &Record) -> Error {
    let own = session.setup().own;
    let server = session.notices.wait_for(|board| board.rival_holder(own, notice)).await;
    Error::AlreadyJoined { server: session.channel.links.server_name(server) }
}

/// Masks are used once, so servers that call the name used are not passed off as dead links.
/// A client that `has_uploaded` is past that point, and believes no single one.
fn reuse(session: &Session, health: &Health, has_uploaded: bool) -> Option<Error> {
    let Setup { terms, scheme, .. } = session.setup();
    let doubted =
        if has_uploaded || terms.has(Defence::Corroboration) { scheme.stragglers() } else { 0 };
    let claimants = |kind| {
        let claimants: Servers = health.refusals_of(kind).map(|(server, _)| server).collect();
        (claimants.count() > doubted).then(|| session.channel.links.server_names(claimants))
    };
    let joined = claimants(ProblemKind::AlreadyWritten)
        .map(|mut servers| Error::AlreadyJoined { server: servers.swap_remove(0) });
    joined.or_else(|| Some(Error::Expired { servers: claimants(ProblemKind::Expired)? }))
}
