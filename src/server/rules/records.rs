//! Signed records, and the feed that announces them.

use std::collections::HashMap;
use std::time::Duration;

use futures_util::future::{try_join, try_join_all};
use tokio::time::{Instant, sleep_until, timeout_at};
use uuid::Uuid;

use super::rounds::Round;
use super::{declarations, invalid, is_new};
use crate::api::{Feed, Lookup, MAX_LOOKUP, Problem, ProblemKind, Records};
use crate::compute::{self, CURVE_COST};
use crate::federation::token::unix_time;
use crate::protocol::declaration::Declaration;
use crate::protocol::record::{Kind, Record};
use crate::server::App;
use crate::server::limits::{MAX_RECORDS, MAX_WAIT_SECONDS};
use crate::server::store::Write;

/// How long an entry waits for others that the caller wants with it. Answering each by itself
/// would take half of all requests.
const LINGER: Duration = Duration::from_millis(100);

/// Stores the caller's records, and notices that it passes on. True if any is new.
pub async fn post(
    app: &App,
    round: &Round,
    caller: &str,
    records: Vec<Record>,
) -> Result<bool, Problem> {
    if records.len() > MAX_RECORDS {
        return Err(invalid(format!("one request may post {MAX_RECORDS} records; split it")));
    }
    records.iter().try_for_each(|record| check(round, caller, record))?;
    let records = without_stored(app, round, caller, records).await?;
    if records.is_empty() {
        return Ok(false);
    }
    // A forged notice would take the one slot that the real one needs.
    let (roster, context) = (app.roster(), round.context);
    let of_name = round.spec.name.map_or(context, Declaration::context);
    let records = compute::run(records.len() * CURVE_COST, move || {
        let is_genuine = |record: &Record| {
            let context = if record.kind == Kind::Declared { &of_name } else { &context };
            roster.federation.clients.get(&record.sender).is_some_and(|k| record.verify(context, k))
        };
        match records.iter().find(|record| !is_genuine(record)) {
            None => Ok(records),
            Some(Record { kind, sender, .. }) => Err(invalid(format!(
                "the signature on {sender}'s {} record is not theirs for this round and spec",
                kind.name()
            ))),
        }
    });
    let (mut records, mut filings) = (records.await?, Vec::new());
    while let Some(at) = records.iter().position(|record| record.kind == Kind::Declared) {
        filings.push(declarations::admit(app, round, records.remove(at)).await?);
    }
    let decides = records.iter().any(|record| record.kind.is_decision());
    let what = if decides { "such a record, or that decision," } else { "such a record" };
    let write = Write::Records { records, now: unix_time() };
    let stored = async { is_new(app.store.write(round.id, write).await?, what) };
    // Side by side, so that they share a transaction.
    let (stored, filed) = try_join(stored, try_join_all(filings)).await?;
    Ok(stored || filed.contains(&true))
}

pub async fn look_up(app: &App, round: &Round, lookup: Lookup) -> Result<Records, Problem> {
    if lookup.senders.len() > MAX_LOOKUP
        || !lookup.senders.iter().all(|name| round.has_member(name))
    {
        return Err(invalid(format!("senders may name up to {MAX_LOOKUP} members of the cohort")));
    }
    Ok(app.store.records(round.id, lookup.kind, &lookup.senders).await?.into_iter().collect())
}

/// Answers once `want` entries are past `after`, or [`LINGER`] after the first, or with what there
/// is after `wait` seconds.
pub async fn feed(
    app: &App,
    round: Uuid,
    after: u32,
    wait: u32,
    want: u32,
) -> Result<Feed, Problem> {
    let deadline = Instant::now() + Duration::from_secs(wait.min(MAX_WAIT_SECONDS).into());
    let (bell, want) = (app.store.bells().of(round), u64::from(want.max(1)));
    let (mut enough, mut held_until) = (if wait == 0 { 0 } else { want }, None);
    loop {
        // Counted before the read, so nothing can slip in between.
        let heard = bell.count();
        let entries = app.store.feed(round, after).await?;
        let found = entries.len() as u64;
        if found >= enough {
            let next = entries.last().map_or(after, |&(position, _)| position);
            return Ok(Feed {
                next,
                notices: entries.into_iter().map(|(_, r)| r.into()).collect(),
            });
        }
        // A ring may have been another round's.
        held_until = held_until.filter(|_| found > 0);
        let the_rest = async {
            bell.reach(heard + u64::from(found == 0)).await;
            let until = *held_until.get_or_insert(Instant::now() + LINGER);
            timeout_at(until, bell.reach(heard + want - found)).await.is_ok()
                && Instant::now() < until
        };
        enough = tokio::select! {
            biased;
            () = app.closing.cancelled() => 0,
            () = sleep_until(deadline) => 0,
            has_come = the_rest => if has_come { want } else { 1 },
        };
    }
}

fn check(round: &Round, caller: &str, record: &Record) -> Result<(), Problem> {
    let (kind, limit) = (record.kind.name(), round.record_limit(record.kind));
    if !round.has_member(&record.sender) {
        Err(invalid(format!("{:?} is not in this round's cohort", record.sender)))
    } else if !record.kind.is_in(round.spec.protocol) {
        Err(invalid(format!(
            "this round's protocol has no {kind} record; see protocol in its spec"
        )))
    } else if !record.kind.is_notice() && record.sender != caller {
        Err(ProblemKind::Forbidden.because(format!("only its sender may post a {kind} record")))
    } else if record.body.len() > limit {
        Err(invalid(format!("a {kind} record in this round may have {limit} bytes")))
    } else {
        Ok(())
    }
}

/// Many readers pass on the same notices at once; only the first should cost signature checks.
/// A stored notice also stays good when its sender has since left the roster.
async fn without_stored(
    app: &App,
    round: &Round,
    caller: &str,
    mut records: Vec<Record>,
) -> Result<Vec<Record>, Problem> {
    if records.len() <= 2 && records.iter().all(|record| record.sender == caller) {
        return Ok(records);
    }
    for kind in Kind::ALL {
        let senders: Vec<_> =
            records.iter().filter(|r| r.kind == kind).map(|r| r.sender.clone()).collect();
        if !senders.is_empty() {
            let stored = app.store.records(round.id, kind, &senders).await?;
            let stored: HashMap<_, _> = stored.iter().map(|r| (&*r.sender, r)).collect();
            records.retain(|record| stored.get(&*record.sender) != Some(&record));
        }
    }
    Ok(records)
}
