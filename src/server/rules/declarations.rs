//! Declarations, which are posted to a round and filed in the register of its name.

use std::collections::BTreeMap;
use std::slice;

use uuid::Uuid;

use super::rounds::{self, Round};
use super::{invalid, is_new, records};
use crate::api::{Feed, Problem, ProblemKind, range_id, register_id};
use crate::federation::token::unix_time;
use crate::protocol::declaration::Declaration;
use crate::protocol::record::{Kind, Record};
use crate::server::App;
use crate::server::store::{Stored, Write};

/// Checks `record`, whose signature is good, and returns the work of filing it.
pub(super) async fn admit<'a>(
    app: &'a App,
    round: &Round,
    record: Record,
) -> Result<impl Future<Output = Result<bool, Problem>> + use<'a>, Problem> {
    let (Some(name), true) = (round.spec.name, declared_round(&record.body) == Some(round.id))
    else {
        return Err(invalid(
            "a declared record is a number in 4 bytes and the id of its round, which must have a name",
        ));
    };
    let (register, sender) = (register_id(name), slice::from_ref(&record.sender));
    let held = app.store.records(register, Kind::Declared, sender).await?;
    let earlier = held.first().and_then(|held| declared_round(&held.body));
    // A client that has lost its journal would not know that it has used the name.
    if let Some(earlier) = earlier.filter(|earlier| *earlier != round.id) {
        rounds::find(app, earlier).await?;
        for id in [earlier, range_id(earlier)] {
            if !app.store.records(id, Kind::Uploaded, sender).await?.is_empty() {
                return Err(ProblemKind::AlreadyWritten.because(
                    "its sender has uploaded under this name with another spec; use a new name",
                ));
            }
        }
    }
    let write = Write::Records { records: vec![record], now: unix_time() };
    Ok(async move { is_new(app.store.write(register, write).await?, "such a declaration") })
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
    match app.store.round(register_id(name)).await? {
        Some(Stored::Expired) => return Err(rounds::expired()),
        Some(stored) if stored.is_register() => {}
        _ => return Err(ProblemKind::UnknownRound.because("no round here has this name")),
    }
    let Feed { next, notices } = records::feed(app, register_id(name), after, wait, want).await?;
    let (mut admissions, mut shown) = (BTreeMap::new(), Vec::new());
    for notice in notices {
        let Some(id) = declared_round(&notice.body.0) else { continue };
        if !admissions.contains_key(&id) {
            let round = rounds::find(app, id).await?.ok_or_else(rounds::expired)?;
            admissions.insert(id, round.admit(caller));
        }
        shown.extend(admissions[&id].is_ok().then_some(notice));
    }
    match admissions.into_values().next() {
        Some(Err(refusal)) if shown.is_empty() && after == 0 => Err(refusal),
        _ => Ok(Feed { next, notices: shown }),
    }
}

fn declared_round(body: &[u8]) -> Option<Uuid> {
    Declaration::from_bytes(body).map(|declaration| declaration.round)
}
