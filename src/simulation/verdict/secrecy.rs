//! What clients may put on the wire.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use veilsum_protocol::crypto::shamir::SHARE_BYTES;
use veilsum_protocol::hooks;
use veilsum_protocol::messages::record::{Kind, Record};
use veilsum_protocol::messages::setup::Setup;
use veilsum_protocol::params::index::ClientId;
use veilsum_protocol::params::sets::{self, Members};

use super::Run;
use crate::simulation::identity;
use crate::simulation::network::Actor;

/// The notice that the rogue member signed.
pub fn rival(run: &Run, round: &Setup) -> Option<Record> {
    let (id, sent) = (round.id.to_string(), run.network.sent.lock());
    let post = sent.iter().find(|sent| sent.actor == Actor::Rogue && sent.path.contains(&id));
    post?.records.first().cloned()
}

/// The sets that ballots came to.
pub fn announced(run: &Run, round: &Setup, kind: Kind) -> BTreeSet<Members> {
    let (rival, posted) = (rival(run, round), run.network.posted_in(round, kind));
    let records = posted.iter().map(|(_, record)| record).filter(|&r| Some(r) != rival.as_ref());
    records.map(|r| sets::from_bitmap(&r.body, run.network.setup.terms.cohort()).unwrap()).collect()
}

/// The views that clients have signed with their uploads.
pub fn views(run: &Run, round: &Setup) -> BTreeSet<Vec<u8>> {
    let notices = run.network.posted_in(round, Kind::Uploaded).into_iter();
    notices.map(|(_, notice)| notice.body.iter().copied().take(blake3::OUT_LEN).collect()).collect()
}

/// The main round's joined set, once a ballot has come to one.
pub fn let_in(run: &Run) -> Option<Members> {
    let Some(range) = &run.network.range else {
        return announced(run, &run.network.setup, Kind::DecidedJoined).pop_first();
    };
    let first = |kind| announced(run, range, kind).pop_first();
    first(Kind::DecidedUploaded).or_else(|| first(Kind::DecidedJoined))
}

pub fn one_announcement(run: &Run) -> Result<(), String> {
    for round in run.network.rounds() {
        for kind in [Kind::DecidedJoined, Kind::DecidedUploaded] {
            let sets = announced(run, round, kind);
            let is_settled_by_ranges = kind == Kind::DecidedJoined && round.spec.range.is_some();
            if sets.len() > usize::from(!is_settled_by_ranges) {
                return Err(format!("too many outcomes of {kind:?}: {sets:?}"));
            }
        }
    }
    Ok(())
}

pub fn one_upload_for_each_mask(run: &Run) -> Result<(), String> {
    let mut parts = BTreeMap::new();
    for sent in run.network.sent.lock().iter().filter(|sent| sent.path.contains("/shards/")) {
        let group = run.network.scenario.scheme.group_of(sent.server);
        if *parts.entry((run.seed_of(sent), group, sent.path.clone())).or_insert(sent.body.clone())
            != sent.body
        {
            return Err(format!("{} was sent with two contents", sent.path));
        }
    }
    Ok(())
}

/// Ballots, confirmations and shares come only from a participant, and only if dropouts are
/// allowed.
pub fn only_participants_act(run: &Run) -> Result<(), String> {
    let mut shares = BTreeMap::new();
    for sent in run.network.sent.lock().iter() {
        let posted = sent.records.iter().find(|record| record.kind == Kind::Shares);
        let has_a_part = sent.actor.input().is_some()
            || sent.actor == Actor::Finisher && run.network.scenario.keeps_journals;
        let may_act = has_a_part && run.network.setup.terms.allows_dropouts();
        let confirms = sent.records.iter().any(|record| record.kind == Kind::Confirmed);
        if (posted.is_some() || confirms || sent.path.contains("/decisions/")) && !may_act {
            return Err(format!("{:?} ran a ballot, confirmed or posted shares", sent.actor));
        }
        if let Some(Record { body, .. }) = posted
            && *shares.entry((run.seed_of(sent), sent.path.clone())).or_insert(body.clone()) != body
        {
            return Err(format!("{:?} posted shares for two sets", sent.client));
        }
    }
    Ok(())
}

/// The views and uploaded sets that shares were posted for. Each process confirms one pair, and
/// posts shares only after t clients have confirmed it.
pub fn shared_pairs(run: &Run, round: &Setup) -> Result<BTreeSet<Bytes>, String> {
    let (mut confirmed, mut pairs) = (BTreeMap::new(), BTreeSet::new());
    for sent in &run.network.sent_in(round) {
        let process = run.seed_of(sent);
        for Record { kind, body, .. } in &sent.records {
            if *kind == Kind::Confirmed && confirmed.entry(process).or_insert(body.clone()) != body
            {
                return Err(format!("{process:?} confirmed two pairs"));
            }
            if *kind == Kind::Shares {
                let pair = confirmed.get(&process).ok_or(format!("{process:?} did not confirm"))?;
                let alike = confirmed.iter().filter(|(_, other)| *other == pair);
                let backers: Members = alike.map(|((client, _), _)| *client).collect();
                if backers.len() < run.network.scenario.min_clients {
                    return Err(format!("{process:?} posted shares on the word of {backers:?}"));
                }
                pairs.insert(pair.clone());
            }
        }
    }
    Ok(pairs)
}

/// Opens every box with the simulation's keys, to tell which secret each posted share is of.
pub fn one_secret_each(run: &Run) -> Result<(), String> {
    let (terms, sent) = (&run.network.setup.terms, run.network.sent.lock());
    let distinct = |kind: Kind| -> BTreeSet<(ClientId, Bytes)> {
        let agreeing = sent.iter().filter(|s| !s.has_other_spec);
        let records = agreeing.flat_map(|s| s.records.iter().map(|record| (s.client, record)));
        records
            .filter(|(_, r)| r.kind == kind)
            .map(|(client, r)| (client, r.body.clone()))
            .collect()
    };
    let (joins, mut revealed) = (distinct(Kind::Join), BTreeMap::new());
    for (holder, shares) in distinct(Kind::Shares) {
        let (keys, mut recognised) = (identity(holder).keys, 0);
        for (owner, join) in &joins {
            let peer = hooks::open_join(terms, *owner, join, holder, &keys).unwrap();
            for (secret, share) in
                ["self seed", "mask key"].into_iter().zip(hooks::both_shares(&peer).unwrap())
            {
                if shares.chunks(SHARE_BYTES).any(|posted| posted == share) {
                    recognised += 1;
                    if *revealed.entry(owner).or_insert(secret) != secret {
                        return Err(format!("shares of both secrets of {owner:?} were posted"));
                    }
                }
            }
        }
        assert_eq!(recognised * SHARE_BYTES, shares.len());
    }
    Ok(())
}
