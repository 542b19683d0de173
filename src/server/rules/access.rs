//! What the keys that are not a client's may do. A route that is not named here is closed to them.

use http::Method;
use uuid::Uuid;
use veilsum_protocol::crypto::keys::PublicKeys;
use veilsum_protocol::messages::record::Kind;

use super::rounds::{self, Round};
use crate::api::{Problem, ProblemKind, batch};
use crate::server::App;
use crate::server::auth::{Caller, Role};

/// Refuses a request to `path`, which matches `route`, unless the caller's role allows it.
pub async fn admit(
    app: &App,
    caller: &Caller,
    method: &Method,
    route: &str,
    path: &str,
) -> Result<(), Problem> {
    let refusal = match (caller.role(), route) {
        (Role::Client, _)
        | (_, "/v1/server" | "/v1/roster" | "/v1/roster/revocations")
        | (Role::Observer, "/v1/activity")
        // Each request in a batch comes here again.
        | (Role::Former, batch::PATH) => return Ok(()),
        (Role::Observer, _) => {
            format!("{} is an observer, and may only list rounds; use a client's key", caller.name())
        }
        (Role::Former, _) if is_finishing(app, caller, method, path).await? => return Ok(()),
        (Role::Former, _) if app.roster().federation.clients.contains_key(caller.name()) => format!(
            "this key of {} has been replaced, and can only finish the rounds that it had joined; \
             use the new key, which cannot fetch earlier rounds",
            caller.name()
        ),
        (Role::Former, _) => {
            format!("{} has been removed from the roster; ask a member to add it again", caller.name())
        }
    };
    Err(ProblemKind::Forbidden.because(refusal))
}

/// The former key with which `client` has joined `round`, if it has.
pub async fn former_key_in(
    app: &App,
    round: &Round,
    client: &str,
) -> Result<Option<PublicKeys>, Problem> {
    let roster = app.roster();
    let mut keys = roster.former_keys(client).peekable();
    if keys.peek().is_none() {
        return Ok(None);
    }
    let joins = app.store.records(round.id, Kind::Join, &[client.to_owned()]).await?;
    Ok(keys.find(|keys| joins.iter().any(|join| join.verify(&round.context, keys))).cloned())
}

/// Whether the request is about a round that the caller's key has joined and not yet left.
async fn is_finishing(
    app: &App,
    caller: &Caller,
    method: &Method,
    path: &str,
) -> Result<bool, Problem> {
    let mut segments = path.split('/').skip(2);
    let id = match (segments.next(), segments.next().and_then(|id| id.parse::<Uuid>().ok())) {
        (Some("rounds"), id) if method != Method::DELETE => id,
        (Some("names"), Some(name)) if method == Method::GET => {
            app.store.declaration(name, caller.name()).await?.map(|declared| declared.round)
        }
        _ => None,
    };
    let Some(id) = id else { return Ok(false) };
    let round = match rounds::find_for_member(app, id, caller.name()).await {
        Ok(round) => round,
        Err(problem) if problem.kind() == Some(ProblemKind::Unavailable) => return Err(problem),
        Err(_) => return Ok(false),
    };
    Ok(former_key_in(app, &round, caller.name()).await?.as_ref() == Some(caller.keys())
        && app.store.records(round.id, Kind::Done, &[caller.name().to_owned()]).await?.is_empty())
}
