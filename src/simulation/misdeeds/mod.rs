//! One member that breaks one rule. It runs the real client, and rewrites what that sends.

mod rogue;
mod tests;

use std::sync::Arc;

use futures_util::future::join_all;
use veilsum_protocol::agreement::paxos::Decision;
use veilsum_protocol::hooks;
use veilsum_protocol::messages::record::Kind;
use veilsum_protocol::params::index::{ClientId, Index};
use veilsum_protocol::params::sets;

pub use rogue::Rogue;

use super::network::{Actor, Network};
use super::process::Process;
use crate::client::links::Call;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Misdeed {
    /// It prepares this counter at s + 1 servers.
    HugeBallot(u32),
    NoJoin,
    /// It also runs ballots, and so may let itself in.
    NoJoinButBallots,
    WrongHash,
    /// Its `uploaded` notice in the range round names a main join that it has not posted.
    NoMainJoin,
    /// Every other server gets another version of this notice.
    TwoNotices(Kind),
    /// The boxes of the first two clients do not open.
    GarbledBoxes,
    /// The first two clients get another contribution than the rest.
    TwoContributions,
    SharesOutsideTheField,
    /// It deals shares of nothing, and vanishes.
    RandomShares,
    /// It gets that past the servers, as it could with those of an earlier release.
    ZeroMaskKey,
    /// It adds this to the first share that it reveals.
    FalseShare(u64),
    /// It confirms another set.
    FalseConfirmation,
    ZeroShards,
    ZeroShardAtOneServer,
    /// Its shard goes to this many servers, and its notice to all.
    ShardsAt(usize),
    /// It announces that everyone has joined, though one client never comes.
    FalseDecision(Means),
    /// It complains of the first client, and goes on.
    FalseComplaint,
}

/// How a false set is put forward.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Means {
    Notice,
    NoticeToEarlierServers,
    NoticeToOneEarlierServer,
    Proposal,
}

/// Sends what the rogue's own client has no request for, once the first client has joined.
pub async fn act(network: Arc<Network>) {
    let Some(misdeed @ (client, kind)) = network.scenario.misdeed else { return };
    let (rogue, round) = (Rogue::new(misdeed), network.rounds().next().unwrap());
    network.await_post(round, Kind::Joined).await;
    let links = Process::new(&network, client, Actor::Rogue).client().links;
    let everyone = sets::to_bitmap(&round.terms.everyone(), round.terms.cohort());
    let act_at = async |server| {
        let post = async |record| links.send(server, &Call::post(round.id, vec![record])).await;
        let decision = || rogue.sign(round, Kind::DecidedJoined, everyone.clone());
        match kind {
            Misdeed::HugeBallot(counter)
                if Index::position(server) <= round.scheme.stragglers() =>
            {
                for decision in [Decision::Joined, Decision::Uploaded] {
                    let _ = links.send(server, &Call::prepare(round.id, decision, counter)).await;
                }
            }
            Misdeed::FalseDecision(Means::Notice) => _ = post(decision()).await,
            Misdeed::FalseDecision(Means::NoticeToEarlierServers) => {
                rogue::store(&network, server, round, decision()).await;
            }
            Misdeed::FalseDecision(Means::NoticeToOneEarlierServer)
                if Index::position(server) < round.scheme.stragglers().min(1) =>
            {
                rogue::store(&network, server, round, decision()).await;
            }
            Misdeed::FalseDecision(Means::Proposal) => {
                let (context, keys, set) =
                    (round.terms.context(), &links.identity.keys, everyone.clone());
                let proposal =
                    hooks::propose(context, keys, Decision::Joined, 5, &links.name, set.into());
                let _ =
                    links.send(server, &Call::accept(round.id, Decision::Joined, proposal)).await;
            }
            Misdeed::FalseComplaint => {
                let accused = sets::to_bitmap(&[ClientId::at(0)].into(), round.terms.cohort());
                let _ = post(rogue.sign(round, Kind::Complaint, accused)).await;
            }
            _ => {}
        }
    };
    join_all(links.servers().map(act_at)).await;
}
