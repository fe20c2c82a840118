//! One copy of each slot and each content, however many switches have it.
//!
//! Every switch holds rows for every host, and they differ only in a port. So a switch's mirror
//! keeps two small numbers for a row, and the row itself is here.

use std::{collections::HashMap, hash::Hash, num::NonZero};

use crate::pipeline::{Content, Slot};

#[derive(Default)]
pub struct Catalogue {
    pub slots: Pool<Slot>,
    pub contents: Pool<Content>,
}

/// A value's place in its pool. Places are reused, and so stay dense.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Id(NonZero<u32>);

impl Id {
    pub fn at(index: usize) -> Self {
        Self(NonZero::<u32>::MIN.saturating_add(index as u32))
    }

    pub fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}

/// Values, each kept for as long as it has users.
pub struct Pool<T> {
    ids: HashMap<T, Id>,
    /// Each with the number of its users.
    values: Vec<(T, u32)>,
    free: Vec<Id>,
    /// The same value tends to come for one switch after another.
    last: Option<Id>,
}

impl<T> Default for Pool<T> {
    fn default() -> Self {
        Self { ids: HashMap::new(), values: Vec::new(), free: Vec::new(), last: None }
    }
}

impl<T: Clone + Eq + Hash> Pool<T> {
    pub fn find(&self, value: &T) -> Option<Id> {
        self.last.filter(|&id| self.get(id) == value).or_else(|| self.ids.get(value).copied())
    }

    pub fn get(&self, id: Id) -> &T {
        &self.values[id.index()].0
    }

    /// Adds a user of a value.
    pub fn acquire(&mut self, value: T) -> Id {
        let id = self.find(&value).unwrap_or_else(|| {
            let id = self.free.pop().unwrap_or(Id::at(self.values.len()));
            match self.values.get_mut(id.index()) {
                Some(place) => place.0 = value.clone(),
                None => self.values.push((value.clone(), 0)),
            }
            self.ids.insert(value, id);
            id
        });
        self.last = Some(id);
        self.retain(id)
    }

    /// Adds a user of a value that has one.
    pub fn retain(&mut self, id: Id) -> Id {
        self.values[id.index()].1 += 1;
        id
    }

    pub fn release(&mut self, id: Id) {
        let (value, users) = &mut self.values[id.index()];
        *users -= 1;
        if *users == 0 {
            self.ids.remove(value);
            self.free.push(id);
            self.last = None;
        }
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.ids.is_empty()
    }
}
