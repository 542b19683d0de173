//! Reading what the others have declared under a round's name, to tell who has another spec.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};
use uuid::Uuid;
use veilsum_protocol::agreement::board::Board;
use veilsum_protocol::agreement::spec_votes::{SpecMismatch, SpecVotes};
use veilsum_protocol::agreement::verifier::BATCH;
use veilsum_protocol::messages::declaration::Declaration;
use veilsum_protocol::messages::record::{Kind, Record};
use veilsum_protocol::params::index::ServerId;

use super::error::Error;
use super::links::{Call, Links};
use super::session::Session;
use super::timers;
use super::watched::Watched;
use crate::api::{Feed, RoundSpec, differences};
use crate::text::list;

/// How many other specs are described. More would only lengthen the message.
const DESCRIBED: usize = 3;

/// The declarations in `feed` that their senders signed, one for each. Those that `is_known` has
/// seen before need no check.
pub async fn genuine(
    links: &Links,
    name: Uuid,
    feed: Feed,
    is_known: impl Fn(&str, Declaration) -> bool,
) -> Vec<(String, Declaration)> {
    let records = feed.notices.into_iter().map(Record::from).filter(|r| r.kind == Kind::Declared);
    let by_sender: BTreeMap<_, _> = records.map(|record| (record.sender.clone(), record)).collect();
    let (records, mut found) = (Vec::from_iter(by_sender.into_values()), Vec::new());
    for batch in records.chunks(BATCH) {
        found.extend(Declaration::verify_each(name, &links.federation.clients, batch, &is_known));
        tokio::task::yield_now().await;
    }
    found
}

/// How the spec of `round` differs from `own`, which is that of `whose`.
#[cfg(feature = "server")]
pub async fn difference(
    links: &Links,
    round: Uuid,
    own: &RoundSpec,
    whose: &str,
) -> Option<String> {
    Some(describe(&spec_of(links, round).await?, own, whose))
}

fn describe(spec: &RoundSpec, own: &RoundSpec, whose: &str) -> String {
    differences(&spec.canonical(), &own.canonical(), ["theirs", whose])
}

async fn spec_of(links: &Links, round: Uuid) -> Option<RoundSpec> {
    let call = Call::spec(round);
    let (mut unasked, mut answers) = (links.servers(), FuturesUnordered::new());
    loop {
        answers.extend(unasked.next().map(|server| links.send(server, &call)));
        // The id is a hash of the spec, so no server has to be believed.
        if let Ok(answer) = timeout(timers::SPEC_STAGGER, answers.next()).await
            && let Some(spec) = answer?.ok().filter(|spec| spec.id() == Some(round))
        {
            return Some(spec);
        }
    }
}

/// Follows the declarations while a client waits for others to join.
#[derive(Default)]
pub struct SpecWatcher {
    /// Who differs just now, and how.
    latest: Mutex<Option<String>>,
    has_support: Watched<bool>,
    is_awaiting_support: Mutex<bool>,
}

impl SpecWatcher {
    /// Waits for a sign that the joins in `session` have not been given up. An upload would tie
    /// this client to their spec, and after a split each side may have moved to the other's.
    pub async fn await_support(&self, session: &Session) {
        *self.is_awaiting_support.lock() = true;
        let has_upload = |board: &Board| board.senders(Kind::Uploaded).first().map(drop);
        tokio::select! {
            biased;
            () = self.has_support.wait_until(|&has_support| has_support) => {}
            () = session.notices.wait_for(has_upload) => {}
        }
        *self.is_awaiting_support.lock() = false;
    }

    /// The cause of a wait that has timed out, and what to do, if the declarations show one.
    pub fn advice(&self) -> Option<String> {
        const GIVEN_UP: &str = "The others have joined, but may have stopped since, for a decline or \
                                for another spec. Have them call again, and run the same call again";
        let differ = |who| format!("{who}. Align them, and run the same call again");
        let given_up = self.is_awaiting_support.lock().then(|| GIVEN_UP.to_owned());
        self.latest.lock().as_ref().map(differ).or(given_up)
    }

    /// The joined set is settled, so whoever differs is no longer the cause of a wait.
    pub fn clear(&self) {
        *self.latest.lock() = None;
    }

    /// Warns of clients with another spec, and returns only if waiting for them is no use.
    pub async fn watch(&self, session: &Session, own: Declaration, follows_decline: bool) -> Error {
        let (setup, links) = (session.setup(), &*session.channel.links);
        session.channel.let_a_healthy_round_go_on().await;
        let poll = async |server: ServerId, after: u32, pause: Duration| {
            sleep(pause).await;
            (server, links.send(server, &Call::declarations_after(setup.name, after)).await)
        };
        let pause = timers::look_pause(setup.terms.cohort());
        let mut polls: FuturesUnordered<_> =
            links.servers().map(|server| poll(server, 0, Duration::ZERO)).collect();
        let (mut votes, mut described, mut told) =
            (SpecVotes::default(), BTreeMap::new(), BTreeSet::new());
        loop {
            let (server, answer) = polls.next().await.expect("each poll is followed by another");
            let Ok(feed) = answer else {
                // From the start, since it may have lost its list.
                polls.push(poll(server, 0, timers::backoff(u32::MAX)));
                continue;
            };
            polls.push(poll(server, feed.next, pause));
            let is_known = |sender: &str, declaration| {
                setup.position(sender).is_some_and(|sender| votes.knows(sender, declaration))
            };
            let news = genuine(links, setup.name, feed, is_known).await.into_iter();
            votes.hear(server, news.filter_map(|(c, d)| Some((setup.position(&c)?, d))).collect());
            self.has_support.update(|is| {
                *is = votes.has_support((setup.own, own), &setup.terms, follows_decline)
            });
            let Some(SpecMismatch { rounds, is_decisive }) =
                votes.mismatch((setup.own, own), setup.terms.cohort(), &setup.scheme)
            else {
                continue;
            };
            let mut sentences = Vec::new();
            for (round, members) in rounds.iter().take(DESCRIBED) {
                if !described.contains_key(round) {
                    let spec = spec_of(links, *round).await;
                    let roster = spec.as_ref().and_then(RoundSpec::federation_file);
                    let is_earlier =
                        session.options.earlier_rosters.iter().any(|each| Some(&**each) == roster);
                    let found = spec.map(|spec| describe(&spec, &setup.spec, "yours"));
                    described.insert(
                        *round,
                        (found.unwrap_or("no server shows it".to_owned()), is_earlier),
                    );
                }
                let (clients, (difference, is_earlier)) =
                    (setup.names(members), described[round].clone());
                // Clients on an earlier roster have approved this one, and follow within seconds.
                if is_decisive && !is_earlier {
                    return Error::OtherSpec { clients, difference };
                }
                let sentence = format!("{} declared another spec: {difference}", list(&clients));
                if !is_earlier
                    && members.iter().filter(|&&client| told.insert((client, *round))).count() > 0
                {
                    session.options.warnings.warn(format!("{sentence}; waiting for the others"));
                }
                sentences.push(sentence);
            }
            *self.latest.lock() = (!sentences.is_empty()).then(|| sentences.join(". "));
        }
    }
}
