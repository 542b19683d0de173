//! The first phase, AdvertiseKeys and ShareKeys of Bonawitz et al. in one message.
//!
//! A client posts a join, with a fresh mask key and one sealed box for each member. A box holds the
//! sender's contribution to the round's shared keys and, if dropouts are allowed, one Shamir share
//! of its self seed and one of its mask key.

use std::sync::Arc;

use rand::CryptoRng;
use zeroize::Zeroizing;

use super::journal::Journal;
use super::ledger::Job;
use super::peers::{JoinLookup, box_info};
use crate::agreement::board::Board;
use crate::crypto::exchange::MaskKey;
use crate::crypto::keys::{PublicKeys, SecretKeys};
use crate::crypto::seed::Seed;
use crate::crypto::shamir;
use crate::messages::join::{JoinLayout, join_hash};
use crate::messages::record::{Kind, Record};
use crate::messages::setup::Setup;
use crate::messages::signed::{Signer, Verified};
use crate::params::index::{ClientId, Index, PerClient, ServerId};
use crate::params::terms::Terms;

/// A client that has made its join. A restart makes the same one again from the journal's seed.
pub struct Joining {
    pub(super) setup: Arc<Setup>,
    pub(super) journal: Journal,
    pub(super) secrets: JoinSecrets,
    declaration: Option<Record>,
    join: Record,
    notice: Verified,
}

/// The secrets that a client keeps between its join and its upload.
pub struct JoinSecrets {
    pub(super) own: ClientId,
    pub(super) mask_key: MaskKey,
    pub(super) contribution: Seed,
    pub(super) self_seed: Option<Seed>,
    /// The seed of the random pieces in the Lagrange code.
    pub(super) coding_seed: Seed,
}

impl Joining {
    /// Draws the round's secrets from `journal`, and signs the join.
    pub fn start(setup: Arc<Setup>, keys: &SecretKeys, journal: Journal) -> Self {
        let (terms, signer) = (&setup.terms, Signer::new(&setup, keys));
        let rng = &mut journal.secrets(terms.context(), Job::Join);
        let (secrets, body) = JoinSecrets::draw(terms, setup.own, &setup.keys, rng);
        let notice = signer.sign(Kind::Joined, join_hash(setup.spec.protocol, &body).to_vec());
        let join = signer.sign(Kind::Join, body).into_record();
        let declaration = signer.declare(journal.declaration(&setup));
        Self { setup, journal, secrets, declaration, join, notice }
    }

    /// The records to post first: the declaration if the round has one, and the join.
    pub fn records(&self) -> Vec<Record> {
        self.declaration.iter().chain([&self.join]).cloned().collect()
    }

    /// The `joined` notice. It is to be posted once H − s servers hold the join, so that everyone
    /// who counts the notice can fetch the join.
    pub fn notice(&self) -> &Verified {
        &self.notice
    }

    /// A server that shows another `joined` notice under this client's own key. That proves that
    /// the name was used before, whatever the servers have acknowledged.
    pub fn name_reuse(&self, board: &Board) -> Option<ServerId> {
        board.rival_holder(self.setup.own, &self.notice)
    }

    /// Makes `lookup` use this client's join in place of the one that servers hold for it. An
    /// earlier join would bring back an earlier MAC key, under which an earlier sum would pass.
    pub fn with_own_join(&self, mut lookup: JoinLookup) -> JoinLookup {
        lookup.own = Some((self.setup.own, self.join.body.clone()));
        lookup
    }
}

impl JoinSecrets {
    /// Draws the secrets, and returns them with the body of the join.
    pub(crate) fn draw(
        terms: &Terms,
        own: ClientId,
        cohort: &PerClient<PublicKeys>,
        rng: &mut impl CryptoRng,
    ) -> (Self, Vec<u8>) {
        let (mask_seed, contribution) = (Seed::random(rng), Seed::random(rng));
        let self_seed = terms.allows_dropouts().then(|| Seed::random(rng));
        let mut split = |secret| shamir::split(secret, terms.min_clients(), terms.cohort(), rng);
        let shares = self_seed.as_ref().map(|self_seed| [self_seed, &mask_seed].map(&mut split));
        let mask_key = MaskKey::new(&mask_seed);
        let mut body = mask_key.public().to_vec();
        for (recipient, keys) in cohort.iter() {
            let mut content = Zeroizing::new(Vec::with_capacity(JoinLayout::of(terms).box_bytes()));
            content.extend(contribution.expose());
            content.extend(shares.iter().flatten().flat_map(|shares| shares[recipient.position()]));
            body.extend(keys.seal(&box_info(terms, own), &content, rng));
        }
        (Self { own, mask_key, contribution, self_seed, coding_seed: Seed::random(rng) }, body)
    }
}
