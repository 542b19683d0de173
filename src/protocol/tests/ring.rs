use super::*;
use crate::protocol::ring::Ring;
use crate::protocol::version::{Defence, without};

/// Each client's neighbours as bits, by place on a ring of n. Every third client has not joined.
fn neighbours(n: usize, min_clients: usize, colluders: Option<usize>) -> Vec<u64> {
    let context = Context::new(Protocol::Two, Uuid::nil(), b"");
    let terms = Terms { context, cohort: 2 * n, min_clients, colluders };
    let joined: Members = (0..n).map(|place| ClientId::at(place * 3 / 2)).collect();
    let (ring, bit) = (Ring::new(&terms, &joined), |other| 1 << joined.range(..other).count());
    joined.iter().map(|&client| ring.neighbours(client).map(bit).sum()).collect()
}

fn is_in_one_piece(neighbours: &[u64], left: u64) -> bool {
    let (mut reached, mut done) = (1 << left.trailing_zeros(), 0_u64);
    while reached != done {
        let next = (reached & !done).trailing_zeros();
        (reached, done) = (reached | neighbours[next as usize] & left, done | 1 << next);
    }
    reached == left
}

/// Whether c colluders (or one reader by itself) and up to n − t dropouts, wherever they stand, can part the others.
fn can_be_cut(n: usize, t: usize, c: usize) -> bool {
    let neighbours = neighbours(n, t, Some(c));
    let mut choices = (1..1_u64 << n).filter(|left| left.count_ones() as usize >= t - c.max(1));
    choices.any(|left| !is_in_one_piece(&neighbours, left))
}

#[test]
fn no_choice_of_colluders_and_dropouts_cuts_the_ring_but_one_does_with_a_neighbour_less() {
    for n in 3..=14 {
        for (t, c) in (3..=n).flat_map(|t| (0..=t - 2).map(move |c| (t, c))) {
            assert!(!can_be_cut(n, t, c), "n = {n}, t = {t}, c = {c}");
            assert!(
                without(Defence::RingWidth, || can_be_cut(n, t, c)),
                "n = {n}, t = {t}, c = {c}"
            );
        }
    }
}

#[test]
fn neighbours_are_mutual_and_no_more_than_it_takes() {
    for (n, t, c, count) in [
        (50, 45, Some(5), 12),
        (50, 45, None, 49),
        (50, 50, Some(0), 2),
        (50, 49, Some(0), 4),
        (8, 5, Some(3), 7),
        (2, 2, Some(0), 1),
    ] {
        let all = neighbours(n, t, c);
        for (own, near) in all.iter().enumerate() {
            assert_eq!(near.count_ones(), count);
            assert!((0..n).all(|other| near >> other & 1 == all[other] >> own & 1));
        }
    }
}
