//! What is going on in a federation, for `veilsum rounds` and `veilsum watch`.
//!
//! Each server lists who did what and when. [`merge`] keeps what more than s of them say, and the
//! other modules work out what that means for rounds, members and servers.

mod alerts;
mod attendance;
mod merge;
mod rounds;
mod servers;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use serde::Serialize;
use uuid::Uuid;

pub use attendance::Attendance;
pub use rounds::{Round, Status};
pub use servers::Server;

use super::error::SetupError;
use super::inspect::ask;
use super::links::{Call, Failure, Links};
use crate::api::activity::Activity;
use crate::federation::token::now_ms;
use crate::text::printable;

/// A member or an observer that looks at the rounds.
pub struct Viewer {
    links: Arc<Links>,
    settings: Settings,
    /// The round names that it knows by itself, by their ids.
    names: BTreeMap<Uuid, String>,
}

#[derive(Clone, Copy)]
pub struct Settings {
    /// The most rounds to list.
    pub limit: usize,
    /// An unfinished round is stalled once nothing has happened in it for this long.
    pub stalled_after: Duration,
    /// A member that has missed this many of its latest rounds gets an alert.
    pub missed: usize,
}

/// All that a listing and the page show. Times are milliseconds since 1970, by the servers' clocks.
#[derive(Serialize)]
pub struct Overview {
    pub federation: String,
    pub viewer: String,
    pub is_observer: bool,
    pub now_ms: u64,
    /// The newest first.
    pub rounds: Vec<Round>,
    pub members: Vec<Attendance>,
    pub servers: Vec<Server>,
    /// What needs attention, in sentences.
    pub alerts: Vec<String>,
}

impl Viewer {
    pub fn new(links: Arc<Links>, settings: Settings) -> Self {
        Self { links, settings, names: BTreeMap::new() }
    }

    /// Has any round with this `name` shown by it, and not by its id.
    pub fn learn(&mut self, name: &str) -> Result<(), SetupError> {
        self.names.insert(self.links.name_id(name)?, name.to_owned());
        Ok(())
    }

    /// The number of servers that must list a thing before it is shown. It is more than may lie.
    pub fn witnesses(&self) -> usize {
        self.links.federation.scheme.stragglers() + 1
    }

    /// Asks every server once.
    pub async fn look(&self) -> Overview {
        let asked_ms = now_ms();
        let ask = |server| ask(&self.links, server, Call::activity(self.settings.limit));
        self.overview(&join_all(self.links.servers().map(ask)).await, asked_ms)
    }

    /// What follows from each server's answer to a request that was made at `asked_ms`.
    pub(crate) fn overview(
        &self,
        answers: &[Result<Activity, Failure>],
        asked_ms: u64,
    ) -> Overview {
        let (federation, viewer) = (&*self.links.federation, self.links.name.clone());
        let lists = Vec::from_iter(answers.iter().flatten());
        let now_ms = merge::median(lists.iter().map(|list| list.now_ms)).unwrap_or(asked_ms);
        let agreed = merge::rounds(&lists, self.witnesses(), |id, told| self.name_of(id, told));
        let servers = servers::judge(federation, answers, &agreed, asked_ms);
        let mut rounds = rounds::describe(&agreed, now_ms, self.settings.stalled_after);
        rounds.truncate(self.settings.limit);
        let members = attendance::count(federation, &rounds);
        Overview {
            federation: federation.id().to_owned(),
            is_observer: federation.observers.contains_key(&viewer),
            alerts: alerts::find(&rounds, &members, &servers, self.settings.missed),
            viewer,
            now_ms,
            rounds,
            members,
            servers,
        }
    }

    /// The round name that has this `id`: one that the viewer knows, or else one that servers have
    /// `told` it. The id is a hash of the name, so one server's word is enough.
    fn name_of(&self, id: Uuid, told: &[&str]) -> Option<String> {
        let is_genuine = |name: &&str| self.links.name_id(name).is_ok_and(|own| own == id);
        let known = self.names.get(&id).map(String::as_str);
        known.or_else(|| told.iter().copied().find(is_genuine)).map(str::to_owned)
    }
}

/// Another party's text, cut to `limit` characters. Those that a terminal would obey, or that are
/// invisible or change the direction of writing, are written as escapes.
fn harmless(text: &str, limit: usize) -> String {
    printable(&text.escape_debug().to_string().replace("\\\"", "\"").replace("\\'", "'"), limit)
}
