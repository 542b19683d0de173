//! What a round shows as it goes on, kept for the entry that says how it ended.

use std::sync::OnceLock;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use veilsum_protocol::agreement::board::Board;
use veilsum_protocol::agreement::settle::Settled;

use super::entry::Contributors;

#[derive(Default)]
pub struct Evidence {
    pub(super) contributors: OnceLock<Contributors>,
    pub(super) result: OnceLock<blake3::Hash>,
}

impl Evidence {
    /// Keeps the notices of the main round's contributors, which all have one body.
    pub fn note_contributors(&self, contributors: &Settled, board: &Board) {
        let notices = Vec::from_iter(contributors.notices(board));
        let view = notices.first().map(|notice| BASE64.encode(&notice.body)).unwrap_or_default();
        let signatures = notices.iter().map(|n| (n.sender.clone(), BASE64.encode(&n.signature)));
        let _ = self.contributors.set(Contributors { view, signatures: signatures.collect() });
    }

    pub fn note_result(&self, hash: blake3::Hash) {
        let _ = self.result.set(hash);
    }
}
