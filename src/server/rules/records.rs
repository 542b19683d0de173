//! Checking and storing signed records.

use std::collections::HashMap;

use futures_util::future::{try_join, try_join_all};
use veilsum_protocol::agreement::paxos::Decision;
use veilsum_protocol::crypto::keys::PublicKeys;
use veilsum_protocol::messages::declaration::Declaration;
use veilsum_protocol::messages::join::has_weak_mask_key;
use veilsum_protocol::messages::record::{Kind, Record};
use veilsum_protocol::params::index::Index;
use veilsum_protocol::params::sets;

use super::rounds::Round;
use super::{access, declarations, invalid, is_new, solo};
use crate::api::{Problem, ProblemKind};
use crate::compute::{self, CURVE_COST};
use crate::federation::token::unix_time;
use crate::server::App;
use crate::server::limits::MAX_RECORDS;
use crate::server::store::Write;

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
    let (mut records, mut declaration_writes) = (genuine(app, round, records).await?, Vec::new());
    let senders = Vec::from_iter(records.iter().map(|record| &*record.sender));
    solo::note_members(app, round, &senders).await?;
    while let Some(at) = records.iter().position(|record| record.kind == Kind::Declared) {
        declaration_writes.push(declarations::admit(app, round, records.remove(at)).await?);
    }
    check_decisions(app, round, caller, &records).await?;
    let decides = records.iter().any(|record| record.kind.is_decision());
    let what = if decides { "such a record, or that decision," } else { "such a record" };
    let write = Write::Records { records, now: unix_time() };
    let stored = async { is_new(app.store.write(round.id, write).await?, what) };
    // The writes run concurrently, so that they share a transaction.
    let (stored, declared) = try_join(stored, try_join_all(declaration_writes)).await?;
    Ok(stored || declared.contains(&true))
}

/// Refuses a forged record, which would take the one slot that the real one needs.
async fn genuine(app: &App, round: &Round, records: Vec<Record>) -> Result<Vec<Record>, Problem> {
    let (roster, context) = (app.roster(), round.context);
    let of_name = round.spec.name.map_or(context, Declaration::context);
    let is_signed = move |record: &Record, keys: Option<&PublicKeys>| {
        let context = if record.kind == Kind::Declared { &of_name } else { &context };
        keys.is_some_and(|keys| record.verify(context, keys))
    };
    let (records, verdicts) = compute::run(records.len() * CURVE_COST, move || {
        let verdict = |each: &Record| is_signed(each, roster.federation.clients.get(&each.sender));
        let verdicts = Vec::from_iter(records.iter().map(verdict));
        (records, verdicts)
    })
    .await;
    // A round that was under way at a change of the roster goes on with the keys that joined it.
    for (record, _) in records.iter().zip(verdicts).filter(|(_, is_genuine)| !is_genuine) {
        let Record { kind, sender, .. } = record;
        if !is_signed(record, access::former_key_in(app, round, sender).await?.as_ref()) {
            return Err(invalid(format!(
                "the signature on {sender}'s {} record is not theirs for this round and spec",
                kind.name()
            )));
        }
    }
    Ok(records)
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
    } else if record.kind == Kind::Join
        && round.spec.protocol.has_inclusion_proofs()
        && record.body.len() != round.join_layout().join_bytes()
    {
        // A proof from a join of another length would not verify, and readers would blame this
        // server.
        Err(invalid(format!("a join in this round has {} bytes", round.join_layout().join_bytes())))
    } else if record.kind == Kind::Join
        && round.spec.protocol.has_complaints()
        && has_weak_mask_key(&record.body)
    {
        Err(invalid("the join's mask key has a small order; make a fresh X25519 key"))
    } else {
        Ok(())
    }
}

/// A server keeps its first decision for good, so a false one would end the round. An honest signer
/// has passed on the notices that its decision counts. Others pass a decision on without them.
async fn check_decisions(
    app: &App,
    round: &Round,
    caller: &str,
    records: &[Record],
) -> Result<(), Problem> {
    let cohort = &round.spec.clients;
    let own = records.iter().filter(|r| r.sender == caller && round.spec.protocol.has_complaints());
    for record in own {
        let decisions = [Decision::Joined, Decision::Uploaded];
        let Some(decision) = decisions.into_iter().find(|each| each.outcome() == record.kind)
        else {
            continue;
        };
        let set = sets::from_bitmap(&record.body, cohort.len()).unwrap_or_default();
        let names: Vec<_> = set.iter().map(|member| cohort[member.position()].clone()).collect();
        if names.len() < round.min_clients()
            || app.store.records(round.id, decision.notice(), &names).await?.len() < names.len()
        {
            // Clients of every release take this answer to a decision as no fault of the server's.
            return Err(ProblemKind::AlreadyWritten.because(format!(
                "a decision must count {} or more clients whose {} notices this server holds; post those first",
                round.min_clients(),
                decision.name()
            )));
        }
    }
    Ok(())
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
