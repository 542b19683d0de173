//! What one client holds against the members that it cannot go on with.
//!
//! A breach only keeps a member out of the sets that this client proposes, or ends this client's
//! call. To the masks and the shares, a member that is left out is a dropout like any other.

use std::collections::BTreeMap;

use super::board::{Board, Listing};
use super::filter::NoticeFilter;
use super::paxos::Decision;
use crate::messages::record::Kind;
use crate::params::index::{ClientId, ServerId};
use crate::params::scheme::Scheme;
use crate::params::sets::{self, Groups, Members, Servers};

/// At most one breach for each member.
pub type Breaches = BTreeMap<ClientId, Breach>;

/// Why a member is of no use to a phase. The member need not be the one at fault.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Breach {
    /// It has signed two notices of this kind.
    TwoNotices(Kind),
    /// It has signed another view, which any member can cause with unequal contributions.
    OtherView,
    /// It has signed this client's view in a notice of this kind, but the rest does not fit.
    UnusableNotice(Kind),
    /// It says that it cannot go on with these members.
    Complaint(Members),
    /// The join that it has signed for is one that this client cannot use.
    UnusableJoin,
    /// These H − s or more servers lack the join that it has signed for.
    MissingJoin(Servers),
    /// These more than s servers lack the shard that it has announced.
    MissingShard(Servers),
    /// It has signed a decision for these clients, whose notices H − s servers lack.
    FalseDecision(Members),
    /// The shares that it has signed fail their MAC.
    UnusableShares,
    /// The shares of its secret, as these holders have revealed them, do not give that secret.
    UnfitShares(Members),
    /// These servers say that its ballots keep outranking this client's.
    RivalBallots(Servers),
    /// These servers say that it has taken a ballot that may leave no higher one.
    LastBallot(Servers),
}

impl Breach {
    /// Whether it rests on what servers lack, which they may be sent again.
    pub fn may_pass(&self) -> bool {
        matches!(self, Self::MissingJoin(_) | Self::MissingShard(_) | Self::RivalBallots(_))
    }
}

/// The eligible members whose own signatures on `board` keep them from counting for `filter`.
///
/// A complaint counts against its sender alone, and only once the joined set has an accused in it.
pub fn signed(filter: &NoticeFilter, board: &Board, scheme: &Scheme, cohort: usize) -> Breaches {
    let mut found = Breaches::new();
    if filter.kind != Kind::Joined {
        for (sender, accused) in complaints(board, cohort) {
            let accused = &accused & &filter.eligible;
            if !accused.is_empty() && filter.notice(board, sender).is_none() {
                found.insert(sender, Breach::Complaint(accused));
            }
        }
    }
    let judged = |(sender, versions)| Some((sender, judge(filter, versions, scheme)?));
    found.extend(board.notices_of(filter.kind).filter_map(judged));
    found.retain(|sender, _| filter.eligible.contains(sender));
    found
}

/// Each client that has complained, with the other members that it accuses.
pub fn complaints(board: &Board, cohort: usize) -> impl Iterator<Item = (ClientId, Members)> {
    board.notices_of(Kind::Complaint).filter_map(move |(sender, versions)| {
        let mut accused = sets::from_bitmap(&versions.first()?.notice.body, cohort)?;
        accused.remove(&sender);
        Some((sender, accused))
    })
}

/// Those of `senders` whose shards more than s of the `reports` lack, and too few have to decode
/// them. The reports must have been asked for after the `uploaded` notices came. A client within
/// its budget is then never among them.
pub fn missing_shards(
    senders: &Members,
    reports: &[(ServerId, Members)],
    scheme: &Scheme,
) -> Breaches {
    let heard: Servers = reports.iter().map(|(server, _)| *server).collect();
    let judged = |&sender: &ClientId| {
        let holders = reports.iter().filter(|(_, received)| received.contains(&sender));
        let holders: Servers = holders.map(|(server, _)| *server).collect();
        let groups: Groups = holders.iter().map(|server| scheme.group_of(server)).collect();
        let lacking = heard.minus(holders);
        (lacking.count() > scheme.stragglers() && groups.count() < scheme.needed_groups())
            .then_some((sender, Breach::MissingShard(lacking)))
    };
    senders.iter().filter_map(judged).collect()
}

/// The servers that keep the leading decision on `filter`'s notices short of H − s listings.
pub fn withholding(filter: &NoticeFilter, board: &Board, scheme: &Scheme) -> Servers {
    let decisions = [Decision::Joined, Decision::Uploaded].into_iter();
    let listings = decisions
        .filter(|decision| decision.notice() == filter.kind)
        .flat_map(|decision| board.decisions(decision.outcome()));
    match listings.map(|listing| listing.holders).max_by_key(|holders| holders.count()) {
        Some(holders) if holders.count() < scheme.quorum() => {
            scheme.server_ids().collect::<Servers>().minus(holders)
        }
        _ => Servers::NONE,
    }
}

fn judge(filter: &NoticeFilter, versions: &[Listing], scheme: &Scheme) -> Option<Breach> {
    let fitting = versions.iter().filter(|listing| filter.fits(listing));
    match (fitting.map(|listing| listing.holders.count()).max(), versions) {
        // A version that H − s servers list is the one that everybody goes by.
        (Some(holders), _) if versions.len() == 1 || holders >= scheme.quorum() => None,
        // One server could show a notice from an earlier round under this name.
        (None, [only]) if only.holders.count() < scheme.witnesses() => None,
        (None, [only]) => {
            let view = filter.body.as_ref().and_then(|body| body.get(..blake3::OUT_LEN));
            Some(match view.is_some_and(|view| only.notice.body.starts_with(view)) {
                true => Breach::UnusableNotice(filter.kind),
                false => Breach::OtherView,
            })
        }
        _ => Some(Breach::TwoNotices(filter.kind)),
    }
}
