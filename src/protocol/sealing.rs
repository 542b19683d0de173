//! Shares on their way through the servers: a linear tag, and a pad for one message.
//!
//! A reader needs only one weighted sum of t clients' shares. Both steps are linear, so a server
//! can make that sum from sealed shares, and can neither read it nor change it unseen.

use zeroize::Zeroizing;

use super::field::Word;
use super::index::ClientId;
use super::kernels;
use super::schedule::RoundKeys;
use super::stream::Stream;

/// What sealing adds.
pub const TAG_BYTES: usize = size_of::<u64>();

/// The body of the shares record of `sender`. The view and the `uploaded` set fix both the shares
/// and their pad, so no pad covers two things.
pub fn seal(keys: &RoundKeys, sender: ClientId, uploaded: &[u8], shares: &[u8]) -> Vec<u8> {
    // A member may have put anything in its boxes.
    let mut symbols = Zeroizing::new(Vec::with_capacity(shares.len() / 8 + 1));
    symbols.extend(kernels::read::<u64>(shares).map(|word| word % u64::P));
    let Some(mut sealed) = pad(keys, sender, uploaded, symbols.len() + 1) else {
        return shares.to_vec();
    };
    let tag = tag(keys, uploaded, &symbols);
    symbols.push(tag);
    kernels::add(&mut sealed, bytemuck::cast_slice(&symbols));
    bytemuck::cast_slice(&sealed).to_vec()
}

/// The weighted sum of some senders' shares, from the same sum of their sealed bodies. `None` if
/// `body` is anything else, but for odds of 2^-61.
pub fn open(
    keys: &RoundKeys,
    senders: &[(ClientId, u64)],
    uploaded: &[u8],
    body: &[u8],
) -> Option<Zeroizing<Vec<u8>>> {
    if !keys.seals_shares() {
        return Some(body.to_vec().into());
    }
    if !body.len().is_multiple_of(8) || !kernels::all_in_field::<u64>(body) {
        return None;
    }
    let mut symbols = Zeroizing::new(kernels::read::<u64>(body).collect::<Vec<_>>());
    for &(sender, weight) in senders {
        let pad = pad(keys, sender, uploaded, symbols.len())?;
        kernels::accumulate(&mut symbols, bytemuck::cast_slice(&pad), 0.minus(weight));
    }
    let (&found, shares) = symbols.split_last()?;
    (found == tag(keys, uploaded, shares)).then(|| bytemuck::cast_slice(shares).to_vec().into())
}

fn pad(
    keys: &RoundKeys,
    sender: ClientId,
    uploaded: &[u8],
    length: usize,
) -> Option<Zeroizing<Vec<u64>>> {
    Some(Stream::new(&keys.sealing_key(sender, uploaded)?).symbols(0, length).into())
}

fn tag(keys: &RoundKeys, uploaded: &[u8], shares: &[u64]) -> u64 {
    let weights = Stream::new(&keys.share_check_key(uploaded)).symbols(0, shares.len());
    kernels::dot(&Zeroizing::new(weights), shares)
}
