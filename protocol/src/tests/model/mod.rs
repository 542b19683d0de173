//! Every order of events in a small federation, explored with `stateright`. The models hold who
//! is shown what; each decision is made by the code that real clients and servers run.

mod changing;
mod settling;
mod sharing;

use std::fmt::Debug;
use std::hash::Hash;

use stateright::{Checker, HasDiscoveries, Model};

use super::*;
use crate::messages::record::Kind;

/// Explores every state, and fails on a broken rule or a situation that is never reached.
fn assert_holds<M>(model: M)
where
    M: Model + Send + Sync + 'static,
    M::State: Clone + Debug + Hash + PartialEq + Send + Sync,
    M::Action: Clone + Debug + PartialEq,
{
    let checker = model.checker().spawn_dfs().join();
    checker.assert_properties();
    println!("{} states", checker.unique_state_count());
}

/// Explores until `rule` is broken, and fails if it never is.
fn assert_breaks<M>(model: M, rule: &'static str)
where
    M: Model + Send + Sync + 'static,
    M::State: Clone + Debug + Hash + PartialEq + Send + Sync,
    M::Action: Clone + Debug + PartialEq,
{
    let goal = HasDiscoveries::AnyOf([rule].into());
    model.checker().finish_when(goal).spawn_dfs().join().assert_any_discovery(rule);
}
