//! Sets of clients, and small sets of servers or groups.

use std::collections::BTreeSet;

/// Positions in a round's cohort.
pub type Members = BTreeSet<usize>;

/// One bit for each cohort member, least significant first.
pub fn to_bitmap(members: &Members, cohort: usize) -> Vec<u8> {
    let mut bitmap = vec![0; cohort.div_ceil(8)];
    for member in members {
        bitmap[member / 8] |= 1 << (member % 8);
    }
    bitmap
}

/// The inverse of [`to_bitmap`]; `None` for a wrong length or a bit past the cohort.
pub fn from_bitmap(bitmap: &[u8], cohort: usize) -> Option<Members> {
    if bitmap.len() != cohort.div_ceil(8) {
        return None;
    }
    let members: Members =
        (0..bitmap.len() * 8).filter(|bit| bitmap[bit / 8] >> (bit % 8) & 1 == 1).collect();
    members.last().is_none_or(|&last| last < cohort).then_some(members)
}

/// A set of servers or of groups, of which there are at most 64.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bits(u64);

impl Bits {
    /// Whether `index` is in the set.
    pub fn contains(self, index: usize) -> bool {
        self.0 >> index & 1 == 1
    }

    /// The set and `index`.
    pub fn with(self, index: usize) -> Self {
        Self(self.0 | 1 << index)
    }

    /// The set less `index`.
    pub fn without(self, index: usize) -> Self {
        Self(self.0 & !(1 << index))
    }

    /// The intersection.
    pub fn and(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    /// The union.
    pub fn or(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// The number of members.
    pub fn count(self) -> usize {
        self.0.count_ones() as usize
    }

    /// The members in rising order.
    pub fn iter(self) -> impl Iterator<Item = usize> {
        (0..(u64::BITS - self.0.leading_zeros()) as usize)
            .filter(move |&index| self.contains(index))
    }

    /// The `count` lowest members.
    pub fn lowest(self, count: usize) -> Self {
        self.iter().take(count).collect()
    }
}

impl FromIterator<usize> for Bits {
    fn from_iter<I: IntoIterator<Item = usize>>(indices: I) -> Self {
        indices.into_iter().fold(Self::default(), Self::with)
    }
}
