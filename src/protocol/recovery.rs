//! Removing the masks that do not cancel: contributors' self masks, and their pairwise masks
//! with clients that vanished (the double masking of Bonawitz et al., 2017).

use std::collections::BTreeMap;

use zeroize::Zeroizing;

use super::index::ClientId;
use super::join::{Joined, Terms};
use super::masks::{Mask, MaskKey};
use super::schedule::RoundKeys;
use super::sealing;
use super::sets::{self, Members};
use super::shamir::{self, SHARE_BYTES};
use super::stream::Sign;

/// What a reader needs, beside the cohort's shares, to unmask the sum. It holds no share itself.
pub struct Recovery {
    keys: RoundKeys,
    mask_keys: BTreeMap<ClientId, [u8; 32]>,
    uploaded: Members,
    bitmap: Vec<u8>,
}

impl Recovery {
    /// Takes the settled set of uploaders. `joined` is consumed, which wipes the shares in it.
    pub fn new(terms: &Terms, joined: Joined, uploaded: &Members) -> Self {
        let mask_keys = joined.peers.iter().map(|(&id, peer)| (id, peer.mask_key)).collect();
        let bitmap = sets::to_bitmap(uploaded, terms.cohort);
        Self { keys: joined.keys, mask_keys, uploaded: uploaded.clone(), bitmap }
    }

    /// The round's shared keys.
    pub fn keys(&self) -> &RoundKeys {
        &self.keys
    }

    /// The shares in the body of `sender`'s record, unless they are for other sets.
    pub fn open(&self, sender: ClientId, body: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        let shares = sealing::open(self.keys.sealing_key(sender, &self.bitmap), body)?;
        (shares.len() == self.mask_keys.len() * SHARE_BYTES).then_some(shares)
    }

    /// The masks that cancel what is left in the sum, from t clients' opened shares.
    /// `None` if the shares do not fit together.
    pub fn unmasks(&self, shares: &[(ClientId, &[u8])]) -> Option<Vec<Mask>> {
        let secrets = shamir::combine(shares, self.mask_keys.len())?;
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
            for &other in &self.uploaded {
                masks.push(key.pairwise(&self.keys, client, other, *self.mask_keys.get(&other)?));
            }
        }
        Some(masks)
    }
}
