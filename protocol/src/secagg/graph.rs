//! The mask graph, which says who shares a pairwise mask with whom.
//!
//! With no colluders declared it is complete. Otherwise it is a Harary graph (1962): the joined
//! clients stand in a circle, and each is joined to the r nearest on either side. That graph stays
//! connected until 2r clients are removed. At most c colluders and n − t dropouts are removed, so
//! the masks that stay secret still connect all other contributors, whoever picks the dropouts.

use crate::params::index::ClientId;
use crate::params::sets::Members;
use crate::params::terms::Terms;

/// The pairs of joined clients that share a mask.
pub struct MaskGraph {
    members: Vec<ClientId>,
    /// The number of neighbours on either side, r.
    reach: usize,
}

impl MaskGraph {
    /// The graph over the `joined` set.
    pub fn new(terms: &Terms, joined: &Members) -> Self {
        let reach = least_safe_reach(joined.len(), terms.min_clients(), terms.colluders());
        Self::with_reach(joined, reach)
    }

    /// The clients that `client` masks with, in cohort order. There are none if it has not joined.
    pub fn neighbours(&self, client: ClientId) -> impl Iterator<Item = ClientId> {
        let (own, size) = (self.members.binary_search(&client).ok(), self.members.len());
        let is_near = move |place: usize| {
            let apart = own.map_or(0, |own| own.abs_diff(place));
            (1..=self.reach).contains(&apart.min(size - apart))
        };
        (0..size).filter(move |&place| is_near(place)).map(|place| self.members[place])
    }

    fn with_reach(joined: &Members, reach: usize) -> Self {
        Self { members: joined.iter().copied().collect(), reach }
    }
}

fn least_safe_reach(joined: usize, min_clients: usize, colluders: Option<usize>) -> usize {
    let dropouts = joined.saturating_sub(min_clients);
    // Any reader knows its own masks and can fetch single shards, so one colluder always counts.
    colluders.map_or(joined, |colluders| (colluders.max(1) + dropouts + 1).div_ceil(2))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::params::index::Index;

    /// Each client's neighbours as bits, by place in a circle of n. Every third has not joined.
    fn neighbours(n: usize, reach: usize) -> Vec<u64> {
        let joined: Members = (0..n).map(|place| ClientId::at(place * 3 / 2)).collect();
        let graph = MaskGraph::with_reach(&joined, reach);
        let bit = |other| 1 << joined.range(..other).count();
        joined.iter().map(|&client| graph.neighbours(client).map(bit).sum()).collect()
    }

    fn is_connected(neighbours: &[u64], left: u64) -> bool {
        let (mut reached, mut done) = (1 << left.trailing_zeros(), 0_u64);
        while reached != done {
            let next = (reached & !done).trailing_zeros();
            (reached, done) = (reached | neighbours[next as usize] & left, done | 1 << next);
        }
        reached == left
    }

    /// Whether removing clients until only `kept` are left can disconnect those.
    fn can_be_cut(n: usize, reach: usize, kept: usize) -> bool {
        let neighbours = neighbours(n, reach);
        let mut choices = (1..1_u64 << n).filter(|left| left.count_ones() as usize >= kept);
        choices.any(|left| !is_connected(&neighbours, left))
    }

    #[test]
    fn no_choice_of_colluders_and_dropouts_cuts_the_graph_but_one_does_with_a_neighbour_less() {
        for n in 3..=14 {
            for (t, c) in (3..=n).flat_map(|t| (0..=t - 2).map(move |c| (t, c))) {
                let (reach, kept) = (least_safe_reach(n, t, Some(c)), t - c.max(1));
                assert!(!can_be_cut(n, reach, kept), "n = {n}, t = {t}, c = {c}");
                assert!(can_be_cut(n, reach - 1, kept), "n = {n}, t = {t}, c = {c}");
            }
        }
    }

    #[test]
    fn neighbours_are_mutual_and_no_more_than_it_takes() {
        for (n, t, c, count) in [
            (50, 45, Some(5), 12),
            (50, 45, None, 49),
            (50, 50, Some(0), 2),
            (50, 49, Some(0), 4),
            (8, 5, Some(3), 7),
            (2, 2, Some(0), 1),
        ] {
            let all = neighbours(n, least_safe_reach(n, t, c));
            for (own, near) in all.iter().enumerate() {
                assert_eq!(near.count_ones(), count);
                assert!((0..n).all(|other| near >> other & 1 == all[other] >> own & 1));
            }
        }
    }
}
