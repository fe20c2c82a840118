//! Large networks. Name the parts to run; without a name, all do.
//!
//! - `memory`: one controller with 1,000 switches and 20,000 hosts in memory, against a tenth.
//! - `start`: the time until every link of `tree,7,2` is verified. With `SECAP_RELEASED`, that
//!   program takes turns with this one.
//! - `wide`: the time until a testbed of 20 switches with 48 hosts each is up.
//!
//! `SECAP_BENCH_ROUNDS` sets how often the last two start.

use std::{
    collections::HashSet,
    env, fs,
    net::Ipv4Addr,
    path::Path,
    process::Command,
    time::{Duration, Instant},
};

use ipnet::Ipv4Net;
use nix::time::{ClockId, clock_gettime};
use secap::{
    config::{Config, PortId},
    control::api::{Request, Response},
    daemon::Client,
    lab::{
        frames::announcement,
        statistics::{median, median_and_range},
    },
    testbed::{Host, Memory, Network, Topology},
    wire::MacAddr,
};

const SECAP: &str = env!("CARGO_BIN_EXE_secap");
/// Hosts that first speak at the same moment.
const WAVE: usize = 100;

fn main() {
    let arguments: Vec<_> = env::args().skip(1).collect();
    // `cargo test --all-targets` runs this too.
    if !arguments.iter().any(|argument| argument == "--bench") {
        return;
    }
    let rounds = env::var("SECAP_BENCH_ROUNDS").map_or(10, |it| it.parse().expect("a number"));
    let is_wanted = |part: &str| arguments.len() == 1 || arguments.iter().any(|it| it == part);
    if is_wanted("memory") {
        let [small, large] = [100, 1000].map(in_memory);
        let [time, memory] = [0, 1].map(|at| large[at] / small[at]);
        println!(
            "For each entry: {time:.2} times the time, {memory:.2} times the memory (goal: under 1.5)"
        );
    }
    if is_wanted("start") {
        start(rounds);
    }
    if is_wanted("wide") {
        wide(rounds);
    }
}

/// A tree in which a switch has up to 10 others below it, and this many hosts.
fn campus(switches: usize, hosts: usize) -> Topology {
    let port = |switch: usize, number: usize| -> PortId {
        format!("s{}:{number}", switch + 1).parse().unwrap()
    };
    let link = |below: usize| {
        [port((below - 1) / 10, hosts + 2 + (below - 1) % 10), port(below, hosts + 1)]
    };
    let host = |n: usize| Host {
        name: format!("h{}", n + 1),
        port: port(n / hosts, n % hosts + 1),
        mac: MacAddr::from_bits(0x0200_0000_0001 + n as u64),
        ips: vec![Ipv4Net::new_assert(Ipv4Addr::from_bits(0x0a00_0001 + n as u32), 16).into()],
    };
    let (hosts, links) = ((0..switches * hosts).map(host), (1..switches).map(link));
    Topology::new("campus", hosts.collect(), links.collect(), Config::default()).unwrap()
}

/// Returns the controller's seconds and bytes for each entry that it wrote.
fn in_memory(switches: usize) -> [f64; 2] {
    let topology = campus(switches, 20);
    let hosts = topology.hosts.clone();
    let (began, cpu_before) = (Instant::now(), cpu_time());
    // Leaves out the time for which other programs had the processor.
    let controller_time = |network: &Memory| {
        let share = (cpu_time() - cpu_before).div_duration_f64(began.elapsed());
        network.controller_time().mul_f64(share)
    };
    let mut network = Memory::start(topology).unwrap();
    let (bare_updates, bare_time) = (network.counters().updates, controller_time(&network));
    // Each host's frame is for the first host. A broadcast would cost the simulation a copy for
    // every other host, and the controller little.
    let mut unknown = hosts.clone();
    for _ in 0..3 {
        for wave in [&unknown[..1]].into_iter().chain(unknown[1..].chunks(WAVE)) {
            for host in wave {
                let hello = announcement((host.mac, host.ipv4().unwrap()), hosts[0].mac);
                network.inject(&host.port, &hello).unwrap();
            }
            network.wait(Duration::from_millis(10)).unwrap();
        }
        network.settle().unwrap();
        let Response::Hosts(known) = network.request(Request::Hosts).unwrap() else { panic!() };
        let known: HashSet<_> = known.iter().map(|host| host.mac).collect();
        unknown.retain(|host| !known.contains(&host.mac));
        let Some(first) = unknown.first() else { break };
        println!("{} hosts speak again, such as {first:?}", unknown.len());
    }
    println!("{} of {} hosts are bound", hosts.len() - unknown.len(), hosts.len());
    let (updates, time) = (network.counters().updates, controller_time(&network));
    let last = &hosts[hosts.len() - 1];
    let reply = announcement((hosts[0].mac, hosts[0].ipv4().unwrap()), last.mac);
    network.tap(&last.name).unwrap();
    network.send(&hosts[0].name, &reply).unwrap();
    network.wait(Duration::from_millis(10)).unwrap();
    assert!(network.receive(&last.name).unwrap().iter().any(|got| got.frame == reply));

    let with = heap_bytes();
    network.kill_controller();
    let bytes = (with - heap_bytes()) as f64;
    let each = [time.as_secs_f64(), bytes].map(|total| total / updates as f64);
    println!(
        "{switches} switches alone: {bare_updates} entries in {bare_time:.2?}. With {} hosts: \
         {updates} entries in {time:.2?} and {:.0} MiB, or {:.2} µs and {:.1} bytes each",
        hosts.len(),
        bytes / f64::from(1 << 20),
        each[0] * 1e6,
        each[1]
    );
    each
}

fn cpu_time() -> Duration {
    clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID).unwrap().into()
}

#[allow(unsafe_code)]
fn heap_bytes() -> usize {
    // SAFETY: it takes no arguments, and only reads the allocator's counters.
    let heap = unsafe { libc::mallinfo2() };
    heap.uordblks + heap.hblkhd
}

/// The seconds until a testbed is up, and those from its controller's start to its last link.
fn bring_up(program: &str, topology: &Path) -> [f64; 2] {
    let dir = tempfile::tempdir().unwrap();
    let testbed = |action: &str| {
        let mut command = Command::new(program);
        command.arg("--dir").arg(dir.path()).args(["testbed", action]);
        command
    };
    let began = Instant::now();
    let up = testbed("up").arg("--topo").arg(topology).output().unwrap();
    let whole = began.elapsed();
    let seen = Client::connect(dir.path()).and_then(|it| Ok((it.overview()?, it.events(0, None)?)));
    testbed("down").output().unwrap();
    assert!(up.status.success(), "{}", String::from_utf8_lossy(&up.stderr));
    let (overview, events) = seen.unwrap();
    let last = events.iter().rfind(|logged| logged.event.kind == "link_verified").unwrap();
    [whole, last.event.time.duration_since(overview.started).unwrap()].map(|it| it.as_secs_f64())
}

fn in_milliseconds(seconds: impl Iterator<Item = f64>) -> String {
    median_and_range(&Vec::from_iter(seconds.map(|seconds| seconds * 1e3))) + " ms"
}

fn start(rounds: usize) {
    let programs = Vec::from_iter([SECAP.to_owned()].into_iter().chain(env::var("SECAP_RELEASED")));
    let round = |_| Vec::from_iter(programs.iter().map(|it| bring_up(it, "tree,7,2".as_ref())));
    let rounds: Vec<_> = (0..rounds).map(round).collect();
    for (index, program) in programs.iter().enumerate() {
        let [whole, links] =
            [0, 1].map(|at| in_milliseconds(rounds.iter().map(|it| it[index][at])));
        println!("{program}: every link verified after {links}; the testbed up after {whole}");
    }
    if programs.len() == 2 {
        let ratios = Vec::from_iter(rounds.iter().map(|round| round[0][1] / round[1][1]));
        println!("Links take {:.2} of the released program's time (goal: 0.5)", median(&ratios));
    }
}

fn wide(rounds: usize) {
    let Topology { hosts, links, .. } = campus(20, 48);
    let host =
        |it: &Host| format!("  {}: {{port: '{}', ips: [{}]}}\n", it.name, it.port, it.ips[0]);
    let link = |[a, b]: &[PortId; 2]| format!("  - ['{a}', '{b}']\n");
    let [hosts, links]: [String; 2] =
        [hosts.iter().map(host).collect(), links.iter().map(link).collect()];
    let file = tempfile::Builder::new().suffix(".yaml").tempfile().unwrap();
    fs::write(&file, format!("hosts:\n{hosts}links:\n{links}")).unwrap();
    let times = in_milliseconds((0..rounds).map(|_| bring_up(SECAP, file.path())[0]));
    println!("20 switches and 960 hosts were up {rounds} times, after {times} (goal: 20 s)");
}
