//! Fetching other members' joins, and opening this client's box in each.

use tokio::time::sleep;
use veilsum_protocol::agreement::breaches::{Breach, Breaches};
use veilsum_protocol::agreement::settle::Settled;
use veilsum_protocol::messages::record::Kind;
use veilsum_protocol::params::sets::Members;
use veilsum_protocol::secagg::peers::{JoinLookup, NamedJoins, Peers, UnusableJoin};

use super::gather::{Gathered, gather};
use crate::client::channel::Channel;
use crate::client::error::Error;
use crate::client::session::Session;
use crate::client::{blame, timers};

/// Waits for the notices in which `members` name their joins.
pub async fn await_lookup(session: &Session, members: &Settled) -> JoinLookup {
    session.notices.wait_for(|board| JoinLookup::new(members, board)).await
}

/// The joins of a settled set.
pub async fn peers(session: &Session, lookup: JoinLookup) -> Result<Peers, Error> {
    let (setup, wanted) = (session.setup(), lookup.wanted());
    let unusable =
        |senders: &Members| Error::BadRecord { clients: setup.names(senders), what: "a join" };
    loop {
        let breaches = fetch(session, &wanted).await;
        let accused = session.joins.lock().unusable(&wanted);
        if !accused.is_empty() {
            return Err(unusable(&accused));
        }
        let are_all_here = breaches.is_empty();
        session.findings.replace(breaches);
        let firm = session.findings.firm();
        if are_all_here {
            let opened = std::mem::take(&mut *session.joins.lock());
            let peers = lookup.finish(setup, session.keys(), opened);
            return peers.map_err(|UnusableJoin(sender)| unusable(&[sender].into()));
        } else if !firm.is_empty() {
            return Err(blame::error(&session.channel, &firm));
        }
        sleep(timers::look_pause(setup.terms.cohort())).await;
    }
}

/// Fetches those of the `named` joins that this client lacks. Returns the senders of those that it
/// cannot use, or that H − s servers lack.
pub async fn fetch(session: &Session, named: &NamedJoins) -> Breaches {
    let (senders, quorum) = (session.joins.lock().lacking(named), session.setup().scheme.quorum());
    let open = {
        let (named, joins) = (named.clone(), session.joins.clone());
        move |channel: &Channel, sender, join| {
            let opened = named.open(&channel.setup, &channel.links.identity.keys, sender, &join)?;
            joins.lock().insert(opened);
            Ok(())
        }
    };
    let are_missing = |so_far: &Gathered<()>| {
        let mut rest = senders.iter().filter(|&sender| !so_far.found.contains_key(sender));
        rest.all(|sender| so_far.lacking.get(sender).is_some_and(|at| at.count() >= quorum))
    };
    let offers = |_: &_, _| senders.clone();
    let Gathered { lacking, .. } =
        gather(session, (Kind::Join, senders.len()), offers, open, are_missing).await;
    let missing = lacking.into_iter().map(|(sender, at)| (sender, Breach::MissingJoin(at)));
    let unusable = session.joins.lock().unusable(named);
    missing.chain(unusable.into_iter().map(|sender| (sender, Breach::UnusableJoin))).collect()
}
