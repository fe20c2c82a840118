//! The virtual clock, and what is to happen.

use std::{collections::BTreeMap, time::Duration};

use super::{cables::End, channel::Message};
use crate::control::Datagram;

#[derive(Clone)]
pub struct Frame {
    pub bytes: Vec<u8>,
    /// The switches it has crossed.
    pub hops: usize,
}

impl From<Vec<u8>> for Frame {
    fn from(bytes: Vec<u8>) -> Self {
        Self { bytes, hops: 0 }
    }
}

pub enum Happening {
    Arrival(End, Frame),
    /// A host sends a frame that its relay held.
    Relayed(usize, Frame),
    Alarm(usize),
    /// A RADIUS server's reply reaches the controller.
    Radius(Datagram),
    Control {
        switch: usize,
        session: u64,
        message: Box<Message>,
    },
}

#[derive(Default)]
pub struct Schedule {
    now: Duration,
    /// By time, then in the order they were added.
    pending: BTreeMap<(Duration, u64), Happening>,
    added: u64,
}

impl Schedule {
    pub fn now(&self) -> Duration {
        self.now
    }

    pub fn backlog(&self) -> usize {
        self.pending.len()
    }

    pub fn at(&mut self, time: Duration, happening: Happening) {
        self.added += 1;
        self.pending.insert((time, self.added), happening);
    }

    pub fn cancel(&mut self, unwanted: impl Fn(&Happening) -> bool) {
        self.pending.retain(|_, happening| !unwanted(happening));
    }

    /// Moves the clock to the next happening and returns it, or to `limit` if that comes first.
    pub fn advance(&mut self, limit: Duration) -> Option<Happening> {
        let limit = limit.max(self.now);
        let next = self.pending.first_entry().filter(|next| next.key().0 <= limit);
        self.now = next.as_ref().map_or(limit, |next| next.key().0.max(self.now));
        next.map(|next| next.remove())
    }
}
