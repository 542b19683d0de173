//! The domain separation labels. They are on the wire, so their text never changes.

/// Derives the Ed25519 key from a key file's seed. A key file serves both protocols, so this label
/// and the next are whole. The rest are purposes, for `Protocol::label`.
pub const SIGNING_KEY: &str = "veilsum/1 signing key";
/// Derives the HPKE key from a key file's seed.
pub const BOX_KEY: &str = "veilsum/1 box key";

/// Starts the text that a federation's fingerprint hashes.
pub const FEDERATION: &str = "federation";
/// Starts the hash that is a round's context.
pub const ROUND: &str = "round";
/// Starts the HPKE info of a join's boxes.
pub const BOX: &str = "box";
/// Starts the hash of the joined set and its joins.
pub const TRANSCRIPT: &str = "transcript";
/// Derives the key that the joined clients' contributions make.
pub const COHORT_KEY: &str = "cohort key";
/// Derives the key of the MAC that is the view.
pub const VIEW_KEY: &str = "view key";
/// Derives the seed that two clients mask with.
pub const PAIRWISE_MASK: &str = "pairwise mask";
/// Derives the key of the linear MAC on every block.
pub const CHECK_KEY: &str = "check key";
/// Derives the seed of the pad.
pub const PAD: &str = "pad";
/// Derives the key that one client's shares are blinded with.
pub const BLINDING_KEY: &str = "sealing key";
/// Derives the key of the linear MAC on everyone's shares.
pub const SHARE_CHECK_KEY: &str = "share check key";
/// Derives the key of the hash by which members compare the results in their histories.
pub const RESULT_KEY: &str = "result key";

/// Derives a round's secrets from the journal's seed. This and the next never leave their client.
pub const ROUND_SECRETS: &str = "round secrets";
/// Derives the key of the hashes in a journal.
pub const LEDGER_KEY: &str = "ledger key";
