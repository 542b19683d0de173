//! The steps of a round, in order.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use rand::rngs::StdRng;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::agree::agree;
use super::download::Download;
use super::links::Links;
use super::session::{LINK_GRACE, Session};
use super::{Error, Options, Outcome, Setup, Stage, Traffic, gather, notices, outbox, upload};
use crate::compute::{self, CURVE_COST};
use crate::protocol::agreement::Decision;
use crate::protocol::codec::{self, Encoder};
use crate::protocol::join::{Joined, Joining};
use crate::protocol::masks::Mask;
use crate::protocol::plan::Downlink;
use crate::protocol::record::Kind;
use crate::protocol::recovery::Recovery;
use crate::protocol::sets::Members;
use crate::tensor::{Assembled, Quantised};

/// Takes part in a round, or with no `input` only reads its result.
pub async fn run(
    links: Arc<Links>,
    setup: Setup,
    input: Option<Quantised>,
    options: Options,
    rng: StdRng,
) -> Result<Outcome, Error> {
    let session = Session::new(links, setup, options, rng);
    let _deliveries: JoinSet<_> = session
        .servers()
        .map(|server| outbox::deliver(session.clone(), server, input.is_some()))
        .collect();
    let result = tokio::select! {
        biased;
        error = session.fatal_error() => Err(error),
        result = steps(&session, input) => result,
        () = sleep(session.options.timeout) => Err(session.timeout_error().into()),
    };
    if matches!(result, Ok(_) | Err(Error::ZeroWeight)) {
        leave(&session).await;
    }
    result
}

async fn steps(session: &Arc<Session>, input: Option<Quantised>) -> Result<Outcome, Error> {
    let setup = &session.setup;
    let feeds: JoinSet<_> =
        session.servers().map(|server| notices::follow(session.clone(), server)).collect();
    let clipped = input.as_ref().map_or(0, |input| input.clipped);
    session.progress(Stage::Connecting, 0, 1);
    let contribution = match input {
        Some(input) => Some((join(session).await, input)),
        None => None,
    };

    let members = agree(session, Decision::Joined, &setup.everyone()).await?;
    let joined = gather::joins(session, &members).await?;
    let check_key = joined.check_key(&setup.terms);

    let (joined, own) = match contribution.filter(|_| members.contains(&setup.own)) {
        Some((joining, input)) => contribute(session, joining, joined, input).await,
        None => (joined, None),
    };
    let contributors = agree(session, Decision::Uploaded, &members).await?;
    let unmasks = if setup.terms.allows_dropouts() {
        recover(session, joined, &contributors).await?
    } else {
        Vec::new()
    };
    drop(feeds);

    let decoder = codec::decoder(setup.geometry, &check_key, unmasks, contributors.len());
    let download =
        Download { session: session.clone(), contributors: contributors.clone(), decoder, own };
    Ok(outcome(session, download.run().await?, &contributors, clipped))
}

/// Posts the join, and once H − s servers hold it, the notice that says so.
async fn join(session: &Arc<Session>) -> Joining {
    let (shared, mut rng) = (session.clone(), session.fork_rng());
    let (joining, body) = compute::run(2 * session.setup.terms.cohort * CURVE_COST, move || {
        Joining::start(&shared.setup.terms, shared.setup.own, &shared.setup.keys, &mut rng)
    })
    .await;
    let hash = blake3::hash(&body);
    session.delivered(session.post(Kind::Join, body)).await;
    session.post(Kind::Joined, hash.as_bytes().to_vec());
    joining
}

/// Masks and uploads the input. It is freed afterwards, unless the paper's downlink needs it.
async fn contribute(
    session: &Arc<Session>,
    joining: Joining,
    joined: Joined,
    input: Quantised,
) -> (Joined, Option<Arc<dyn Encoder>>) {
    let shared = session.clone();
    let (joined, encoder) = compute::run(session.setup.terms.cohort * CURVE_COST, move || {
        let Setup { scheme, terms, geometry, .. } = &shared.setup;
        let concealment = joining.conceal(terms, &joined);
        let encoder = codec::encoder(
            *scheme,
            *geometry,
            &joined.check_key(terms),
            concealment,
            Arc::new(input),
        );
        (joined, encoder)
    })
    .await;
    let may_be_left_out = session.setup.terms.allows_dropouts();
    tokio::select! {
        biased;
        // The others have gone on without this client, so the rest of its shard is of no use.
        () = session.wait_until(|state| state.board.all(Kind::DecidedUploaded).next().is_some()), if may_be_left_out => {}
        () = upload::upload(session, &encoder) => drop(session.post(Kind::Uploaded, Vec::new())),
    }
    (joined, (session.options.downlink == Downlink::Paper).then_some(encoder))
}

/// Trades shares with the cohort, and works out the masks that are left in the sum.
async fn recover(
    session: &Arc<Session>,
    joined: Joined,
    contributors: &Members,
) -> Result<Vec<Mask>, Error> {
    let terms = session.setup.terms;
    session.progress(Stage::Unmasking, 0, terms.min_clients);
    let (recovery, own_shares) = Recovery::reveal(joined, contributors);
    let posts = session.post(Kind::Shares, own_shares);
    let shares = gather::shares(session, recovery.shares_bytes()).await;
    session.delivered(posts).await;
    let clients = session.setup.names(shares.keys());
    let cost = (1 + terms.cohort - contributors.len()) * contributors.len() * CURVE_COST;
    let unmasks = compute::run(cost, move || {
        let shares: Vec<_> = shares.iter().map(|(&holder, body)| (holder, body.as_ref())).collect();
        recovery.unmasks(&terms, &shares)
    });
    unmasks.await.ok_or(Error::BadRecord { clients, what: "shares" })
}

/// Lets the servers know that they may evict the round. The result does not depend on it.
async fn leave(session: &Session) {
    let posts = session.post(Kind::Done, Vec::new());
    let reached = |server| async move { session.reach(server, posts).await.is_some() };
    let _ = timeout(LINK_GRACE, session.quorum_then_grace(|| LINK_GRACE, reached)).await;
}

fn outcome(session: &Session, result: Assembled, contributors: &Members, clipped: u64) -> Outcome {
    let setup = &session.setup;
    let suspects = session.read(|state| state.sources.suspects);
    Outcome {
        value: result.tensors,
        contributors: setup.names(contributors),
        dropped: setup.names(setup.everyone().difference(contributors)),
        contributed: contributors.contains(&setup.own),
        suspects: suspects.iter().map(|server| session.links.server_name(server)).collect(),
        max_error: result.max_error,
        rounded: result.rounded,
        total_weight: result.total_weight,
        clipped,
        traffic: Traffic {
            sent: session.sent.load(Ordering::Relaxed),
            received: session.received.load(Ordering::Relaxed),
            vector: setup.geometry.vector_bytes(),
        },
    }
}
