//! Named deadlines. Each owner keeps its own.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::SystemTime,
};

pub struct Timers<T> {
    by_name: BTreeMap<T, SystemTime>,
    by_time: BTreeSet<(SystemTime, T)>,
}

impl<T> Default for Timers<T> {
    fn default() -> Self {
        Self { by_name: BTreeMap::new(), by_time: BTreeSet::new() }
    }
}

impl<T: Ord + Clone> Timers<T> {
    /// Replaces any earlier setting of the same timer.
    pub fn set(&mut self, timer: T, at: SystemTime) {
        self.cancel(&timer);
        self.by_name.insert(timer.clone(), at);
        self.by_time.insert((at, timer));
    }

    /// Sets a timer unless it is due sooner.
    pub fn advance(&mut self, timer: T, at: SystemTime) {
        if self.by_name.get(&timer).is_none_or(|&due| at < due) {
            self.set(timer, at);
        }
    }

    pub fn cancel(&mut self, timer: &T) {
        if let Some((timer, at)) = self.by_name.remove_entry(timer) {
            self.by_time.remove(&(at, timer));
        }
    }

    pub fn next(&self) -> Option<SystemTime> {
        self.by_time.first().map(|(at, _)| *at)
    }

    /// Takes the earliest timer that is due.
    pub fn pop(&mut self, now: SystemTime) -> Option<T> {
        self.next().filter(|&at| at <= now)?;
        let (_, timer) = self.by_time.pop_first()?;
        self.by_name.remove(&timer);
        Some(timer)
    }
}
