//! Choosing the roster for one round name, among those that this client has had.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use uuid::Uuid;
use veilsum_protocol::crypto::keys::PublicKeys;
use veilsum_protocol::messages::declaration::Declaration;
use veilsum_protocol::messages::record::{Kind, Record};
use veilsum_protocol::messages::spec::range_id;
use veilsum_protocol::params::index::ServerId;
use veilsum_protocol::roster::handover::Attendance;
use veilsum_protocol::roster::revocation::Revocation;

use super::folder::{Earlier, Folder, Past, Towards};
use super::{Aim, Patience, RosterError, ask_all};
use crate::api::{ProblemKind, RoundSpec};
use crate::client::error::Error;
use crate::client::journal::{self, OpenJournal};
use crate::client::links::{Call, Failure, Links};
use crate::client::warnings::Warnings;
use crate::client::{Client, declarations};
use crate::federation::Federation;
use crate::federation::token::unix_time;

/// How long after a change a client still joins a round that others began on the roster before.
const HANDOVER_SECONDS: u64 = 3600;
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
    pub(crate) fn rosters(&self) -> impl Iterator<Item = &Federation> {
        let earlier = self.earlier().into_iter().map(|each| &each.federation);
        std::iter::once(self.federation()).chain(earlier)
    }

    /// The rosters that this client has moved on from, the latest first.
    pub(super) fn earlier(&self) -> Vec<&Earlier> {
        let moves = self.links.onwards().filter_map(|links| links.successor.get());
        let moves = Vec::from_iter(moves.map(|(_, earlier)| earlier));
        moves.into_iter().rev().chain(&self.past().rosters).collect()
    }

    /// The links for the round `name`. Those of the latest roster will do, unless the round is under
    /// way on an earlier one.
    pub(super) async fn choose(&self, name: Uuid, aim: Aim) -> Result<Arc<Links>, Error> {
        let newest = self.links.newest();
        if newest.federation.last_change.is_none() {
            return Ok(newest.clone());
        }
        match self.key_that_uploaded(name).await {
            Ok(Some(keys)) => return self.links_of_upload(name, keys, aim).await,
            // A reader sends nothing, so it need not know what another call is sending.
            Err(error) if aim == Aim::Contribute => return Err(error),
            _ => {}
        }
        let (rosters, is_new) = (self.open_to(aim), self.earlier().is_empty());
        if rosters.len() == 1 && !(is_new && aim == Aim::Contribute) {
            return Ok(newest.clone());
        }
        let survey = Survey::of(newest, name).await;
        match survey.under_way(newest, &rosters).await {
            Some(roster) => self.links_under(roster),
            None if survey.is_closed && is_new => {
                Err(RosterError::BeforeJoining { name: newest.name.clone() }.into())
            }
            None => Ok(newest.clone()),
        }
    }

    /// The roster on which a client that has not uploaded should take part in the round `name`.
    pub(super) async fn roster_to_join(&self, name: Uuid) -> &Federation {
        let (newest, rosters) = (self.links.newest(), self.open_to(Aim::Contribute));
        if rosters.len() == 1 {
            return &newest.federation;
        }
        let survey = Survey::of(newest, name).await;
        survey.under_way(newest, &rosters).await.unwrap_or(&newest.federation)
    }

    /// The key of this client's, past or present, whose journal shows an upload under `name`.
    /// Journals go by the key, so no single one of them can rule out a second upload.
    pub(in crate::client) async fn key_that_uploaded(
        &self,
        name: Uuid,
    ) -> Result<Option<&PublicKeys>, Error> {
        let listed = self.rosters().filter_map(|roster| roster.clients.get(&self.links.name));
        let mut keys = Vec::from_iter(listed.chain(&self.past().keys));
        keys.dedup();
        for keys in keys {
            if journal::shows_an_upload(self.journal_of(keys, name)).await? {
                return Ok(Some(keys));
            }
        }
        Ok(None)
    }

    /// The links with which the journal of `keys` goes on, or refuses to.
    async fn links_of_upload(
        &self,
        name: Uuid,
        keys: &PublicKeys,
        aim: Aim,
    ) -> Result<Arc<Links>, Error> {
        let (newest, path) = (self.links.newest(), self.journal_of(keys, name));
        let rosters =
            self.rosters().filter(|roster| roster.clients.get(&newest.name) == Some(keys));
        let rosters = Vec::from_iter(rosters);
        let unfinished = OpenJournal::unfinished(path.clone(), &Warnings::default()).await;
        let own = unfinished.and_then(|journal| journal.upload()).map(|upload| upload.round);
        let survey = Survey::of(newest, name).await;
        // The id is a hash of the spec, so no server has to be believed.
        let has_it = |roster: &&&Federation| match own {
            Some(own) => survey.under(roster).any(|round| round.id == own),
            None => survey.under(roster).any(|round| round.has_upload_of(&newest.name, keys)),
        };
        let links =
            rosters.iter().find(has_it).or(rosters.first()).map(|each| self.links_under(each));
        match (links, aim) {
            (Some(Ok(links)), _) => Ok(links),
            (_, Aim::Read) => Err(RosterError::EarlierKey { name: newest.name.clone() }.into()),
            (_, Aim::Contribute) => Err(Error::AlreadyJoined {
                server: format!(
                    "the journal {} of an earlier key",
                    path.unwrap_or_default().display()
                ),
            }),
        }
    }

    /// The latest roster, and then the earlier ones that a call with this `aim` may go back to.
    pub(super) fn open_to(&self, aim: Aim) -> Vec<&Federation> {
        let is_open = |each: &&Earlier| {
            aim == Aim::Read || unix_time().abs_diff(each.ended_at) < HANDOVER_SECONDS
        };
        let earlier = self.earlier().into_iter().take_while(is_open).map(|each| &each.federation);
        std::iter::once(self.federation()).chain(earlier).collect()
    }

    fn past(&self) -> &Past {
        let read = || Folder::of(&self.links.federation).map(|folder| folder.past(&self.links));
        self.links.past.get_or_init(|| read().unwrap_or_default())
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
}

impl Shown {
    fn has_upload_of(&self, client: &str, keys: &PublicKeys) -> bool {
        let is_own = |notice: &&Record| notice.kind == Kind::Uploaded && notice.sender == client;
        self.notices
            .iter()
            .filter(is_own)
            .any(|notice| notice.verify(&self.spec.context(self.id), keys))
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
        let (fingerprint, rounds) =
            (roster.fingerprint(), self.looks.iter().flat_map(|l| &l.rounds));
        rounds.filter(move |round| round.spec.federation_file() == Some(&fingerprint))
    }

    /// Of `rosters`, which have the latest first, the earlier one on which a round is under way.
    async fn under_way<'a>(
        &self,
        links: &Links,
        rosters: &[&'a Federation],
    ) -> Option<&'a Federation> {
        let (latest, earlier) = rosters.split_first()?;
        if earlier.iter().all(|roster| self.under(roster).next().is_none()) {
            return None;
        }
        let (present, membership) =
            (BTreeSet::from_iter(self.under(latest).map(|round| round.id)), latest.membership());
        let revoked = revoked_keys(links).await;
        earlier.iter().copied().find(|roster| {
            let staying = membership.staying(&roster.clients);
            let mut declared = self.looks.iter().flat_map(|look| &look.declared);
            let has_moved = declared
                .any(|(client, each)| staying.contains(client) && present.contains(&each.round));
            // A revoked key cannot upload, so a round that needs it is not worth an input.
            let (mut signers, mut rounds) = (roster.clients.clone(), BTreeMap::new());
            signers.retain(|_, keys| {
                !revoked.iter().any(|each| each.public_key == *keys && each.verify(&roster.id))
            });
            for Shown { id, spec, notices } in self.under(roster) {
                let (_, attendance) = rounds.entry(id).or_insert((spec, Attendance::default()));
                attendance.hear(&signers, (*id, spec), notices);
            }
            rounds.values().any(|(spec, each)| each.is_under_way(spec, &staying, has_moved))
        })
    }
}

/// The revocations that any server shows, unchecked.
async fn revoked_keys(links: &Links) -> Vec<Revocation> {
    let call = Call::roster_since(&links.federation.fingerprint());
    let answers = ask_all(links, Patience::None, |server| links.send(server, &call)).await;
    answers
        .into_iter()
        .filter_map(|(_, answer)| answer.ok())
        .flat_map(|state| state.revocations)
        .collect()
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
