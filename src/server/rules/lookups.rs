//! Reading records by sender: whole, or as little of them as one reader needs.
//!
//! Joins and shares grow with the cohort and every member reads everyone's. Inclusion proofs and
//! sums keep a reader's traffic from growing with its square.

use bytes::Bytes;
use veilsum_protocol::crypto::shamir::SHARE_BYTES;
use veilsum_protocol::messages::join;
use veilsum_protocol::messages::record::SHARES_TAG_BYTES;
use veilsum_protocol::messages::record::{Kind, Record};
use veilsum_protocol::params::field::Field;
use veilsum_protocol::params::kernels;

use super::rounds::Round;
use super::{invalid, shards};
use crate::api::{
    Base64, Lookup, MAX_LOOKUP, MAX_OWN_BOXES, Problem, ProblemKind, Records, ShareSum,
    ShareSumRequest,
};
use crate::compute;
use crate::server::App;

const SIGNATURE_BYTES: usize = ed25519_dalek::SIGNATURE_LENGTH;
/// How many shares are read before they are weighted and added. This bounds a request's memory.
const SHARES_AT_ONCE: usize = 32;

pub async fn look_up(
    app: &App,
    round: &Round,
    caller: &str,
    Lookup { kind, senders, own_box }: Lookup,
) -> Result<Records, Problem> {
    let most = if own_box { MAX_OWN_BOXES } else { MAX_LOOKUP };
    if senders.len() > most || !senders.iter().all(|name| round.has_member(name)) {
        return Err(invalid(format!("senders may name up to {most} members of the cohort")));
    }
    if !own_box {
        return Ok(app.store.records(round.id, kind, &senders).await?.into_iter().collect());
    }
    if kind != Kind::Join || !round.spec.protocol.has_inclusion_proofs() {
        return Err(invalid("own_box is only for joins in a round of protocol 2; leave it out"));
    }
    let mut boxes = Vec::new();
    for sender in senders {
        boxes.extend(own_box_of(app, round, sender, caller).await?);
    }
    Ok(boxes.into_iter().collect())
}

/// Σ weight · body over the `shares` records that the request names.
pub async fn sum_shares(
    app: &App,
    round: &Round,
    ShareSumRequest { terms }: ShareSumRequest,
) -> Result<ShareSum, Problem> {
    let cohort = round.spec.clients.len();
    if !(1..=cohort).contains(&terms.len()) || !terms.iter().all(|t| round.has_member(&t.sender)) {
        return Err(invalid(format!("terms must name 1 to {cohort} members of the cohort")));
    }
    let weights = terms.iter().map(|term| shards::element(Field::M61, term.weight));
    let terms: Vec<_> = terms.iter().zip(weights.collect::<Result<Vec<_>, _>>()?).collect();
    let (_slot, mut total) = (app.aggregate_slots.acquire().await, Vec::<u64>::new());
    for terms in terms.chunks(SHARES_AT_ONCE) {
        let mut bodies = Vec::new();
        for &(term, weight) in terms {
            let body = shares_of(app, round, &term.sender).await?;
            if total.is_empty() {
                total.resize(body.len() / size_of::<u64>(), 0);
            }
            if body.len() != size_of_val(&total[..]) {
                return Err(no_shares(&term.sender));
            }
            bodies.push((body, weight));
        }
        total = compute::run(total.len() * bodies.len(), move || {
            let terms: Vec<_> = bodies.iter().map(|(body, weight)| (&body[..], *weight)).collect();
            kernels::accumulate_all(&mut total, &terms);
            total
        })
        .await;
    }
    Ok(ShareSum { sum: Base64(kernels::into_bytes(total)) })
}

async fn own_box_of(
    app: &App,
    round: &Round,
    sender: String,
    reader: &str,
) -> Result<Option<Record>, Problem> {
    let layout = round.join_layout();
    let with_tree = move |join: Record| {
        let tree = (join.body.len() == layout.join_bytes()).then(|| join::tree(&join.body))?;
        Some([&join.signature, &join.body, tree.as_flattened()].concat().into())
    };
    let size = SIGNATURE_BYTES + layout.join_bytes() + layout.tree_bytes();
    let cut = |entry: Bytes| {
        let (signature, rest) = entry.split_at_checked(SIGNATURE_BYTES)?;
        let (join, tree) = rest.split_at_checked(layout.join_bytes())?;
        let body = layout.prove(join, tree.as_chunks().0, round.spec.position(reader)?)?;
        Some((body.into(), Bytes::copy_from_slice(signature)))
    };
    let found = cached(app, round, (Kind::Join, &sender), size, with_tree).await?.and_then(cut);
    Ok(found.map(|(body, signature)| Record { kind: Kind::Join, sender, body, signature }))
}

async fn shares_of(app: &App, round: &Round, sender: &str) -> Result<Bytes, Problem> {
    let size = round.spec.clients.len() * SHARE_BYTES + SHARES_TAG_BYTES;
    let symbols = move |Record { body, .. }| {
        ((SHARES_TAG_BYTES..=size).contains(&body.len()) && kernels::all_in_field::<u64>(&body))
            .then_some(body)
    };
    cached(app, round, (Kind::Shares, sender), size, symbols)
        .await?
        .ok_or_else(|| no_shares(sender))
}

fn no_shares(sender: &str) -> Problem {
    ProblemKind::MissingShard.because(format!(
        "this server holds no shares from {sender} that can be added to the others; look them up whole"
    ))
}

/// Caches what `prepare` makes of a record, in up to `size` bytes. `None` is not cached, because
/// the record may still arrive.
async fn cached(
    app: &App,
    round: &Round,
    (kind, sender): (Kind, &str),
    size: usize,
    prepare: impl FnOnce(Record) -> Option<Bytes> + Send + 'static,
) -> Result<Option<Bytes>, Problem> {
    let read = async || match app.store.records(round.id, kind, &[sender.to_owned()]).await {
        Ok(mut found) => {
            compute::run(size, move || found.pop().and_then(prepare).ok_or(None)).await
        }
        Err(error) => Err(Some(error)),
    };
    let key = format!("{} {} {sender}", round.cache_key(), kind.name());
    let cell = app.cache.cell(&round.context, &key, size);
    match cell.get_or_try_init(read).await {
        Ok(entry) => Ok(Some(entry.clone())),
        Err(error) => error.map_or(Ok(None), |error| Err(error.into())),
    }
}
