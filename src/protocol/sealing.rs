//! Shares on their way through the servers: ChaCha20-Poly1305, under a key for one message.

use chacha20poly1305::aead::Aead;
use chacha20poly1305::{ChaCha20Poly1305, KeyInit, Nonce};
use zeroize::Zeroizing;

use super::stream::Seed;

/// The body of a shares record. A key belongs to one sender, view and uploaded set, which fix the
/// shares, so the nonce can be constant.
pub fn seal(key: Option<Seed>, shares: &[u8]) -> Vec<u8> {
    let Some(key) = key else { return shares.to_vec() };
    cipher(&key)
        .encrypt(&Nonce::default(), shares)
        .expect("shares are far below the cipher's limit")
}

/// The inverse of [`seal`]; `None` if `body` was sealed under another key.
pub fn open(key: Option<Seed>, body: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
    let Some(key) = key else { return Some(body.to_vec().into()) };
    cipher(&key).decrypt(&Nonce::default(), body).ok().map(Zeroizing::new)
}

fn cipher(key: &Seed) -> ChaCha20Poly1305 {
    ChaCha20Poly1305::new(key.expose().into())
}
