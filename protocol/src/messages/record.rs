//! Signed records: everything clients tell each other through the servers.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::join::join_hash;
use crate::crypto::keys::{self, PublicKeys, SecretKeys};
use crate::crypto::merkle::Hash;
use crate::params::context::Context;
use crate::params::version::{Defence, Protocol};

/// The length of the MAC tag that ends a body of blinded shares.
pub const SHARES_TAG_BYTES: usize = size_of::<u64>();

/// What a record says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    /// In protocol 2: the sender brings this round's spec. It is filed under the round's name.
    Declared,
    /// A mask key and one sealed box for each cohort member.
    Join,
    /// In protocol 2: the set of clients that the sender cannot go on with.
    Complaint,
    /// H − s servers hold the sender's join, whose hash is the body.
    Joined,
    /// The agreed set of clients that joined.
    DecidedJoined,
    /// H − s servers hold the sender's whole shard. In protocol 2 the body is its view.
    Uploaded,
    /// The agreed set of clients that uploaded.
    DecidedUploaded,
    /// In protocol 2: the one view and uploaded set that the sender will reveal shares for.
    Confirmed,
    /// The sender's share of one secret of each joined client.
    Shares,
    /// The sender has its result and needs the round no longer.
    Done,
}

impl Kind {
    /// Every kind, in the order a round posts them.
    pub const ALL: [Self; 10] = [
        Self::Declared,
        Self::Join,
        Self::Complaint,
        Self::Joined,
        Self::DecidedJoined,
        Self::Uploaded,
        Self::DecidedUploaded,
        Self::Confirmed,
        Self::Shares,
        Self::Done,
    ];

    /// The name on the wire and in the database.
    pub fn name(self) -> &'static str {
        match self {
            Self::Declared => "declared",
            Self::Join => "join",
            Self::Complaint => "complaint",
            Self::Joined => "joined",
            Self::DecidedJoined => "decided-joined",
            Self::Uploaded => "uploaded",
            Self::DecidedUploaded => "decided-uploaded",
            Self::Confirmed => "confirmed",
            Self::Shares => "shares",
            Self::Done => "done",
        }
    }

    /// The inverse of [`Self::name`].
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.name() == name)
    }

    /// Whether rounds of `protocol` have it. A client cannot read a feed with a kind it lacks.
    pub fn is_in(self, protocol: Protocol) -> bool {
        match self {
            Self::Declared => protocol.has_declarations(),
            Self::Complaint => protocol.has_complaints(),
            Self::Confirmed => protocol.has(Defence::Confirmation),
            _ => true,
        }
    }

    /// Notices are small, travel whole in the feed, and may be passed on by any cohort member.
    pub fn is_notice(self) -> bool {
        !matches!(self, Self::Declared | Self::Join | Self::Shares)
    }

    /// All of a round's records of such a kind must have one body, whoever signs them.
    pub fn is_decision(self) -> bool {
        matches!(self, Self::DecidedJoined | Self::DecidedUploaded)
    }
}

/// A body and its sender's signature.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    /// What it says.
    pub kind: Kind,
    /// Who signed it.
    pub sender: String,
    /// Its content, which servers do not interpret.
    pub body: Bytes,
    /// Ed25519 over the round, the spec, the kind, the sender and the body.
    pub signature: Bytes,
}

impl Record {
    /// Signs `body`. Ed25519 is deterministic, so a restarted client makes the same bytes.
    pub(crate) fn sign(
        context: &Context,
        keys: &SecretKeys,
        kind: Kind,
        sender: &str,
        body: Bytes,
    ) -> Self {
        let unsigned = Self { kind, sender: sender.to_owned(), body, signature: Bytes::new() };
        Self { signature: keys.sign(&unsigned.message(context)).to_vec().into(), ..unsigned }
    }

    /// Whether the holder of `keys` signed this record for this round.
    pub fn verify(&self, context: &Context, keys: &PublicKeys) -> bool {
        keys.verify(&self.message(context), &self.signature)
    }

    /// Whether the signature is that of a record of this kind whose body has this `hash`.
    pub(crate) fn verify_for(&self, hash: &Hash, context: &Context, keys: &PublicKeys) -> bool {
        keys.verify(
            &context.message_for_hash(self.kind.name(), &self.sender, hash),
            &self.signature,
        )
    }

    /// Verifies each record, in under half the time if all pass.
    pub(crate) fn verify_each(context: &Context, records: &[(&Self, &PublicKeys)]) -> Vec<bool> {
        let signed = records.iter().map(|&(r, keys)| (keys, r.message(context), &r.signature[..]));
        keys::verify_each(&signed.collect::<Vec<_>>())
    }

    /// Whether a server has to refuse this record, given the body of the `first` of its kind that
    /// it has stored. A server's first decision is its vote for a set, so it never stores another.
    pub fn is_rival_of(&self, first: &[u8]) -> bool {
        self.kind.is_decision() && self.body != first
    }

    fn message(&self, context: &Context) -> Vec<u8> {
        let hash = match self.kind {
            Kind::Join => join_hash(context.protocol(), &self.body),
            _ => blake3::hash(&self.body).into(),
        };
        context.message_for_hash(self.kind.name(), &self.sender, &hash)
    }
}
