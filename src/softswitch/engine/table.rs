//! The entries of one table, arranged for lookup.

use std::cmp::Reverse;

use rustc_hash::FxHashMap;

use crate::softswitch::program::{Call, MAX_KEY_WORDS, Rule, Table, Words};

/// Up to this many entries, trying each beats hashing once for each mask.
const SCAN_LIMIT: usize = 24;

#[derive(Debug, Clone)]
pub struct Entry {
    pub call: Call,
    pub notes: Option<Box<Notes>>,
}

/// What a controller stores with an entry, to read back later.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Notes {
    pub controller_metadata: u64,
    pub metadata: Vec<u8>,
}

/// The entries that share a mask and a rank.
#[derive(Debug, Clone)]
struct Group {
    mask: Words,
    rank: i32,
    entries: FxHashMap<Words, Entry>,
}

/// A tuple-space classifier. An exact table has one group, an LPM table one for each length.
#[derive(Debug, Clone)]
pub struct Entries {
    pub default: Entry,
    /// Best first.
    groups: Vec<Group>,
    count: usize,
    /// The mask and value of every entry, best first, while they are few and one word wide.
    scan: Option<Vec<(u128, u128, Call)>>,
}

impl Entries {
    pub fn new(table: &Table) -> Self {
        let entry = |call: &Call| Entry { call: call.clone(), notes: None };
        let mut entries =
            Self { default: entry(&table.default), groups: Vec::new(), count: 0, scan: None };
        for (rule, call) in &table.entries {
            entries.put(rule.clone(), entry(call));
        }
        entries
    }

    #[inline]
    pub fn lookup(&self, key: &[u128]) -> Option<&Call> {
        if let Some(scan) = &self.scan {
            let key = key[0];
            return scan.iter().find(|(mask, value, _)| key & mask == *value).map(|rule| &rule.2);
        }
        let mut masked = [0; MAX_KEY_WORDS];
        for group in &self.groups {
            for (at, mask) in group.mask.iter().enumerate() {
                masked[at] = key[at] & mask;
            }
            if let Some(entry) = group.entries.get(&masked[..key.len()]) {
                return Some(&entry.call);
            }
        }
        None
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn get(&self, rule: &Rule) -> Option<&Entry> {
        self.groups[self.position(rule).ok()?].entries.get(&rule.value)
    }

    /// Adds the entry, or replaces the one with the same rule.
    pub fn put(&mut self, rule: Rule, entry: Entry) {
        let position = self.position(&rule).unwrap_or_else(|position| {
            let group = Group { mask: rule.mask, rank: rule.rank, entries: FxHashMap::default() };
            self.groups.insert(position, group);
            position
        });
        let added = self.groups[position].entries.insert(rule.value, entry).is_none();
        self.count += usize::from(added);
        self.rebuild_scan();
    }

    pub fn remove(&mut self, rule: &Rule) -> Option<Entry> {
        let position = self.position(rule).ok()?;
        let entry = self.groups[position].entries.remove(&rule.value)?;
        if self.groups[position].entries.is_empty() {
            self.groups.remove(position);
        }
        self.count -= 1;
        self.rebuild_scan();
        Some(entry)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Rule, &Entry)> {
        self.groups.iter().flat_map(|Group { mask, rank, entries }| {
            let rule =
                |value: &Words| Rule { value: value.clone(), mask: mask.clone(), rank: *rank };
            entries.iter().map(move |(value, entry)| (rule(value), entry))
        })
    }

    fn position(&self, rule: &Rule) -> Result<usize, usize> {
        let wanted = (Reverse(rule.rank), &rule.mask);
        self.groups.binary_search_by(|group| (Reverse(group.rank), &group.mask).cmp(&wanted))
    }

    fn rebuild_scan(&mut self) {
        let pays = self.count <= SCAN_LIMIT
            && self.count <= 4 * self.groups.len()
            && self.groups.iter().all(|group| group.mask.len() == 1);
        let flat =
            |(rule, entry): (Rule, &Entry)| (rule.mask[0], rule.value[0], entry.call.clone());
        self.scan = pays.then(|| self.iter().map(flat).collect());
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};
    use smallvec::smallvec;

    use super::*;

    #[test]
    fn lookup_finds_the_highest_rank_at_every_size() {
        let mut rng = StdRng::seed_from_u64(1);
        let entry = |action| Entry { call: Call { action, arguments: Words::new() }, notes: None };
        let mut entries = Entries { default: entry(0), groups: Vec::new(), count: 0, scan: None };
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
    }
}
