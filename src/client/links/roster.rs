//! The requests about the roster.

use http::Method;
use veilsum_protocol::roster::proposal::Proposal;
use veilsum_protocol::roster::revocation::Revocation;

use super::answer::{Json, Stored};
use super::call::Call;
use crate::api::roster::RosterState;

impl Call<Json<RosterState>> {
    pub fn roster_since(fingerprint: &str) -> Self {
        Self::get(format!("/v1/roster?from={fingerprint}"))
    }
}

impl Call<Stored> {
    pub fn post_proposal(proposal: &Proposal) -> Self {
        Self::new("/v1/roster/proposals".to_owned(), Stored).json(Method::POST, proposal)
    }

    pub fn post_revocation(revocation: &Revocation) -> Self {
        Self::new("/v1/roster/revocations".to_owned(), Stored).json(Method::POST, revocation)
    }
}
