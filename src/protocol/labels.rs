//! Every label that keeps one use of a key or a hash apart from all others. They are on the wire.

/// The version in a round's spec.
pub const PROTOCOL: u32 = 1;

macro_rules! label {
    ($($purpose:literal)?) => {
        concat!("veilsum/1" $(, " ", $purpose)?)
    };
}

/// Derives the Ed25519 key from a key file's seed.
pub const SIGNING_KEY: &str = label!("signing key");
/// Derives the HPKE key from a key file's seed.
pub const BOX_KEY: &str = label!("box key");
/// Starts the text that a federation's fingerprint hashes.
pub const FEDERATION: &str = label!("federation");
/// Starts the hash that is a round's context.
pub const ROUND: &str = label!("round");
/// Starts every signed message, ahead of its kind and sender.
pub const SIGNED: &str = label!();
/// Starts the HPKE info of a join's boxes.
pub const BOX: &str = label!("box");
/// Derives the seed that two clients mask with.
pub const PAIRWISE_MASK: &str = label!("pairwise mask");
/// Derives the key behind the tags.
pub const CHECK_KEY: &str = label!("check key");
