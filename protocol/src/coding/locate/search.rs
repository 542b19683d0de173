//! The search for a plan that does without the wrong servers, after one has failed its MAC.
//!
//! Every plan that fails has a wrong server in it. So the search leaves out only sets that meet
//! every failed plan, and a set grows only by a server of a failed plan that it misses.

use crate::coding::plan::Plan;
use crate::params::index::ServerId;
use crate::params::sets::Servers;

/// The search for one part of the sum.
pub struct Search {
    /// The most servers to leave out.
    most: usize,
    failed: Vec<Servers>,
    branches: Vec<Branch>,
    /// Some set could not be tried, for want of links.
    is_blocked: bool,
    success: Option<Success>,
}

/// The sets that hold all of `excluded` and none of `kept`. No two branches share a set.
#[derive(Clone, Copy, Default)]
struct Branch {
    excluded: Servers,
    kept: Servers,
}

struct Success {
    avoided: Servers,
    /// The servers of the plans that passed.
    cleared: Servers,
    /// The servers for which a plan that could clear them has been sought.
    heard: Servers,
}

/// What to do next.
pub enum Action {
    /// Carry out this plan, and tell the search how it went.
    Try {
        /// It uses none of `excluded`.
        plan: Plan,
        /// What it was made without.
        excluded: Servers,
    },
    /// The search has advanced without a plan to try. Call `next` again.
    Again,
    /// A plan has passed, and no other would tell more.
    Found(Finding),
    /// No plan passed, but a link that comes back may allow one. Asking again starts over.
    Blocked,
    /// No set that may be left out accounts for the failures.
    Exhausted,
}

/// The end of a search that succeeded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Finding {
    /// Every failed plan has one of these.
    pub suspects: Servers,
    /// What the first plan that passed was made without.
    pub avoided: Servers,
}

impl Search {
    /// Starts from a plan on `used` that failed. With s = 0, a group may still have a spare.
    pub fn new(used: Servers, stragglers: usize) -> Self {
        let (most, branches) = (stragglers.max(1), vec![Branch::default()]);
        Self { most, failed: vec![used], branches, is_blocked: false, success: None }
    }

    /// `plan_without` gives a plan that does without some servers, if there is one just now.
    pub fn next(&mut self, plan_without: impl Fn(Servers) -> Option<Plan>) -> Action {
        if let Some(success) = &mut self.success {
            return success.narrow(&self.failed, plan_without);
        }
        let Some(&Branch { excluded, kept }) = self.branches.last() else {
            self.branches.push(Branch::default());
            let was_blocked = std::mem::take(&mut self.is_blocked);
            return if was_blocked { Action::Blocked } else { Action::Exhausted };
        };
        if let Some(missed) = self.failed.iter().find(|used| !used.meets(excluded)) {
            self.branches.pop();
            if excluded.count() < self.most {
                let choices = missed.minus(kept);
                let branch = |(passed_over, server)| Branch {
                    excluded: excluded.with(server),
                    kept: kept.or(choices.lowest(passed_over)),
                };
                let branches: Vec<_> = choices.iter().enumerate().map(branch).collect();
                self.branches.extend(branches.into_iter().rev());
            }
        } else if let Some(plan) = plan_without(excluded) {
            return Action::Try { plan, excluded };
        } else {
            self.interrupted();
        }
        Action::Again
    }

    /// The plan on `used`, made without `excluded`, passed its check.
    pub fn passed(&mut self, used: Servers, excluded: Servers) {
        let first = Success { avoided: excluded, cleared: used, heard: Servers::NONE };
        let success = self.success.get_or_insert(first);
        success.cleared = success.cleared.or(used);
    }

    /// The plan on `used` failed its check.
    pub fn failed(&mut self, used: Servers) {
        self.failed.push(used);
    }

    /// The plan could not be carried out.
    pub fn interrupted(&mut self) {
        self.branches.pop();
        self.is_blocked = true;
    }
}

impl Success {
    /// A passing plan may have left honest servers out too. Each gets one plan to clear itself.
    fn narrow(
        &mut self,
        failed: &[Servers],
        plan_without: impl Fn(Servers) -> Option<Plan>,
    ) -> Action {
        let uncleared = || failed.iter().map(|used| used.minus(self.cleared));
        let doubtful = uncleared().fold(Servers::NONE, Servers::or);
        let proven_wrong =
            uncleared().filter(|left| left.count() == 1).fold(Servers::NONE, Servers::or);
        if let Some(server) = doubtful.minus(proven_wrong).minus(self.heard).iter().next() {
            self.heard = self.heard.with(server);
            return plan_with(server, doubtful.without(server), plan_without);
        }
        // If all of a failed plan's servers are cleared, the fault came and went.
        let blamed = |(left, used): (Servers, &Servers)| if left.is_empty() { *used } else { left };
        let suspects = uncleared().zip(failed).map(blamed).fold(Servers::NONE, Servers::or);
        Action::Found(Finding { suspects, avoided: self.avoided })
    }
}

/// Takes other servers away from the planner until it has to use `server`.
fn plan_with(
    server: ServerId,
    mut excluded: Servers,
    plan_without: impl Fn(Servers) -> Option<Plan>,
) -> Action {
    while let Some(plan) = plan_without(excluded) {
        if plan.servers().contains(server) {
            return Action::Try { plan, excluded };
        }
        let Some(other) = plan.servers().iter().last() else { break };
        excluded = excluded.with(other);
    }
    Action::Again
}
