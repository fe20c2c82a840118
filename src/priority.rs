//! Running ahead of a machine's other processes.

use rustix::process::{getpriority_process, setpriority_process};

const USUAL: i32 = 0;

/// Gives this thread, and those that it starts, this nice value if that is permitted. Any priority
/// but the usual one was chosen by whoever started us, and stays. Says whether it changed.
pub fn prefer(nice: i32) -> bool {
    getpriority_process(None) == Ok(USUAL) && setpriority_process(None, nice).is_ok()
}

/// As [`prefer`], only for what `start` starts.
pub fn prefer_for<T>(nice: i32, start: impl FnOnce() -> T) -> T {
    let has_changed = prefer(nice);
    let started = start();
    if has_changed {
        // Giving up priority is never refused.
        let _ = setpriority_process(None, USUAL);
    }
    started
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    fn nice() -> i32 {
        getpriority_process(None).unwrap()
    }

    #[test]
    fn a_priority_that_was_chosen_for_us_stays() {
        setpriority_process(None, 19).unwrap();
        assert!(!prefer(-5));
        assert_eq!((prefer_for(-5, nice), nice()), (19, 19));
    }

    #[test]
    fn only_what_is_started_keeps_the_priority() {
        let expected = thread::spawn(|| if prefer(-5) { -5 } else { nice() }).join().unwrap();
        let before = nice();
        assert_eq!(prefer_for(-5, || thread::spawn(nice)).join().unwrap(), expected);
        assert_eq!(nice(), before);
    }
}
