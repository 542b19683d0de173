//! Records whose signature is known to be good, and the signing of a client's own records.

use std::ops::Deref;

use bytes::Bytes;

use super::declaration::Declaration;
use super::record::{Kind, Record};
use super::setup::Setup;
use crate::crypto::keys::SecretKeys;
use crate::params::index::{ClientId, Index};
use crate::params::sets::{self, Members};

/// A record that a member of the cohort has signed for this round. It comes only from a check of
/// the signature, or from this client's own signing.
#[derive(Clone, Debug, PartialEq)]
pub struct Verified {
    sender: ClientId,
    record: Record,
}

impl Verified {
    /// Checks each record's signature under the key of the member that it names as its sender.
    pub fn check_each(setup: &Setup, records: Vec<Record>) -> Vec<Option<Self>> {
        let senders: Vec<_> = records.iter().map(|record| setup.position(&record.sender)).collect();
        let signed = records.iter().zip(&senders);
        let signed: Vec<_> = signed.filter_map(|(r, &s)| Some((r, &setup.keys[s?]))).collect();
        let mut verdicts = Record::verify_each(setup.terms.context(), &signed).into_iter();
        let verified = |(record, sender): (Record, Option<ClientId>)| {
            let sender = sender?;
            verdicts.next()?.then_some(Self { sender, record })
        };
        records.into_iter().zip(senders).map(verified).collect()
    }

    /// The signer's position in the cohort.
    pub fn sender(&self) -> ClientId {
        self.sender
    }

    /// The record, to post it.
    pub fn into_record(self) -> Record {
        self.record
    }

    /// Lets this crate's model checks skip the signing, which would take most of their time.
    #[cfg(test)]
    pub(crate) fn assumed(sender: ClientId, kind: Kind, body: impl Into<Bytes>) -> Self {
        let (name, body) = (format!("client-{}", sender.position()), body.into());
        Self { sender, record: Record { kind, sender: name, body, signature: Bytes::new() } }
    }
}

impl Deref for Verified {
    type Target = Record;

    fn deref(&self) -> &Record {
        &self.record
    }
}

/// A client's keys in one round. Its holder cannot choose what to sign: each state of the protocol
/// takes a signer, and returns the records that it allows.
#[derive(Clone, Copy)]
pub struct Signer<'a> {
    setup: &'a Setup,
    keys: &'a SecretKeys,
}

impl<'a> Signer<'a> {
    /// Panics unless `keys` are those of the client that `setup` was made for. What it signs counts
    /// as verified, so it must not be able to sign in another member's name.
    pub fn new(setup: &'a Setup, keys: &'a SecretKeys) -> Self {
        assert!(*keys.public() == setup.keys[setup.own], "the keys are those of this client");
        Self { setup, keys }
    }

    /// The notice that lets servers evict the round. Nothing secret depends on when it is posted.
    pub fn done(self) -> Record {
        self.sign(Kind::Done, Bytes::new()).record
    }

    /// The notice that this client cannot go on with `accused`, in a protocol that has one. It
    /// reveals nothing of their boxes, and so proves nothing.
    pub fn complaint(self, accused: &Members) -> Option<Verified> {
        let body = sets::to_bitmap(accused, self.setup.terms.cohort());
        Kind::Complaint.is_in(self.setup.spec.protocol).then(|| self.sign(Kind::Complaint, body))
    }

    pub(crate) fn sign(self, kind: Kind, body: impl Into<Bytes>) -> Verified {
        let context = self.setup.terms.context();
        let record = Record::sign(context, self.keys, kind, self.name(), body.into());
        Verified { sender: self.setup.own, record }
    }

    /// The record that files this round's spec under its name, in a protocol that has one.
    pub(crate) fn declare(self, declaration: Declaration) -> Option<Record> {
        let (context, body) = (Declaration::context(self.setup.spec.name?), declaration.to_bytes());
        Some(Record::sign(&context, self.keys, Kind::Declared, self.name(), body.into()))
    }

    pub(crate) fn setup(self) -> &'a Setup {
        self.setup
    }

    pub(crate) fn keys(self) -> &'a SecretKeys {
        self.keys
    }

    pub(crate) fn name(self) -> &'a str {
        &self.setup.spec.clients[self.setup.own.position()]
    }
}
