//! Positions that say what they count, and lists that take only the right kind of position.

use std::fmt::Debug;
use std::marker::PhantomData;
use std::ops;

/// A position in some list, counted from 0.
pub trait Index: Copy + Ord + Debug {
    /// The id at `position`.
    fn at(position: usize) -> Self;

    /// The inverse of [`Self::at`].
    fn position(self) -> usize;

    /// The first `count` ids.
    fn first(count: usize) -> impl Iterator<Item = Self> + Clone + use<Self> {
        (0..count).map(Self::at)
    }
}

macro_rules! indices {
    ($($(#[$doc:meta])* $name:ident,)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(usize);

        impl Index for $name {
            fn at(position: usize) -> Self {
                Self(position)
            }

            fn position(self) -> usize {
                self.0
            }
        }
    )*};
}

indices! {
    /// A client's place in one round's cohort.
    ClientId,
    /// A server's place in the federation file.
    ServerId,
    /// A group of servers that get the same shard.
    GroupId,
}

impl ClientId {
    /// The bytes that stand for this client in key derivations and in HPKE.
    pub fn to_be_bytes(self) -> [u8; 4] {
        (self.0 as u32).to_be_bytes()
    }
}

/// One value for each member of a cohort.
pub type PerClient<T> = Per<ClientId, T>;
/// One value for each server that takes part.
pub type PerServer<T> = Per<ServerId, T>;
/// One value for each group.
pub type PerGroup<T> = Per<GroupId, T>;

/// One value for each `I`, in order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Per<I, T>(Vec<T>, PhantomData<I>);

impl<I: Index, T> Per<I, T> {
    /// Calls `value` for each of the first `count` ids.
    pub fn from_fn(count: usize, value: impl FnMut(I) -> T) -> Self {
        I::first(count).map(value).collect()
    }

    /// The positions.
    pub fn ids(&self) -> impl Iterator<Item = I> + Clone + use<I, T> {
        I::first(self.0.len())
    }

    /// The values, without their positions.
    pub fn values(&self) -> std::slice::Iter<'_, T> {
        self.0.iter()
    }

    /// Each position with its value.
    pub fn iter(&self) -> impl Iterator<Item = (I, &T)> {
        self.ids().zip(&self.0)
    }
}

impl<I, T> FromIterator<T> for Per<I, T> {
    fn from_iter<V: IntoIterator<Item = T>>(values: V) -> Self {
        Self(values.into_iter().collect(), PhantomData)
    }
}

impl<I, T> IntoIterator for Per<I, T> {
    type Item = T;
    type IntoIter = std::vec::IntoIter<T>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}

impl<I: Index, T> ops::Index<I> for Per<I, T> {
    type Output = T;

    fn index(&self, id: I) -> &T {
        &self.0[id.position()]
    }
}

impl<I: Index, T> ops::IndexMut<I> for Per<I, T> {
    fn index_mut(&mut self, id: I) -> &mut T {
        &mut self.0[id.position()]
    }
}
