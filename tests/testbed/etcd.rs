//! Two controllers and three members of etcd, each killed, frozen and cut off in turn.

use std::{
    collections::BTreeSet,
    fs,
    sync::{
        Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use secap::{
    control::api::{Request, SwitchState},
    daemon::{Client, Duty},
    lab::statistics::median_and_range,
    wire::MacAddr,
};

use crate::bed::{Bed, assert_has, setting, until};

crate::on_each_target! { "needs root, etcd and udhcpc":
    faults_lose_no_change_no_ping_and_no_lease,
}

const TOPOLOGY: &str = "
hosts:
  h1: {port: s1:1, ips: [10.0.0.1/16]}
  h2: {port: s2:1, ips: [10.0.0.2/16]}
  visitors: {port: s1:3}
  rack: {port: s2:3}
links: [[s1:2, s2:2]]
controller:
  ports: {s1:3: {mode: multi-host}, s2:3: {mode: multi-host}}
  hosts: {max_addresses: 4096, max_dhcp_clients: 4096, ageing: 1d}
  audit: {interval: 5s}
  dhcp: {server: 10.0.0.254, lease: 1d, pools: [{subnet: 10.0.0.0/16, first: 10.0.1.1, last: 10.0.99.1}]}
";
const CONTROLLERS: [&str; 2] = ["controller", "controller2"];
/// Each takes a lease and leaves without using it, so only the store says that it is taken.
const VISITORS: &str = r#"for n in $(seq 2000); do
    export mac=$(printf 02:00:00:01:%02x:%02x $((n / 256)) $((n % 256)))
    ip link set eth0 address $mac; udhcpc -fnq -t 9 -T 1 -i eth0 -s $PWD/lease.sh || true; sleep 0.4
done"#;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Fault {
    Kill,
    Freeze,
    Cut,
}

struct Site {
    bed: Bed,
    clients: [Client; 2],
    next_mac: AtomicU64,
    acknowledged: Mutex<Vec<MacAddr>>,
}

impl Site {
    fn up(target: &str) -> Self {
        let bed = Bed::empty();
        bed.write("topology.yaml", TOPOLOGY);
        bed.secap(&format!("testbed up --etcd --target {target} --topo topology.yaml"));
        // The second controller reaches etcd by other addresses, so that each can be cut off alone.
        bed.sh("controller", "ip address add 172.30.1.254/24 dev etcd");
        for n in 1..=3 {
            bed.sh(&format!("etcd{n}"), &format!("ip address add 172.30.1.{n}/24 dev eth0"));
        }
        let dirs = [bed.dir(), bed.dir().join("testbed.d/controller2")];
        let clients = dirs.map(|dir| Client::connect(&dir).unwrap());
        let site = Self { bed, clients, next_mac: 0.into(), acknowledged: Mutex::default() };
        site.bed.secap("testbed kill controller2");
        site.start_controller(1);
        site
    }

    fn start_controller(&self, index: usize) {
        let config = self.bed.read("state/testbed.yaml");
        let own = config.replace("172.30.0.", &format!("172.30.{index}."));
        self.bed.write("state/testbed.yaml", &own);
        self.bed.secap(&format!("testbed start {}", CONTROLLERS[index]));
        self.bed.write("state/testbed.yaml", &config);
    }

    fn rules(&self, index: usize) -> bool {
        self.clients[index].overview().is_ok_and(|it| {
            it.role == Duty::Primary
                && it.status.switches.iter().all(|switch| switch.state == SwitchState::Ready)
        })
    }

    /// Waits until one controller runs the switches and the other stands by.
    fn primary(&self) -> usize {
        let stands_by = |index: usize| {
            let overview = self.clients[index].overview();
            overview.is_ok_and(|it| it.role == Duty::Standby && it.store_problem.is_none())
        };
        let mut primary = None;
        until("there is a primary and a standby", || {
            primary = (0..2).find(|&index| self.rules(index) && stands_by(1 - index));
            primary.is_some()
        });
        primary.unwrap()
    }

    fn bind(&self, through: usize) -> (MacAddr, anyhow::Result<()>) {
        let mac = MacAddr::from_bits(0x0200_0002_0000 + self.next_mac.fetch_add(1, Relaxed));
        let request = Request::Bind { port: "s2:3".parse().unwrap(), mac, ips: Vec::new() };
        let outcome = self.clients[through].request(request);
        (mac, outcome.map(|_| self.acknowledged.lock().unwrap().push(mac)))
    }

    fn leases(&self) -> Vec<(String, String)> {
        let log = self.bed.read("leases");
        let whole = log.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
        whole.map(|line| line.split_once(' ').map(|(a, b)| (a.into(), b.into())).unwrap()).collect()
    }

    fn await_work(&self) {
        let done = || (self.acknowledged.lock().unwrap().len(), self.leases().len());
        let before = done();
        until("a change and a lease", || done().0 > before.0 + 1 && done().1 > before.1);
    }

    fn assert_nothing_lost(&self) {
        let (bound, leases) = (self.acknowledged.lock().unwrap().clone(), self.leases());
        let hosts = self.clients[self.primary()].hosts().unwrap();
        let macs: BTreeSet<_> = hosts.iter().map(|host| host.mac).collect();
        bound.iter().for_each(|mac| assert!(macs.contains(mac), "the binding of {mac} is lost"));
        let pairs = hosts.iter().flat_map(|it| it.ips.iter().map(|ip| format!("{} {ip}", it.mac)));
        let (pairs, mut leased) = (BTreeSet::from_iter(pairs), BTreeSet::new());
        for (mac, ip) in leases {
            assert!(leased.insert(ip.clone()), "{ip} was leased twice");
            assert!(pairs.contains(&format!("{mac} {ip}")), "the lease of {ip} is lost");
        }
    }

    /// Returns how long the takeover took.
    fn break_primary(&self, fault: Fault) -> Duration {
        let old = self.primary();
        let pid = Pid::from_raw(self.clients[old].overview().unwrap().pid as i32);
        let route = |verb| format!("ip route {verb} blackhole 172.30.{old}.0/25");
        let start = Instant::now();
        match fault {
            Fault::Kill => drop(self.bed.secap(&format!("testbed kill {}", CONTROLLERS[old]))),
            Fault::Freeze => kill(pid, Signal::SIGSTOP).unwrap(),
            Fault::Cut => drop(self.bed.sh("controller", &route("add"))),
        }
        until("the other controller runs the switches", || self.rules(1 - old));
        let took = start.elapsed();
        thread::scope(|scope| {
            // A frozen primary finds this request waiting when it wakes.
            let stale = scope.spawn(|| self.bind(old));
            self.await_work();
            if fault == Fault::Freeze {
                kill(pid, Signal::SIGCONT).unwrap();
            }
            let (mac, outcome) = stale.join().unwrap();
            assert!(outcome.is_err(), "the old primary made a change");
            let stored =
                self.etcdctl(1 - old, 1, &format!("get /secap/data/records/station/{mac}"));
            assert_eq!(stored.unwrap(), "");
        });
        match fault {
            Fault::Kill => self.start_controller(old),
            Fault::Freeze => {}
            Fault::Cut => drop(self.bed.sh("controller", &route("delete"))),
        }
        took
    }

    fn etcdctl(&self, subnet: usize, member: u32, line: &str) -> Option<String> {
        let line = format!("etcdctl --endpoints 172.30.{subnet}.{member}:2379 {line}");
        let output = self.bed.shell("controller", &line).output().unwrap();
        output.status.success().then(|| String::from_utf8(output.stdout).unwrap())
    }

    fn break_member(&self, number: u32, fault: Fault) {
        let name = format!("etcd{number}");
        let data = self.bed.dir().join("testbed.d").join(&name).display().to_string();
        let mut processes = fs::read_dir("/proc").unwrap().flatten();
        let is_it = |it: &fs::DirEntry| {
            fs::read_to_string(it.path().join("cmdline")).is_ok_and(|line| line.contains(&data))
        };
        let pid = processes.find(is_it).unwrap().file_name().to_str().unwrap().parse().unwrap();
        let steps = [("kill", Signal::SIGSTOP, "down"), ("start", Signal::SIGCONT, "up")];
        for (order, signal, cable) in steps {
            match fault {
                Fault::Kill => drop(self.bed.secap(&format!("testbed {order} {name}"))),
                Fault::Freeze => kill(Pid::from_raw(pid), signal).unwrap(),
                Fault::Cut => {
                    drop(self.bed.sh("controller", &format!("ip link set {name} {cable}")))
                }
            }
            self.await_work();
        }
        until("the member is back", || self.etcdctl(0, number, "endpoint health").is_some());
    }

    fn lose_the_quorum(&self) {
        let primary = self.primary();
        self.bed.sh("controller", "ip link set etcd1 down; ip link set etcd2 down");
        let problem = || self.clients[primary].overview().unwrap().store_problem;
        until("the cause is shown", || problem().is_some_and(|it| it.contains("no quorum")));
        let leased = self.leases().len();
        let (mac, outcome) = self.bind(primary);
        assert_has(&outcome.unwrap_err().to_string(), "nothing was changed: etcd has no quorum");
        for client in &self.clients {
            let macs = Vec::from_iter(client.hosts().unwrap().into_iter().map(|host| host.mac));
            assert!(!macs.is_empty() && !macs.contains(&mac));
        }
        self.bed.sh("rack", "ip address add 10.0.0.1/16 dev eth0");
        assert!(!self.bed.pings("rack", "10.0.0.2"), "a forged address passes");
        self.bed.sh("rack", "ip address flush dev eth0");
        assert_eq!(self.leases().len(), leased, "a lease was granted that is not stored");
        self.bed.sh("controller", "ip link set etcd1 up; ip link set etcd2 up");
        self.await_work();
    }
}

/// Sets its flag when it is dropped, as by a panic.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

fn faults_lose_no_change_no_ping_and_no_lease(target: &str) {
    let site = &Site::up(target);
    let bed = &site.bed;
    bed.script("lease.sh", "[ $1 != bound ] || echo $mac $ip >> leases");
    bed.script("visitors.sh", VISITORS);
    let pings = bed.stream("h1", "10.0.0.2");
    let _visitors = bed.spawn("visitors", "visitors.log", "./visitors.sh");
    let (stopped, mut takeovers) = (&AtomicBool::new(false), Vec::new());
    let rounds = setting("SECAP_ETCD_ROUNDS", if target == "embedded" { 6 } else { 1 });
    thread::scope(|scope| {
        let _stop = Stop(stopped);
        for index in 0..2 {
            scope.spawn(move || {
                while !stopped.load(Relaxed) {
                    let _ = site.bind(index);
                    thread::sleep(Duration::from_millis(300));
                }
            });
        }
        site.await_work();
        for round in 0..rounds {
            let fault = [Fault::Freeze, Fault::Kill, Fault::Cut][round as usize / 2 % 3];
            match round % 2 {
                0 => takeovers.push(site.break_primary(fault).as_secs_f64()),
                _ => site.break_member((round / 6 + round / 2) % 3 + 1, fault),
            }
            site.assert_nothing_lost();
        }
        if rounds > 1 {
            site.lose_the_quorum();
        }
    });
    site.assert_nothing_lost();
    for client in &site.clients {
        let events = client.events(0, None).unwrap();
        let drift = events.iter().find(|logged| logged.event.kind == "drift");
        assert_eq!(drift, None, "an old primary wrote to a switch");
    }
    println!(
        "{target}: {rounds} rounds, {} changes, {} leases; takeovers in ms: {}",
        site.acknowledged.lock().unwrap().len(),
        site.leases().len(),
        median_and_range(&Vec::from_iter(takeovers.iter().map(|seconds| seconds * 1e3)))
    );
    pings.assert_none_lost();
}
