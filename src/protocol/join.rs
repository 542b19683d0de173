//! The first step of a round: one-time keys, and the sealed boxes that carry them to the cohort.

use std::collections::BTreeMap;

use rand::CryptoRng;
use zeroize::Zeroizing;

use super::check::CheckKey;
use super::codec::Concealment;
use super::index::{ClientId, Index, PerClient};
use super::keys::{PublicKeys, SEAL_OVERHEAD, SecretKeys};
use super::labels;
use super::masks::{Mask, MaskKey};
use super::record::Context;
use super::sets::{self, Members};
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

    /// The whole cohort.
    pub fn everyone(&self) -> Members {
        ClientId::first(self.cohort).collect()
    }

    /// The set in `bitmap`, if the round may go on with it after `eligible`.
    pub fn usable_set(&self, bitmap: &[u8], eligible: &Members) -> Option<Members> {
        sets::from_bitmap(bitmap, self.cohort)
            .filter(|members| members.is_subset(eligible) && members.len() >= self.min_clients)
    }

    /// The length of every join's body.
    pub fn join_bytes(&self) -> usize {
        32 + self.cohort * self.box_bytes()
    }

    fn box_bytes(&self) -> usize {
        SEAL_OVERHEAD + 32 + if self.allows_dropouts() { 2 * SHARE_BYTES } else { 0 }
    }

    fn box_info(&self, sender: ClientId) -> Vec<u8> {
        [labels::BOX.as_bytes(), self.context.as_bytes(), &sender.to_be_bytes()].concat()
    }
}

/// What a client keeps between joining and uploading. It exists in memory only, which is why a
/// restarted client cannot upload.
pub struct Joining {
    own: ClientId,
    mask_key: MaskKey,
    contribution: Seed,
    self_seed: Option<Seed>,
    noise: Seed,
}

impl Joining {
    /// Draws the round's secrets. Returns what stays and the body of the join record.
    pub fn start(
        terms: &Terms,
        own: ClientId,
        cohort: &PerClient<PublicKeys>,
        rng: &mut impl CryptoRng,
    ) -> (Self, Vec<u8>) {
        let (mask_seed, contribution) = (Seed::random(rng), Seed::random(rng));
        let self_seed = terms.allows_dropouts().then(|| Seed::random(rng));
        let shares = self_seed.as_ref().map(|self_seed| {
            [self_seed, &mask_seed].map(|s| shamir::split(s, terms.min_clients, terms.cohort, rng))
        });
        let mask_key = MaskKey::new(&mask_seed);
        let mut body = mask_key.public().to_vec();
        for (recipient, keys) in cohort.iter() {
            let mut content = Zeroizing::new(Vec::with_capacity(terms.box_bytes()));
            content.extend(contribution.expose());
            content.extend(shares.iter().flatten().flat_map(|shares| shares[recipient.position()]));
            body.extend(keys.seal(&terms.box_info(own), &content, rng));
        }
        (Self { own, mask_key, contribution, self_seed, noise: Seed::random(rng) }, body)
    }

    /// Masks against exactly the clients in `joined`. `None` unless this very join is among them:
    /// only its fresh contribution to the check key keeps an earlier round's sum from passing.
    pub fn conceal(self, terms: &Terms, joined: &Joined) -> Option<(Concealment, Custody)> {
        let counted = joined.0.get(&self.own)?;
        if counted.contribution.expose() != self.contribution.expose() {
            return None;
        }
        let others = joined.0.iter().filter(|(other, _)| **other != self.own);
        let pairwise = others.map(|(&other, peer)| {
            self.mask_key.pairwise(&terms.context, self.own, other, peer.mask_key)
        });
        let self_mask = self.self_seed.iter().map(|seed| Mask::new(seed, Sign::Plus));
        let masks = pairwise.chain(self_mask).collect();
        Some((Concealment { masks, noise: self.noise }, Custody(())))
    }
}

/// The right to give up shares. Only the process whose join was counted gets one, and using it
/// consumes it, so no second set can ever draw the other shares out.
pub struct Custody(());

impl Custody {
    /// The body of the shares record, for the *settled* set of uploaders.
    pub fn reveal(self, joined: &Joined, uploaded: &Members) -> Vec<u8> {
        let mut body = Vec::new();
        for (client, peer) in &joined.0 {
            if let Some(held) = &peer.shares {
                let share =
                    if uploaded.contains(client) { &held.self_seed } else { &held.mask_key };
                body.extend_from_slice(share.as_slice());
            }
        }
        body
    }

    /// What a client that breaks the rules has.
    #[cfg(all(test, feature = "server"))]
    pub fn stolen() -> Self {
        Self(())
    }
}

/// What one reader gets out of one join.
pub struct Peer {
    pub(super) mask_key: [u8; 32],
    contribution: Seed,
    shares: Option<HeldShares>,
}

struct HeldShares {
    self_seed: Zeroizing<Share>,
    mask_key: Zeroizing<Share>,
}

impl Peer {
    /// Opens the box that `sender`'s join holds for `reader`.
    pub fn open(
        terms: &Terms,
        sender: ClientId,
        join: &[u8],
        reader: ClientId,
        keys: &SecretKeys,
    ) -> Option<Self> {
        if join.len() != terms.join_bytes() {
            return None;
        }
        let (mask_key, boxes) = join.split_first_chunk::<32>()?;
        let sealed = boxes.chunks_exact(terms.box_bytes()).nth(reader.position())?;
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
pub struct Joined(pub(super) BTreeMap<ClientId, Peer>);

impl Joined {
    /// The key that the joined clients' contributions make.
    pub fn check_key(&self, terms: &Terms) -> CheckKey {
        CheckKey::new(&terms.context, self.0.values().map(|peer| &peer.contribution))
    }
}

impl FromIterator<(ClientId, Peer)> for Joined {
    fn from_iter<I: IntoIterator<Item = (ClientId, Peer)>>(peers: I) -> Self {
        Self(peers.into_iter().collect())
    }
}
