//! One suite for every store. `a` and `b` are two replicas on the same database.

use std::time::Duration;

use futures_util::future::join_all;
use sqlx::{AssertSqlSafe, Connection, Executor, PgConnection};

use super::memory::MemoryStore;
use super::*;

const OPEN: Quota = Quota { open_rounds: 1000, storage_cap: None };
/// Would break a statement that took it for SQL.
const CLIENT: &str = "x'); DROP TABLE parts; --";

#[tokio::test]
async fn memory() {
    let store = MemoryStore::default();
    suite(&store, &store).await;
}

#[tokio::test]
async fn sqlite() {
    let folder = tempfile::tempdir().unwrap();
    let url = format!("sqlite://{}/server.db", folder.path().display());
    let store = open(&url, "federation", "server-1").await.unwrap();
    suite(&*store, &*store).await;
    store.close().await;
    reopens_for_its_owner_only(&url).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL; scripts/test starts one and runs this"]
async fn postgres() {
    let cluster =
        std::env::var("VEILSUM_TEST_POSTGRES").expect("run this under scripts/with-postgres");
    let name = format!("store_{}", Uuid::new_v4().simple());
    let mut admin = PgConnection::connect(&format!("{cluster}/postgres")).await.unwrap();
    admin.execute(AssertSqlSafe(format!("CREATE DATABASE {name}"))).await.unwrap();
    let url = format!("{cluster}/{name}");
    let (a, b) = tokio::try_join!(
        open(&url, "federation", "server-1"),
        open(&url, "federation", "server-1")
    )
    .unwrap();
    suite(&*a, &*b).await;
    reopens_for_its_owner_only(&url).await;
}

#[tokio::test]
async fn a_database_that_is_not_durable_is_refused() {
    for url in
        ["sqlite::memory:", "sqlite://", "sqlite://x?mode=memory", "server.db", "mysql://host/db"]
    {
        assert!(matches!(open(url, "f", "s").await, Err(OpenError::Url)), "{url}");
    }
}

async fn reopens_for_its_owner_only(url: &str) {
    assert!(
        !open(url, "federation", "server-1").await.unwrap().inventory().await.unwrap().is_empty()
    );
    for (federation, server) in [("federation", "server-2"), ("another", "server-1")] {
        assert!(matches!(open(url, federation, server).await, Err(OpenError::OtherOwner { .. })));
    }
}

async fn suite(a: &dyn Store, b: &dyn Store) {
    quotas_hold_under_races(a, b).await;
    parts_are_write_once(a, b).await;
    the_feed_keeps_order_and_rings(a, b).await;
    one_swap_wins(a, b).await;
    one_decision_wins(a, b).await;
    a_round_finishes_when_its_uploaders_are_done(a).await;
    expiry_leaves_only_a_tombstone(a, b).await;
}

fn new_round(creator: &str) -> NewRound {
    NewRound {
        id: Uuid::new_v4(),
        creator: creator.into(),
        now: 1000,
        parts: 2,
        reserved_bytes: 100,
        spec: "{}".into(),
    }
}

async fn create(store: &dyn Store) -> Uuid {
    let round = new_round("anyone");
    assert_eq!(store.create_round(&round, OPEN).await.unwrap(), Admission::Created);
    round.id
}

fn part(client: &str, part: u32, byte: u8) -> Write {
    Write::Part { client: client.into(), part, data: vec![byte; 70_000].into() }
}

fn record(kind: Kind, sender: &str, body: &'static [u8]) -> Record {
    Record {
        kind,
        sender: sender.into(),
        body: body.into(),
        signature: Bytes::from_static(b"\0signed"),
    }
}

fn post(records: &[Record]) -> Write {
    Write::Records { records: records.to_vec(), now: 2000 }
}

async fn parts(store: &dyn Store, round: Uuid, part: u32) -> Vec<(String, u8)> {
    let mut found = Vec::new();
    let mut visit = |client: &str, data: &[u8]| found.push((client.to_owned(), data[69_999]));
    store.visit_parts(round, part, &[CLIENT.into(), "absent".into()], &mut visit).await.unwrap();
    found
}

async fn quotas_hold_under_races(a: &dyn Store, b: &dyn Store) {
    let race = async |creator, quota| {
        let rounds: Vec<_> = (0..8).map(|_| new_round(creator)).collect();
        let outcomes = join_all(
            rounds
                .iter()
                .zip([a, b].repeat(4))
                .map(|(round, store)| store.create_round(round, quota)),
        )
        .await;
        outcomes
            .into_iter()
            .map(Result::unwrap)
            .filter(|outcome| *outcome != Admission::Created)
            .collect::<Vec<_>>()
    };
    assert_eq!(
        race("first", Quota { storage_cap: Some(730), ..OPEN }).await,
        [Admission::Short(70)]
    );
    assert_eq!(race("second", Quota { open_rounds: 7, ..OPEN }).await, [Admission::TooManyOpen]);
}

async fn parts_are_write_once(a: &dyn Store, b: &dyn Store) {
    let round = create(a).await;
    assert_eq!(b.round(round).await.unwrap(), Some(Stored::Live("{}".into())));
    let racing = join_all([a, b, a].map(|store| store.write(round, part(CLIENT, 1, 7)))).await;
    assert_eq!(
        racing.into_iter().filter(|outcome| matches!(outcome, Ok(Written::Same))).count(),
        2
    );
    assert_eq!(b.write(round, part(CLIENT, 1, 8)).await.unwrap(), Written::Conflict);
    assert_eq!(b.write(round, part("other", 1, 9)).await.unwrap(), Written::New);
    assert_eq!(parts(b, round, 1).await, [(CLIENT.to_owned(), 7)]);
    assert!(a.whole_shards(round).await.unwrap().is_empty());
    b.write(round, part(CLIENT, 0, 6)).await.unwrap();
    assert_eq!(a.whole_shards(round).await.unwrap(), [CLIENT]);
    assert_eq!(a.write(Uuid::new_v4(), part(CLIENT, 0, 6)).await.unwrap(), Written::NoRound);
}

async fn the_feed_keeps_order_and_rings(a: &dyn Store, b: &dyn Store) {
    let round = create(a).await;
    let records = [
        record(Kind::Join, CLIENT, b"join"),
        record(Kind::Uploaded, CLIENT, b""),
        record(Kind::Shares, CLIENT, b"shares"),
    ];
    let rung = b.bells().of(round).notified();
    assert_eq!(a.write(round, post(&records)).await.unwrap(), Written::New);
    tokio::time::timeout(Duration::from_secs(30), rung).await.expect("the other replica is woken");
    assert_eq!(b.write(round, post(&records)).await.unwrap(), Written::Same);
    assert_eq!(
        b.write(round, post(&[record(Kind::Join, CLIENT, b"again")])).await.unwrap(),
        Written::Conflict
    );
    assert_eq!(
        b.feed(round, 0).await.unwrap(),
        [(2, records[1].clone()), (3, record(Kind::Shares, CLIENT, b""))]
    );
    assert_eq!(
        b.records(round, Kind::Shares, &[CLIENT.into(), "absent".into()]).await.unwrap(),
        records[2..]
    );
    assert_eq!(b.records(round, Kind::Shares, &[]).await.unwrap(), []);

    let notice =
        |n: usize| [a, b][n % 2].write(round, post(&[record(Kind::Joined, &n.to_string(), b"")]));
    join_all((0..20).map(notice)).await;
    let positions: Vec<u32> =
        a.feed(round, 3).await.unwrap().into_iter().map(|(position, _)| position).collect();
    assert_eq!(positions, (4..24).collect::<Vec<_>>());
}

async fn one_swap_wins(a: &dyn Store, b: &dyn Store) {
    let (round, decision) = (create(a).await, Decision::Uploaded);
    for generation in 0..2 {
        let old = a.acceptor(round, decision).await.unwrap();
        let swap = |n: usize| {
            [a, b][n % 2].write(
                round,
                Write::Acceptor { decision, old: old.clone(), new: format!("{generation} {n}") },
            )
        };
        let outcomes = join_all((0..6).map(swap)).await;
        let winners: Vec<_> = (0..6)
            .filter(|&n| matches!(outcomes[n], Ok(Written::New)))
            .map(|n| format!("{generation} {n}"))
            .collect();
        assert_eq!(winners, [b.acceptor(round, decision).await.unwrap().unwrap()]);
    }
    assert_eq!(a.acceptor(round, Decision::Joined).await.unwrap(), None);
}

async fn one_decision_wins(a: &dyn Store, b: &dyn Store) {
    let round = create(a).await;
    for kind in [Kind::DecidedJoined, Kind::DecidedUploaded] {
        let decide = |n: usize| {
            let set: &[u8] = [b"\x03", b"\x05"][n % 2];
            [a, b][n % 2].write(round, post(&[record(kind, &n.to_string(), set)]))
        };
        let outcomes: Vec<_> =
            join_all((0..6).map(decide)).await.into_iter().map(Result::unwrap).collect();
        let (won, lost) = (Written::New, Written::Conflict);
        assert!(outcomes == [won, lost].repeat(3) || outcomes == [lost, won].repeat(3));
    }
    assert_eq!(a.feed(round, 0).await.unwrap().len(), 6);
}

async fn a_round_finishes_when_its_uploaders_are_done(store: &dyn Store) {
    let round = create(store).await;
    let finished_at = async || {
        store
            .inventory()
            .await
            .unwrap()
            .into_iter()
            .find(|held| held.id == round)
            .unwrap()
            .finished_at
    };
    for write in
        [part("a", 0, 1), part("a", 1, 1), part("b", 0, 1), part("b", 1, 1), part("partial", 0, 1)]
    {
        store.write(round, write).await.unwrap();
    }
    assert_eq!(finished_at().await, None);
    store.write(round, post(&[record(Kind::Done, "a", b"")])).await.unwrap();
    assert_eq!(finished_at().await, Some(2000 + SETTLE_SECONDS));
    store.write(round, post(&[record(Kind::Done, "b", b"")])).await.unwrap();
    assert_eq!(finished_at().await, Some(2000));
}

async fn expiry_leaves_only_a_tombstone(a: &dyn Store, b: &dyn Store) {
    let (round, kept) = (create(a).await, create(a).await);
    for id in [round, kept] {
        a.write(id, part(CLIENT, 0, 1)).await.unwrap();
        a.write(id, post(&[record(Kind::Joined, CLIENT, b"")])).await.unwrap();
    }
    assert!(a.expire(round).await.unwrap() && !b.expire(round).await.unwrap());
    b.purge().await.unwrap();
    assert_eq!((parts(a, round, 0).await.len(), a.feed(round, 0).await.unwrap().len()), (0, 0));
    assert_eq!((parts(a, kept, 0).await.len(), a.feed(kept, 0).await.unwrap().len()), (1, 1));
    assert_eq!(b.write(round, part(CLIENT, 1, 1)).await.unwrap(), Written::NoRound);
    let again = NewRound { id: round, ..new_round("anyone") };
    assert_eq!(b.create_round(&again, OPEN).await.unwrap(), Admission::Exists(Stored::Expired));
}
