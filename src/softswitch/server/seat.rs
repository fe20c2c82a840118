//! Where a forwarding thread sleeps when frames are few.
//!
//! Waking an idle core takes longer than forwarding a frame and its answer. So where the switch has
//! a thread for each core, one sleeps on each, and a frame finds one on the core that it arrives at.

use nix::{
    sched::{CpuSet, sched_getaffinity, sched_setaffinity},
    unistd::Pid,
};

const THIS_THREAD: Pid = Pid::from_raw(0);

pub struct Seat {
    core: CpuSet,
    anywhere: CpuSet,
    taken: bool,
}

impl Seat {
    /// None if there are fewer threads than cores, or this one is left over.
    pub fn of(thread: usize, threads: usize) -> Option<Self> {
        let anywhere = sched_getaffinity(THIS_THREAD).ok()?;
        let cores: Vec<_> =
            (0..CpuSet::count()).filter(|&core| anywhere.is_set(core) == Ok(true)).collect();
        let mut core = CpuSet::new();
        core.set(*cores.get(thread)?).ok()?;
        (cores.len() <= threads).then_some(Self { core, anywhere, taken: false })
    }

    /// Keeps this thread to its core, or frees it. A refusal costs only speed.
    pub fn occupy(&mut self, taken: bool) {
        if std::mem::replace(&mut self.taken, taken) != taken {
            let _ = sched_setaffinity(THIS_THREAD, if taken { &self.core } else { &self.anywhere });
        }
    }
}
