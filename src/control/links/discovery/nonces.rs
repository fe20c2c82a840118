//! The nonces of discovery frames. Each is good once, and not for long.

use std::{collections::VecDeque, time::SystemTime};

/// Frames that a port may have in flight: a burst's worth on a slow link.
const OUTSTANDING: usize = 128;

/// The nonces of a port's frames that have been sent and not yet heard, oldest first.
#[derive(Default)]
pub struct Fresh(VecDeque<(u64, SystemTime)>);

impl Fresh {
    pub fn issue(&mut self, nonce: u64, expires: SystemTime) {
        if self.0.len() == OUTSTANDING {
            self.0.pop_front();
        }
        self.0.push_back((nonce, expires));
    }

    /// Uses a nonce up, with all older ones: a cable does not reorder.
    /// Without `now`, its age does not matter.
    pub fn spend(&mut self, nonce: u64, now: Option<SystemTime>) -> bool {
        let is_good = |expires| now.is_none_or(|now| now < expires);
        let found =
            self.0.iter().position(|&(issued, expires)| issued == nonce && is_good(expires));
        found.map(|index| self.0.drain(..=index)).is_some()
    }

    /// Whether so many are unheard that more in a hurry would push some out before they arrive.
    pub fn is_backed_up(&self) -> bool {
        self.0.len() >= OUTSTANDING / 2
    }

    pub fn all_heard(&self) -> bool {
        self.0.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_nonce_is_good_once_and_not_for_long() {
        let time = |seconds| SystemTime::UNIX_EPOCH + Duration::from_secs(seconds);
        let at = |seconds| Some(time(seconds));
        let mut fresh = Fresh::default();
        (1..=3).for_each(|nonce| fresh.issue(nonce, time(5)));
        assert!(fresh.spend(2, at(1)));
        assert!(!fresh.spend(2, at(1)) && !fresh.spend(1, at(1)));
        assert!(!fresh.spend(3, at(5)));
        assert!(fresh.spend(3, None) && !fresh.spend(3, None));
    }
}
