//! Values under ids that cannot outlive them: an id never names a later value in the same place.

use std::fmt;
use std::marker::PhantomData;
use std::ops::{Index, IndexMut};

use slab::Slab;

const INDEX_BITS: u32 = 26;
/// How many bits [`Id::token`] needs.
pub const TOKEN_BITS: u32 = 46;

/// `K` only keeps ids of different things apart.
pub struct Id<K> {
    index: u32,
    serial: u32,
    kind: PhantomData<fn() -> K>,
}

impl<K> Id<K> {
    /// Small, and reused once the value is gone.
    #[inline]
    pub fn index(self) -> usize {
        self.index as usize
    }

    /// For the poller, which has room for only the low bits of the serial number.
    #[inline]
    pub fn token(self) -> usize {
        ((self.serial as usize) << INDEX_BITS | self.index()) & ((1 << TOKEN_BITS) - 1)
    }
}

impl<K> Clone for Id<K> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K> Copy for Id<K> {}

impl<K> PartialEq for Id<K> {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        (self.index, self.serial) == (other.index, other.serial)
    }
}

impl<K> Eq for Id<K> {}

impl<K> fmt::Debug for Id<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "#{}.{}", self.index, self.serial)
    }
}

#[derive(Debug)]
pub struct Arena<K, V> {
    values: Slab<(Id<K>, V)>,
    inserted: u32,
}

impl<K, V> Default for Arena<K, V> {
    fn default() -> Self {
        Self { values: Slab::new(), inserted: 0 }
    }
}

impl<K, V> Arena<K, V> {
    /// The id that the next value will get.
    pub fn next_id(&self) -> Id<K> {
        Id { index: self.values.vacant_key() as u32, serial: self.inserted, kind: PhantomData }
    }

    pub fn insert(&mut self, value: V) -> Id<K> {
        let id = self.next_id();
        debug_assert!(id.index < 1 << INDEX_BITS);
        self.values.insert((id, value));
        self.inserted = self.inserted.wrapping_add(1);
        id
    }

    #[inline]
    pub fn get(&self, id: Id<K>) -> Option<&V> {
        self.values
            .get(id.index())
            .filter(|(own, _)| own.serial == id.serial)
            .map(|(_, value)| value)
    }

    #[inline]
    pub fn get_mut(&mut self, id: Id<K>) -> Option<&mut V> {
        let entry = self.values.get_mut(id.index());
        entry.filter(|(own, _)| own.serial == id.serial).map(|(_, value)| value)
    }

    #[inline]
    pub fn id_of_token(&self, token: usize) -> Option<Id<K>> {
        let (id, _) = self.values.get(token & ((1 << INDEX_BITS) - 1))?;
        (id.token() == token).then_some(*id)
    }

    pub fn remove(&mut self, id: Id<K>) -> Option<V> {
        self.get(id)?;
        Some(self.values.remove(id.index()).1)
    }

    pub fn retain(&mut self, mut keep: impl FnMut(Id<K>, &mut V) -> bool) {
        self.values.retain(|_, (id, value)| keep(*id, value));
    }

    pub fn len(&self) -> usize {
        self.values.len()
    }

    /// A copy, so that values can come and go while it is worked through.
    pub fn ids(&self) -> Vec<Id<K>> {
        self.values.iter().map(|(_, (id, _))| *id).collect()
    }

    pub fn values(&self) -> impl Iterator<Item = &V> {
        self.values.iter().map(|(_, (_, value))| value)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (Id<K>, &mut V)> {
        self.values.iter_mut().map(|(_, (id, value))| (*id, value))
    }
}

impl<K, V> Index<Id<K>> for Arena<K, V> {
    type Output = V;

    #[inline]
    fn index(&self, id: Id<K>) -> &V {
        self.get(id).expect("an id is not used after its value is gone")
    }
}

impl<K, V> IndexMut<Id<K>> for Arena<K, V> {
    #[inline]
    fn index_mut(&mut self, id: Id<K>) -> &mut V {
        self.get_mut(id).expect("an id is not used after its value is gone")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_does_not_name_the_next_value_in_its_place() {
        let mut arena = Arena::<(), &str>::default();
        let first = arena.insert("first");
        assert_eq!(arena.remove(first), Some("first"));
        let second = arena.insert("second");
        assert_eq!(first.index(), second.index());
        assert_eq!((arena.get(first), arena.id_of_token(first.token())), (None, None));
        assert_eq!(arena.remove(first), None);
        assert_eq!(arena.id_of_token(second.token()), Some(second));
    }
}
