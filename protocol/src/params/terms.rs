//! The cohort size, the threshold and the collusion bound of one round.

use super::collusion;
use super::context::Context;
use super::index::{ClientId, Index};
use super::sets::Members;
use super::version::Defence;

/// The largest cohort. Every client seals a box for every other, and opens one from each.
pub const MAX_COHORT: usize = 1000;

/// The parameters that a round's secrecy depends on. They always meet the collusion bound, because
/// [`Terms::new`] is the only way to choose them:
///
/// ```compile_fail,E0616
/// fn weaken(terms: &mut veilsum_protocol::params::terms::Terms) {
///     terms.min_clients = 2;
/// }
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    context: Context,
    kind: RoundKind,
    cohort: usize,
    min_clients: usize,
    colluders: Option<usize>,
}

/// Which of a call's two rounds is meant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RoundKind {
    /// The round that sums the inputs.
    Main,
    /// The small round before it, which sums block maxima so that the clients can choose steps.
    Range,
}

/// Parameters that no round may have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum TermsError {
    /// The threshold is below two or above the size of the cohort.
    Threshold { min_clients: usize, cohort: usize },
    /// The `declared` colluders could open an input. `least` is the threshold that would do.
    Collusion { declared: usize, min_clients: usize, cohort: usize, least: Option<usize> },
}

impl Terms {
    /// The terms of a main round, unless `colluders` clients could open an input under them.
    pub fn new(
        context: Context,
        cohort: usize,
        min_clients: usize,
        colluders: Option<usize>,
    ) -> Result<Self, TermsError> {
        Self::check(cohort, min_clients, colluders)?;
        Ok(Self { context, kind: RoundKind::Main, cohort, min_clients, colluders })
    }

    /// The hash that the round's signatures and keys are bound to.
    pub fn context(&self) -> &Context {
        &self.context
    }

    /// Whether this is a main round or a range round.
    pub fn kind(&self) -> RoundKind {
        self.kind
    }

    /// The number of clients in the round, E.
    pub fn cohort(&self) -> usize {
        self.cohort
    }

    /// The fewest contributors with which the round may finish, t. It is also the Shamir threshold.
    pub fn min_clients(&self) -> usize {
        self.min_clients
    }

    /// The number of clients that may collude, c. Declaring it makes the mask graph sparse.
    pub fn colluders(&self) -> Option<usize> {
        self.colluders
    }

    /// Whether the round can finish without some clients. If not, it needs no self masks, shares
    /// or ballots.
    pub fn allows_dropouts(&self) -> bool {
        self.min_clients < self.cohort
    }

    /// Whether the round's protocol has `defence`.
    pub fn has(&self, defence: Defence) -> bool {
        self.context.protocol().has(defence)
    }

    /// The whole cohort.
    pub fn everyone(&self) -> Members {
        ClientId::first(self.cohort).collect()
    }

    /// The same parameters for the range round that has this `context`.
    pub(crate) fn for_range_round(&self, context: Context) -> Self {
        Self { context, kind: RoundKind::Range, ..*self }
    }

    /// The checks of [`Self::new`], for a caller that has no context yet.
    pub(crate) fn check(
        cohort: usize,
        min_clients: usize,
        colluders: Option<usize>,
    ) -> Result<(), TermsError> {
        if !(2..=cohort).contains(&min_clients) {
            return Err(TermsError::Threshold { min_clients, cohort });
        }
        match colluders {
            Some(declared) if collusion::most_colluders(cohort, min_clients) < Some(declared) => {
                let least = collusion::least_min_clients(cohort, declared);
                Err(TermsError::Collusion { declared, min_clients, cohort, least })
            }
            _ => Ok(()),
        }
    }
}
