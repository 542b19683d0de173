//! The part of the suite that is about who did what and when.

use veilsum_protocol::messages::absence::AbsenceKind;

use super::*;
use crate::federation::token::now_ms;

pub async fn is_shown_to_the_cohort_without_bodies(a: &dyn Store, b: &dyn Store) {
    let (name, started) = (Uuid::new_v4(), now_ms());
    let spec = r#"{"clients":["aa","a_b"],"details":{"outsider":["secret"]}}"#.to_owned();
    let range = Some(NewRange { parts: 1, spec: "{}".into() });
    let new = NewRound { name: Some(name), spec, range, ..new_round("aa") };
    assert_eq!(a.create_round(&new, OPEN).await.unwrap(), Admission::Created);
    let record =
        |kind| Record { kind, sender: "aa".into(), body: "body".into(), signature: "s".into() };
    let kinds = Kind::ALL.into_iter().filter(|&kind| kind != Kind::Declared);
    a.write(new.id, Write::Records { records: kinds.map(record).collect(), now: 0 }).await.unwrap();
    for clear_name in ["first\0name", "second"] {
        a.name_round(new.id, clear_name).await.unwrap();
    }
    // The declaration of `aa` cancels its notice, and that of `a_b` is too old to.
    for (sender, number) in [("aa", 2), ("a_b", 1)] {
        let (sender, signature) = (sender.to_owned(), Bytes::from("s"));
        let (kind, reason) = (AbsenceKind::Declined, String::new());
        let notice = Absence { kind, sender, number: 2, reason, signature };
        a.post_absence(name, &notice, 30, 10).await.unwrap();
        let Absence { sender, signature, .. } = notice;
        let declaration = Declaration { number, round: new.id };
        a.declare(name, SignedDeclaration { sender, declaration, signature }).await.unwrap();
    }

    let recent = b.recent_rounds(0, 10_000).await.unwrap();
    assert!(recent.is_sorted_by(|a, b| a.created_ms >= b.created_ms));
    assert_eq!(b.recent_rounds(1, 2).await.unwrap(), recent[1..3]);
    assert!(recent.iter().all(|round| round.id != range_id(new.id)));
    let round = recent.iter().find(|round| round.id == new.id).unwrap();
    assert_eq!((round.name, round.is_solo), (name, true));
    for outsider in ["a", "AA", "a__", "outsider"] {
        assert_eq!(b.activity(round, Some(outsider)).await.unwrap(), None, "{outsider}");
    }
    let seen = b.activity(round, None).await.unwrap().unwrap();
    assert_eq!(b.activity(round, Some("a_b")).await.unwrap().as_ref(), Some(&seen));
    assert_eq!(seen.cohort, r#"["aa","a_b"]"#);
    assert_eq!(seen.clear_name.as_deref(), Some("first\0name"));
    assert_eq!(seen.range_events, Some(Vec::new()));
    let absences = Vec::from_iter(seen.absences.iter().map(|(who, notice)| (&**who, notice.at_ms)));
    assert_eq!(absences, [("a_b", 30_000)]);
    assert!(seen.events.iter().all(|event| event.stored_ms >= Some(started)));
    assert_eq!(
        Vec::from_iter(seen.events.iter().map(|event| (event.kind.name(), event.set.len()))),
        [
            ("joined", 0),
            ("decided-joined", 4),
            ("uploaded", 0),
            ("decided-uploaded", 4),
            ("done", 0)
        ]
    );

    a.expire(new.id).await.unwrap();
    assert_eq!(b.activity(round, None).await.unwrap(), None);
}
