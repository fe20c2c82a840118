//! Whether frames come fast enough to spread the ports over the threads.

use std::{
    sync::atomic::{AtomicU64, Ordering},
    time::Duration,
};

use parking_lot::{Condvar, Mutex};

/// A rush begins when one thread has this many frames, or their worth of bytes, in a window.
const FRAMES: usize = 16;
const FRAME_BYTES: usize = 1500;
const WINDOW: Duration = Duration::from_millis(1);
/// How long it outlasts the last such window.
const LINGER: Duration = Duration::from_millis(20);

/// All times are since the switch started.
#[derive(Default)]
pub struct Rush {
    until_micros: AtomicU64,
    lock: Mutex<()>,
    begun: Condvar,
}

/// One thread's work in the present window.
#[derive(Default)]
pub struct Load {
    since: Duration,
    frames: usize,
}

impl Rush {
    /// Adds a turn to a thread's `load`, which may begin or prolong the rush.
    pub fn note(&self, load: &mut Load, now: Duration, frames: usize, bytes: usize) {
        if now > load.since + WINDOW {
            *load = Load { since: now, frames: 0 };
        }
        load.frames += frames.max(bytes / FRAME_BYTES);
        if load.frames >= FRAMES {
            *load = Load { since: now, frames: 0 };
            let _no_thread_is_about_to_wait = self.lock.lock();
            self.until_micros.fetch_max((now + LINGER).as_micros() as u64, Ordering::Relaxed);
            self.begun.notify_all();
        }
    }

    /// What remains of the rush, if there is one.
    pub fn left(&self, now: Duration) -> Option<Duration> {
        Duration::from_micros(self.until_micros.load(Ordering::Relaxed)).checked_sub(now)
    }

    /// Sleeps until there is one that lasts beyond `now`.
    pub fn wait(&self, now: Duration) {
        self.begun.wait_while(&mut self.lock.lock(), |()| self.left(now).is_none());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    /// Whether a second of such turns ends in a rush.
    fn rushes(gap: Duration, frames: usize, bytes: usize) -> bool {
        let (rush, mut load, mut now) = (Rush::default(), Load::default(), Duration::ZERO);
        while now < SECOND {
            now += gap;
            rush.note(&mut load, now, frames, bytes);
        }
        assert_eq!(rush.left(now + 2 * LINGER), None);
        rush.left(now).is_some()
    }

    #[test]
    fn a_rush_takes_a_high_rate_or_a_backlog_or_a_large_send() {
        assert!(!rushes(Duration::from_micros(100), 1, 1500));
        assert!(rushes(Duration::from_micros(50), 1, 60));
        assert!(rushes(SECOND, 16, 0));
        assert!(rushes(SECOND, 1, 60_000));
    }
}
