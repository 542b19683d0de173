//! Carrying proposals, answers and revocations, and handing a newcomer the federation file.

use std::sync::Arc;

use veilsum_protocol::crypto::keys::PublicKeys;
use veilsum_protocol::roster::binary::Signature;
use veilsum_protocol::roster::proposal::Proposal;
use veilsum_protocol::roster::revocation::Revocation;

use super::invalid;
use crate::api::roster::{FILE_PURPOSE, FederationFile, RosterState};
use crate::api::{Problem, ProblemKind, RoundSpec};
use crate::federation::token::TokenError;
use crate::server::App;
use crate::server::auth::{Caller, Role};
use crate::server::roster::{InForce, refresh, update};

pub async fn state(app: &App, caller: &Caller, from: Option<&str>) -> Result<RosterState, Problem> {
    let roster = refresh(app).await?;
    let former = (caller.role() == Role::Former).then(|| caller.keys());
    let (proposals, revocations) = (roster.document())
        .map(|document| (document.since(from, former), document.revocations.clone()))
        .unwrap_or_default();
    Ok(RosterState { fingerprint: roster.fingerprint.clone(), proposals, revocations })
}

/// True if the proposal or one of its answers is new.
pub async fn hear(app: &App, proposal: Proposal) -> Result<bool, Problem> {
    update(app, |roster, document| document.hear(&roster.federation, proposal.clone())).await
}

/// True if the key was not revoked before.
pub async fn revoke(app: &App, revocation: Revocation) -> Result<bool, Problem> {
    if !revocation.verify(&app.roster().federation.id) {
        return Err(invalid("the revocation is not signed by its key for this federation"));
    }
    let keys = &revocation.public_key;
    update(app, |roster, document| {
        if !roster.federation.protocol.has_declarations() {
            return Err(invalid("format 1 has no revocations; take the key out of every file"));
        } else if !document.is_revoked(keys) {
            let stranger = || invalid("that key is not on this server's roster");
            document.knows(keys).then_some(()).ok_or_else(stranger)?;
            document.revocations.push(revocation.clone());
        }
        Ok(())
    })
    .await
}

/// The file with this `fingerprint`, for a party that it lists.
pub async fn file(
    app: &App,
    fingerprint: &str,
    keys: &PublicKeys,
    signature: &Signature,
) -> Result<FederationFile, Problem> {
    // No stranger can make the server read its database, so a replica may be a second behind.
    let roster = app.roster();
    if !roster.federation.parties().any(|(_, listed)| listed == keys)
        || !keys.has_attested(FILE_PURPOSE, fingerprint.as_bytes(), &signature.0)
    {
        Err(ProblemKind::Unauthorized.because(
            "this key is not on the server's roster; send a member its public key, and wait until \
             all members have approved it",
        ))
    } else if roster.is_revoked(keys) {
        Err(ProblemKind::Unauthorized.because(TokenError::Revoked))
    } else if fingerprint != roster.fingerprint {
        Err(invalid(
            "the server's file has another fingerprint; check the typing, or ask a member for the present one",
        ))
    } else {
        Ok(FederationFile { server: app.name.clone(), file: roster.federation.to_toml() })
    }
}

/// The roster under which a round of `spec` would be created. No round begins on a roster that
/// has been replaced, so a client that has missed the change hears of it.
pub async fn for_new_round(app: &App, spec: &RoundSpec) -> Result<Arc<InForce>, Problem> {
    let named = spec.federation_file();
    let mut roster = app.roster();
    if named.is_some_and(|named| named != roster.fingerprint) {
        roster = refresh(app).await?;
    }
    if named.zip(roster.document()).is_some_and(|(named, document)| document.has_left(named)) {
        return Err(ProblemKind::Forbidden.because(
            "the roster has changed; run `veilsum federation pending` to bring the federation \
             file up to date",
        ));
    }
    Ok(roster)
}
