//! Choosing the roster for one round name, among those that this client has had.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use uuid::Uuid;
use veilsum_protocol::messages::canonical::Members;
use veilsum_protocol::messages::declaration::Declaration;
use veilsum_protocol::messages::record::Record;
use veilsum_protocol::messages::spec::range_id;
use veilsum_protocol::params::index::ServerId;
use veilsum_protocol::roster::handover::Attendance;

use super::folder::{Folder, Towards};
use super::{Aim, Patience, RosterError, ask_all};
use crate::api::{ProblemKind, RoundSpec};
use crate::client::error::Error;
use crate::client::journal::{self, OpenJournal};
use crate::client::links::{Call, Failure, Links};
use crate::client::warnings::Warnings;
use crate::client::{Client, declarations};
use crate::federation::Federation;

/// How long after a change a client still joins a round that others began on the roster before.
const HANDOVER: Duration = Duration::from_secs(3600);
/// How many of the rounds under one name are read from each server.
const ROUNDS: usize = 4;

/// One round under a name, as one server shows it.
struct Shown {
    id: Uuid,
    spec: RoundSpec,
    notices: Vec<Record>,
}

/// What one server shows under a name.
struct Look {
    /// The declarations that present keys have signed.
    declared: Vec<(String, Declaration)>,
    rounds: Vec<Shown>,
}

impl Client {
    /// The federations that this client has had, the latest first.
    pub(crate) fn rosters(&self) -> Vec<Federation> {
        let mut all = Vec::from_iter(self.links.onwards().map(|links| (*links.federation).clone()));
        all.reverse();
        let earlier = Folder::of(&self.links.federation).map(|f| f.earlier(&self.links.federation));
        all.extend(earlier.into_iter().flatten().map(|each| each.federation));
        all
    }

    /// Whether the others may still be in rounds that began before the last change.
    pub(super) fn is_in_handover(&self) -> bool {
        let moved = self.links.onwards().filter_map(|links| links.successor.get()).last();
        let has_changed = |folder: Folder| folder.has_changed_within(HANDOVER);
        moved.is_some_and(|(_, at)| at.elapsed() < HANDOVER)
            || (self.links.federation.last_change.is_some()
                && Folder::of(&self.links.federation).is_some_and(has_changed))
    }

    /// The links for the round `name`. Those of the latest roster will do, unless the round is under
    /// way on an earlier one.
    pub(super) async fn choose(&self, name: Uuid, aim: Aim) -> Result<Arc<Links>, Error> {
        let newest = self.links.newest();
        if newest.federation.last_change.is_none() {
            return Ok(newest.clone());
        }
        if let Some(links) = self.tied_to_a_former_key(name).await {
            return Ok(links);
        }
        let path = self.journal_at(newest, name);
        let unfinished = OpenJournal::unfinished(path, &Warnings::default()).await;
        let own = unfinished.and_then(|journal| journal.upload()).map(|upload| upload.round);
        let may_go_back = aim == Aim::Read || self.is_in_handover();
        if own.is_none() && !may_go_back {
            return Ok(newest.clone());
        }
        let (rosters, survey) = (self.rosters(), Survey::of(newest, name).await);
        // The id is a hash of the spec, so no server has to be believed.
        let uploaded_under = |roster: &&Federation| survey.under(roster).any(|r| Some(r.id) == own);
        let chosen = match own {
            Some(_) => rosters.iter().find(uploaded_under),
            None => survey.under_way(&rosters),
        };
        match chosen {
            Some(roster) => self.links_under(roster),
            None if survey.is_closed && rosters.len() == 1 && aim == Aim::Contribute => {
                Err(RosterError::BeforeJoining { name: newest.name.clone() }.into())
            }
            None => Ok(newest.clone()),
        }
    }

    /// The earlier roster on which the round `name` is under way, if there is one.
    pub(super) async fn seen_under_way(&self, name: Uuid) -> Option<Federation> {
        let (newest, rosters) = (self.links.newest(), self.rosters());
        Survey::of(newest, name).await.under_way(&rosters).cloned()
    }

    /// Journals go by the key. So after a rotation, only the old key's journal can show that this
    /// name has had an upload, and a second one must not be made whatever the servers say.
    pub(in crate::client) async fn tied_to_a_former_key(&self, name: Uuid) -> Option<Arc<Links>> {
        let (newest, rosters) = (self.links.newest(), self.rosters());
        let own = Some(newest.identity.keys.public());
        for roster in rosters.iter().filter(|roster| roster.clients.get(&newest.name) != own) {
            if let Ok(links) = self.links_under(roster)
                && journal::shows_an_upload(self.journal_at(&links, name)).await.unwrap_or(true)
            {
                return Some(links);
            }
        }
        None
    }

    fn links_under(&self, roster: &Federation) -> Result<Arc<Links>, Error> {
        let is_it = |links: &&Arc<Links>| links.federation.last_change == roster.last_change;
        if let Some(links) = self.links.onwards().find(is_it) {
            return Ok(links.clone());
        }
        let Links { name, identity, .. } = &*self.links;
        let find = |folder: Folder| {
            folder.find_key(identity, Towards::Previous, |k| Some(k) == roster.clients.get(name))
        };
        let identity = Folder::of(roster).and_then(find);
        let identity = identity.ok_or_else(|| RosterError::EarlierKey { name: name.clone() })?;
        Ok(Arc::new(self.links.under(roster.clone(), identity)?))
    }

    fn journal_at(&self, links: &Links, name: Uuid) -> Option<std::path::PathBuf> {
        journal::path(self.state_dir.as_ref(), links, name)
    }
}

/// What the servers show under one name.
struct Survey {
    looks: Vec<Look>,
    /// Whether more than s servers say that its rounds have a cohort without this client.
    is_closed: bool,
}

impl Survey {
    async fn of(links: &Links, name: Uuid) -> Self {
        let answers = ask_all(links, Patience::None, |server| look(links, server, name)).await;
        let kinds = answers.iter().filter_map(|(_, answer)| answer.as_ref().err()?.kind());
        let refusals = kinds.filter(|&kind| kind == ProblemKind::Forbidden).count();
        let looks = answers.into_iter().filter_map(|(_, answer)| answer.ok()).collect();
        Self { looks, is_closed: refusals > links.federation.scheme.stragglers() }
    }

    fn under<'a>(&'a self, roster: &Federation) -> impl Iterator<Item = &'a Shown> + use<'a> {
        let quoted = format!("\"{}\"", roster.fingerprint());
        self.looks.iter().flat_map(|look| &look.rounds).filter(move |round| {
            let details = Members::of(round.spec.details.as_str());
            details.and_then(|details| details.get("federation_file")) == Some(&quoted)
        })
    }

    /// Of `rosters`, which have the latest first, the earlier one on which a round is under way.
    fn under_way<'a>(&self, rosters: &'a [Federation]) -> Option<&'a Federation> {
        let (latest, earlier) = rosters.split_first()?;
        let (present, membership) =
            (BTreeSet::from_iter(self.under(latest).map(|round| round.id)), latest.membership());
        earlier.iter().find(|roster| {
            let staying = membership.staying(&roster.clients);
            let mut declared = self.looks.iter().flat_map(|look| &look.declared);
            let has_moved = declared
                .any(|(client, each)| staying.contains(client) && present.contains(&each.round));
            let mut rounds = BTreeMap::new();
            for Shown { id, spec, notices } in self.under(roster) {
                let (_, attendance) = rounds.entry(id).or_insert((spec, Attendance::default()));
                attendance.hear(&roster.clients, (*id, spec), notices);
            }
            rounds.values().any(|(spec, each)| each.is_under_way(spec, &staying, has_moved))
        })
    }
}

async fn look(links: &Links, server: ServerId, name: Uuid) -> Result<Look, Failure> {
    let feed = links.send(server, &Call::declarations_so_far(name)).await?;
    let declared = declarations::genuine(links, name, feed, |_, _| false).await;
    let mut votes = BTreeMap::new();
    declared.iter().for_each(|(_, each)| *votes.entry(each.round).or_insert(0) += 1);
    let (mut ids, mut rounds) = (Vec::from_iter(votes), Vec::new());
    ids.sort_by_key(|&(_, votes)| std::cmp::Reverse(votes));
    for (id, _) in ids.into_iter().take(ROUNDS) {
        let spec = links.send(server, &Call::spec(id)).await.ok();
        let Some(spec) = spec.filter(|spec| spec.id() == Some(id)) else { continue };
        // A round has its first uploads in its range round.
        let mut notices = Vec::new();
        for id in [Some(id), spec.range.map(|_| range_id(id))].into_iter().flatten() {
            let feed = links.send(server, &Call::notices_so_far(id)).await;
            notices.extend(feed.into_iter().flat_map(|feed| feed.notices).map(Record::from));
        }
        rounds.push(Shown { id, spec, notices });
    }
    Ok(Look { declared, rounds })
}
