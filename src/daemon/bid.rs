//! Election IDs: how SECAP makes its own, and tells them from those of other clients.
//!
//! From the top, an ID has a term of 64 bits, a process of 24 and an attempt of 40.

use std::{
    sync::atomic::{AtomicU64, Ordering},
    time::{SystemTime, UNIX_EPOCH},
};

const ATTEMPT_BITS: u32 = 40;
const ATTEMPT_MASK: u64 = (1 << ATTEMPT_BITS) - 1;
/// The attempt that marks a bid of `secap doctor`. No controller counts that far.
const DOCTOR: u64 = 0xff_d0c7_d0c7;
/// The start of 2020. Other clients count from 1, or in seconds, and so stay below it.
const FIRST_TERM: u64 = 1_577_836_800_000;

/// The leading part of an election ID, the same on every switch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Ticket {
    /// Milliseconds since 1970, or 0 for a standby.
    pub term: u64,
    /// Random bits that tell this process from others. Never 0.
    process: u64,
}

impl Ticket {
    pub fn new_standby() -> Self {
        Self { term: 0, process: rand::random_range(1..1 << (64 - ATTEMPT_BITS)) }
    }

    pub fn of(election_id: u128) -> Self {
        Self { term: (election_id >> 64) as u64, process: election_id as u64 >> ATTEMPT_BITS }
    }

    pub fn is_primary(self) -> bool {
        self.term != 0
    }

    /// Whether `election_id` is that of another SECAP controller that acts as a primary.
    pub fn is_rival(self, election_id: u128) -> bool {
        Bidder::of(election_id) == Bidder::Primary && Self::of(election_id).process != self.process
    }

    /// An election ID above our earlier ones, which a switch may hold for a dead connection.
    pub fn bid(self) -> u128 {
        static ATTEMPTS: AtomicU64 = AtomicU64::new(1);
        let attempt = ATTEMPTS.fetch_add(1, Ordering::Relaxed);
        u128::from(self.term) << 64 | u128::from(self.process << ATTEMPT_BITS | attempt)
    }

    /// An election ID of this process that unseats no primary.
    pub fn standby_bid(self) -> u128 {
        Self { term: 0, ..self }.bid()
    }
}

/// The term of a controller that takes over now, even on a machine whose clock was never set.
pub fn term_at(now: SystemTime) -> u64 {
    FIRST_TERM.max(now.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64)
}

/// The lowest of a doctor's IDs that reaches `highest`. Doctors that run at once all arrive at
/// the same one, so the switch makes them take turns.
pub fn doctors_bid(highest: u128) -> u128 {
    let marked = highest & !u128::from(ATTEMPT_MASK) | u128::from(DOCTOR);
    if marked >= highest { marked } else { marked.saturating_add(1 << ATTEMPT_BITS) }
}

/// Who made a bid, to judge by its form.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Bidder {
    Primary,
    Standby,
    Doctor,
    /// Not SECAP.
    Other,
}

impl Bidder {
    pub fn of(election_id: u128) -> Self {
        let Ticket { term, process } = Ticket::of(election_id);
        match (term, process, election_id as u64 & ATTEMPT_MASK) {
            (_, _, DOCTOR) => Self::Doctor,
            (0, 1.., 1..DOCTOR) => Self::Standby,
            (FIRST_TERM.., 1.., 1..DOCTOR) => Self::Primary,
            _ => Self::Other,
        }
    }
}

/// Names a client that is not SECAP, with its ID in the two halves that such clients take.
pub fn other_client(election_id: u128) -> String {
    let (high, low) = (election_id >> 64, election_id as u64);
    format!("a client that is not SECAP, with election ID ({high}, {low})")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_bidder_is_known_by_its_id() {
        let standby = Ticket::new_standby();
        for now in [UNIX_EPOCH, SystemTime::now()] {
            let primary = Ticket { term: term_at(now), ..standby };
            assert_eq!(Bidder::of(primary.bid()), Bidder::Primary);
            assert_eq!(Bidder::of(primary.standby_bid()), Bidder::Standby);
        }
        let millis = u128::from(term_at(SystemTime::now()));
        for id in [1, 10, 1 << 64, (millis / 1000) << 64, millis << 64 | 1, u128::MAX] {
            assert_eq!(Bidder::of(id), Bidder::Other, "{id:#x}");
        }
    }

    #[test]
    fn doctors_agree_on_a_bid_that_reaches_the_highest() {
        for highest in [0, 1, Ticket::new_standby().bid(), u128::MAX / 2] {
            let bid = doctors_bid(highest);
            assert!(bid >= highest && Bidder::of(bid) == Bidder::Doctor, "{highest:#x}");
            assert_eq!(doctors_bid(bid), bid);
        }
    }
}
