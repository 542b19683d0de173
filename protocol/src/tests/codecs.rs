use proptest::collection::{btree_set, vec};
use proptest::prelude::*;

use super::*;
use crate::crypto::shamir;

proptest! {
    #![proptest_config(crate::tests::seeded(300))]

    #[test]
    fn a_set_has_one_bitmap(positions in btree_set(0..70_usize, 0..70), spare in 0..20_usize) {
        let cohort = positions.last().map_or(0, |last| last + 1) + spare;
        let members: Members = positions.into_iter().map(ClientId::at).collect();
        let mut bitmap = sets::to_bitmap(&members, cohort);
        prop_assert_eq!(sets::from_bitmap(&bitmap, cohort), Some(members));
        bitmap.resize(cohort / 8 + 1, 0);
        bitmap[cohort / 8] |= 1 << (cohort % 8);
        prop_assert_eq!(sets::from_bitmap(&bitmap, cohort), None);
    }

    #[test]
    fn any_bytes_are_refused_or_are_their_sets_bitmap(bytes in vec(any::<u8>(), 0..3), cohort in 0..20_usize) {
        if let Some(members) = sets::from_bitmap(&bytes, cohort) {
            prop_assert_eq!(sets::to_bitmap(&members, cohort), bytes);
        }
    }

    #[test]
    fn any_holders_give_the_secret_back(secret: [u8; 32], holders in btree_set(0..40_usize, 2..40), seed: u64) {
        let shares = shamir::split(&Seed::from(secret), holders.len(), 40, &mut rng(seed));
        let held: Vec<_> = holders.iter().map(|&i| (ClientId::at(i), &shares[i][..])).collect();
        prop_assert_eq!(shamir::combine(&held, 1).map(|seeds| *seeds[0].expose()), Some(secret));
        prop_assert!(shamir::combine(&held[1..], 1).is_none());
    }
}
