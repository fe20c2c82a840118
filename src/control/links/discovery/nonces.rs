//! The nonces of discovery frames. Each is good once.

use std::{collections::VecDeque, time::SystemTime};

/// Frames that a port may have in flight: a burst's worth on a slow link.
const OUTSTANDING: usize = 128;

/// The nonces of a port's frames that have been sent and not yet heard, with when each was
/// sent, oldest first.
#[derive(Default)]
pub struct Fresh(VecDeque<(u64, SystemTime)>);

impl Fresh {
    pub fn issue(&mut self, nonce: u64, now: SystemTime) {
        if self.0.len() == OUTSTANDING {
            self.0.pop_front();
        }
        self.0.push_back((nonce, now));
    }

    /// Uses up a nonce that was sent at a time that `is_good`, with all older ones: a cable does not
    /// reorder. Says whether there was one.
    pub fn spend(&mut self, nonce: u64, is_good: impl Fn(SystemTime) -> bool) -> bool {
        let found = self.0.iter().position(|&(issued, sent)| issued == nonce && is_good(sent));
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
        let since = |seconds| move |sent| sent >= time(seconds);
        let mut fresh = Fresh::default();
        (1..=3).for_each(|nonce| fresh.issue(nonce, time(nonce)));
        assert!(fresh.spend(2, since(0)));
        assert!(!fresh.spend(2, since(0)) && !fresh.spend(1, since(0)));
        assert!(!fresh.spend(3, since(4)));
        assert!(fresh.spend(3, since(3)) && !fresh.spend(3, since(3)));
    }
}
