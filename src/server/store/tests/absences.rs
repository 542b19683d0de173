//! The part of the suite that is about absence notices.

use veilsum_protocol::messages::absence::AbsenceKind;

use super::*;

fn notice(sender: &str, number: u32) -> Absence {
    let (kind, reason) = (AbsenceKind::Declined, CLIENT.to_owned());
    Absence {
        kind,
        sender: sender.into(),
        number,
        reason,
        signature: vec![number as u8; 64].into(),
    }
}

pub async fn are_replaced_counted_and_expired(a: &dyn Store, b: &dyn Store) {
    let [first, second, third] = [(); 3].map(|()| Uuid::new_v4());
    let counter = b.notifier().counter(first);
    let woken = counter.wait_for(counter.count() + 1);
    for (number, is_new) in [(2, true), (2, false), (1, false), (u32::MAX, true)] {
        assert_eq!(a.post_absence(first, &notice(CLIENT, number), 10, 2).await.unwrap(), is_new);
    }
    tokio::time::timeout(Duration::from_secs(60), woken).await.unwrap();
    assert_eq!(b.absences(first).await.unwrap(), [notice(CLIENT, u32::MAX)]);
    for id in [first, register_id(first)] {
        assert_eq!(b.round(id).await.unwrap(), None);
    }

    // The third notice of one sender takes the place of its first, and of nobody else's.
    a.post_absence(first, &notice("other", 1), 10, 2).await.unwrap();
    for name in [second, third] {
        b.post_absence(name, &notice(CLIENT, 1), 20, 2).await.unwrap();
    }
    assert_eq!(a.absences(first).await.unwrap(), [notice("other", 1)]);
    a.expire_absences(20).await.unwrap();
    for (name, count) in [(first, 0), (second, 1), (third, 1)] {
        assert_eq!(b.absences(name).await.unwrap().len(), count);
    }
}
