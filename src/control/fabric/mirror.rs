//! What we intend a switch to hold, what it does hold, and the writes between the two.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
};

use crate::{
    p4rt::v1::{Entity, Update},
    pipeline::{Content, Entry, Slot, tables},
};

const BATCH: usize = 128;

#[derive(Default)]
pub struct Mirror {
    intended: BTreeMap<Slot, Content>,
    held: BTreeMap<Slot, Content>,
    /// Slots that may differ. Port roles come last, since they let traffic in.
    changes: BTreeSet<(bool, Slot)>,
    writing: Vec<Entry>,
}

impl Mirror {
    /// Says whether that is a change.
    pub fn intend(&mut self, (slot, content): Entry) -> bool {
        let changed = self.intended.get(&slot) != content.as_ref();
        if changed {
            put(&mut self.intended, (slot, content));
            self.mark(slot);
        }
        changed
    }

    fn mark(&mut self, slot: Slot) {
        self.changes.insert((tables::role_slot(&slot).is_some(), slot));
    }

    pub fn held(&self) -> &BTreeMap<Slot, Content> {
        &self.held
    }

    pub fn is_writing(&self) -> bool {
        !self.writing.is_empty()
    }

    pub fn is_clean(&self) -> bool {
        self.changes.is_empty() && !self.is_writing()
    }

    /// Whether anything but port roles is still to be written.
    pub fn has_other_changes(&self) -> bool {
        let differs = |slot| self.intended.get(slot) != self.held.get(slot);
        self.changes.iter().any(|(is_role, slot)| !is_role && differs(slot))
    }

    pub fn forget(&mut self) {
        self.writing.clear();
        self.held.clear();
    }

    /// The requests that read all that matters.
    pub fn reads(&self) -> Vec<Entity> {
        let meters = self.intended.keys().filter(|slot| matches!(slot, Slot::Meter { .. }));
        Slot::wildcards().into_iter().chain(meters.map(|slot| slot.entity(None))).collect()
    }

    /// Takes what was read, and returns a slot that was not as we had left it.
    pub fn replace_held(&mut self, held: BTreeMap<Slot, Content>) -> Option<Slot> {
        let before = mem::replace(&mut self.held, held);
        // A target may round a meter's rate.
        let drifted = (before.keys().chain(self.held.keys()).copied())
            .filter(|slot| !matches!(slot, Slot::Meter { .. }))
            .find(|slot| before.get(slot) != self.held.get(slot));
        let slots = self.intended.keys().chain(self.held.keys()).copied();
        let differing = slots.filter(|slot| self.intended.get(slot) != self.held.get(slot));
        for slot in differing.collect::<Vec<_>>() {
            self.mark(slot);
        }
        drifted
    }

    /// The next batch, which must be acknowledged before another is taken.
    pub fn next_write(&mut self, held_back: impl Fn(&Slot) -> bool) -> Vec<Update> {
        let mut updates = Vec::new();
        let mut due = self.changes.extract_if(.., |(_, slot)| !held_back(slot));
        while updates.len() < BATCH
            && let Some((_, slot)) = due.next()
        {
            let (intended, held) = (self.intended.get(&slot), self.held.get(&slot));
            if intended != held {
                updates.push(slot.update(held.is_some(), intended));
                self.writing.push((slot, intended.cloned()));
            }
        }
        updates
    }

    /// Returns the first slot that failed, with the cause.
    pub fn acknowledge<'a>(&mut self, failed: &'a [(usize, String)]) -> Option<(Slot, &'a str)> {
        let mut first = None;
        for (index, entry) in mem::take(&mut self.writing).into_iter().enumerate() {
            match failed.iter().find(|(failed, _)| *failed == index) {
                Some((_, cause)) => first = first.or(Some((entry.0, cause.as_str()))),
                None => put(&mut self.held, entry),
            }
        }
        first
    }
}

fn put(map: &mut BTreeMap<Slot, Content>, (slot, content): Entry) {
    match content {
        Some(content) => map.insert(slot, content),
        None => map.remove(&slot),
    };
}
