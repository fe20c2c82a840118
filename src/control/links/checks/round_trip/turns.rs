//! Sharing out the samples that links in doubt take one after another.
//!
//! Load puts many links in doubt at once. If all of them were timed at full speed, that alone would
//! keep software switches overloaded, and the doubt would never clear.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::{Duration, SystemTime},
};

use crate::control::{env::Env, links::LinkId};

/// The samples that may be under way at once.
const AT_ONCE: usize = 2;
/// One that takes longer than this gives up its place, so that slow relays hold up no other link.
pub const LONGEST_TURN: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct Turns {
    /// With when each began.
    taken: BTreeMap<LinkId, SystemTime>,
    waiting: BTreeSet<LinkId>,
    queue: VecDeque<LinkId>,
}

impl Turns {
    pub fn ask(&mut self, id: &LinkId) {
        if self.waiting.insert(id.clone()) {
            self.queue.push_back(id.clone());
        }
    }

    /// Ends a link's turn, or its wait for one.
    pub fn end(&mut self, id: &LinkId) {
        self.taken.remove(id);
        if self.waiting.remove(id) {
            self.queue.retain(|other| other != id);
        }
    }

    /// Gives a turn to the link that has waited longest, if there is room.
    pub fn give(&mut self, env: &Env) -> Option<LinkId> {
        self.taken.retain(|_, began| env.since(*began) < LONGEST_TURN);
        let id = self.queue.pop_front_if(|_| self.taken.len() < AT_ONCE)?;
        self.waiting.remove(&id);
        self.taken.insert(id.clone(), env.now);
        Some(id)
    }

    pub fn first_waiting(&self) -> Option<&LinkId> {
        self.queue.front()
    }
}
