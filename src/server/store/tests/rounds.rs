//! When a round finishes, and what it leaves when it is removed.

use super::*;
use crate::server::store::rounds::{SETTLE_SECONDS, WAITING_SECONDS};

const FREED: Tombstone = Tombstone::Freed(3000);

pub async fn suite(a: &dyn Store, b: &dyn Store) {
    with_no_shards_it_takes_t_clients_to_finish(a).await;
    a_freed_id_gets_a_round_that_nothing_of_the_first_can_reach(a, b).await;
    only_a_round_that_others_came_to_uses_up_its_name(a, b).await;
    a_named_round_takes_its_ids_from_nameless_ones(a, b).await;
    solo_rounds_have_a_quota(a, b).await;
    it_takes_two_clients_to_wait_for_room(a, b).await;
}

pub async fn spec_of(store: &dyn Store, id: Uuid) -> String {
    live(store, id).await.0
}

async fn live(store: &dyn Store, id: Uuid) -> (String, RoundState) {
    match store.round(id).await.unwrap() {
        Some(Stored::Live(spec, state)) => (spec, state),
        other => panic!("{other:?}"),
    }
}

/// Creates a round, and returns its key.
async fn admit(store: &dyn Store, round: &NewRound) -> Uuid {
    assert_eq!(store.create_round(round, OPEN).await.unwrap(), Admission::Created);
    live(store, round.id).await.1.key
}

fn named() -> NewRound {
    let range = Some(NewRange { parts: 1, spec: "[]".into() });
    NewRound { name: Some(Uuid::new_v4()), range, ..new_round("honest") }
}

pub async fn a_round_finishes_when_its_uploaders_are_done(store: &dyn Store, bytes: u64) {
    let new @ NewRound { id: round, .. } = new_round(&format!("creator of {bytes}"));
    store.create_round(&new, OPEN).await.unwrap();
    let size = RoundSize { id: round, parts: 2, bytes };
    let times = async || {
        let held = store.inventory().await.unwrap().into_iter().find(|held| held.id == round);
        held.map(|held| (held.finished_at, held.settles_at)).unwrap()
    };
    for (client, part) in [("a", 0), ("a", 1), ("b", 0), ("b", 1), ("partial", 0)] {
        put(store, size, client, part, 1).await;
    }
    store.write(round, post(&[record(Kind::Done, "a", b"")])).await.unwrap();
    assert_eq!(times().await, (None, None));
    store.write(round, post(&[record(Kind::Done, "reader", b"")])).await.unwrap();
    assert_eq!(times().await, (None, Some(2000 + SETTLE_SECONDS)));
    let creates_another = async |now| {
        let next = NewRound { now, ..new_round(&new.creator) };
        store.create_round(&next, Quota { open_rounds: 1, ..OPEN }).await.unwrap()
    };
    assert_eq!(creates_another(1999 + SETTLE_SECONDS).await, Admission::TooManyOpen);
    assert_eq!(creates_another(2000 + SETTLE_SECONDS).await, Admission::Created);
    store.write(round, post(&[record(Kind::Done, "b", b"")])).await.unwrap();
    assert_eq!(times().await, (Some(2000), None));
}

async fn with_no_shards_it_takes_t_clients_to_finish(store: &dyn Store) {
    let round = admit(store, &NewRound { min_clients: 3, ..new_round("anyone") }).await;
    for (sender, finishes) in [("a", false), ("b", false), ("c", true)] {
        store.write(round, post(&[record(Kind::Done, sender, b"")])).await.unwrap();
        let held = store.inventory().await.unwrap().into_iter().find(|held| held.key == round);
        assert_eq!(held.unwrap().is_finished(u64::MAX), finishes);
    }
}

async fn a_freed_id_gets_a_round_that_nothing_of_the_first_can_reach(a: &dyn Store, b: &dyn Store) {
    let round = named();
    let size = |id| RoundSize { id, parts: 2, bytes: LARGE };
    let first = admit(a, &round).await;
    put(a, size(first), CLIENT, 0, 1).await;
    assert!(!a.remove_round(range_id(first), FREED).await.unwrap());
    assert!(b.remove_round(first, FREED).await.unwrap() && !a.share(first, 0).await.unwrap());
    for id in round.proven_ids() {
        assert_eq!(a.round(id).await.unwrap(), None);
    }
    let second = admit(a, &round).await;
    assert_eq!(put(a, size(second), CLIENT, 0, 2).await, Written::New);
    b.purge().await.unwrap();
    b.forget_freed(3001).await.unwrap();
    assert_eq!(put(a, size(first), CLIENT, 1, 1).await, Written::NoRound);
    assert_eq!((held(b, second, 0).await, b.round(second).await.unwrap()), (Some(2), None));

    let range = live(b, range_id(round.id)).await.1;
    assert_eq!((range.key, &*range.creator, range.is_solo), (range_id(second), "honest", true));
    assert!(a.share(range.key, 1007).await.unwrap() && b.share(second, 1009).await.unwrap());
    let listed = b.inventory().await.unwrap().into_iter().find(|held| held.id == round.id);
    assert_eq!(listed.map(|held| (held.key, held.waited)), Some((second, Some(7))));
    assert!(!b.is_solo(range.key).await.unwrap() && !b.remove_round(second, FREED).await.unwrap());
    assert!(a.expire(second).await.unwrap());
    a.purge().await.unwrap();
    a.forget_freed(u32::MAX.into()).await.unwrap();
    for id in round.proven_ids() {
        assert_eq!(b.round(id).await.unwrap(), Some(Stored::Expired));
    }
}

async fn only_a_round_that_others_came_to_uses_up_its_name(a: &dyn Store, b: &dyn Store) {
    let round = named();
    let other_spec = || NewRound { id: Uuid::new_v4(), ..round.clone() };
    assert!(a.remove_round(admit(a, &round).await, Tombstone::Abandoned).await.unwrap());
    assert_eq!(b.round(round.id).await.unwrap(), Some(Stored::Abandoned("honest".into())));
    let (used, last) = (admit(b, &round).await, admit(b, &other_spec()).await);
    assert!(a.expire(used).await.unwrap() && a.remove_round(last, FREED).await.unwrap());
    let refusal = b.create_round(&other_spec(), OPEN).await.unwrap();
    assert_eq!(refusal, Admission::Exists(Stored::Expired));
}

async fn a_named_round_takes_its_ids_from_nameless_ones(a: &dyn Store, b: &dyn Store) {
    for (place, has_expired) in (0..3).flat_map(|place| [(place, false), (place, true)]) {
        let round = named();
        let squatter = NewRound { id: round.proven_ids()[place], ..new_round("squatter") };
        let key = admit(a, &squatter).await;
        if has_expired {
            assert!(a.remove_round(key, Tombstone::Abandoned).await.unwrap());
            let refusal = Admission::Exists(Stored::Abandoned("squatter".into()));
            assert_eq!(a.create_round(&squatter, OPEN).await.unwrap(), refusal);
        }
        let own = admit(b, &round).await;
        assert_eq!(
            a.write(key, post(&[record(Kind::Done, "a", b"")])).await.unwrap(),
            Written::NoRound
        );
        assert_eq!(spec_of(a, range_id(round.id)).await, "[]");
        assert!(matches!(a.create_round(&round, OPEN).await.unwrap(), Admission::Exists(_)));
        assert!(a.expire(own).await.unwrap());
        assert_eq!(b.round(squatter.id).await.unwrap(), Some(Stored::Expired));
    }
}

async fn solo_rounds_have_a_quota(a: &dyn Store, b: &dyn Store) {
    let (first, second) = (admit(a, &new_round("loner")).await, new_round("loner"));
    let quota = Quota { solo_bytes: Some(199), ..OPEN };
    assert_eq!(b.create_round(&second, quota).await.unwrap(), Admission::TooMuchSolo(200));
    a.share(first, 1000).await.unwrap();
    assert_eq!(b.create_round(&second, quota).await.unwrap(), Admission::Created);
}

async fn it_takes_two_clients_to_wait_for_room(a: &dyn Store, b: &dyn Store) {
    let (id, late) = (Uuid::new_v4(), 1001 + WAITING_SECONDS);
    for (store, id, client, now, has_company) in [
        (a, id, CLIENT, 1000, false),
        (b, id, CLIENT, 1000, false),
        (a, Uuid::new_v4(), "other", 1000, false),
        (b, id, "other", late, false),
        (a, id, CLIENT, late, true),
    ] {
        assert_eq!(store.wait_for_room(id, client, now).await.unwrap(), has_company);
    }
}
