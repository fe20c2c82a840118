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

/// The entries that share a mask and a rank. Only one of the maps is in use.
#[derive(Debug, Clone, Default)]
struct Group {
    mask: Words,
    rank: i32,
    /// For keys of one word. As halves they need less alignment, and a bucket takes 24 bytes.
    narrow: FxHashMap<(u64, u64), Arc<Entry>>,
    wide: FxHashMap<Words, Arc<Entry>>,
}

impl Group {
    #[inline]
    fn find(&self, key: &[u128]) -> Option<&Arc<Entry>> {
        if let [word] = key {
            return self.narrow.get(&halves(word & self.mask[0]));
        }
        let mut masked = [0; MAX_KEY_WORDS];
        for (at, mask) in self.mask.iter().enumerate() {
            masked[at] = key[at] & mask;
        }
        self.wide.get(&masked[..key.len()])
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
}

impl Entries {
    pub fn new(table: &Table) -> Self {
        let entry = |call: &Call| Entry { call: call.clone(), notes: None };
        let mut entries = Self::empty(entry(&table.default));
        for (rule, call) in &table.entries {
            entries.put(rule.clone(), entry(call));
        }
        entries
    }

    fn empty(default: Entry) -> Self {
        Self { default, groups: Vec::new(), count: 0, shared: FxHashMap::default() }
    }

    #[inline]
    pub fn lookup(&self, key: &[u128]) -> Option<&Call> {
        Some(&self.groups.iter().find_map(|group| group.find(key))?.call)
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn get(&self, rule: &Rule) -> Option<&Entry> {
        Some(self.groups[self.position(rule).ok()?].find(&rule.value)?)
    }

    /// Adds the entry, or replaces the one with the same rule.
    pub fn put(&mut self, rule: Rule, entry: Entry) {
        self.remove(&rule);
        let users = self.shared.entry(entry.into());
        let entry = users.key().clone();
        *users.or_default() += 1;
        self.count += 1;

        let position = self.position(&rule).unwrap_or_else(|position| {
            let group = Group { mask: rule.mask, rank: rule.rank, ..Group::default() };
            self.groups.insert(position, group);
            position
        });
        match rule.value[..] {
            [word] => self.groups[position].narrow.insert(halves(word), entry),
            _ => self.groups[position].wide.insert(rule.value, entry),
        };
    }

    pub fn remove(&mut self, rule: &Rule) -> Option<()> {
        let position = self.position(rule).ok()?;
        let group = &mut self.groups[position];
        let entry = match rule.value[..] {
            [word] => group.narrow.remove(&halves(word))?,
            _ => group.wide.remove(&rule.value)?,
        };
        if group.narrow.is_empty() && group.wide.is_empty() {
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
        self.groups.iter().flat_map(|Group { mask, rank, narrow, wide }| {
            let whole = |&(high, low)| smallvec![u128::from(high) << 64 | u128::from(low)];
            let narrow = narrow.iter().map(move |(value, entry)| (whole(value), entry));
            let all = narrow.chain(wide.iter().map(|(value, entry)| (value.clone(), entry)));
            all.map(|(value, entry)| (Rule { value, mask: mask.clone(), rank: *rank }, &**entry))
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
        let mut entries = Entries::empty(entry(0));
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
}
