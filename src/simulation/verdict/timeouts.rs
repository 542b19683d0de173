//! A timeout names the clients and the servers that really were missing.

use std::time::Duration;

use veilsum_protocol::messages::record::Kind;
use veilsum_protocol::messages::setup::Setup;
use veilsum_protocol::params::index::{ClientId, ServerId};
use veilsum_protocol::params::sets::{Members, Servers};
use veilsum_protocol::params::version::Defence;

use super::Run;
use crate::simulation::history::{Cause, Receipt};
use crate::simulation::process::Attempt;
use crate::{Stage, Timeout};

/// A client may still be waiting for the answer to a request that was swallowed this long ago.
const LONGEST_CALL: Duration = Duration::from_secs(100);
/// A record that a sound server has had for this long has reached every client that it serves.
const FEED_DELAY: Duration = Duration::from_secs(10);

pub fn check(run: &Run, attempt: &Attempt, timeout: &Timeout) -> Result<(), String> {
    let (client, federation) = (attempt.client, &run.network.federation);
    let reason = |server: ServerId| {
        let named = timeout.silent.iter().find(|(name, _)| name == federation.server_name(server));
        named.map(|(_, reason)| reason.as_str())
    };
    let refusing = refusing(run, attempt);
    if let Some(server) = run.dead[client].minus(refusing).iter().find(|&s| reason(s).is_none()) {
        return Err(format!("did not name the dead link to {server:?}"));
    }
    let sound = within_reach(run, attempt).minus(refusing);
    if let Some(server) = sound.iter().find(|&server| reason(server).is_some()) {
        return Err(format!("named the sound {server:?} as silent"));
    }
    if !names_the_missing(run, attempt, timeout, sound) {
        return Err(format!("named the wrong clients as missing: {:?}", timeout.missing));
    }
    Ok(())
}

fn has_other_spec(run: &Run, attempt: &Attempt) -> bool {
    run.network.scenario.fates[attempt.client].has_other_spec && attempt.actor.input().is_some()
}

/// The servers that may have put this client out of the round, and that it then stopped calling.
fn refusing(run: &Run, attempt: &Attempt) -> Servers {
    let refusing = run.refusing(attempt.client, attempt.ended);
    let keeps_first_spec = !run.network.scenario.protocol.has_declarations();
    let has_the_usual_spec = |round: Option<_>| round.is_some() && keeps_first_spec;
    let of_its_spec =
        run.network.holding(|r| has_other_spec(run, attempt) && has_the_usual_spec(r));
    refusing.or(run.holding_an_earlier_join(attempt)).or(of_its_spec)
}

/// The servers whose links to this client worked when it gave up.
fn within_reach(run: &Run, attempt: &Attempt) -> Servers {
    let (client, ended) = (attempt.client, attempt.ended);
    let lately_down =
        run.history.servers(|f| f.bears_on(client) && f.at <= ended && ended < f.at + LONGEST_CALL);
    run.network.servers.ids().collect::<Servers>().minus(lately_down).minus(run.dead[client])
}

/// Whether the timeout's stage has a record for which it names every client that sent none, and
/// no client whose record was there to be read.
fn names_the_missing(run: &Run, attempt: &Attempt, timeout: &Timeout, sound: Servers) -> bool {
    use Kind::{Confirmed, Joined, Shares, Uploaded};
    let (main, everyone) = (&run.network.setup, run.network.setup.terms.everyone());
    let missing: Members = timeout.missing.iter().flat_map(|name| main.position(name)).collect();
    // A fetch learns the cohort from a spec that someone has joined, so until then it names nobody.
    let knows_no_cohort = || {
        attempt.actor.input().is_none() && readable(run, attempt, main, Joined, sound).is_empty()
    };
    // A fetch has no spec of its own, and so goes by the one that it has seen the most clients join.
    let goes_by_the_other_spec = || {
        let fates = &run.network.scenario.fates;
        let others: Members = fates.ids().filter(|&client| fates[client].has_other_spec).collect();
        let joined = &everyone - &missing;
        attempt.actor.input().is_none()
            && !joined.is_empty()
            && joined.is_subset(&others)
            && readable(run, attempt, main, Joined, sound).len() <= joined.len()
    };
    let (round, kinds): (_, &[_]) = match (timeout.stage, &run.network.range) {
        (Stage::Joining, _) if has_other_spec(run, attempt) => {
            return (&everyone - &missing).iter().all(|&client| client == attempt.client);
        }
        (Stage::Joining, _) if missing.is_empty() && knows_no_cohort() => return true,
        (Stage::Joining, _) if goes_by_the_other_spec() => return true,
        (Stage::Joining, Some(range)) => (range, &[Joined, Uploaded, Confirmed, Shares]),
        (Stage::Joining, None) => (main, &[Joined]),
        (Stage::Waiting, _) => (main, &[Uploaded]),
        (Stage::Unmasking, _) => (main, &[Confirmed, Shares]),
        _ => return missing.is_empty(),
    };
    // A step can be reached only once t clients have taken the one before it.
    let is_taken =
        |kind| seeming_senders(run, attempt, round, kind).len() >= round.terms.min_clients();
    let confirms = run.has(Defence::Confirmation);
    let is_within_reach = |&&kind: &&Kind| match kind {
        Confirmed => round.terms.allows_dropouts() && confirms && is_taken(Uploaded),
        Shares => {
            round.terms.allows_dropouts() && is_taken(if confirms { Confirmed } else { Uploaded })
        }
        Uploaded => round.spec.range.is_some() || is_taken(Joined),
        _ => true,
    };
    kinds.iter().filter(is_within_reach).any(|&kind| {
        (&everyone - &seeming_senders(run, attempt, round, kind)).is_subset(&missing)
            && readable(run, attempt, round, kind, sound).is_disjoint(&missing)
    })
}

/// The clients that `attempt` may take to have posted a record of this kind.
fn seeming_senders(run: &Run, attempt: &Attempt, round: &Setup, kind: Kind) -> Members {
    let liars =
        run.history.servers(|f| f.bears_on(attempt.client) && matches!(f.cause, Cause::Lie(_)));
    if run.name_was_used() || kind == Kind::Shares && liars.count() >= round.scheme.witnesses() {
        return round.terms.everyone();
    }
    let posted =
        run.network.posted_in(round, kind).into_iter().filter(|(at, _)| *at <= attempt.ended);
    posted.filter_map(|(_, record)| round.position(&record.sender)).collect()
}

/// The clients whose record of this kind it was sure to read and to count.
fn readable(run: &Run, attempt: &Attempt, round: &Setup, kind: Kind, sound: Servers) -> Members {
    if kind != Kind::Joined && run.was_led_apart() {
        return Members::new();
    }
    let (id, needed) =
        (round.id.to_string(), if kind == Kind::Shares { round.scheme.witnesses() } else { 1 });
    let is_readable = |receipt: &&Receipt| {
        receipt.record.kind == kind
            && sound.contains(receipt.server)
            && receipt.at + FEED_DELAY < attempt.ended
            && receipt.path.contains(&id)
    };
    let receipts: Vec<_> = run.history.receipts.iter().filter(is_readable).collect();
    let is_held = |&client: &ClientId| {
        let own = receipts.iter().filter(|r| round.position(&r.record.sender) == Some(client));
        own.map(|receipt| receipt.server).collect::<Servers>().count() >= needed
    };
    round.terms.everyone().into_iter().filter(is_held).collect()
}
