//! Thin masks: the joined clients stand on a ring, and each masks with those nearest to it.
//!
//! A ring where everyone reaches r places on either side stays in one piece until 2r are taken
//! out (Harary, 1962). At most c colluders and n − t dropouts are, so the masks that stay secret
//! still tie all other contributors together, whoever picks the dropouts.

use super::index::ClientId;
use super::join::Terms;
use super::sets::Members;
use super::version::Defence;

/// Who masks with whom.
pub struct Ring {
    members: Vec<ClientId>,
    /// Neighbours on either side.
    reach: usize,
}

impl Ring {
    /// With no colluders declared, everyone is everyone's neighbour.
    pub fn new(terms: &Terms, joined: &Members) -> Self {
        let dropouts = joined.len().saturating_sub(terms.min_clients);
        // Any reader knows its own masks and can fetch single shards, so one always counts.
        let enough = |colluders: usize| (colluders.max(1) + dropouts + 1).div_ceil(2);
        let reach = terms.colluders.map_or(joined.len(), enough);
        let reach = reach - usize::from(!terms.has(Defence::RingWidth));
        Self { members: joined.iter().copied().collect(), reach }
    }

    /// Those that `client` masks with, in cohort order. None if it is not on the ring.
    pub fn neighbours(&self, client: ClientId) -> impl Iterator<Item = ClientId> {
        let (own, size) = (self.members.binary_search(&client).ok(), self.members.len());
        let is_near = move |place: usize| {
            let apart = own.map_or(0, |own| own.abs_diff(place));
            (1..=self.reach).contains(&apart.min(size - apart))
        };
        (0..size).filter(move |&place| is_near(place)).map(|place| self.members[place])
    }
}
