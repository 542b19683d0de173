//! Which shard files an SQLite store has open, as Linux lists them.

use std::path::Path;

use super::*;

/// The descriptors of shard files in `folder`, deleted ones included.
fn open_files(folder: &Path) -> usize {
    let prefix = format!("{}/a.db-shards-", folder.canonicalize().unwrap().display());
    let descriptors = Path::new("/proc/self/fd").read_dir().unwrap().flatten();
    let targets = descriptors.filter_map(|entry| entry.path().read_link().ok());
    targets.filter(|target| target.to_string_lossy().starts_with(&prefix)).count()
}

#[tokio::test]
async fn files_are_closed_beyond_a_limit_and_when_removed_or_idle() {
    let folder = tempfile::tempdir().unwrap();
    let store = open_file(&folder.path().join("a.db"), "f", "s").await.unwrap();
    let mut rounds = Vec::new();
    for byte in 0..70 {
        rounds.push(create_for_shards(&*store, LARGE).await);
        put(&*store, rounds[usize::from(byte)], CLIENT, 0, byte).await;
    }
    assert_eq!(open_files(folder.path()), 64);
    for (byte, round) in (0..).zip(&rounds) {
        assert_eq!(held(&*store, round.id, 0).await, Some(byte));
    }
    store.expire(rounds[69].id).await.unwrap();
    store.purge().await.unwrap();
    assert_eq!(open_files(folder.path()), 63);

    tokio::time::pause();
    tokio::time::advance(Duration::from_secs(30)).await;
    tokio::time::resume();
    assert_eq!(put(&*store, rounds[68], CLIENT, 0, 68).await, Written::Same);
    store.purge().await.unwrap();
    assert_eq!(open_files(folder.path()), 1);
    assert_eq!(put(&*store, rounds[0], CLIENT, 1, 1).await, Written::New);
    assert_eq!(store.shards().whole(rounds[0].id).await.unwrap(), [CLIENT]);
    store.close().await;
    assert_eq!(open_files(folder.path()), 0);
}

#[tokio::test]
async fn a_round_of_many_small_parts_gets_no_file() {
    let folder = tempfile::tempdir().unwrap();
    let store = open_file(&folder.path().join("a.db"), "f", "s").await.unwrap();
    for (parts, files) in [(257, 0), (256, 1)] {
        let round = RoundSize { parts, ..create_for_shards(&*store, LARGE).await };
        assert_eq!(put(&*store, round, CLIENT, 0, 5).await, Written::New);
        assert_eq!((held(&*store, round.id, 0).await, open_files(folder.path())), (Some(5), files));
    }
}
