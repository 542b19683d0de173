//! Declarations, which are posted to a round and stored under its name.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::slice;

use uuid::Uuid;
use veilsum_protocol::messages::declaration::Declaration;
use veilsum_protocol::messages::record::{Kind, Record};

use super::rounds::{self, Round};
use super::{feeds, invalid, is_new, solo};
use crate::api::{Feed, Problem, ProblemKind, range_id, register_id};
use crate::server::App;
use crate::server::store::{self, FeedId, SignedDeclaration, Stored};

/// Checks a declaration whose signature has been verified, and returns a future that stores it.
pub(super) async fn admit<'a>(
    app: &'a App,
    round: &Round,
    Record { sender, body, signature, .. }: Record,
) -> Result<impl Future<Output = Result<bool, Problem>> + use<'a>, Problem> {
    let declaration =
        Declaration::from_bytes(&body).filter(|declared| declared.round == round.public_id);
    let (Some(name), Some(declaration)) = (round.spec.name, declaration) else {
        return Err(invalid(
            "a declared record is a number in 4 bytes and the id of its round, which must have a name",
        ));
    };
    let earlier = app.store.declaration(name, &sender).await?.map(|held| held.round);
    // A client that has lost its journal does not know that it has uploaded under this name, so
    // the server checks. An upload in format 1 is in the round that has the name's own id.
    for earlier in earlier.into_iter().chain([name]).filter(|earlier| *earlier != round.public_id) {
        let Some(earlier) = solo::find_unless_abandoned(app, earlier).await? else { continue };
        for id in [earlier.id, range_id(earlier.id)] {
            if !app.store.records(id, Kind::Uploaded, slice::from_ref(&sender)).await?.is_empty() {
                return Err(ProblemKind::AlreadyWritten.because(
                    "its sender has uploaded under this name with another spec; use a new name",
                ));
            }
        }
    }
    let signed = SignedDeclaration { sender, declaration, signature };
    Ok(async move { is_new(app.store.declare(name, signed).await?, "such a declaration") })
}

/// The declarations past `after`, for those rounds whose cohort `caller` is in.
pub async fn feed(
    app: &App,
    name: Uuid,
    caller: &str,
    after: u32,
    wait: u32,
    want: u32,
) -> Result<Feed, Problem> {
    // Any of these ids may hold a long spec.
    let allowance = app.allowances.of(caller);
    let turn = allowance.spec_reads.acquire().await;
    match app.store.round(register_id(name)).await? {
        Some(Stored::Expired) => return Err(rounds::expired()),
        Some(Stored::Register) => drop(turn),
        _ => return Err(ProblemKind::UnknownRound.because("no round here has this name")),
    }
    let want = feeds::Want { count: want, kind: None };
    let Feed { next, notices } = feeds::poll(app, FeedId::Name(name), after, wait, want).await?;
    let _turn = allowance.spec_reads.acquire().await;
    let (mut admissions, mut shown) = (BTreeMap::new(), Vec::new());
    for notice in notices {
        let Some(id) = declared_round(&notice.body.0) else { continue };
        if let Entry::Vacant(unknown) = admissions.entry(id) {
            // A solo round that has gone is no reason to refuse the caller, since it used up nothing.
            unknown.insert(match solo::find_unless_abandoned(app, id).await {
                Ok(round) => round.map(|round| round.admit(caller)),
                Err(problem) if problem.kind() == Some(ProblemKind::Expired) => Some(Err(problem)),
                Err(problem) => return Err(problem),
            });
        }
        shown.extend(matches!(admissions[&id], Some(Ok(()))).then_some(notice));
    }
    match admissions.into_values().flatten().next() {
        Some(Err(refusal)) if shown.is_empty() && after == 0 => Err(refusal),
        _ => Ok(Feed { next, notices: shown }),
    }
}

/// Whether nobody has uploaded to a round, and most of its cohort has declared one other spec.
/// Its clients stop then, so it would hold its space for nothing.
pub(super) async fn is_outvoted(app: &App, id: Uuid) -> store::Result<bool> {
    let Ok(Some(round)) = rounds::find(app, id).await else { return Ok(false) };
    let Some(name) = round.spec.name else { return Ok(false) };
    let mut votes = BTreeMap::new();
    for (_, Record { sender, body, .. }) in app.store.feed(FeedId::Name(name), 0).await? {
        *votes.entry(declared_round(&body)).or_insert(0) += usize::from(round.has_member(&sender));
    }
    votes.remove(&Some(id));
    let mut is_outvoted = votes.values().any(|count| 2 * count > round.spec.clients.len());
    for id in [round.id, range_id(round.id)] {
        let is_upload = |(_, record): &(u32, Record)| record.kind == Kind::Uploaded;
        is_outvoted =
            is_outvoted && !app.store.feed(FeedId::Round(id), 0).await?.iter().any(is_upload);
    }
    Ok(is_outvoted)
}

fn declared_round(body: &[u8]) -> Option<Uuid> {
    Declaration::from_bytes(body).map(|declaration| declaration.round)
}
