//! The first step of a round: one-time keys, and the sealed boxes that carry them to the cohort.

use std::collections::BTreeMap;

use rand::CryptoRng;
use zeroize::Zeroizing;

use super::check::CheckKey;
use super::codec::Concealment;
use super::keys::{PublicKeys, SEAL_OVERHEAD, SecretKeys};
use super::masks::{Mask, MaskKey};
use super::record::Context;
use super::shamir::{self, SHARE_BYTES, Share};
use super::stream::{Seed, Sign};

/// The facts of a round that its joins depend on.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    /// The round and its spec.
    pub context: Context,
    /// E
    pub cohort: usize,
    /// t
    pub min_clients: usize,
}

impl Terms {
    /// False for the paper's scheme, which has no self masks, shares or ballots.
    pub fn allows_dropouts(&self) -> bool {
        self.min_clients < self.cohort
    }

    /// The length of every join's body.
    pub fn join_bytes(&self) -> usize {
        32 + self.cohort * self.box_bytes()
    }

    fn box_bytes(&self) -> usize {
        SEAL_OVERHEAD + 32 + if self.allows_dropouts() { 2 * SHARE_BYTES } else { 0 }
    }

    fn box_info(&self, sender: usize) -> Vec<u8> {
        [b"veilsum/1 box".as_slice(), self.context.as_bytes(), &(sender as u32).to_be_bytes()]
            .concat()
    }
}

/// What a client keeps between joining and uploading. It exists in memory only, which is why a
/// restarted client cannot upload.
pub struct Joining {
    own: usize,
    mask_key: MaskKey,
    self_seed: Option<Seed>,
    noise: Seed,
}

impl Joining {
    /// Draws the round's secrets. Returns what stays and the body of the join record.
    pub fn start(
        terms: &Terms,
        own: usize,
        cohort: &[PublicKeys],
        rng: &mut impl CryptoRng,
    ) -> (Self, Vec<u8>) {
        let (mask_seed, contribution) = (Seed::random(rng), Seed::random(rng));
        let self_seed = terms.allows_dropouts().then(|| Seed::random(rng));
        let shares = self_seed.as_ref().map(|self_seed| {
            [self_seed, &mask_seed].map(|s| shamir::split(s, terms.min_clients, terms.cohort, rng))
        });
        let mask_key = MaskKey::new(&mask_seed);
        let mut body = mask_key.public().to_vec();
        for (recipient, keys) in cohort.iter().enumerate() {
            let mut content = Zeroizing::new(Vec::with_capacity(terms.box_bytes()));
            content.extend(contribution.expose());
            content.extend(shares.iter().flatten().flat_map(|shares| shares[recipient]));
            body.extend(keys.seal(&terms.box_info(own), &content, rng));
        }
        (Self { own, mask_key, self_seed, noise: Seed::random(rng) }, body)
    }

    /// Masks against exactly the clients in `joined`.
    pub fn conceal(self, terms: &Terms, joined: &Joined) -> Concealment {
        let others = joined.0.iter().filter(|(other, _)| **other != self.own);
        let pairwise = others.map(|(&other, peer)| {
            self.mask_key.pairwise(&terms.context, self.own, other, peer.mask_key)
        });
        let self_mask = self.self_seed.iter().map(|seed| Mask::new(seed, Sign::Plus));
        Concealment { masks: pairwise.chain(self_mask).collect(), noise: self.noise }
    }
}

/// What one reader gets out of one join.
pub struct Peer {
    pub(super) mask_key: [u8; 32],
    contribution: Seed,
    pub(super) shares: Option<HeldShares>,
}

pub(super) struct HeldShares {
    pub self_seed: Zeroizing<Share>,
    pub mask_key: Zeroizing<Share>,
}

impl Peer {
    /// Opens the box that `sender`'s join holds for `reader`.
    pub fn open(
        terms: &Terms,
        sender: usize,
        join: &[u8],
        reader: usize,
        keys: &SecretKeys,
    ) -> Option<Self> {
        if join.len() != terms.join_bytes() {
            return None;
        }
        let (mask_key, boxes) = join.split_first_chunk::<32>()?;
        let sealed = boxes.chunks_exact(terms.box_bytes()).nth(reader)?;
        let content = keys.open(&terms.box_info(sender), sealed)?;
        let (contribution, shares) = content.split_first_chunk::<32>()?;
        let shares = match shares.as_chunks::<SHARE_BYTES>().0 {
            [self_seed, mask_key] => {
                Some(HeldShares { self_seed: (*self_seed).into(), mask_key: (*mask_key).into() })
            }
            _ => None,
        };
        Some(Self { mask_key: *mask_key, contribution: Seed::from(*contribution), shares })
    }
}

/// The opened joins of exactly the joined set.
pub struct Joined(pub(super) BTreeMap<usize, Peer>);

impl Joined {
    /// The key that the joined clients' contributions make.
    pub fn check_key(&self, terms: &Terms) -> CheckKey {
        CheckKey::new(&terms.context, self.0.values().map(|peer| &peer.contribution))
    }
}

impl FromIterator<(usize, Peer)> for Joined {
    fn from_iter<I: IntoIterator<Item = (usize, Peer)>>(peers: I) -> Self {
        Self(peers.into_iter().collect())
    }
}
