//! Removing the masks that do not cancel: contributors' self masks, and their pairwise masks
//! with clients that vanished (the double masking of Bonawitz et al., 2017).

use std::collections::BTreeMap;

use super::index::ClientId;
use super::join::{Joined, Terms};
use super::masks::{Mask, MaskKey};
use super::sets::Members;
use super::shamir::{self, SHARE_BYTES};
use super::stream::Sign;

/// What a reader needs, beside the cohort's shares, to unmask the sum. It holds no secret.
pub struct Recovery {
    mask_keys: BTreeMap<ClientId, [u8; 32]>,
    uploaded: Members,
}

impl Recovery {
    /// Takes the settled set of uploaders. `joined` is consumed, which wipes the shares in it.
    pub fn new(joined: Joined, uploaded: &Members) -> Self {
        let mask_keys = joined.0.iter().map(|(&client, peer)| (client, peer.mask_key)).collect();
        Self { mask_keys, uploaded: uploaded.clone() }
    }

    /// The length of every shares record's body.
    pub fn shares_bytes(&self) -> usize {
        self.mask_keys.len() * SHARE_BYTES
    }

    /// The masks that cancel what is left in the sum, from t clients' shares records.
    /// `None` if the shares do not fit together.
    pub fn unmasks(self, terms: &Terms, shares: &[(ClientId, &[u8])]) -> Option<Vec<Mask>> {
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
                masks.push(key.pairwise(
                    &terms.context,
                    client,
                    other,
                    *self.mask_keys.get(&other)?,
                ));
            }
        }
        Some(masks)
    }
}
