//! The handles of the shard files that are in use, and closing those that no longer are.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;
use uuid::Uuid;

use super::file::ShardFile;

/// More files than this are open only while each of them serves a request.
const MAX_OPEN: usize = 64;
/// A file that has gone unused for this long is closed by the next sweep.
const IDLE: Duration = Duration::from_secs(30);

/// Each round's handle, and when it was last asked for.
#[derive(Default)]
pub struct Handles(Mutex<HashMap<Uuid, (Arc<ShardFile>, Instant)>>);

impl Handles {
    /// The handle of a round's file. Concurrent requests get the same one, and so share its lock.
    pub fn get(&self, round: Uuid, new: impl FnOnce() -> ShardFile) -> Arc<ShardFile> {
        let mut handles = self.0.lock();
        let (file, used) = handles.entry(round).or_insert_with(|| (new().into(), Instant::now()));
        *used = Instant::now();
        let file = file.clone();
        while handles.len() > MAX_OPEN {
            // Handles with no open file go first, so that small rounds do not close large ones.
            let spare = handles.iter().filter(|(_, (file, _))| !is_in_use(file));
            let oldest = spare.min_by_key(|(_, (file, used))| (file.is_open(), *used));
            let Some((&round, _)) = oldest else { break };
            handles.remove(&round);
        }
        file
    }

    pub fn all(&self) -> Vec<Arc<ShardFile>> {
        self.0.lock().values().map(|(file, _)| file.clone()).collect()
    }

    pub fn close_idle(&self) {
        self.0.lock().retain(|_, (file, used)| is_in_use(file) || used.elapsed() < IDLE);
    }
}

fn is_in_use(file: &Arc<ShardFile>) -> bool {
    Arc::strong_count(file) > 1
}
