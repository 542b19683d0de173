//! Shamir sharing of a 32-byte seed, as five 7-byte limbs in m61. Client i's point is i + 1.

use rand::CryptoRng;
use zeroize::Zeroizing;

use crate::crypto::prg::Prg;
use crate::crypto::seed::Seed;
use crate::params::field::{Field, Word};
use crate::params::index::{ClientId, Index};
use crate::params::kernels;

const LIMBS: usize = 5;
const LIMB_BYTES: usize = 7;

/// The length of a share.
pub const SHARE_BYTES: usize = LIMBS * 8;

/// One client's share of one seed.
pub type Share = [u8; SHARE_BYTES];

/// One share for each of `cohort` clients; any `threshold` of them give `secret` back.
pub fn split(
    secret: &Seed,
    threshold: usize,
    cohort: usize,
    rng: &mut impl CryptoRng,
) -> Zeroizing<Vec<Share>> {
    let random = Prg::new(&Seed::random(rng));
    let mut coefficients = Zeroizing::new(random.symbols::<u64>(0, threshold * LIMBS));
    for (constant, limb) in coefficients.iter_mut().zip(secret.expose().chunks(LIMB_BYTES)) {
        *constant = limb.iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte));
    }
    let share = |point: u64| {
        let mut limbs = [0_u64; LIMBS];
        for coefficient in coefficients.chunks_exact(LIMBS).rev() {
            for (limb, coefficient) in limbs.iter_mut().zip(coefficient) {
                *limb = limb.mul_add(point, *coefficient);
            }
        }
        bytemuck::cast(limbs)
    };
    Zeroizing::new((1..=cohort as u64).map(share).collect())
}

/// The weight of each holder's share in the secret.
pub fn weights(holders: impl Iterator<Item = ClientId>) -> Vec<u64> {
    let points: Vec<u64> = holders.map(|holder| holder.position() as u64 + 1).collect();
    Field::M61.lagrange_weights(&points, 0)
}

/// Recovers many seeds at once. Each holder gives its shares of all of them, joined end to end.
/// `None` if the shares are malformed or do not lie on one polynomial.
pub fn combine(holders: &[(ClientId, &[u8])], seeds: usize) -> Option<Vec<Seed>> {
    let is_sound = |(_, shares): &(ClientId, &[u8])| {
        shares.len() == seeds * SHARE_BYTES && kernels::all_in_field::<u64>(shares)
    };
    let limbs = holders.iter().all(is_sound).then(|| weighted_sum(holders, seeds))?;
    seeds_in(bytemuck::cast_slice(&limbs)).collect()
}

/// The sum of the holders' shares under their [`weights`]. Each has shares of all `seeds`.
pub(crate) fn weighted_sum(holders: &[(ClientId, &[u8])], seeds: usize) -> Zeroizing<Vec<u64>> {
    let mut limbs = Zeroizing::new(vec![0_u64; seeds * LIMBS]);
    for ((_, shares), weight) in holders.iter().zip(weights(holders.iter().map(|each| each.0))) {
        kernels::accumulate(&mut limbs, shares, weight);
    }
    limbs
}

/// Each seed in such a sum, or `None` for one whose shares do not lie on one polynomial.
pub(crate) fn seeds_in(sum: &[u8]) -> impl Iterator<Item = Option<Seed>> {
    let seed = |limbs: &[u8]| {
        let mut bytes = [0; 32];
        for (target, limb) in bytes.chunks_mut(LIMB_BYTES).zip(kernels::read::<u64>(limbs)) {
            if limb >> (8 * target.len()) != 0 {
                return None;
            }
            target.copy_from_slice(&limb.to_le_bytes()[..target.len()]);
        }
        Some(Seed::from(bytes))
    };
    sum.chunks_exact(SHARE_BYTES).map(seed)
}
