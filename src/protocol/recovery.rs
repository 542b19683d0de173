//! Removing the masks that do not cancel: contributors' self masks, and their pairwise masks
//! with clients that vanished (the double masking of Bonawitz et al., 2017).

use std::collections::BTreeMap;

use zeroize::Zeroizing;

use super::board::Roll;
use super::index::ClientId;
use super::join::{Joined, Terms};
use super::masks::{Mask, MaskKey};
use super::ring::Ring;
use super::schedule::RoundKeys;
use super::sets::{self, Members};
use super::shamir::{self, SHARE_BYTES};
use super::stream::{Seed, Sign};
use super::{custody, sealing};

/// What a reader needs, beside the cohort's shares, to unmask the sum. It holds no share itself.
pub struct Recovery {
    keys: RoundKeys,
    ring: Ring,
    mask_keys: BTreeMap<ClientId, [u8; 32]>,
    uploaded: Members,
    bitmap: Vec<u8>,
    confirmations: Option<Roll>,
}

impl Recovery {
    /// Takes the settled set of uploaders. `joined` is consumed, which wipes the shares in it.
    pub fn new(terms: &Terms, joined: Joined, uploaded: &Members) -> Self {
        Self {
            mask_keys: joined.peers.iter().map(|(&id, peer)| (id, peer.mask_key)).collect(),
            confirmations: custody::confirmations(terms, &joined, uploaded),
            keys: joined.keys,
            ring: joined.ring,
            uploaded: uploaded.clone(),
            bitmap: sets::to_bitmap(uploaded, terms.cohort),
        }
    }

    /// The round's shared keys.
    pub fn keys(&self) -> &RoundKeys {
        &self.keys
    }

    /// The notices of those whose shares are for these sets, if servers can add such shares up.
    pub fn summable(&self) -> Option<&Roll> {
        self.confirmations.as_ref().filter(|_| self.keys.seals_shares())
    }

    /// The shares in the body of `sender`'s record, unless they are for other sets.
    pub fn open(&self, sender: ClientId, body: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        self.open_sum(&[(sender, 1)], body)
    }

    /// The same for a weighted sum of such bodies.
    pub fn open_sum(&self, senders: &[(ClientId, u64)], body: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        let length = self.mask_keys.len() * SHARE_BYTES;
        let overhead = if self.keys.seals_shares() { sealing::TAG_BYTES } else { 0 };
        let open = || sealing::open(&self.keys, senders, &self.bitmap, body);
        (body.len() == length + overhead).then(open)?
    }

    /// The masks that cancel what is left in the sum, from t clients' opened shares.
    /// `None` if the shares do not fit together.
    pub fn unmasks(&self, shares: &[(ClientId, &[u8])]) -> Option<Vec<Mask>> {
        self.unmasks_of(shamir::combine(shares, self.mask_keys.len())?)
    }

    /// The same from opened sums, in which each of t clients' shares has its Lagrange weight.
    pub fn unmasks_from_sums(&self, sums: &[Zeroizing<Vec<u8>>]) -> Option<Vec<Mask>> {
        let mut total = Zeroizing::new(vec![0_u64; self.mask_keys.len() * SHARE_BYTES / 8]);
        sums.iter().for_each(|sum| super::kernels::add(&mut total, sum));
        self.unmasks_of(shamir::seeds_in(bytemuck::cast_slice(&total))?)
    }

    /// The pairwise masks that it takes key exchanges to remove.
    pub fn loose_ends(&self) -> usize {
        let vanished = self.mask_keys.keys().filter(|client| !self.uploaded.contains(client));
        vanished.map(|&client| self.ring.neighbours(client).count()).sum()
    }

    fn unmasks_of(&self, secrets: Vec<Seed>) -> Option<Vec<Mask>> {
        let mut masks = Vec::new();
        for ((&client, public), secret) in self.mask_keys.iter().zip(secrets) {
            if self.uploaded.contains(&client) {
                masks.push(Mask::new(&secret, Sign::Minus));
                continue;
            }
            let key = MaskKey::new(&secret);
            if key.public() != *public {
                return None;
            }
            // The masks the vanished client would have added are the ones that cancel.
            for other in self.ring.neighbours(client).filter(|other| self.uploaded.contains(other))
            {
                masks.push(key.pairwise(&self.keys, client, other, *self.mask_keys.get(&other)?));
            }
        }
        Some(masks)
    }
}
