//! The second phase, MaskedInputCollection of Bonawitz et al.
//!
//! A client adds a pairwise mask for each neighbour, a self mask if dropouts are allowed, and the
//! pad. Two different vectors under the same masks would give away their difference. So the
//! journal must first have stored which input and which joins the masks are for.
//!
//! ```no_run
//! # use veilsum_protocol::secagg::{journal::JournalError, mask::PendingUpload};
//! fn upload(pending: PendingUpload) -> Result<(), JournalError> {
//!     let (encoder, uploading) = pending.write()?.into_encoder();
//!     Ok(())
//! }
//! ```
//!
//! Before that write there is no encoder:
//!
//! ```compile_fail,E0599
//! # use veilsum_protocol::secagg::mask::PendingUpload;
//! fn upload(pending: PendingUpload) {
//!     let (encoder, uploading) = pending.into_encoder();
//! }
//! ```
//!
//! A permit cannot be made in another way:
//!
//! ```compile_fail,E0423
//! # use veilsum_protocol::secagg::mask::{PendingUpload, UploadPermit};
//! fn upload(pending: PendingUpload) {
//!     let (encoder, uploading) = UploadPermit(pending).into_encoder();
//! }
//! ```
//!
//! Nor can an encoder:
//!
//! ```compile_fail,E0603
//! use veilsum_protocol::secagg::codec::encoder;
//! ```

use std::sync::Arc;

use super::codec::{self, Encoder, Masking};
use super::input::Input;
use super::journal::{Journal, JournalError};
use super::keys::{JoinSecrets, Joining};
use super::ledger::{Conflict, Digest, Use};
use super::peers::{Joined, Peers};
use crate::agreement::settle::Question;
use crate::crypto::prg::{Mask, Sign};
use crate::messages::setup::Setup;
use crate::messages::signed::{Signer, Verified};
use crate::numbers::ranges::Steps;
use crate::numbers::source::Source;

/// Whether a client may add to the sum.
pub enum Admission {
    /// Its own join is in the joined set.
    Member(Box<PendingUpload>),
    /// It can only read the result.
    LeftOut(Box<Joined>),
}

/// A client's masks, which it may not use until its journal has them.
pub struct PendingUpload {
    entries: Vec<(Use, Digest)>,
    masking: Masking,
    vector: Option<Arc<dyn Source>>,
    next: Uploading,
}

/// Proof that the journal has stored what the masks are used for.
pub struct UploadPermit(PendingUpload);

/// A client that is sending its shards, or has sent them.
pub struct Uploading {
    pub(super) setup: Arc<Setup>,
    pub(super) journal: Journal,
    pub(super) joined: Joined,
    pub(super) has_input: bool,
    question: Question,
    is_repeat: bool,
}

impl Joining {
    /// Makes the masks for `peers`. A client has no `input` if it only finishes the part of an
    /// earlier call. Fails if the journal shows masks for other joins or other steps.
    pub fn mask(
        self,
        peers: Peers,
        steps: &Steps,
        input: Option<Input>,
    ) -> Result<Admission, Conflict> {
        let Self { setup, journal, secrets, .. } = self;
        let (terms, has_input) = (&setup.terms, input.is_some());
        let joined = Joined::new(terms, peers, steps);
        let (masks, digest) =
            (Use::Masks(terms.kind()), journal.digest(terms.context(), [&joined.transcript, &[]]));
        let is_repeat = match journal.check(masks, digest) {
            Err(_) if !has_input => return Ok(Admission::LeftOut(joined.into())),
            result => result?,
        };
        let Some(masking) = secrets.masking(&joined) else {
            return Ok(Admission::LeftOut(joined.into()));
        };
        let of_input = input.iter().map(|input| (Use::Input, input.digest()));
        let entries = of_input.chain([(masks, digest)]).collect();
        let vector = input.map(|input| input.vector(&setup, steps, &journal));
        let question = joined.who_uploaded();
        let next = Uploading { setup, journal, joined, has_input, question, is_repeat };
        Ok(Admission::Member(Box::new(PendingUpload { entries, masking, vector, next })))
    }
}

impl PendingUpload {
    /// Stores the digests of the input and of the joins in the journal, and waits for its store.
    pub fn write(self) -> Result<UploadPermit, JournalError> {
        self.next.journal.enter(&self.entries)?;
        Ok(UploadPermit(self))
    }
}

impl UploadPermit {
    /// The encoder, if the client has an input, and the client's next state.
    pub fn into_encoder(self) -> (Option<Arc<dyn Encoder>>, Uploading) {
        let PendingUpload { masking, vector, next, .. } = self.0;
        let (scheme, geometry) = (next.setup.scheme, next.setup.geometry);
        let encoder = |vector| codec::encoder(scheme, geometry, &next.joined.keys, masking, vector);
        (vector.map(encoder), next)
    }
}

impl Uploading {
    /// The question of which clients uploaded, with masks for the same view as this client's.
    pub fn question(&self) -> &Question {
        &self.question
    }

    /// Whether the journal had these masks already, so that the shards may have been sent before.
    pub fn is_repeat(&self) -> bool {
        self.is_repeat
    }

    /// The `uploaded` notice, which is to be posted once H − s servers hold the whole shard. In a
    /// range round it also names the client's join in the `main` round.
    pub fn notice(&self, signer: Signer, main: Option<&Joining>) -> Verified {
        let filter = self.question.filter();
        let join_hash = main.map_or(&[][..], |main| &main.notice().body);
        signer.sign(filter.kind, [filter.body.as_deref().unwrap_or_default(), join_hash].concat())
    }
}

impl JoinSecrets {
    /// The masks against this client's neighbours. `None` unless this very join is in `joined`,
    /// because only its fresh contribution to the MAC key keeps an earlier round's sum from
    /// passing.
    pub(crate) fn masking(self, joined: &Joined) -> Option<Masking> {
        let counted = joined.peers.get(&self.own)?;
        if counted.contribution.secret.expose() != self.contribution.expose() {
            return None;
        }
        let pairwise = joined.graph.neighbours(self.own).map(|other| {
            joined.keys.pairwise_mask(
                &self.mask_key,
                self.own,
                other,
                joined.peers[&other].mask_key,
            )
        });
        let self_mask = self.self_seed.iter().map(|seed| Mask::new(seed, Sign::Plus));
        Some(Masking { masks: pairwise.chain(self_mask).collect(), coding_seed: self.coding_seed })
    }
}
