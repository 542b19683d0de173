//! Checking many records' signatures without holding up other tasks.

use crate::protocol::keys::PublicKeys;
use crate::protocol::record::{Context, Record};

/// Signatures that are checked together before other tasks get a turn.
const BATCH: usize = 128;

/// Whether each record was signed for `context` by the holder of its keys.
pub async fn verify_each(context: &Context, signed: &[(&Record, &PublicKeys)]) -> Vec<bool> {
    let mut verdicts = Vec::with_capacity(signed.len());
    for batch in signed.chunks(BATCH) {
        verdicts.extend(Record::verify_each(context, batch));
        tokio::task::yield_now().await;
    }
    verdicts
}
