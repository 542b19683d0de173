//! Reading what the others have declared under a round's name, to tell who has another spec.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use parking_lot::Mutex;
use tokio::time::sleep;
use uuid::Uuid;

use super::error::Error;
use super::links::{Call, Links};
use super::session::Session;
use super::watched::Watched;
use super::{signatures, timers};
use crate::api::{Feed, RoundSpec};
use crate::protocol::board::Board;
use crate::protocol::declaration::{Census, Declaration, Dissent};
use crate::protocol::index::ServerId;
use crate::protocol::record::{Kind, Record};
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
    let (mut found, mut unchecked) = (Vec::new(), Vec::new());
    for (sender, record) in &by_sender {
        let keys = links.federation.clients.get(sender);
        match keys.zip(Declaration::from_bytes(&record.body)) {
            Some((_, known)) if is_known(sender, known) => found.push((sender.clone(), known)),
            Some((keys, declaration)) => unchecked.push(((record, keys), declaration)),
            None => {}
        }
    }
    let signed: Vec<_> = unchecked.iter().map(|(signed, _)| *signed).collect();
    let verdicts = signatures::verify_each(&Declaration::context(name), &signed).await;
    let genuine = unchecked.iter().zip(verdicts).filter(|(_, is_genuine)| *is_genuine);
    found.extend(genuine.map(|(((record, _), d), _)| (record.sender.clone(), *d)));
    found
}

/// How the spec of `round` differs from `own`, which is that of `whose`.
pub async fn difference(
    links: &Links,
    round: Uuid,
    own: &RoundSpec,
    whose: &str,
) -> Option<String> {
    let call = Call::spec(round);
    let mut answers: FuturesUnordered<_> = links.servers().map(|s| links.send(s, &call)).collect();
    while let Some(answer) = answers.next().await {
        // The id is a hash of the spec, so no server has to be believed.
        if let Some(spec) = answer.ok().filter(|spec| spec.id() == Some(round)) {
            return Some(spec.differences(own, ["theirs", whose]));
        }
    }
    None
}

/// Follows the declarations while a client waits for others to join.
pub struct Lookout {
    /// Who differs just now, and how.
    latest: Mutex<Option<String>>,
    is_backed: Watched<bool>,
}

impl Lookout {
    pub fn new() -> Self {
        Self { latest: Mutex::default(), is_backed: Watched::new(false) }
    }

    /// Waits for a sign that the joins in `session` have not been given up. An upload would tie
    /// this client to their spec, and after a split each side may have moved to the other's.
    pub async fn await_company(&self, session: &Session) {
        let has_upload = |board: &Board| board.senders(Kind::Uploaded).first().map(drop);
        tokio::select! {
            biased;
            () = self.is_backed.wait_until(|&is_backed| is_backed) => {}
            () = session.notices.wait_for(has_upload) => {}
        }
    }

    pub fn latest(&self) -> Option<String> {
        self.latest.lock().clone()
    }

    /// The joined set is settled, so whoever differs is no longer the cause of a wait.
    pub fn stand_down(&self) {
        *self.latest.lock() = None;
    }

    /// Warns of clients with another spec, and returns only if waiting for them is no use.
    pub async fn watch(&self, session: &Session, own: Declaration) -> Error {
        let (setup, links) = (session.setup(), &*session.channel.links);
        // A healthy round has gone on before the first of these is sent.
        let poll = async |server: ServerId, after: u32, pause: Duration| {
            sleep(pause).await;
            (server, links.send(server, &Call::declarations_after(setup.name, after)).await)
        };
        let pause = timers::lookout_pause(setup.terms.cohort);
        let mut polls: FuturesUnordered<_> =
            links.servers().map(|server| poll(server, 0, pause)).collect();
        let (mut census, mut differences, mut told) =
            (Census::default(), BTreeMap::new(), BTreeSet::new());
        loop {
            let (server, answer) = polls.next().await.expect("each poll is followed by another");
            let Ok(feed) = answer else {
                // From the start, since it may have lost its list.
                polls.push(poll(server, 0, timers::backoff(u32::MAX)));
                continue;
            };
            polls.push(poll(server, feed.next, pause));
            let is_known = |sender: &str, declaration| {
                setup.position(sender).is_some_and(|sender| census.knows(sender, declaration))
            };
            let news = genuine(links, setup.name, feed, is_known).await.into_iter();
            census.hear(server, news.filter_map(|(c, d)| Some((setup.position(&c)?, d))).collect());
            self.is_backed.update(|is| *is = census.is_backed((setup.own, own), &setup.terms));
            let Some(Dissent { camps, is_decisive }) =
                census.dissent((setup.own, own), setup.terms.cohort, &setup.scheme)
            else {
                continue;
            };
            let mut sentences = Vec::new();
            for (round, camp) in camps.iter().take(DESCRIBED) {
                if !differences.contains_key(round) {
                    let found = difference(links, *round, &setup.spec, "yours").await;
                    differences.insert(*round, found.unwrap_or("no server shows it".to_owned()));
                }
                let (clients, difference) = (setup.names(camp), differences[round].clone());
                if is_decisive {
                    return Error::OtherSpec { clients, difference };
                }
                let sentence = format!("{} declared another spec: {difference}", list(&clients));
                if camp.iter().filter(|&&client| told.insert((client, *round))).count() > 0 {
                    session.options.warnings.warn(format!("{sentence}; waiting for the others"));
                }
                sentences.push(sentence);
            }
            *self.latest.lock() = (!sentences.is_empty()).then(|| sentences.join(". "));
        }
    }
}
