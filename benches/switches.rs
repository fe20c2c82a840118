//! One hop between two hosts through BMv2, the embedded switch, and a Linux bridge with nftables.
//! The switches take turns in every round, so that the ratios hold on a noisy machine.
//!
//! Needs root, `ip`, `tc`, `ethtool`, `nft` and `ping`. BMv2 is left out unless it is on PATH, and
//! the last release unless `SECAP_RELEASED` names its program. The argument `variants` adds other
//! settings of the switches. `SECAP_BENCH_ROUNDS` sets the number of rounds.
//! `SECAP_BENCH_PIPELINE` names a directory with the `secap.json` and `secap.p4info.bin` of another
//! version of the program, whose packet rate is then compared.

mod network;
#[path = "switches/released.rs"]
mod released;
#[allow(dead_code, unused_imports)]
#[path = "../tests/softswitch/support/mod.rs"]
mod support;

use std::{
    fs,
    io::{IoSlice, Read, Write},
    net::{TcpListener, TcpStream},
    os::fd::AsRawFd,
    process::Command,
    thread,
    time::{Duration, Instant},
};

use comfy_table::{Table, presets};
use network::Source;
use nix::sys::socket::{LinkAddr, MsgFlags, MultiHeaders, sendmmsg};
use secap::{
    lab::statistics::{median, median_and_range, quantile},
    p4rt::v1::{ForwardingPipelineConfig, Update, entity::Entity as Kind, update::Type},
    pipeline,
};
use support::{
    Net, PATIENCE, Running, block_on,
    programs::{Program, exact, update},
};

const WARM_UP: Duration = Duration::from_millis(200);
const WINDOW: Duration = Duration::from_secs(1);
/// Is routed to the second host, which discards its frames at once, at next to no cost.
const SINK: u32 = 3;

const BMV2_L2: &str = "BMv2, minimal L2 program";
const BMV2: &str = "BMv2, secap.p4";
const BMV2_LINK: &str = "BMv2, secap.p4 on link ports";
const EMBEDDED: &str = "Embedded, secap.p4";
const POLLING: &str = "Embedded, --threads 1 --busy-poll 5ms";
const ONE_THREAD: &str = "Embedded, --threads 1";
const UNPRIVILEGED: &str = "Embedded, --nice 0";
const BMV2_OTHER: &str = "BMv2, the other pipeline";
const EMBEDDED_OTHER: &str = "Embedded, the other pipeline";
const RELEASED: &str = "Embedded, the last release";
const BRIDGE: &str = "Linux bridge with nftables";
const REDIRECT: &str = "Kernel redirect, no checks";

/// The limit for any switch on this machine.
const REDIRECT_SETUP: &str = "
for ports in 'p1 p2' 'p2 p1'; do
    set -- $ports
    tc qdisc add dev $1 ingress
    tc filter add dev $1 ingress protocol all u32 match u32 0 0 action mirred egress redirect dev $2
done";

/// The check that SECAP makes on a bound host, as a Linux user would write it.
const BRIDGE_SETUP: &str = r#"
ip link add br0 up type bridge
ip link set p1 master br0
ip link set p2 master br0
bridge fdb add 02:00:00:00:00:03 dev p2 master static
nft -f - <<END
table bridge guard {
    set bound {
        type ifname . ether_addr . ipv4_addr
        elements = { "p1" . 02:00:00:00:00:01 . 10.0.0.1, "p2" . 02:00:00:00:00:02 . 10.0.0.2 }
    }
    chain source {
        type filter hook prerouting priority 0; policy drop;
        iifname . ether saddr . ip saddr @bound accept
        iifname . ether saddr . arp saddr ip @bound accept
    }
}
END
"#;

#[derive(Clone, Copy)]
enum Measure {
    PacketRate,
    Tcp,
    Ping,
    SlowPing,
    OffloadedTcp,
}

const MEASURES: [(Measure, &str); 5] = [
    (Measure::PacketRate, "kpps"),
    (Measure::Tcp, "TCP Mb/s"),
    (Measure::Ping, "ping µs"),
    (Measure::SlowPing, "slow ping µs"),
    (Measure::OffloadedTcp, "TCP Mb/s, offloads on"),
];

struct Contender {
    name: &'static str,
    switch: Option<Running>,
    net: Net,
    hosts: [Net; 2],
    /// By measure.
    samples: [Vec<f64>; 5],
}

fn main() {
    // `cargo test --all-targets` runs this too.
    if !std::env::args().any(|argument| argument == "--bench") {
        return;
    }
    let rounds = std::env::var("SECAP_BENCH_ROUNDS").map_or(21, |it| it.parse().expect("a number"));
    let mut contenders = contenders();
    let embedded = contenders.iter().find(|it| it.name == EMBEDDED).unwrap();
    let idle = idle_cost(embedded.switch.as_ref().unwrap());

    let before = cpu_ticks();
    for round in 1..=rounds {
        eprintln!("round {round} of {rounds}");
        for (measure, _) in MEASURES {
            contenders.iter_mut().for_each(|contender| contender.sample(measure));
        }
    }
    let after = cpu_ticks();
    report(&contenders);
    println!("\nIdle, the embedded switch {idle}.");
    let [used, stolen] = [0, 1].map(|kind| (after[kind] - before[kind]) as f64);
    let share = 100.0 * stolen / (used + stolen);
    println!("The hypervisor withheld {share:.0}% of the CPU time that this machine asked for.");
}

fn contenders() -> Vec<Contender> {
    let secap = |source| {
        (pipeline::forwarding_config(), network::updates(source, SINK, |host| host.min(2) as u16))
    };
    let other = std::env::var("SECAP_BENCH_PIPELINE").ok().map(|dir| {
        let read = |name| fs::read(format!("{dir}/{name}")).expect(name);
        let p4info = Some(prost::Message::decode(&read("secap.p4info.bin")[..]).unwrap());
        let config =
            ForwardingPipelineConfig { p4info, p4_device_config: read("secap.json"), cookie: None };
        (config, secap(Source::BoundHost).1)
    });
    let (mut all, has_variants) = (Vec::new(), std::env::args().any(|it| it == "variants"));
    if Command::new("simple_switch_grpc").arg("--version").output().is_ok() {
        let bmv2 = || Running::bmv2(&["-i", "1@p1", "-i", "2@p2"], &[]);
        let l2 = Program::load("l2");
        let sink = l2.entry("route", vec![(1, exact(0x0200_0000_0003))], "forward", &[2]);
        let updates = [l2.l2_updates(&[1, 2]), vec![update(Type::Insert, Kind::TableEntry(sink))]];
        all.push(Contender::new(BMV2_L2).running(bmv2, (l2.0, updates.concat())));
        all.push(Contender::new(BMV2).running(bmv2, secap(Source::BoundHost)));
        all.extend(other.clone().map(|it| Contender::new(BMV2_OTHER).running(bmv2, it)));
        if has_variants {
            all.push(Contender::new(BMV2_LINK).running(bmv2, secap(Source::Link)));
        }
    }
    let embedded = || Running::embedded(&["-i1@p1", "-i2@p2"]);
    all.push(Contender::new(EMBEDDED).running(embedded, secap(Source::BoundHost)));
    all.extend(other.map(|it| Contender::new(EMBEDDED_OTHER).running(embedded, it)));
    let bridge = Contender::new(BRIDGE);
    bridge.net.sh(BRIDGE_SETUP);
    let redirect = Contender::new(REDIRECT);
    redirect.net.sh(REDIRECT_SETUP);
    all.extend([bridge, redirect]);
    if let Ok(program) = std::env::var("SECAP_RELEASED") {
        let mut contender = Contender::new(RELEASED);
        contender.switch = Some(contender.net.enter(|| released::start(&program, SINK)));
        all.push(contender);
    }
    if !has_variants {
        return all;
    }
    let unprivileged = || Running::embedded(&["-i1@p1", "-i2@p2", "--nice=0"]);
    all.push(Contender::new(UNPRIVILEGED).running(unprivileged, secap(Source::BoundHost)));
    let one_thread = || Running::embedded(&["-i1@p1", "-i2@p2", "--threads=1"]);
    all.push(Contender::new(ONE_THREAD).running(one_thread, secap(Source::BoundHost)));
    let polling = || Running::embedded(&["-i1@p1", "-i2@p2", "--threads=1", "--busy-poll=5ms"]);
    all.push(Contender::new(POLLING).running(polling, secap(Source::BoundHost)));
    all
}

impl Contender {
    fn new(name: &'static str) -> Self {
        let (net, hosts) = (Net::new(), [Net::new(), Net::new()]);
        (1..).zip(&hosts).for_each(|(port, host)| net.plug(port, host));
        // With br_netfilter loaded, the bridge would also pay for iptables.
        net.sh("echo 0 2>/dev/null >/proc/sys/net/bridge/bridge-nf-call-iptables || true");
        let contender = Self { name, switch: None, net, hosts, samples: Default::default() };
        contender.set_offloads("off");
        contender
    }

    fn running(
        mut self,
        start: fn() -> Running,
        (config, updates): (ForwardingPipelineConfig, Vec<Update>),
    ) -> Self {
        self.switch = Some(self.net.enter(|| {
            let switch = start();
            let failed =
                block_on(async { switch.load(config).await.1.writer().write(updates).await });
            assert_eq!(failed, Ok(vec![]));
            switch
        }));
        self
    }

    fn set_offloads(&self, state: &str) {
        let set = |interface| format!("ethtool -K {interface} tx {state} tso {state} gso {state};");
        self.net.sh(&(set("p1") + &set("p2")));
        self.hosts.iter().for_each(|host| drop(host.sh(&set("eth0"))));
    }

    fn sample(&mut self, measure: Measure) {
        let value = match measure {
            Measure::PacketRate => self.packet_rate(),
            _ if [BMV2_OTHER, EMBEDDED_OTHER].contains(&self.name) => return,
            Measure::Tcp => self.tcp(),
            // Below 10 ms `ping` spins between requests. Above, it sleeps and every cache goes cold.
            Measure::Ping => self.ping("-c 100 -i 0.003"),
            Measure::SlowPing => self.ping("-c 25 -i 0.02"),
            // BMv2 cannot carry such frames.
            Measure::OffloadedTcp if [BMV2_L2, BMV2, BMV2_LINK].contains(&self.name) => return,
            Measure::OffloadedTcp => {
                self.set_offloads("on");
                let value = self.tcp();
                self.set_offloads("off");
                value
            }
        };
        self.samples[measure as usize].push(value);
        self.drain();
    }

    /// Frames that have reached the second host.
    fn delivered(&self) -> f64 {
        let table =
            self.hosts[1].enter(|| fs::read_to_string("/proc/thread-self/net/dev").unwrap());
        let row = table.split_once("eth0:").unwrap().1;
        row.split_whitespace().nth(1).unwrap().parse().unwrap()
    }

    /// Waits for the switch's queues to empty, so that they cost the next contender nothing.
    fn drain(&self) {
        let mut before = -1.0;
        while std::mem::replace(&mut before, self.delivered()) != before {
            thread::sleep(Duration::from_millis(50));
        }
    }

    fn packet_rate(&self) -> f64 {
        const BATCH: usize = 64;
        let (sender, frame) = (self.hosts[0].sender(), network::frame(1, SINK));
        let end = Instant::now() + WARM_UP + WINDOW + WARM_UP;
        thread::scope(|scope| {
            scope.spawn(|| {
                let mut headers = MultiHeaders::<LinkAddr>::preallocate(BATCH, None);
                let (frames, nowhere) = ([[IoSlice::new(&frame)]; BATCH], [None; BATCH]);
                while Instant::now() < end {
                    let flags = MsgFlags::empty();
                    let _ = sendmmsg(sender.as_raw_fd(), &mut headers, &frames, nowhere, [], flags);
                }
            });
            thread::sleep(WARM_UP);
            let (before, start) = (self.delivered(), Instant::now());
            thread::sleep(WINDOW);
            (self.delivered() - before) / start.elapsed().as_secs_f64() / 1e3
        })
    }

    fn tcp(&self) -> f64 {
        let listener = self.hosts[1].enter(|| TcpListener::bind("10.0.0.2:0").unwrap());
        let address = listener.local_addr().unwrap();
        let mut sender =
            self.hosts[0].enter(|| TcpStream::connect_timeout(&address, PATIENCE).unwrap());
        let mut receiver = listener.accept().unwrap().0;
        receiver.set_read_timeout(Some(PATIENCE)).unwrap();
        let sending = thread::spawn(move || {
            let data = vec![0; 128 << 10];
            while sender.write_all(&data).is_ok() {}
        });

        let mut buffer = vec![0; 128 << 10];
        let [_, rate] = [WARM_UP, WINDOW].map(|window| {
            let (start, mut bytes) = (Instant::now(), 0);
            while start.elapsed() < window {
                bytes += receiver.read(&mut buffer).unwrap();
            }
            bytes as f64 * 8.0 / start.elapsed().as_secs_f64() / 1e6
        });
        drop(receiver);
        sending.join().unwrap();
        rate
    }

    fn ping(&self, pace: &str) -> f64 {
        let output = self.hosts[0].sh(&format!("ping -n {pace} 10.0.0.2"));
        let times = output.split("time=").skip(1).map(|rest| rest.split(' ').next().unwrap());
        median(&times.map(|time| time.parse::<f64>().unwrap() * 1e3).collect::<Vec<_>>())
    }
}

/// Its resident memory, and the clock ticks of CPU that it takes in a second.
fn idle_cost(switch: &Running) -> String {
    let read =
        |file| fs::read_to_string(format!("/proc/{}/{file}", switch.process.0.id())).unwrap();
    let ticks = || {
        read("stat").split(' ').skip(13).take(2).map(|it| it.parse::<u64>().unwrap()).sum::<u64>()
    };
    let before = ticks();
    thread::sleep(Duration::from_secs(1));
    let ticks = ticks() - before;

    let (mut resident, mut shared, mut is_file) = (0.0, 0.0, false);
    for line in read("smaps").lines() {
        let megabytes = |kibibytes: &str| kibibytes.parse::<f64>().unwrap() * 1024.0 / 1e6;
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            ["Rss:", size, _] => {
                resident += megabytes(size);
                shared += if is_file { megabytes(size) } else { 0.0 };
            }
            ["Anonymous:", size, _] if is_file => shared -= megabytes(size),
            [first, ..] if !first.ends_with(':') => is_file = line.contains(" /"),
            _ => {}
        }
    }
    format!(
        "takes {ticks} CPU ticks in 1 s and holds {resident:.1} MB, of which {shared:.1} MB are \
         pages of the program and its libraries that all switches share"
    )
}

/// The ticks that this machine has worked, and those that it has waited for its hypervisor.
fn cpu_ticks() -> [u64; 2] {
    let stat = fs::read_to_string("/proc/stat").unwrap();
    let ticks: Vec<u64> = stat.split_whitespace().skip(1).map_while(|it| it.parse().ok()).collect();
    let [user, nice, system, _idle, _disk, irq, softirq, stolen, ..] = ticks[..] else {
        panic!("/proc/stat is too short")
    };
    [user + nice + system + irq + softirq, stolen]
}

fn report(contenders: &[Contender]) {
    let mut table = Table::new();
    table.load_style(presets::ASCII_MARKDOWN);
    table.set_header(["Median (range)"].into_iter().chain(MEASURES.map(|(_, unit)| unit)));
    for contender in contenders {
        let cells = contender.samples.iter().map(|samples| median_and_range(samples));
        table.add_row([contender.name.to_owned()].into_iter().chain(cells));
    }
    println!("{table}\n");

    let mut table = Table::new();
    table.load_style(presets::ASCII_MARKDOWN).set_header([
        "This",
        "over this",
        "in",
        "Median (quartiles)",
        "Goal",
    ]);
    for (a, b, measure, goal) in [
        (BMV2, BMV2_L2, Measure::PacketRate, "≥ 0.7"),
        (BMV2, BMV2_OTHER, Measure::PacketRate, "≥ 0.9"),
        (EMBEDDED, EMBEDDED_OTHER, Measure::PacketRate, "≥ 0.9"),
        (BMV2, BMV2_LINK, Measure::PacketRate, "≥ 0.8"),
        (EMBEDDED, BMV2, Measure::PacketRate, "≥ 10"),
        (EMBEDDED, BMV2, Measure::Ping, "≤ 0.25"),
        (EMBEDDED, BMV2, Measure::SlowPing, "≤ 0.25"),
        (ONE_THREAD, BMV2, Measure::Ping, ""),
        (POLLING, BMV2, Measure::Ping, ""),
        (EMBEDDED, BRIDGE, Measure::PacketRate, "≥ 0.8"),
        (EMBEDDED, BRIDGE, Measure::Tcp, "≥ 0.8"),
        (EMBEDDED, BRIDGE, Measure::OffloadedTcp, "≥ 1"),
        (EMBEDDED, BRIDGE, Measure::Ping, "≤ 1.3"),
        (EMBEDDED, RELEASED, Measure::PacketRate, "≥ 0.95"),
        (RELEASED, BRIDGE, Measure::PacketRate, ""),
        (RELEASED, BRIDGE, Measure::OffloadedTcp, ""),
        (RELEASED, BRIDGE, Measure::Ping, ""),
        (REDIRECT, BRIDGE, Measure::PacketRate, ""),
        (REDIRECT, BRIDGE, Measure::OffloadedTcp, ""),
        (REDIRECT, BRIDGE, Measure::Ping, ""),
        (UNPRIVILEGED, BRIDGE, Measure::Tcp, ""),
        (UNPRIVILEGED, BRIDGE, Measure::OffloadedTcp, ""),
    ] {
        let samples =
            |name| Some(&contenders.iter().find(|it| it.name == name)?.samples[measure as usize]);
        if let Some((over, under)) = samples(a).zip(samples(b)) {
            // A machine's speed drifts, so only samples of the same round are compared.
            let ratios: Vec<_> = over.iter().zip(under).map(|(over, under)| over / under).collect();
            let [low, middle, high] = [0.25, 0.5, 0.75].map(|share| quantile(&ratios, share));
            let ratio = format!("{middle:.3} ({low:.2}–{high:.2})");
            table.add_row([a, b, MEASURES[measure as usize].1, &ratio, goal]);
        }
    }
    println!("{table}");
}
