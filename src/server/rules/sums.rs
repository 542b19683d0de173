//! Aggregates. Each set of shards is summed once, however many clients ask for it.

use bytes::Bytes;
use veilsum_protocol::params::field::{Word, with_word};
use veilsum_protocol::params::kernels;

use super::rounds::Round;
use super::{invalid, shards};
use crate::api::{AggregateRequest, Problem, ProblemKind};
use crate::server::App;
use crate::server::limits::{MAX_SUMMANDS, MAX_TERMS};
use crate::server::store::PartSum;
use crate::{compute, text};

/// How many sums are read before they are weighted and added. This bounds a request's memory.
const TERMS_AT_ONCE: usize = 4;

/// Σ weight · Σ shards over one part.
pub async fn aggregate(
    app: &App,
    round: &Round,
    request: AggregateRequest,
) -> Result<Bytes, Problem> {
    let (part, length) = (request.part, round.length_of(request.part)?);
    let terms = check_terms(round, request)?;
    let _slot = app.aggregate_slots.acquire().await;
    let answer =
        with_word!(round.spec.field, W => combine::<W>(app, round, part, length, &terms).await?);
    app.metrics.aggregate_bytes.inc_by(answer.len() as u64);
    Ok(answer)
}

fn check_terms(
    round: &Round,
    request: AggregateRequest,
) -> Result<Vec<(Vec<String>, u64)>, Problem> {
    if !(1..=MAX_TERMS).contains(&request.terms.len()) {
        return Err(invalid(format!(
            "terms must have 1 to {MAX_TERMS} entries (the limit on terms)"
        )));
    }
    if request.terms.iter().map(|term| term.clients.len()).sum::<usize>() > MAX_SUMMANDS {
        return Err(invalid(format!(
            "the terms may name {MAX_SUMMANDS} shards in all; split the request"
        )));
    }
    let mut terms = Vec::new();
    for mut term in request.terms {
        term.clients.sort_unstable();
        if term.clients.is_empty() || term.clients.windows(2).any(|pair| pair[0] == pair[1]) {
            return Err(invalid("a term must name at least one client, and none of them twice"));
        }
        if let Some(name) = term.clients.iter().find(|name| !round.has_member(name)) {
            return Err(invalid(format!("{name:?} is not in this round's cohort")));
        }
        terms.push((term.clients, shards::element(round.spec.field, term.weight)?));
    }
    Ok(terms)
}

async fn combine<W: Word>(
    app: &App,
    round: &Round,
    part: u32,
    length: usize,
    terms: &[(Vec<String>, u64)],
) -> Result<Bytes, Problem> {
    if let [(clients, 1)] = terms {
        return sum::<W>(app, round, part, length, clients).await;
    }
    let mut total = Vec::new();
    for terms in terms.chunks(TERMS_AT_ONCE) {
        let mut sums = Vec::new();
        for (clients, weight) in terms {
            sums.push((sum::<W>(app, round, part, length, clients).await?, *weight));
        }
        total = compute::run(length * terms.len(), move || {
            total.resize(length, W::default());
            sums.iter().for_each(|(sum, weight)| kernels::accumulate(&mut total, sum, *weight));
            total
        })
        .await;
    }
    Ok(kernels::into_bytes(total))
}

async fn sum<W: Word>(
    app: &App,
    round: &Round,
    part: u32,
    length: usize,
    clients: &[String],
) -> Result<Bytes, Problem> {
    app.metrics.sums_requested.inc();
    let losses = app.store.shards().losses();
    let key = format!("{} {losses} {part} {}", round.cache_key(), clients.join(" "));
    let add_up = || async {
        app.metrics.sums_computed.inc();
        let sum = PartSum::new(round.spec.field, length, clients);
        let sum = app.store.shards().add_up(round.id, part, sum).await?;
        if sum.missing().is_empty() {
            return Ok(sum.into_bytes());
        }
        Err(ProblemKind::MissingShard.because(format!(
            "this server does not hold part {part} from {}; ask only for clients in its report",
            text::list(sum.missing())
        )))
    };
    let cell = app.cache.cell(&round.context, &key, length * size_of::<W>());
    cell.get_or_try_init(add_up).await.cloned()
}
