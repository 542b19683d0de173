//! The first step of a round: one-time keys, and the sealed boxes that carry them to the cohort.

use std::collections::BTreeMap;

use rand::CryptoRng;
use zeroize::Zeroizing;

use super::codec::Concealment;
use super::excerpt::Excerpt;
use super::index::{ClientId, Index, PerClient};
use super::keys::{PublicKeys, SEAL_OVERHEAD, SecretKeys};
use super::labels;
use super::masks::{Mask, MaskKey};
use super::record::Context;
use super::ring::Ring;
use super::schedule::{Contribution, RoundKeys};
use super::sets::{self, Members};
use super::shamir::{self, SHARE_BYTES, Share};
use super::stream::{Seed, Sign};
use super::version::Defence;

/// The facts of a round that its joins depend on.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    /// The round and its spec.
    pub context: Context,
    /// E
    pub cohort: usize,
    /// t
    pub min_clients: usize,
    /// c, if the federation file declares it, which makes the masks thin.
    pub colluders: Option<usize>,
}

impl Terms {
    /// False for the paper's scheme, which has no self masks, shares or ballots.
    pub fn allows_dropouts(&self) -> bool {
        self.min_clients < self.cohort
    }

    /// Whether the round's protocol has `defence`.
    pub fn has(&self, defence: Defence) -> bool {
        self.context.protocol().has(defence)
    }

    /// The whole cohort.
    pub fn everyone(&self) -> Members {
        ClientId::first(self.cohort).collect()
    }

    /// The length of every join's body.
    pub fn join_bytes(&self) -> usize {
        32 + self.cohort * self.box_bytes()
    }

    pub(super) fn box_bytes(&self) -> usize {
        SEAL_OVERHEAD + 32 + if self.allows_dropouts() { 2 * SHARE_BYTES } else { 0 }
    }

    fn box_info(&self, sender: ClientId) -> Vec<u8> {
        let label = self.context.protocol().label(labels::BOX);
        [label.as_bytes(), self.context.as_bytes(), &sender.to_be_bytes()].concat()
    }
}

/// What a client keeps between joining and uploading. A restarted one draws it again from its seed.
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

    /// Masks against its neighbours in `joined`. `None` unless this very join is among them:
    /// only its fresh contribution to the check key keeps an earlier round's sum from passing.
    pub fn conceal(self, joined: &Joined) -> Option<(Concealment, Custody)> {
        let counted = joined.peers.get(&self.own)?;
        if counted.contribution.secret.expose() != self.contribution.expose() {
            return None;
        }
        let pairwise = joined.ring.neighbours(self.own).map(|other| {
            self.mask_key.pairwise(&joined.keys, self.own, other, joined.peers[&other].mask_key)
        });
        let self_mask = self.self_seed.iter().map(|seed| Mask::new(seed, Sign::Plus));
        let masks = pairwise.chain(self_mask).collect();
        Some((Concealment { masks, noise: self.noise }, Custody(self.own)))
    }
}

/// The right to give up shares. Only a process with the secrets of the counted join gets one, and
/// using it consumes it, so no second set can draw the other shares out.
pub struct Custody(ClientId);

impl Custody {
    pub(super) fn owner(self) -> ClientId {
        self.0
    }

    /// What a client that breaks the rules has.
    #[cfg(all(test, feature = "server"))]
    pub fn stolen(owner: ClientId) -> Self {
        Self(owner)
    }
}

/// What one reader gets out of one join.
pub struct Peer {
    pub(super) mask_key: [u8; 32],
    contribution: Contribution,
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
        Self::open_excerpt(terms, sender, &Excerpt::of(terms, join, reader)?, keys)
    }

    /// The same from the reader's part of that join.
    pub fn open_excerpt(
        terms: &Terms,
        sender: ClientId,
        &Excerpt { join_hash, mask_key, sealed }: &Excerpt,
        keys: &SecretKeys,
    ) -> Option<Self> {
        let content = keys.open(&terms.box_info(sender), sealed)?;
        let (contribution, shares) = content.split_first_chunk::<32>()?;
        let shares = match shares.as_chunks::<SHARE_BYTES>().0 {
            [self_seed, mask_key] => {
                Some(HeldShares { self_seed: (*self_seed).into(), mask_key: (*mask_key).into() })
            }
            _ => None,
        };
        let contribution = Contribution { join_hash, secret: Seed::from(*contribution) };
        Some(Self { mask_key, contribution, shares })
    }

    /// The reader's shares of the self seed and the mask key, for one that breaks the rules.
    #[cfg(all(test, feature = "server"))]
    pub fn both_shares(&self) -> Option<[Share; 2]> {
        self.shares.as_ref().map(|held| [*held.self_seed, *held.mask_key])
    }
}

/// The opened joins of exactly the joined set, and the keys that they make.
pub struct Joined {
    pub(super) peers: BTreeMap<ClientId, Peer>,
    pub(super) keys: RoundKeys,
    pub(super) ring: Ring,
    basis: Vec<u8>,
}

impl Joined {
    /// `steps` encodes the steps that this client rounds its values to.
    pub fn new(terms: &Terms, peers: BTreeMap<ClientId, Peer>, steps: &[u8]) -> Self {
        let members = peers.keys().copied().collect();
        let (bitmap, ring) = (sets::to_bitmap(&members, terms.cohort), Ring::new(terms, &members));
        let contributions: Vec<_> = peers.values().map(|peer| &peer.contribution).collect();
        let keys = RoundKeys::new(&terms.context, &bitmap, &contributions, steps);
        let hashes = contributions.iter().flat_map(|each| &each.join_hash);
        let basis = bitmap.iter().chain(hashes).chain(steps).copied().collect();
        Self { peers, keys, ring, basis }
    }

    /// All that masks depend on, beside the context and a client's own secrets.
    pub fn basis(&self) -> &[u8] {
        &self.basis
    }

    /// The joined set.
    pub fn members(&self) -> Members {
        self.peers.keys().copied().collect()
    }

    /// The round's shared keys.
    pub fn keys(&self) -> &RoundKeys {
        &self.keys
    }

    /// What a client that breaks the rules can make with no pledge.
    #[cfg(all(test, feature = "server"))]
    pub fn stolen_shares(&self, uploaded: &Members) -> Zeroizing<Vec<u8>> {
        self.shares(uploaded)
    }

    /// For each joined client, the share of its self seed if it uploaded, or else of its mask key.
    pub(super) fn shares(&self, uploaded: &Members) -> Zeroizing<Vec<u8>> {
        let mut shares = Zeroizing::new(Vec::with_capacity(self.peers.len() * SHARE_BYTES));
        for (client, peer) in &self.peers {
            if let Some(held) = &peer.shares {
                let share =
                    if uploaded.contains(client) { &held.self_seed } else { &held.mask_key };
                shares.extend_from_slice(share.as_slice());
            }
        }
        shares
    }
}
