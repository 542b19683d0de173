//! When to believe servers that call a round's name used or expired.
//!
//! Believing a lie costs a client its round. Passing the truth off as a dead link could let it use
//! a name twice.

use crate::messages::setup::Setup;
use crate::params::scheme::Scheme;
use crate::params::version::Defence;

/// Whether `claimants` servers are enough to stop a client that is posting its join.
///
/// Protocol 1 believes a single server, unless the client's journal shows that it `has_uploaded`.
/// H − s servers held its join by then, so no other join can have been used.
pub fn stops_a_join(setup: &Setup, has_uploaded: bool, claimants: usize) -> bool {
    match has_uploaded || setup.terms.has(Defence::Corroboration) {
        true => is_corroborated(&setup.scheme, claimants),
        false => claimants > 0,
    }
}

/// Whether `claimants` servers are more than may lie. Only then may a client wipe the secrets of a
/// round that they call expired.
pub fn is_corroborated(scheme: &Scheme, claimants: usize) -> bool {
    claimants > scheme.stragglers()
}
