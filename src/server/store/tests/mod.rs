//! One suite for every store. `a` and `b` are two replicas on the same database.

mod absences;
mod activity;
mod rounds;
#[cfg(target_os = "linux")]
mod shard_files;

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use sqlx::{AssertSqlSafe, Connection, Executor, PgConnection};
use veilsum_protocol::agreement::paxos::{Ballot, Proposal};

use super::memory::MemoryStore;
use super::*;
use crate::Field;
use crate::api::range_id;

/// What a round's shards come to, which decides where SQLite keeps them.
const SMALL: u64 = 1000;
const LARGE: u64 = 1 << 30;
const OPEN: Quota = Quota { open_rounds: 1000, storage_cap: None, solo_bytes: None };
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
    for bytes in [SMALL, LARGE] {
        parts_are_write_once(a, b, bytes).await;
        rounds::a_round_finishes_when_its_uploaders_are_done(a, bytes).await;
        expiry_leaves_only_a_tombstone(a, b, bytes).await;
    }
    the_feed_keeps_order_and_wakes_other_replicas(a, b).await;
    one_swap_wins(a, b).await;
    one_decision_wins(a, b).await;
    a_range_round_comes_and_goes_with_its_main_round(a, b).await;
    a_name_keeps_the_latest_declarations_and_goes_with_its_last_round(a, b).await;
    rounds::suite(a, b).await;
    absences::are_replaced_counted_and_expired(a, b).await;
    activity::is_shown_to_the_cohort_without_bodies(a, b).await;
}

fn new_round(creator: &str) -> NewRound {
    NewRound {
        id: Uuid::new_v4(),
        creator: creator.into(),
        now: 1000,
        parts: 2,
        min_clients: 2,
        reserved_bytes: 100,
        spec: "{}".into(),
        range: None,
        name: None,
    }
}

async fn create(store: &dyn Store) -> Uuid {
    let round = new_round("anyone");
    assert_eq!(store.create_round(&round, OPEN).await.unwrap(), Admission::Created);
    round.id
}

async fn put(store: &dyn Store, round: RoundSize, client: &str, number: u32, byte: u8) -> Written {
    let part = Part { client: client.into(), number, data: vec![byte; 70_000].into() };
    store.shards().put(round, part).await.unwrap()
}

async fn create_for_shards(store: &dyn Store, bytes: u64) -> RoundSize {
    RoundSize { id: create(store).await, parts: 2, bytes }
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

/// The last byte of `CLIENT`'s part, if it is there.
async fn held(store: &dyn Store, round: Uuid, part: u32) -> Option<u8> {
    let sum = PartSum::new(Field::M31, 17_500, &[CLIENT.into(), "absent".into()]);
    let sum = store.shards().add_up(round, part, sum).await.unwrap();
    (sum.missing() == ["absent"]).then(|| sum.into_bytes()[69_999])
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

async fn parts_are_write_once(a: &dyn Store, b: &dyn Store, bytes: u64) {
    let round = create_for_shards(a, bytes).await;
    assert_eq!(rounds::spec_of(b, round.id).await, "{}");
    let racing = join_all([a, b, a].map(|store| put(store, round, CLIENT, 1, 7))).await;
    assert_eq!(racing.into_iter().filter(|outcome| *outcome == Written::Same).count(), 2);
    assert_eq!(put(b, round, CLIENT, 1, 8).await, Written::Conflict);
    assert_eq!(put(b, round, "other", 1, 9).await, Written::New);
    assert_eq!(held(b, round.id, 1).await, Some(7));
    assert!(a.shards().whole(round.id).await.unwrap().is_empty());
    put(b, round, CLIENT, 0, 6).await;
    assert_eq!(a.shards().whole(round.id).await.unwrap(), [CLIENT]);
    let unknown = RoundSize { id: Uuid::new_v4(), ..round };
    assert_eq!(put(a, unknown, CLIENT, 0, 6).await, Written::NoRound);
}

async fn the_feed_keeps_order_and_wakes_other_replicas(a: &dyn Store, b: &dyn Store) {
    let round = create(a).await;
    let records = [
        record(Kind::Join, CLIENT, b"join"),
        record(Kind::Uploaded, CLIENT, b""),
        record(Kind::Shares, CLIENT, b"shares"),
    ];
    let woken = b.notifier().counter(round).wait_for(b.notifier().counter(round).count() + 2);
    assert_eq!(a.write(round, post(&records)).await.unwrap(), Written::New);
    tokio::time::timeout(Duration::from_secs(30), woken).await.expect("the other replica is woken");
    assert_eq!(b.write(round, post(&records)).await.unwrap(), Written::Same);
    assert_eq!(
        b.write(round, post(&[record(Kind::Join, CLIENT, b"again")])).await.unwrap(),
        Written::Conflict
    );
    assert_eq!(
        b.feed(FeedId::Round(round), 0).await.unwrap(),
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
    let positions: Vec<u32> = a
        .feed(FeedId::Round(round), 3)
        .await
        .unwrap()
        .into_iter()
        .map(|(position, _)| position)
        .collect();
    assert_eq!(positions, (4..24).collect::<Vec<_>>());
}

async fn one_swap_wins(a: &dyn Store, b: &dyn Store) {
    let (round, decision) = (create(a).await, Decision::Uploaded);
    let state = |version: u32, n: usize| {
        let (counter, proposer) = (version * (u32::MAX / 2), format!("client-{n}"));
        let (members, signature) = (vec![n as u8].into(), "\0signed".into());
        let proposal = Proposal { counter, proposer: proposer.clone(), members, signature };
        let accepted = (version != 1).then_some(proposal);
        Acceptor { promised: Ballot::new(counter, &proposer), accepted }
    };
    let swap = |version: u32, n: usize| {
        [a, b][n % 2].write(round, Write::Acceptor { decision, version, state: state(version, n) })
    };
    assert_eq!(swap(1, 0).await.unwrap(), Written::Conflict);
    for version in 0..3 {
        let outcomes = join_all((0..6).map(|n| swap(version, n))).await;
        let winners: Vec<_> = (0..6)
            .filter(|&n| matches!(outcomes[n], Ok(Written::New)))
            .map(|n| StoredAcceptor { version: version + 1, state: state(version, n) })
            .collect();
        assert_eq!(winners, [b.acceptor(round, decision).await.unwrap()]);
    }
    assert_eq!(a.acceptor(round, Decision::Joined).await.unwrap(), StoredAcceptor::default());
    a.expire(round).await.unwrap();
    assert_eq!(b.acceptor(round, decision).await.unwrap(), StoredAcceptor::default());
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
    assert_eq!(a.feed(FeedId::Round(round), 0).await.unwrap().len(), 6);
}

async fn expiry_leaves_only_a_tombstone(a: &dyn Store, b: &dyn Store, bytes: u64) {
    let (round, kept) = (create_for_shards(a, bytes).await, create_for_shards(a, bytes).await);
    for each in [round, kept] {
        put(a, each, CLIENT, 0, 1).await;
        a.write(each.id, post(&[record(Kind::Joined, CLIENT, b"")])).await.unwrap();
    }
    assert!(a.expire(round.id).await.unwrap() && !b.expire(round.id).await.unwrap());
    b.purge().await.unwrap();
    let contents =
        async |id| (held(a, id, 0).await, a.feed(FeedId::Round(id), 0).await.unwrap().len());
    assert_eq!((contents(round.id).await, contents(kept.id).await), ((None, 0), (Some(1), 1)));
    assert_eq!(put(b, round, CLIENT, 1, 1).await, Written::NoRound);
    let again = NewRound { id: round.id, ..new_round("anyone") };
    assert_eq!(b.create_round(&again, OPEN).await.unwrap(), Admission::Exists(Stored::Expired));
}

async fn a_range_round_comes_and_goes_with_its_main_round(a: &dyn Store, b: &dyn Store) {
    let range = Some(NewRange { parts: 1, spec: "[]".into() });
    let pair = || NewRound { range: range.clone(), ..new_round("measurer") };
    let (first, second, two) = (pair(), pair(), Quota { open_rounds: 2, ..OPEN });
    let listed = a.inventory().await.unwrap().len();
    for round in [&first, &second] {
        assert_eq!(a.create_round(round, two).await.unwrap(), Admission::Created);
    }
    assert_eq!(b.create_round(&pair(), two).await.unwrap(), Admission::TooManyOpen);
    assert_eq!(b.inventory().await.unwrap().len(), listed + 2);
    assert!(b.expire(first.id).await.unwrap());
    assert_eq!(a.round(range_id(first.id)).await.unwrap(), Some(Stored::Expired));
    assert_eq!(rounds::spec_of(a, range_id(second.id)).await, "[]");

    let (late, plain) = (pair(), create(a).await);
    for id in [late.id, plain] {
        a.create_round(&NewRound { id: range_id(id), ..new_round("anyone") }, OPEN).await.unwrap();
    }
    assert_eq!(b.create_round(&late, OPEN).await.unwrap(), Admission::IdTaken);
    assert!(a.expire(plain).await.unwrap() && b.round(late.id).await.unwrap().is_none());
    assert_eq!(rounds::spec_of(b, range_id(plain)).await, "{}");
}

#[tokio::test]
async fn only_a_live_large_round_that_began_in_a_file_has_one() {
    let folder = tempfile::tempdir().unwrap();
    let open = async || open_file(&folder.path().join("a.db"), "f", "s").await.unwrap();
    let files = || {
        let names = folder.path().read_dir().unwrap().map(|entry| entry.unwrap().file_name());
        let id = |name: String| name.strip_prefix("a.db-shards-")?.get(..36)?.parse::<Uuid>().ok();
        let mut ids: Vec<_> = names.filter_map(|name| id(name.into_string().unwrap())).collect();
        ids.sort();
        ids.dedup();
        ids
    };
    let store = open().await;
    let mut rounds = Vec::new();
    for bytes in [LARGE, LARGE, LARGE, SMALL] {
        rounds.push(create_for_shards(&*store, bytes).await);
        put(&*store, rounds[rounds.len() - 1], CLIENT, 0, 5).await;
    }
    let [kept, purged, crashed, begun_in_table] = rounds[..] else { unreachable!() };
    put(&*store, RoundSize { bytes: LARGE, ..begun_in_table }, CLIENT, 1, 6).await;
    store.shards().discard(purged.id).await.unwrap();
    assert_eq!(put(&*store, purged, CLIENT, 0, 6).await, Written::NoRound);
    store.expire(purged.id).await.unwrap();
    store.purge().await.unwrap();
    put(&*store, purged, CLIENT, 1, 6).await;
    store.expire(crashed.id).await.unwrap();
    assert_eq!(files().len(), 2);
    store.close().await;

    let store = open().await;
    assert_eq!((files(), held(&*store, kept.id, 0).await), (vec![kept.id], Some(5)));
    assert_eq!(held(&*store, begun_in_table.id, 0).await, Some(5));
    assert_eq!(store.shards().whole(begun_in_table.id).await.unwrap(), [CLIENT]);
}

async fn a_name_keeps_the_latest_declarations_and_goes_with_its_last_round(
    a: &dyn Store,
    b: &dyn Store,
) {
    let (name, before) = (Uuid::new_v4(), a.inventory().await.unwrap().len());
    let named = || NewRound { name: Some(name), ..new_round("declarer") };
    let (first, second, third) = (named(), named(), named());
    for (store, round) in [(a, &first), (b, &second), (a, &third)] {
        assert_eq!(store.create_round(round, OPEN).await.unwrap(), Admission::Created);
    }
    assert_eq!(b.inventory().await.unwrap().len(), before + 3);

    let declare = async |sender: &str, number: u32, spec: u8| {
        let declaration = Declaration { number, round: Uuid::from_bytes([spec; 16]) };
        let signed =
            SignedDeclaration { sender: sender.into(), declaration, signature: "s".into() };
        a.declare(name, signed).await.unwrap()
    };
    use Written::{New, Same};
    for (number, spec, outcome) in [(2, 9, New), (2, 9, Same), (256, 5, New), (255, 7, Same)] {
        assert_eq!(declare(CLIENT, number, spec).await, outcome, "{number}");
    }
    assert_eq!((declare("other", 1, 1).await, declare(CLIENT, 256, 4).await), (New, New));
    let feed =
        b.feed(FeedId::Name(name), 0).await.unwrap().into_iter().map(|(at, r)| (at, r.body[4]));
    assert_eq!(feed.collect::<Vec<_>>(), [(3, 1), (4, 4)]);

    assert_eq!(b.declaration(name, CLIENT).await.unwrap().map(|held| held.number), Some(256));
    assert_eq!(b.declaration(name, "absent").await.unwrap(), None);

    let register = register_id(name);
    let squatter = NewRound { id: register, ..new_round("anyone") };
    assert_eq!(a.create_round(&squatter, OPEN).await.unwrap(), Admission::Exists(Stored::Register));
    for round in [&first, &third, &second] {
        assert_eq!(b.round(register).await.unwrap(), Some(Stored::Register));
        assert!(a.expire(round.id).await.unwrap());
    }
    assert_eq!(b.create_round(&named(), OPEN).await.unwrap(), Admission::Exists(Stored::Expired));
    assert_eq!(declare(CLIENT, 257, 1).await, Written::NoRound);
    assert_eq!(b.feed(FeedId::Name(name), 0).await.unwrap(), []);
}
