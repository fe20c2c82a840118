//! What we intend a switch to hold, what it does hold, and the writes between the two.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
};

use super::catalogue::{Catalogue, Id};
use crate::{
    p4rt::v1::{Entity, Update},
    pipeline::{Content, Entry, Slot, tables},
};

const BATCH: usize = 128;

/// It is a user of each slot that it has a cell or a change for, and of each content in a cell.
#[derive(Default)]
pub struct Mirror {
    /// By the slot's place in the catalogue.
    cells: Vec<Cell>,
    /// Slots that may differ.
    changes: BTreeSet<(Turn, Id)>,
    /// Slots, with what they are being given.
    writing: Vec<(Id, Option<Id>)>,
}

#[derive(Clone, Copy, Default, PartialEq)]
struct Cell {
    intended: Option<Id>,
    held: Option<Id>,
}

/// The order of writing: sessions, groups, meters, and then table by table.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Turn(u32);

impl Turn {
    /// Port roles come last, since they let traffic in.
    const ROLES: Self = Self(u32::MAX);

    fn of(slot: &Slot) -> Self {
        match slot {
            _ if tables::role_slot(slot).is_some() => Self::ROLES,
            Slot::Session(_) => Self(0),
            Slot::Group(_) => Self(1),
            Slot::Meter { .. } => Self(2),
            // P4Runtime's table IDs begin with the byte 2.
            Slot::Row { table, .. } => Self(table.id),
        }
    }
}

/// What a switch holds.
#[derive(Clone, Copy)]
pub struct Held<'a> {
    mirror: &'a Mirror,
    catalogue: &'a Catalogue,
}

impl<'a> Held<'a> {
    pub fn get(self, slot: &Slot) -> Option<&'a Content> {
        let cell = self.mirror.cell(self.catalogue.slots.find(slot)?);
        Some(self.catalogue.contents.get(cell.held?))
    }

    /// In no particular order.
    pub fn iter(self) -> impl Iterator<Item = (&'a Slot, &'a Content)> {
        let Catalogue { slots, contents } = self.catalogue;
        self.mirror.used().filter_map(|(id, cell)| Some((slots.get(id), contents.get(cell.held?))))
    }
}

impl Mirror {
    /// Says whether that is a change.
    pub fn intend(&mut self, catalogue: &mut Catalogue, (slot, content): Entry) -> bool {
        let id = catalogue.slots.acquire(slot);
        let cell = self.cell(id);
        let changed = cell.intended.map(|it| catalogue.contents.get(it)) != content.as_ref();
        if changed {
            let intended = content.map(|content| catalogue.contents.acquire(content));
            self.set(catalogue, id, |cell| &mut cell.intended, intended);
            self.mark(catalogue, id);
        }
        catalogue.slots.release(id);
        changed
    }

    fn cell(&self, slot: Id) -> Cell {
        self.cells.get(slot.index()).copied().unwrap_or_default()
    }

    fn used(&self) -> impl Iterator<Item = (Id, Cell)> {
        let cells = self.cells.iter().enumerate().map(|(index, &cell)| (Id::at(index), cell));
        cells.filter(|(_, cell)| *cell != Cell::default())
    }

    /// Takes over the caller's use of `content`.
    fn set(
        &mut self,
        catalogue: &mut Catalogue,
        slot: Id,
        side: fn(&mut Cell) -> &mut Option<Id>,
        content: Option<Id>,
    ) {
        if self.cells.len() <= slot.index() {
            // Doubling would waste a third of the controller's memory.
            let length = slot.index() + 1;
            if self.cells.capacity() < length {
                self.cells.reserve_exact(length + length / 8 - self.cells.len());
            }
            self.cells.resize(length, Cell::default());
        }
        let cell = &mut self.cells[slot.index()];
        if *cell == Cell::default() {
            catalogue.slots.retain(slot);
        }
        if let Some(old) = mem::replace(side(cell), content) {
            catalogue.contents.release(old);
        }
        if *cell == Cell::default() {
            catalogue.slots.release(slot);
        }
    }

    fn mark(&mut self, catalogue: &mut Catalogue, slot: Id) {
        if self.changes.insert((Turn::of(catalogue.slots.get(slot)), slot)) {
            catalogue.slots.retain(slot);
        }
    }

    pub fn held<'a>(&'a self, catalogue: &'a Catalogue) -> Held<'a> {
        Held { mirror: self, catalogue }
    }

    pub fn is_writing(&self) -> bool {
        !self.writing.is_empty()
    }

    pub fn is_clean(&self) -> bool {
        self.changes.is_empty() && !self.is_writing()
    }

    /// Whether anything but port roles is still to be written.
    pub fn has_other_changes(&self) -> bool {
        let differs = |cell: Cell| cell.intended != cell.held;
        self.changes.iter().any(|&(turn, slot)| turn != Turn::ROLES && differs(self.cell(slot)))
    }

    /// Forgets what the switch holds, and what was on its way there.
    pub fn forget(&mut self, catalogue: &mut Catalogue) {
        for (slot, content) in mem::take(&mut self.writing) {
            content.into_iter().for_each(|content| catalogue.contents.release(content));
            catalogue.slots.release(slot);
        }
        for (slot, _) in self.used().collect::<Vec<_>>() {
            self.set(catalogue, slot, |cell| &mut cell.held, None);
        }
    }

    /// Gives up all that it uses.
    pub fn close(mut self, catalogue: &mut Catalogue) {
        self.forget(catalogue);
        for (slot, _) in self.used().collect::<Vec<_>>() {
            self.set(catalogue, slot, |cell| &mut cell.intended, None);
        }
        self.changes.into_iter().for_each(|(_, slot)| catalogue.slots.release(slot));
    }

    /// The requests that read all that matters.
    pub fn reads(&self, catalogue: &Catalogue) -> Vec<Entity> {
        let intended = self.used().filter(|(_, cell)| cell.intended.is_some());
        let meters = intended
            .map(|(slot, _)| catalogue.slots.get(slot))
            .filter(|slot| matches!(slot, Slot::Meter { .. }));
        Slot::wildcards().into_iter().chain(meters.map(|slot| slot.entity(None))).collect()
    }

    /// Takes what was read, and returns a slot that was not as we had left it.
    pub fn replace_held(
        &mut self,
        catalogue: &mut Catalogue,
        read: BTreeMap<Slot, Content>,
    ) -> Option<Slot> {
        let missing = self.held(catalogue).iter().filter(|(slot, _)| !read.contains_key(slot));
        let missing: Vec<Entry> = missing.map(|(&slot, _)| (slot, None)).collect();
        let mut drifted = None;
        for (slot, content) in
            missing.into_iter().chain(read.into_iter().map(|(a, b)| (a, Some(b))))
        {
            let id = catalogue.slots.acquire(slot);
            if self.cell(id).held.map(|it| catalogue.contents.get(it)) != content.as_ref() {
                let held = content.map(|content| catalogue.contents.acquire(content));
                self.set(catalogue, id, |cell| &mut cell.held, held);
                // A target may round a meter's rate.
                drifted = drifted.or((!matches!(slot, Slot::Meter { .. })).then_some(slot));
            }
            catalogue.slots.release(id);
        }
        let differing = self.used().filter(|(_, cell)| cell.intended != cell.held);
        for (slot, _) in differing.collect::<Vec<_>>() {
            self.mark(catalogue, slot);
        }
        drifted
    }

    /// The next batch, which must be acknowledged before another is taken.
    pub fn next_write(
        &mut self,
        catalogue: &mut Catalogue,
        held_back: impl Fn(&Slot) -> bool,
    ) -> Vec<Update> {
        let Catalogue { slots, contents } = catalogue;
        let (mut updates, mut settled) = (Vec::new(), Vec::new());
        let mut due = self.changes.extract_if(.., |&(_, slot)| !held_back(slots.get(slot)));
        while updates.len() < BATCH
            && let Some((_, slot)) = due.next()
        {
            let Cell { intended, held } = self.cells.get(slot.index()).copied().unwrap_or_default();
            if intended == held {
                settled.push(slot);
                continue;
            }
            let content = intended.map(|it| contents.get(it));
            updates.push(slots.get(slot).update(held.is_some(), content));
            self.writing.push((slot, intended.map(|it| contents.retain(it))));
        }
        drop(due);
        settled.into_iter().for_each(|slot| slots.release(slot));
        updates
    }

    /// Returns the first slot that failed, with the cause.
    pub fn acknowledge<'a>(
        &mut self,
        catalogue: &mut Catalogue,
        failed: &'a [(usize, String)],
    ) -> Option<(Slot, &'a str)> {
        let mut first = None;
        for (index, (slot, content)) in mem::take(&mut self.writing).into_iter().enumerate() {
            match failed.iter().find(|(failed, _)| *failed == index) {
                Some((_, cause)) => {
                    first = first.or(Some((*catalogue.slots.get(slot), cause.as_str())));
                    content.into_iter().for_each(|content| catalogue.contents.release(content));
                }
                None => self.set(catalogue, slot, |cell| &mut cell.held, content),
            }
            catalogue.slots.release(slot);
        }
        first
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;
    use crate::p4rt::v1::update::Type;

    type Tables = BTreeMap<Slot, Content>;

    fn put(tables: &mut Tables, (slot, content): Entry) {
        match content {
            Some(content) => tables.insert(slot, content),
            None => tables.remove(&slot),
        };
    }

    fn random_entry(rng: &mut StdRng) -> Entry {
        let content = Content::Copies(vec![(rng.random_range(0..3), 1)]);
        (Slot::Group(rng.random_range(1..8)), rng.random_bool(0.6).then_some(content))
    }

    fn apply(device: &mut Tables, update: &Update) {
        let (slot, content) = Slot::read(update.entity.as_ref().unwrap()).unwrap();
        assert_eq!(device.contains_key(&slot), update.r#type() != Type::Insert);
        put(device, (slot, (update.r#type() != Type::Delete).then_some(content)));
    }

    #[test]
    fn switches_that_share_a_catalogue_each_get_their_own_rows_and_leave_nothing_in_it() {
        let mut rng = StdRng::seed_from_u64(1);
        for _ in 0..200 {
            let catalogue = &mut Catalogue::default();
            let mut switches: [(Mirror, Tables, Tables); 3] = Default::default();
            for _ in 0..60 {
                let (mirror, intended, device) = &mut switches[rng.random_range(0..3)];
                let updates = mirror.next_write(catalogue, |_| false);
                let entry = random_entry(&mut rng);
                mirror.intend(catalogue, entry.clone());
                put(intended, entry);
                match rng.random_range(0..6) {
                    0 => mirror.forget(catalogue),
                    1 => {
                        let failed = Vec::from_iter((0..BATCH).map(|at| (at, String::new())));
                        mirror.acknowledge(catalogue, &failed);
                    }
                    _ => {
                        updates.iter().for_each(|update| apply(device, update));
                        mirror.acknowledge(catalogue, &[]);
                        continue;
                    }
                }
                put(device, random_entry(&mut rng));
                mirror.replace_held(catalogue, device.clone());
            }
            for (mut mirror, intended, mut device) in switches {
                mirror
                    .next_write(catalogue, |_| false)
                    .iter()
                    .for_each(|it| apply(&mut device, it));
                mirror.acknowledge(catalogue, &[]);
                assert!(mirror.is_clean() && device == intended);
                let held = mirror.held(catalogue).iter().map(|(slot, it)| (*slot, it.clone()));
                assert_eq!(Tables::from_iter(held), device);
                mirror.intend(catalogue, random_entry(&mut rng));
                mirror.close(catalogue);
            }
            assert!(catalogue.slots.is_empty() && catalogue.contents.is_empty());
        }
    }
}
