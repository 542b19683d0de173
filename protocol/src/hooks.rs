//! What a party that breaks the rules can do, for the tests that attack the protocol.
//!
//! This module exists only with the feature `test-hooks`, which no released build has. Apart from
//! [`without`], it gives a caller only what the holder of its keys could work out anyway.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use rand::CryptoRng;

use crate::agreement::paxos::{Decision, Proposal};
use crate::crypto::keys::SecretKeys;
use crate::crypto::seed::Seed;
use crate::crypto::shamir::{self, Share};
use crate::messages::join::{JoinLayout, join_hash};
use crate::messages::record::{Kind, Record};
use crate::messages::setup::Setup;
use crate::numbers::error::InputError;
use crate::numbers::source::{Cursors, Source};
use crate::params::context::Context;
use crate::params::index::{ClientId, Index};
use crate::params::sets::{self, Members};
use crate::params::terms::Terms;
use crate::params::version::{Defence, Protocol, SWITCHED_OFF};
use crate::secagg::blinding;
use crate::secagg::codec::{self, Encoder};
use crate::secagg::confirm::ConsistencyCheck;
use crate::secagg::keys::JoinSecrets;
use crate::secagg::peers::{Joined, Peer, Peers, box_info};
use crate::secagg::schedule::RoundKeys;
use crate::secagg::unmask::Shares;

/// Runs `attack` on this thread with protocol 1's behaviour in place of one `defence`, to show that
/// this defence is what stops the attack.
pub fn without<T>(defence: Defence, attack: impl FnOnce() -> T) -> T {
    SWITCHED_OFF.set(Some(defence));
    let outcome = attack();
    SWITCHED_OFF.set(None);
    outcome
}

/// Signs any record, in any state.
pub fn sign(context: &Context, keys: &SecretKeys, kind: Kind, sender: &str, body: Bytes) -> Record {
    Record::sign(context, keys, kind, sender, body)
}

/// Signs a proposal for any set, with no promise from any server.
pub fn propose(
    context: &Context,
    keys: &SecretKeys,
    decision: Decision,
    counter: u32,
    proposer: &str,
    members: Bytes,
) -> Proposal {
    Proposal::sign(context, keys, decision, counter, proposer, members)
}

/// Makes a join from `rng` and not from a journal. Its mask key is the first seed that is drawn.
pub fn join(setup: &Setup, own: ClientId, rng: &mut impl CryptoRng) -> (JoinSecrets, Vec<u8>) {
    JoinSecrets::draw(&setup.terms, own, &setup.keys, rng)
}

/// Seals anything as the box of `sender` for `reader`.
pub fn seal_box(
    setup: &Setup,
    (sender, reader): (ClientId, ClientId),
    content: &[u8],
    rng: &mut impl CryptoRng,
) -> Vec<u8> {
    setup.keys[reader].seal(&box_info(&setup.terms, sender), content, rng)
}

/// Opens the box that `join` holds for `reader`, whether or not its sender has named that join.
pub fn open_join(
    terms: &Terms,
    sender: ClientId,
    join: &[u8],
    reader: ClientId,
    keys: &SecretKeys,
) -> Option<Peer> {
    Peer::open(terms, sender, join, reader, keys)
}

/// Takes any joins for the joined set.
pub fn peers(opened: BTreeMap<ClientId, Peer>) -> Peers {
    Peers(opened)
}

/// The reader's shares of a peer's self seed and of its mask key.
pub fn both_shares(peer: &Peer) -> Option<[Share; 2]> {
    peer.shares.as_deref().copied()
}

/// The keys that every member of the joined set has.
pub fn round_keys(joined: &Joined) -> &RoundKeys {
    &joined.keys
}

/// An encoder of zeros that no journal knows of.
pub fn encoder(setup: &Setup, secrets: JoinSecrets, joined: &Joined) -> Option<Arc<dyn Encoder>> {
    struct Zeros;

    impl Source for Zeros {
        fn read(&self, _: usize, symbols: &mut [i64], _: &mut Cursors) -> Result<(), InputError> {
            symbols.fill(0);
            Ok(())
        }
    }

    let masking = secrets.masking(joined)?;
    Some(codec::encoder(setup.scheme, setup.geometry, &joined.keys, masking, Arc::new(Zeros)))
}

/// The body of the shares record of `own` for any set, with no journal and no confirmations.
pub fn blinded_shares(joined: &Joined, own: ClientId, uploaded: &Members) -> Vec<u8> {
    ConsistencyCheck::new(own, joined, uploaded).blinded_shares()
}

/// The body of a shares record of `sender` with any `shares` in the field, and a valid tag.
pub fn blind(joined: &Joined, sender: ClientId, uploaded: &[u8], shares: &[u8]) -> Vec<u8> {
    blinding::blind(&joined.keys, sender, uploaded, shares)
}

/// The shares in a `body` that `sender` has posted for the `uploaded` set.
pub fn unblind(
    (terms, joined): (&Terms, &Joined),
    sender: ClientId,
    uploaded: &Members,
    body: &[u8],
) -> Option<Shares> {
    let bitmap = sets::to_bitmap(uploaded, terms.cohort());
    blinding::unblind(&joined.keys, &[(sender, 1)], &bitmap, body)
}

/// Reads `bytes` as a join, an inclusion proof and shares, for the fuzzer.
pub fn read_secret_messages(bytes: &[u8]) {
    static KEYS: LazyLock<SecretKeys> = LazyLock::new(|| SecretKeys::new(&Seed::from([1; 32])));
    let [a, b, c] = [0, 1, 2].map(ClientId::at);
    let (first, second) = bytes.split_at(bytes.len() / 2);
    let _ = shamir::combine(&[(a, first), (c, second)], first.len() / shamir::SHARE_BYTES);
    let context = Context::new(Protocol::NEWEST, uuid::Uuid::nil(), b"");
    let terms = Terms::new(context, 3, 2, None).expect("no colluders are declared");
    let _ = Peer::open(&terms, b, bytes, a, &KEYS);
    let _ = (JoinLayout::of(&terms).read_proof(bytes, c), join_hash(Protocol::NEWEST, bytes));
    let keys = RoundKeys::new(&context, &[], &[], &[]);
    let _ = blinding::unblind(&keys, &[(a, 2)], &[], bytes);
}
