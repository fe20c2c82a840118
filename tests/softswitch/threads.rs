//! How the embedded switch's threads share its ports, as traffic comes and goes.

use std::{
    collections::BTreeSet,
    fs,
    os::fd::{AsRawFd, OwnedFd},
    thread,
    time::Duration,
};

use nix::{
    sched::{CpuSet, sched_getaffinity, sched_setaffinity},
    sys::socket::{self, MsgFlags},
    unistd::Pid,
};
use rustix::process::setpriority_process;

use crate::{bench::Bench, support::eventually};

const THIS_THREAD: Pid = Pid::from_raw(0);

/// A switch that may use only the first `cores` of ours, which are returned.
fn confined(cores: usize, threads: &str) -> (Bench, Vec<usize>) {
    let (ours, mut set) = (sched_getaffinity(THIS_THREAD).unwrap(), CpuSet::new());
    let cores: Vec<_> =
        (0..CpuSet::count()).filter(|&it| ours.is_set(it).unwrap()).take(cores).collect();
    cores.iter().for_each(|&core| set.set(core).unwrap());
    sched_setaffinity(THIS_THREAD, &set).unwrap();
    let bench = Bench::forwarding(&["--threads", threads]);
    sched_setaffinity(THIS_THREAD, &ours).unwrap();
    (bench, cores)
}

/// One line of each forwarding thread's status.
fn statuses(bench: &Bench, key: &str) -> Vec<String> {
    let tasks = fs::read_dir(format!("/proc/{}/task", bench.switch.process.0.id())).unwrap();
    let texts = tasks.filter_map(|task| fs::read_to_string(task.ok()?.path().join("status")).ok());
    let value =
        |text: String| Some(text.lines().find_map(|it| it.strip_prefix(key))?.trim().to_owned());
    texts.filter(|text| text.contains("forward-")).filter_map(value).collect()
}

fn frame(from: usize, number: u16) -> Vec<u8> {
    let [to, from] = [2 - from as u8, 1 + from as u8].map(|host| [2, 0, 0, 0, 0, host]);
    [&to[..], &from, &[0x88, 0xb5], &number.to_be_bytes(), &[0; 44]].concat()
}

fn next_from(host: usize, tap: &OwnedFd) -> Vec<u8> {
    loop {
        let mut buffer = [0; 60];
        socket::recv(tap.as_raw_fd(), &mut buffer, MsgFlags::empty()).expect("a frame is stuck");
        if buffer[..14] == frame(host, 0)[..14] {
            return buffer.into();
        }
    }
}

#[test]
#[ignore = "needs root and ip"]
fn no_frame_is_stuck_or_overtaken_as_rushes_come_and_go() {
    // A thread on each core; a thread to spare; a core to spare.
    for (cores, threads) in [(2, "2"), (1, "2"), (2, "1")] {
        let (bench, _) = confined(cores, threads);
        let ends = [0, 1].map(|host| (host, bench.hosts[host].sender(), bench.tap(1 - host)));
        thread::scope(|scope| {
            for (host, sender, tap) in &ends {
                scope.spawn(move || {
                    // The pauses fall before, at and after the end of a rush.
                    for (pause, burst) in (16..26).flat_map(|pause| [(pause, 300), (0, 1), (0, 3)])
                    {
                        for frame in (0..burst).map(|number| frame(*host, number)) {
                            socket::send(sender.as_raw_fd(), &frame, MsgFlags::empty()).unwrap();
                        }
                        for number in 0..burst {
                            assert_eq!(next_from(*host, tap), frame(*host, number));
                        }
                        thread::sleep(Duration::from_millis(pause));
                    }
                });
            }
        });
    }
}

#[test]
#[ignore = "needs root and ip"]
fn after_a_rush_each_thread_sleeps_on_a_core_of_its_own() {
    let (bench, cores) = confined(2, "2");
    bench.assert_tcp_works();
    eventually("the threads take their cores", || {
        let allowed = statuses(&bench, "Cpus_allowed_list:");
        cores.iter().all(|core| allowed.contains(&core.to_string())).then_some(())
    });
    let mut before = Vec::new();
    eventually("the threads stop waking", || {
        let wakes = statuses(&bench, "voluntary_ctxt_switches:");
        let asleep = statuses(&bench, "State:").iter().all(|state| state.starts_with('S'));
        (std::mem::replace(&mut before, wakes) == before && asleep).then_some(())
    });
}

/// The nice values of a switch's threads, if it is started at `inherited`.
fn priorities(inherited: i32, arguments: &[&str]) -> BTreeSet<i32> {
    let bench = thread::scope(|scope| {
        let start = || {
            setpriority_process(None, inherited).unwrap();
            Bench::forwarding(arguments)
        };
        scope.spawn(start).join().unwrap()
    });
    let tasks = fs::read_dir(format!("/proc/{}/task", bench.switch.process.0.id())).unwrap();
    let stats = tasks.filter_map(|task| fs::read_to_string(task.ok()?.path().join("stat")).ok());
    stats.map(|stat| stat.split(' ').nth(18).unwrap().parse().unwrap()).collect()
}

#[test]
#[ignore = "needs root and ip"]
fn the_switch_runs_ahead_of_its_hosts_unless_told_otherwise() {
    // A container's root may lack the capability.
    let may = thread::spawn(|| setpriority_process(None, -10).is_ok()).join().unwrap();
    assert_eq!(priorities(0, &[]), [if may { -10 } else { 0 }].into());
    assert_eq!(priorities(5, &[]), [5].into());
    assert_eq!(priorities(0, &["--nice", "0"]), [0].into());
}
