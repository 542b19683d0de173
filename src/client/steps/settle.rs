//! Settling who joined and who uploaded, so that every client goes on with the same set.
//!
//! Any member can sign any `decided-` notice, so no single notice is believed. A set is settled
//! when H − s servers list it as their first, and two sets cannot both have that many.

use std::future::pending;
use std::ops::Deref;

use crate::client::error::Error;
use crate::client::notices::{Board, Listing};
use crate::client::options::Stage;
use crate::client::session::Session;
use crate::protocol::agreement::Decision;
use crate::protocol::record::Record;
use crate::protocol::scheme::Scheme;
use crate::protocol::sets::{Members, Servers};

/// A set that no other client can have settled differently. Only this module makes one.
pub struct Settled(Members);

impl Deref for Settled {
    type Target = Members;

    fn deref(&self) -> &Members {
        &self.0
    }
}

/// The subset of `eligible` that the round goes on with. `propose` may come up with a notice of
/// this client's own, and is dropped once another's shows.
pub async fn settle(
    session: &Session,
    decision: Decision,
    eligible: &Members,
    propose: impl Future<Output = Record>,
) -> Result<Settled, Error> {
    let (setup, kind) = (session.setup(), decision.outcome());
    if !setup.terms.allows_dropouts() {
        await_notices(session, decision, eligible, eligible.len()).await;
        session.notices.pass_on(decision.notice(), eligible).await;
        return Ok(Settled(eligible.clone()));
    }
    let usable = |listing: &Listing| setup.terms.usable_set(&listing.record.body, eligible);
    let leading = |board: &Board| {
        let listings = board.decisions(kind).iter().filter(|listing| usable(listing).is_some());
        listings.max_by_key(|listing| listing.holders.count()).cloned()
    };
    let spread = async {
        let post = tokio::select! {
            biased;
            listing = session.notices.wait_for(leading) => (listing.record, listing.holders),
            own = propose => (own, Servers::NONE),
        };
        session.channel.post(vec![post]);
        pending().await
    };
    let counted = |board: &Board| count(board.decisions(kind), &setup.scheme, usable);
    tokio::select! {
        biased;
        outcome = session.notices.wait_for(counted) => outcome,
        never = spread => never,
    }
}

/// The same for a client that has no say.
pub async fn watch(
    session: &Session,
    decision: Decision,
    eligible: &Members,
) -> Result<Settled, Error> {
    let report_progress = async {
        await_notices(session, decision, eligible, eligible.len()).await;
        pending().await
    };
    settle(session, decision, eligible, report_progress).await
}

/// Waits until someone announces a set without this client, which may be never.
pub async fn left_out(session: &Session, decision: Decision, eligible: &Members) {
    let setup = session.setup();
    let omits_own = |board: &Board| {
        let listings = board.decisions(decision.outcome()).iter();
        let mut sets = listings.filter_map(|l| setup.terms.usable_set(&l.record.body, eligible));
        sets.any(|set| !set.contains(&setup.own)).then_some(())
    };
    session.notices.wait_for(omits_own).await;
}

/// Those of `eligible` whose notice for `decision` is in.
pub fn candidates(board: &Board, decision: Decision, eligible: &Members) -> Members {
    eligible & &board.senders(decision.notice())
}

/// Waits for `wanted` candidates, and reports each as progress.
pub async fn await_notices(
    session: &Session,
    decision: Decision,
    eligible: &Members,
    wanted: usize,
) {
    let stage = if decision == Decision::Joined { Stage::Joining } else { Stage::Waiting };
    let count = |board: &Board| candidates(board, decision, eligible).len();
    let mut seen = session.notices.read(count);
    loop {
        session.progress(stage, seen, eligible.len());
        if seen >= wanted {
            return;
        }
        seen = session.notices.wait_for(|board| Some(count(board)).filter(|&now| now > seen)).await;
    }
}

/// The outcome, once the servers' first decisions leave only one.
fn count(
    listings: &[Listing],
    scheme: &Scheme,
    usable: impl Fn(&Listing) -> Option<Members>,
) -> Option<Result<Settled, Error>> {
    let spoken: usize = listings.iter().map(|listing| listing.holders.count()).sum();
    let sets = listings.iter().filter_map(|l| Some((l.holders.count(), usable(l)?)));
    let (most, set) = sets.max().unwrap_or_default();
    if most >= scheme.quorum() {
        return Some(Ok(Settled(set)));
    }
    (spoken - most > scheme.stragglers()).then(|| {
        let mut clients: Vec<_> = listings.iter().map(|l| l.record.sender.clone()).collect();
        clients.sort();
        clients.dedup();
        let what = if listings.len() > 1 { "rival decisions" } else { "a decision" };
        Err(Error::BadRecord { clients, what })
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::index::{Index, ServerId};
    use crate::protocol::record::Kind;
    use crate::protocol::sets;

    /// What six servers with s = 1 settle, given each set's bitmap and number of holders.
    fn outcome(held: &[(u8, usize)]) -> Option<Result<u8, Vec<String>>> {
        let mut servers = ServerId::first(6);
        let listing = |&(set, holders): &(u8, usize)| Listing {
            record: Record {
                kind: Kind::DecidedUploaded,
                sender: format!("signer-{set}"),
                body: vec![set].into(),
                signature: Default::default(),
            },
            holders: servers.by_ref().take(holders).collect(),
        };
        let listings: Vec<_> = held.iter().map(listing).collect();
        let usable = |listing: &Listing| sets::from_bitmap(&listing.record.body, 3);
        Some(match count(&listings, &Scheme::new(6, 1, 2, 1).unwrap(), usable)? {
            Ok(set) => Ok(sets::to_bitmap(&set, 3)[0]),
            Err(Error::BadRecord { clients, .. }) => Err(clients),
            Err(other) => panic!("{other}"),
        })
    }

    #[test]
    fn a_set_needs_a_quorum_and_a_rival_on_s_servers_does_not_stop_it() {
        assert_eq!(outcome(&[]), None);
        assert_eq!(outcome(&[(7, 4)]), None);
        assert_eq!(outcome(&[(3, 1), (7, 4)]), None);
        assert_eq!(outcome(&[(3, 1), (7, 5)]), Some(Ok(7)));
        assert_eq!(outcome(&[(255, 1)]), None);
    }

    #[test]
    fn when_no_set_can_get_a_quorum_the_signers_are_named() {
        let signers = |names: &[&str]| Some(Err(names.iter().map(|&n| n.to_owned()).collect()));
        assert_eq!(outcome(&[(3, 2), (7, 4)]), signers(&["signer-3", "signer-7"]));
        assert_eq!(outcome(&[(255, 6)]), signers(&["signer-255"]));
    }
}
