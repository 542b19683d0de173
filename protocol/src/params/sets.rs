//! Sets of clients, and small sets of servers or groups.

use std::collections::BTreeSet;
use std::fmt;
use std::marker::PhantomData;

use crate::params::index::{ClientId, GroupId, Index, ServerId};

/// Some of a round's cohort.
pub type Members = BTreeSet<ClientId>;
/// Some of the servers.
pub type Servers = Bits<ServerId>;
/// Some of the groups.
pub type Groups = Bits<GroupId>;

/// One bit for each cohort member, least significant first.
pub fn to_bitmap(members: &Members, cohort: usize) -> Vec<u8> {
    let mut bitmap = vec![0; cohort.div_ceil(8)];
    for bit in members.iter().map(|member| member.position()) {
        bitmap[bit / 8] |= 1 << (bit % 8);
    }
    bitmap
}

/// The inverse of [`to_bitmap`]; `None` for a wrong length or a bit past the cohort.
pub fn from_bitmap(bitmap: &[u8], cohort: usize) -> Option<Members> {
    if bitmap.len() != cohort.div_ceil(8) {
        return None;
    }
    let bits = (0..bitmap.len() * 8).filter(|bit| bitmap[bit / 8] >> (bit % 8) & 1 == 1);
    bits.map(|bit| (bit < cohort).then(|| ClientId::at(bit))).collect()
}

/// A set of things of which there are at most 64.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Bits<I>(u64, PhantomData<I>);

impl<I: Index> Bits<I> {
    /// The empty set.
    pub const NONE: Self = Self::new(0);

    /// The set of `id` alone.
    pub fn only(id: I) -> Self {
        Self::new(1 << id.position())
    }

    /// Whether `id` is in the set.
    pub fn contains(self, id: I) -> bool {
        self.meets(Self::only(id))
    }

    /// Whether the two sets share a member.
    pub fn meets(self, other: Self) -> bool {
        !self.and(other).is_empty()
    }

    /// The set and `id`.
    pub fn with(self, id: I) -> Self {
        self.or(Self::only(id))
    }

    /// The set less `id`.
    pub fn without(self, id: I) -> Self {
        self.minus(Self::only(id))
    }

    /// The intersection.
    pub fn and(self, other: Self) -> Self {
        Self::new(self.0 & other.0)
    }

    /// The union.
    pub fn or(self, other: Self) -> Self {
        Self::new(self.0 | other.0)
    }

    /// The difference.
    pub fn minus(self, other: Self) -> Self {
        Self::new(self.0 & !other.0)
    }

    /// The number of members.
    pub fn count(self) -> usize {
        self.0.count_ones() as usize
    }

    /// Whether it has no member.
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// The members in rising order.
    pub fn iter(self) -> impl Iterator<Item = I> {
        I::first((u64::BITS - self.0.leading_zeros()) as usize).filter(move |&id| self.contains(id))
    }

    /// The `count` lowest members.
    pub fn lowest(self, count: usize) -> Self {
        self.iter().take(count).collect()
    }

    const fn new(bits: u64) -> Self {
        Self(bits, PhantomData)
    }
}

impl<I: Index> Default for Bits<I> {
    fn default() -> Self {
        Self::NONE
    }
}

impl<I: Index> FromIterator<I> for Bits<I> {
    fn from_iter<V: IntoIterator<Item = I>>(ids: V) -> Self {
        ids.into_iter().fold(Self::NONE, Self::with)
    }
}

impl<I: Index> fmt::Debug for Bits<I> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.iter().map(I::position)).finish()
    }
}
