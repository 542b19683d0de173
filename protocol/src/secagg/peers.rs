//! Reading the joins of the joined set, which give a client its peers' keys and shares.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use zeroize::Zeroizing;

use super::graph::MaskGraph;
use super::schedule::{Contribution, RoundKeys};
use crate::agreement::board::Board;
use crate::agreement::filter::NoticeFilter;
use crate::agreement::settle::{Question, Settled};
use crate::crypto::exchange::has_small_order;
use crate::crypto::keys::SecretKeys;
use crate::crypto::seed::Seed;
use crate::crypto::shamir::{SHARE_BYTES, Share};
use crate::messages::join::{JoinLayout, OwnBox, join_hash};
use crate::messages::record::{Kind, Record};
use crate::messages::setup::Setup;
use crate::numbers::ranges::Steps;
use crate::params::index::ClientId;
use crate::params::sets::{self, Members};
use crate::params::terms::Terms;
use crate::params::version::Defence;
use crate::params::{kernels, labels};

/// The hash of the join that each of some clients has signed for.
#[derive(Clone)]
pub struct NamedJoins(BTreeMap<ClientId, Bytes>);

/// The joins to fetch: one for each member of a settled set.
pub struct JoinLookup {
    named: NamedJoins,
    /// The reader's own join, which is never taken from a server.
    pub(super) own: Option<(ClientId, Bytes)>,
}

/// The joins that a reader has fetched, by their senders and hashes. One that it cannot use is
/// `None`.
#[derive(Default)]
pub struct OpenedJoins(BTreeMap<(ClientId, Bytes), Option<Peer>>);

/// One of those joins.
pub struct OpenedJoin((ClientId, Bytes), Option<Peer>);

/// Why a record that a server has returned is not taken.
#[derive(Debug, PartialEq, Eq)]
pub enum Rejection {
    /// Its sender has signed it, but in another attempt or for another set.
    Stale,
    /// Its sender has not signed it, so the server is at fault.
    Forged,
}

/// This member has signed for a join that the reader cannot use. Its box does not open, a share in
/// that is outside the field, or its mask key has a small order.
#[derive(Debug)]
pub struct UnusableJoin(pub ClientId);

/// What one reader gets out of one join.
pub struct Peer {
    pub(super) mask_key: [u8; 32],
    pub(super) contribution: Contribution,
    /// The reader's shares of the peer's self seed and of its mask key, in a round with dropouts.
    pub(crate) shares: Option<Zeroizing<[Share; 2]>>,
}

/// The opened joins of exactly the joined set.
pub struct Peers(pub(crate) BTreeMap<ClientId, Peer>);

/// The joined set, with the keys and the mask graph that follow from its joins and the steps.
pub struct Joined {
    pub(super) terms: Terms,
    pub(crate) peers: BTreeMap<ClientId, Peer>,
    pub(crate) keys: Arc<RoundKeys>,
    pub(crate) graph: MaskGraph,
    pub(super) steps: Steps,
    /// All that masks depend on, beside the context and a client's own secrets.
    pub(super) transcript: Vec<u8>,
}

impl NamedJoins {
    /// The joins that the notices of `senders` name, once `board` has all those notices. They are
    /// `joined` notices, or the `uploaded` notices of the range round.
    pub fn new(filter: &NoticeFilter, senders: &Members, board: &Board) -> Option<Self> {
        let named = |&sender: &ClientId| {
            let listing = filter.notice(board, sender)?;
            let hash = match filter.kind {
                Kind::Joined => listing.notice.body.clone(),
                _ => Bytes::copy_from_slice(filter.tail_of(listing)?),
            };
            Some((sender, hash))
        };
        senders.iter().map(named).collect::<Option<_>>().map(Self)
    }

    /// Opens the reader's box in what a server has returned as the `join` of `sender`.
    pub fn open(
        &self,
        setup: &Setup,
        keys: &SecretKeys,
        sender: ClientId,
        join: &Record,
    ) -> Result<OpenedJoin, Rejection> {
        let (terms, protocol) = (&setup.terms, setup.spec.protocol);
        let layout = JoinLayout::of(terms);
        let own_box = match protocol.has_inclusion_proofs() {
            true => Some(layout.read_proof(&join.body, setup.own).ok_or(Rejection::Forged)?),
            false => layout.read_join(protocol, &join.body, setup.own),
        };
        let hash =
            own_box.as_ref().map_or_else(|| join_hash(protocol, &join.body), |b| b.join_hash);
        if let Some(named) = self.0.get(&sender).filter(|named| ***named == hash) {
            let peer = own_box.and_then(|own_box| Peer::open_box(terms, sender, &own_box, keys));
            return Ok(OpenedJoin((sender, named.clone()), peer));
        }
        let is_genuine = join.verify_for(&hash, terms.context(), &setup.keys[sender]);
        Err(if is_genuine { Rejection::Stale } else { Rejection::Forged })
    }
}

impl OpenedJoins {
    /// Keeps a join, so that it need not be fetched again.
    pub fn insert(&mut self, OpenedJoin(key, peer): OpenedJoin) {
        self.0.insert(key, peer);
    }

    /// The senders of those `named` joins that have not been fetched.
    pub fn lacking(&self, named: &NamedJoins) -> Members {
        self.senders(named, |held| held.is_none())
    }

    /// The senders of those that the reader cannot use.
    pub fn unusable(&self, named: &NamedJoins) -> Members {
        self.senders(named, |held| held.is_some_and(Option::is_none))
    }

    fn senders(&self, named: &NamedJoins, is: impl Fn(Option<&Option<Peer>>) -> bool) -> Members {
        let meant =
            named.0.iter().filter(|&(&sender, hash)| is(self.0.get(&(sender, hash.clone()))));
        meant.map(|(&sender, _)| sender).collect()
    }
}

impl JoinLookup {
    /// The joins that the notices of a settled set name, once `board` has all those notices.
    pub fn new(members: &Settled, board: &Board) -> Option<Self> {
        Some(Self { named: NamedJoins::new(members.filter(), members, board)?, own: None })
    }

    /// The joins that have to be fetched.
    pub fn wanted(&self) -> NamedJoins {
        let mut wanted = self.named.clone();
        self.own.iter().for_each(|(own, _)| _ = wanted.0.remove(own));
        wanted
    }

    /// Takes all of [`Self::wanted`] from `opened`. The shares in any other join are wiped.
    pub fn finish(
        &self,
        setup: &Setup,
        keys: &SecretKeys,
        mut opened: OpenedJoins,
    ) -> Result<Peers, UnusableJoin> {
        let peer = |(&sender, hash): (&ClientId, &Bytes)| {
            let peer = match &self.own {
                Some((own, join)) if *own == sender => {
                    Peer::open(&setup.terms, sender, join, sender, keys)
                }
                _ => opened.0.remove(&(sender, hash.clone())).flatten(),
            };
            Ok((sender, peer.ok_or(UnusableJoin(sender))?))
        };
        self.named.0.iter().map(peer).collect::<Result<_, _>>().map(Peers)
    }
}

impl Peer {
    /// Opens the box that the whole `join` of `sender` holds for `reader`.
    pub(crate) fn open(
        terms: &Terms,
        sender: ClientId,
        join: &[u8],
        reader: ClientId,
        keys: &SecretKeys,
    ) -> Option<Self> {
        let own_box = JoinLayout::of(terms).read_join(terms.context().protocol(), join, reader)?;
        Self::open_box(terms, sender, &own_box, keys)
    }

    fn open_box(
        terms: &Terms,
        sender: ClientId,
        &OwnBox { join_hash, mask_key, sealed }: &OwnBox,
        keys: &SecretKeys,
    ) -> Option<Self> {
        let content = keys.open(&box_info(terms, sender), sealed)?;
        let (contribution, shares) = content.split_first_chunk::<32>()?;
        if has_small_order(mask_key) || !kernels::all_in_field::<u64>(shares) {
            return None;
        }
        let shares = match shares.as_chunks::<SHARE_BYTES>().0 {
            [self_seed, mask_key] => Some(Zeroizing::new([*self_seed, *mask_key])),
            _ => None,
        };
        let contribution = Contribution { join_hash, secret: Seed::from(*contribution) };
        Some(Self { mask_key, contribution, shares })
    }
}

impl Peers {
    /// The size of the joined set.
    pub fn count(&self) -> usize {
        self.0.len()
    }
}

impl Joined {
    /// Derives the round's keys for these `peers`, and for the `steps` that values are rounded to.
    pub fn new(terms: &Terms, Peers(peers): Peers, steps: &Steps) -> Self {
        let (members, step_bytes) = (peers.keys().copied().collect(), steps.to_bytes());
        let bitmap = sets::to_bitmap(&members, terms.cohort());
        let contributions: Vec<_> = peers.values().map(|peer| &peer.contribution).collect();
        let keys = RoundKeys::new(terms.context(), &bitmap, &contributions, &step_bytes).into();
        let hashes = contributions.iter().flat_map(|each| &each.join_hash);
        let transcript = bitmap.iter().chain(hashes).chain(&step_bytes).copied().collect();
        let (graph, steps) = (MaskGraph::new(terms, &members), steps.clone());
        Self { terms: *terms, peers, keys, graph, steps, transcript }
    }

    /// The question of which of these clients uploaded, with masks for the same view.
    pub fn who_uploaded(&self) -> Question {
        Question::who_uploaded(&self.terms, self.members(), self.keys.view())
    }

    /// The notices that confirm this view and the `uploaded` set, in a protocol that has them.
    pub(super) fn confirmations(&self, uploaded: &Members) -> Option<NoticeFilter> {
        let view = self.keys.view().filter(|_| self.terms.has(Defence::Confirmation))?;
        let pair = [&view[..], &sets::to_bitmap(uploaded, self.terms.cohort())].concat();
        let (kind, eligible) = (Kind::Confirmed, self.members());
        Some(NoticeFilter { kind, eligible, body: Some(pair.into()), tail: 0 })
    }

    fn members(&self) -> Members {
        self.peers.keys().copied().collect()
    }
}

/// The HPKE info, which ties a box to its round and its sender.
pub(crate) fn box_info(terms: &Terms, sender: ClientId) -> Vec<u8> {
    let label = terms.context().protocol().label(labels::BOX);
    [label.as_bytes(), terms.context().as_bytes(), &sender.to_be_bytes()].concat()
}
