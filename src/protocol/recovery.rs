//! Removing the masks that do not cancel: contributors' self masks, and their pairwise masks
//! with clients that vanished (the double masking of Bonawitz et al., 2017).

use std::collections::BTreeMap;

use super::join::{Joined, Terms};
use super::masks::{Mask, MaskKey};
use super::sets::Members;
use super::shamir::{self, SHARE_BYTES};
use super::stream::Sign;

/// A reader that has given up one share of each joined client and wiped the other.
pub struct Recovery {
    mask_keys: BTreeMap<usize, [u8; 32]>,
    uploaded: Members,
}

impl Recovery {
    /// Takes the *decided* set of uploaders. Returns what stays and the body of the shares record.
    /// `joined` is consumed, so no second set can ever draw the other shares out.
    pub fn reveal(joined: Joined, uploaded: &Members) -> (Self, Vec<u8>) {
        let mut body = Vec::new();
        for (client, peer) in &joined.0 {
            if let Some(held) = &peer.shares {
                let share =
                    if uploaded.contains(client) { &held.self_seed } else { &held.mask_key };
                body.extend_from_slice(share.as_slice());
            }
        }
        let mask_keys = joined.0.iter().map(|(&client, peer)| (client, peer.mask_key)).collect();
        (Self { mask_keys, uploaded: uploaded.clone() }, body)
    }

    /// The length of every shares record's body.
    pub fn shares_bytes(&self) -> usize {
        self.mask_keys.len() * SHARE_BYTES
    }

    /// The masks that cancel what is left in the sum, from t clients' shares records.
    /// `None` if the shares do not fit together.
    pub fn unmasks(self, terms: &Terms, shares: &[(usize, &[u8])]) -> Option<Vec<Mask>> {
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
