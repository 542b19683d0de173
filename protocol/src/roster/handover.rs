//! Which roster a round runs on, when the roster has changed while its clients were arriving.
//!
//! The client has approved every roster that it may choose, so this only decides whether it meets
//! the others.

use std::collections::BTreeSet;

use uuid::Uuid;

use crate::messages::federation::Roster;
use crate::messages::record::{Kind, Record};
use crate::messages::spec::{RoundSpec, range_id};

/// Who has come to a round, by their own signatures.
#[derive(Default)]
pub struct Attendance {
    joined: BTreeSet<String>,
    uploaded: BTreeSet<String>,
}

impl Attendance {
    /// Takes the notices that a server shows for the round `id` of `spec` or for its range round.
    pub fn hear(&mut self, roster: &Roster, (id, spec): (Uuid, &RoundSpec), notices: &[Record]) {
        let main = spec.context(id);
        let range = spec.range_round(&main).map(|range| range.context(range_id(id)));
        let mut tried = BTreeSet::new();
        for notice in notices {
            let signers = match notice.kind {
                Kind::Joined => &mut self.joined,
                Kind::Uploaded => &mut self.uploaded,
                _ => continue,
            };
            if !signers.contains(&notice.sender)
                && tried.insert((notice.kind, &notice.sender))
                && let Some(keys) = roster.get(&notice.sender)
                && [main].iter().chain(&range).any(|context| notice.verify(context, keys))
            {
                signers.insert(notice.sender.clone());
            }
        }
    }

    /// Whether the round of `spec` finishes on its former roster. `staying` are the clients of that
    /// roster that still have their name and key, and `has_moved` says whether one of those has
    /// declared a round of the same name on the present roster.
    ///
    /// Only staying clients count as a sign of a round under way. A client that is being removed
    /// could otherwise begin rounds ahead, and so keep itself in them.
    pub fn is_under_way(
        &self,
        spec: &RoundSpec,
        staying: &BTreeSet<String>,
        has_moved: bool,
    ) -> bool {
        // Servers accept a former key only in the rounds that it has joined.
        let can_come =
            |client: &&String| staying.contains(*client) || self.joined.contains(*client);
        let least = spec.min_clients.map_or(spec.clients.len(), |least| least as usize);
        let can_finish = spec.clients.iter().filter(can_come).count() >= least;
        !self.uploaded.is_disjoint(staying)
            || (!has_moved && can_finish && !self.joined.is_disjoint(staying))
    }
}
