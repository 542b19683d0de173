//! Counting the declarations under a round's name, to tell which clients bring another spec.

use std::collections::BTreeMap;

use uuid::Uuid;

use crate::messages::declaration::Declaration;
use crate::params::index::{ClientId, ServerId};
use crate::params::scheme::Scheme;
use crate::params::sets::{Members, Servers};
use crate::params::terms::Terms;

/// The declarations that the servers have listed under one name, from `Declaration::verify_each`.
#[derive(Default)]
pub struct SpecVotes {
    heard: Servers,
    listed: BTreeMap<ClientId, BTreeMap<ServerId, Declaration>>,
}

/// The clients that bring other specs than one client's own.
#[derive(Debug, PartialEq)]
pub struct SpecMismatch {
    /// Each other round with its clients, the largest first.
    pub rounds: Vec<(Uuid, Members)>,
    /// Whether waiting for them is no use, because most of the cohort has one other spec or no spec
    /// has a majority.
    pub is_decisive: bool,
}

impl SpecVotes {
    /// Takes what `server` has listed since its last answer.
    pub fn hear(&mut self, server: ServerId, news: Vec<(ClientId, Declaration)>) {
        self.heard = self.heard.with(server);
        for (sender, declaration) in news {
            self.listed.entry(sender).or_default().insert(server, declaration);
        }
    }

    /// Whether some server has listed this already, so that its signature was checked.
    pub fn knows(&self, sender: ClientId, declaration: Declaration) -> bool {
        self.listed.get(&sender).is_some_and(|listed| listed.values().any(|&d| d == declaration))
    }

    /// Who differs from `client`, whose declaration is `own`. `None` until H − s servers are heard.
    pub fn mismatch(
        &self,
        (client, own): (ClientId, Declaration),
        cohort: usize,
        scheme: &Scheme,
    ) -> Option<SpecMismatch> {
        if self.heard.count() < scheme.quorum() {
            return None;
        }
        let mut current = self.current(scheme.stragglers());
        current.insert(client, own);
        let mut rounds: BTreeMap<Uuid, Members> = BTreeMap::new();
        for (&sender, declaration) in &current {
            rounds.entry(declaration.round).or_default().insert(sender);
        }
        let majority =
            rounds.iter().find(|(_, clients)| 2 * clients.len() > cohort).map(|(&id, _)| id);
        // After a split everyone comes again, and the first must not fail on the others' last try.
        let all_have_declared =
            current.len() == cohort && current.values().all(|other| other.number >= own.number);
        let mut rounds: Vec<_> = rounds.into_iter().filter(|(id, _)| *id != own.round).collect();
        rounds.sort_by_key(|(_, clients)| std::cmp::Reverse(clients.len()));
        Some(SpecMismatch {
            rounds,
            is_decisive: majority.map_or(all_have_declared, |id| id != own.round),
        })
    }

    /// Whether enough clients are known to be in the round of `own`, a declaration past the first.
    /// Those with a lower number may have stopped as its sender did, unless they are a majority.
    /// After a decline even a majority may have stopped.
    pub fn has_support(
        &self,
        (client, own): (ClientId, Declaration),
        terms: &Terms,
        follows_decline: bool,
    ) -> bool {
        let others = self.listed.iter().filter(|(sender, _)| **sender != client);
        let latest = others.filter_map(|(_, listed)| listed.values().max());
        let clients: Vec<_> = latest.filter(|other| other.round == own.round).collect();
        let returned = clients.iter().filter(|other| other.number >= own.number).count();
        2 * clients.len() > terms.cohort() && !follows_decline
            || 1 + returned >= terms.min_clients()
    }

    /// Each sender's latest declaration, if more than s servers list it. One server could show an
    /// old one that its sender has since corrected.
    fn current(&self, stragglers: usize) -> BTreeMap<ClientId, Declaration> {
        let current = |(&sender, listed): (&ClientId, &BTreeMap<ServerId, Declaration>)| {
            let rank = |d: &Declaration| (d.number, listed.values().filter(|o| *o == d).count());
            let latest = listed.values().max_by_key(|declaration| rank(declaration))?;
            (rank(latest).1 > stragglers).then_some((sender, *latest))
        };
        self.listed.iter().filter_map(current).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::params::index::Index;

    /// A word such as `b2` is the second declaration of a client, for spec b. `-` is none.
    fn declaration(word: &str) -> Option<Declaration> {
        let &[spec, number] = word.as_bytes() else { return None };
        Some(Declaration { number: (number - b'0').into(), round: Uuid::from_bytes([spec; 16]) })
    }

    /// What the first client makes of four servers' lists, with s = 1: who differs, and if it
    /// stops.
    fn verdict(lists: &[&str]) -> Option<(Vec<usize>, bool)> {
        let mut votes = SpecVotes::default();
        for (server, list) in ServerId::first(4).zip(lists) {
            let words = ClientId::first(9).zip(list.split(' '));
            votes.hear(server, words.filter_map(|(c, w)| Some((c, declaration(w)?))).collect());
        }
        let own = (ClientId::at(0), declaration(&lists[0][..2])?);
        let scheme = Scheme::trusting_no_server(4, 1, 1).unwrap();
        let SpecMismatch { rounds, is_decisive } =
            votes.mismatch(own, lists[0].split(' ').count(), &scheme)?;
        Some((rounds.into_iter().flat_map(|(_, c)| c).map(Index::position).collect(), is_decisive))
    }

    #[test]
    fn a_client_stops_for_a_majority_or_for_a_split_of_everyone() {
        for (list, others, stops) in [
            ("a1 a1 a1", vec![], false),
            ("a1 b1 - - -", vec![1], false),
            ("a1 b1 b1 - -", vec![1, 2], false),
            ("a1 b1 b1 b1 -", vec![1, 2, 3], true),
            ("a3 b1 b1", vec![1, 2], true),
            ("a1 a1 a1 b1 c1", vec![3, 4], false),
            ("a1 a1 b1 -", vec![2], false),
            ("a1 a1 b1 b1", vec![2, 3], true),
            ("a1 b1 c1 c1", vec![2, 3, 1], true),
            ("a2 b1", vec![1], false),
            ("a2 b2", vec![1], true),
        ] {
            assert_eq!(verdict(&[list; 4]), Some((others, stops)), "{list}");
        }
    }

    #[test]
    fn one_server_cannot_stop_a_client_with_declarations_that_were_corrected() {
        let (old, new, none) = ("a1 b1 b1", "a1 a2 a2", "a1 - -");
        assert_eq!(verdict(&[old, old]), None);
        assert_eq!(verdict(&[old, old, new]), Some((vec![], false)));
        assert_eq!(verdict(&[old, none, none]), Some((vec![], false)));
        assert_eq!(verdict(&[old, old, none]), Some((vec![1, 2], true)));
    }
}
