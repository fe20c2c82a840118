//! The entries of one table, arranged for lookup.

use std::{cmp::Reverse, sync::Arc};

use rustc_hash::FxHashMap;
use smallvec::smallvec;

use crate::softswitch::program::{Call, MAX_KEY_WORDS, Rule, Table, Words};

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Entry {
    pub call: Call,
    pub notes: Option<Box<Notes>>,
}

/// What a controller stores with an entry, to read back later.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Notes {
    pub controller_metadata: u64,
    pub metadata: Vec<u8>,
}

/// The entries that share a mask and a rank. Each is in the narrowest map that its key fits, so
/// that more of a large table stays in the cache.
#[derive(Debug, Clone, Default)]
struct Group {
    mask: Words,
    rank: i32,
    short: FxHashMap<u64, Arc<Entry>>,
    /// For keys of one word. As halves they need less alignment, and a bucket takes 24 bytes.
    narrow: FxHashMap<(u64, u64), Arc<Entry>>,
    wide: FxHashMap<Words, Arc<Entry>>,
}

impl Group {
    #[inline(always)]
    fn find(&self, key: &[u128]) -> Option<&Arc<Entry>> {
        if let [word] = key {
            return match halves(word & self.mask[0]) {
                (0, low) => self.short.get(&low),
                both => self.narrow.get(&both),
            };
        }
        let mut masked = [0; MAX_KEY_WORDS];
        for (at, mask) in self.mask.iter().enumerate() {
            masked[at] = key[at] & mask;
        }
        self.wide.get(&masked[..key.len()])
    }

    fn insert(&mut self, value: Words, entry: Arc<Entry>) {
        match value[..] {
            [word] => match halves(word) {
                (0, low) => self.short.insert(low, entry),
                both => self.narrow.insert(both, entry),
            },
            _ => self.wide.insert(value, entry),
        };
    }

    fn remove(&mut self, value: &Words) -> Option<Arc<Entry>> {
        match value[..] {
            [word] => match halves(word) {
                (0, low) => self.short.remove(&low),
                both => self.narrow.remove(&both),
            },
            _ => self.wide.remove(value),
        }
    }

    fn iter(&self) -> impl Iterator<Item = (Words, &Entry)> {
        let whole = |high: u64, low: u64| smallvec![u128::from(high) << 64 | u128::from(low)];
        let short = self.short.iter().map(move |(&low, entry)| (whole(0, low), entry));
        let narrow = self.narrow.iter().map(move |(&(high, low), entry)| (whole(high, low), entry));
        let wide = self.wide.iter().map(|(value, entry)| (value.clone(), entry));
        short.chain(narrow).chain(wide).map(|(value, entry)| (value, &**entry))
    }

    fn is_empty(&self) -> bool {
        self.short.is_empty() && self.narrow.is_empty() && self.wide.is_empty()
    }
}

fn halves(word: u128) -> (u64, u64) {
    ((word >> 64) as u64, word as u64)
}

/// A tuple-space classifier. An exact table has one group, an LPM table one for each length.
#[derive(Debug, Clone)]
pub struct Entries {
    pub default: Entry,
    /// Best first.
    groups: Vec<Group>,
    count: usize,
    /// Each different entry, and how many rules have it. Many routes lead to few ports, and
    /// sharing keeps a large table in the cache.
    shared: FxHashMap<Arc<Entry>, usize>,
    /// [`TableAction::reads`](crate::softswitch::program::TableAction::reads), by action.
    reads: Vec<u64>,
    /// The entries that hold more than forwarding needs, as they were written. The groups have them
    /// without their notes and unread arguments, so that those do not keep them from being shared.
    unabridged: FxHashMap<Rule, Entry>,
}

impl Entries {
    pub fn new(table: &Table) -> Self {
        let entry = |call: &Call| Entry { call: call.clone(), notes: None };
        let mut entries =
            Self::empty(entry(&table.default), table.actions.iter().map(|it| it.reads).collect());
        for (rule, call) in &table.entries {
            entries.put(rule.clone(), entry(call));
        }
        entries
    }

    fn empty(default: Entry, reads: Vec<u64>) -> Self {
        let (shared, unabridged) = Default::default();
        Self { default, groups: Vec::new(), count: 0, shared, reads, unabridged }
    }

    #[inline(always)]
    pub fn lookup(&self, key: &[u128]) -> Option<&Call> {
        Some(&self.groups.iter().find_map(|group| group.find(key))?.call)
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn get(&self, rule: &Rule) -> Option<&Entry> {
        let entry = self.groups[self.position(rule).ok()?].find(&rule.value)?;
        Some(self.unabridged.get(rule).unwrap_or(entry))
    }

    /// Adds the entry, or replaces the one with the same rule.
    pub fn put(&mut self, rule: Rule, entry: Entry) {
        self.remove(&rule);
        let mut abridged = Entry { call: entry.call.clone(), notes: None };
        for (position, argument) in abridged.call.arguments.iter_mut().enumerate() {
            if self.reads[entry.call.action] >> position & 1 == 0 {
                *argument = 0;
            }
        }
        if abridged != entry {
            self.unabridged.insert(rule.clone(), entry);
        }
        let users = self.shared.entry(abridged.into());
        let entry = users.key().clone();
        *users.or_default() += 1;
        self.count += 1;

        let position = self.position(&rule).unwrap_or_else(|position| {
            let group = Group { mask: rule.mask, rank: rule.rank, ..Group::default() };
            self.groups.insert(position, group);
            position
        });
        self.groups[position].insert(rule.value, entry);
    }

    pub fn remove(&mut self, rule: &Rule) -> Option<()> {
        let position = self.position(rule).ok()?;
        let group = &mut self.groups[position];
        let entry = group.remove(&rule.value)?;
        self.unabridged.remove(rule);
        if group.is_empty() {
            self.groups.remove(position);
        }
        self.count -= 1;

        let users = self.shared.get_mut(&entry)?;
        *users -= 1;
        if *users == 0 {
            self.shared.remove(&entry);
        }
        Some(())
    }

    pub fn iter(&self) -> impl Iterator<Item = (Rule, &Entry)> {
        self.groups.iter().flat_map(move |group| {
            group.iter().map(move |(value, entry)| {
                let rule = Rule { value, mask: group.mask.clone(), rank: group.rank };
                let entry = self.unabridged.get(&rule).unwrap_or(entry);
                (rule, entry)
            })
        })
    }

    fn position(&self, rule: &Rule) -> Result<usize, usize> {
        let wanted = (Reverse(rule.rank), &rule.mask);
        self.groups.binary_search_by(|group| (Reverse(group.rank), &group.mask).cmp(&wanted))
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn lookup_finds_the_highest_rank_at_every_size() {
        let mut rng = StdRng::seed_from_u64(1);
        let entry = |action| Entry { call: Call { action, arguments: Words::new() }, notes: None };
        let mut entries = Entries::empty(entry(0), vec![0; 200]);
        let mut rules: Vec<Rule> = Vec::new();
        for step in 0..400 {
            if step < 200 {
                let mask = u128::from(rng.random::<u8>());
                let value = u128::from(rng.random::<u8>()) & mask;
                let rank = step * 77 % 200;
                rules.push(Rule { value: smallvec![value], mask: smallvec![mask], rank });
                entries.put(rules[rules.len() - 1].clone(), entry(rank as usize));
            } else {
                let rule = rules.swap_remove(rng.random_range(0..rules.len()));
                assert!(entries.remove(&rule).is_some());
            }
            assert_eq!(entries.count(), rules.len());
            for key in (0..8).map(|_| u128::from(rng.random::<u8>())) {
                let matching = rules.iter().filter(|rule| key & rule.mask[0] == rule.value[0]);
                let best = matching.map(|rule| rule.rank as usize).max();
                assert_eq!(entries.lookup(&[key]).map(|call| call.action), best);
            }
        }
        assert!(entries.groups.is_empty() && entries.shared.is_empty());
    }

    #[test]
    fn an_argument_that_is_never_read_is_still_read_back() {
        let entry = |arguments| Entry { call: Call { action: 0, arguments }, notes: None };
        let rule = |value| Rule { value: smallvec![value], mask: smallvec![u128::MAX], rank: 0 };
        let mut entries = Entries::empty(entry(smallvec![0, 0]), vec![0b01]);
        for value in [1, 1 << 64] {
            entries.put(rule(value), entry(smallvec![7, value]));
            assert_eq!(entries.get(&rule(value)), Some(&entry(smallvec![7, value])));
            assert_eq!(entries.lookup(&[value]).unwrap().arguments[0], 7);
        }
        assert!(entries.iter().all(|(rule, entry)| entry.call.arguments[1] == rule.value[0]));
        assert_eq!(entries.shared.len(), 1);
        entries.put(rule(1), entry(smallvec![7, 0]));
        assert_eq!(entries.get(&rule(1)), Some(&entry(smallvec![7, 0])));
    }
}
