//! Shares on their way through the servers. They get a linear MAC, and are blinded with PRG output
//! that is used once.
//!
//! A reader needs only one weighted sum of t clients' shares. Both are linear, so a server
//! can make that sum from blinded shares, and can neither read it nor change it unseen.

use zeroize::Zeroizing;

use crate::crypto::prg::Prg;
use crate::params::field::Word;
use crate::params::index::ClientId;
use crate::params::kernels;
use crate::secagg::schedule::RoundKeys;

/// The body of the shares record of `sender`. The view and the `uploaded` set fix both the shares
/// and what blinds them, so nothing is ever used to blind two things.
pub fn blind(keys: &RoundKeys, sender: ClientId, uploaded: &[u8], shares: &[u8]) -> Vec<u8> {
    let mut symbols = Zeroizing::new(Vec::with_capacity(shares.len() / 8 + 1));
    symbols.extend(kernels::read::<u64>(shares));
    let Some(mut blinded) = blinder(keys, sender, uploaded, symbols.len() + 1) else {
        return shares.to_vec();
    };
    let tag = tag(keys, uploaded, &symbols);
    symbols.push(tag);
    kernels::add(&mut blinded, bytemuck::cast_slice(&symbols));
    bytemuck::cast_slice(&blinded).to_vec()
}

/// The weighted sum of some senders' shares, from the same sum of their blinded bodies. `None` if
/// `body` is anything else, but for odds of 2^-61.
pub fn unblind(
    keys: &RoundKeys,
    senders: &[(ClientId, u64)],
    uploaded: &[u8],
    body: &[u8],
) -> Option<Zeroizing<Vec<u8>>> {
    if !keys.blinds_shares() {
        return Some(body.to_vec().into());
    }
    if !body.len().is_multiple_of(8) || !kernels::all_in_field::<u64>(body) {
        return None;
    }
    let mut symbols = Zeroizing::new(kernels::read::<u64>(body).collect::<Vec<_>>());
    for &(sender, weight) in senders {
        let blinder = blinder(keys, sender, uploaded, symbols.len())?;
        kernels::accumulate(&mut symbols, bytemuck::cast_slice(&blinder), 0.minus(weight));
    }
    let (&found, shares) = symbols.split_last()?;
    (found == tag(keys, uploaded, shares)).then(|| bytemuck::cast_slice(shares).to_vec().into())
}

fn blinder(
    keys: &RoundKeys,
    sender: ClientId,
    uploaded: &[u8],
    length: usize,
) -> Option<Zeroizing<Vec<u64>>> {
    Some(Prg::new(&keys.blinding_key(sender, uploaded)?).symbols(0, length).into())
}

fn tag(keys: &RoundKeys, uploaded: &[u8], shares: &[u64]) -> u64 {
    let weights = Prg::new(&keys.share_check_key(uploaded)).symbols(0, shares.len());
    kernels::dot(&Zeroizing::new(weights), shares)
}
