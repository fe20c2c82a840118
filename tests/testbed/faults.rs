//! Controllers and switches that die under traffic.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use etherparse::PacketBuilder;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use secap::{
    config::Mode,
    control::api::{Request, Response},
    testbed::{Network, Testbed, Wait},
    wire::MacAddr,
};

use crate::bed::{Bed, setting, until};

crate::on_each_target! { "needs namespaces and ping":
    killing_the_controller_loses_no_ping_and_admits_no_spoofing,
    killing_the_controller_loses_nothing_acknowledged,
    a_restarted_switch_gives_a_spoofer_no_opening,
    a_standby_takes_over_and_loses_no_ping,
}

const H1: MacAddr = MacAddr::from_bits(0x0200_0000_0001);

/// A broadcast from h1's IP address.
fn as_h1(mac: MacAddr, text: &[u8]) -> Vec<u8> {
    let ip = PacketBuilder::ethernet2(mac.0, [0xff; 6]).ipv4([10, 0, 0, 1], [10, 0, 0, 255], 64);
    let mut frame = Vec::new();
    ip.udp(9, 9).write_to_vec(&mut frame, text).unwrap();
    frame
}

/// x1, which has never held a lock, and h4 send from h1's addresses. h2 and h1 listen.
struct Spoofing {
    listener: Testbed,
    stop: Arc<AtomicBool>,
    sender: JoinHandle<u32>,
}

impl Spoofing {
    fn start(bed: &Bed) -> Self {
        bed.await_ping("h1", "10.0.0.4");
        let (mut listener, mut network) = (bed.open(), bed.open());
        until("the controller knows h1", || bed.secap("hosts").contains("10.0.0.1"));
        listener.settle().unwrap();
        ["h1", "h2"].into_iter().for_each(|host| listener.tap(host).unwrap());
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = Arc::downgrade(&stop);
        let sender = thread::spawn(move || {
            let hosts = ["x1", "h4"].map(|host| network.topology().host(host).unwrap().clone());
            let mut sent = 0;
            while stopped.upgrade().is_some_and(|stop| !stop.load(Ordering::Relaxed)) {
                for (host, mac) in hosts.iter().flat_map(|host| [(host, H1), (host, host.mac)]) {
                    network.send(&host.name, &as_h1(mac, b"spoofed")).unwrap();
                    sent += 1;
                }
                thread::sleep(Duration::from_millis(4));
            }
            sent
        });
        Self { listener, stop, sender }
    }

    fn assert_none_passed(mut self) {
        self.stop.store(true, Ordering::Relaxed);
        let sent = self.sender.join().unwrap();
        // The same frame from h1 itself does pass, and after any that were under way.
        let mut heard = Vec::new();
        let genuine = self.listener.wait_until(Duration::from_secs(45), |network| {
            network.send("h1", &as_h1(H1, b"genuine"))?;
            heard.extend(network.receive("h1")?.into_iter().chain(network.receive("h2")?));
            Ok(heard.iter().any(|captured| captured.frame.ends_with(b"genuine")))
        });
        assert!(genuine.unwrap() && sent > 0);
        let passed = heard.iter().filter(|captured| captured.frame.ends_with(b"spoofed")).count();
        assert_eq!(passed, 0, "of {sent} spoofed frames");
        println!("{sent} spoofed frames, none passed");
    }
}

fn killing_the_controller_loses_no_ping_and_admits_no_spoofing(target: &str) {
    let bed = Bed::up(target, "paper");
    let spoofing = Spoofing::start(&bed);
    let stream = bed.stream("h1", "10.0.0.3");
    for _ in 0..2 {
        bed.secap("testbed kill controller");
        stream.advance();
        bed.secap("testbed start controller");
        bed.open().settle().unwrap();
        stream.advance();
    }
    stream.assert_none_lost();
    spoofing.assert_none_passed();
}

/// Set SECAP_KILLS for a longer run.
fn killing_the_controller_loses_nothing_acknowledged(target: &str) {
    let kills = setting("SECAP_KILLS", 5);
    let bed = Bed::up(target, "paper");
    let (mut network, mut rng) = (bed.open(), StdRng::seed_from_u64(6));
    let mut count = 0_u32;
    let mut next_change = move || {
        count += 1;
        let mode = Mode::ALL[count as usize % 3];
        let port = ["s1:4", "s3:1", "s2:2"][count as usize / 3 % 3]
            .parse::<secap::config::PortId>()
            .unwrap();
        if port.switch.as_str() == "s2" {
            let request = Request::SetMode { switch: port.switch.clone(), port: Some(2), mode };
            return (port, mode.to_string(), request);
        }
        let (mac, ip) =
            (MacAddr::from_bits(0x0200_0100_0000 + u64::from(count)), 0x0a80_0000 + count);
        let ips = vec![std::net::Ipv4Addr::from_bits(ip).into()];
        (port.clone(), format!("{mac} {ips:?}"), Request::Bind { port, mac, ips })
    };

    // For each port: what was last acknowledged, and what was asked for since.
    let mut allowed = BTreeMap::<_, Vec<String>>::new();
    let mut acknowledged = 0;
    for _ in 0..kills {
        let (port, value, request) = next_change();
        network.request(request).unwrap();
        acknowledged += 1;
        allowed.insert(port, vec![value]);

        let (killer, delay) = (bed.open(), Duration::from_micros(rng.random_range(0..100_000)));
        let kill = thread::spawn(move || {
            thread::sleep(delay);
            killer.kill("controller").unwrap();
        });
        while !kill.is_finished() {
            let (port, value, request) = next_change();
            if network.request(request).is_ok() {
                acknowledged += 1;
                allowed.insert(port, vec![value]);
            } else {
                allowed.entry(port).and_modify(|values| values.push(value));
                break;
            }
        }
        kill.join().unwrap();
        network.revive("controller").unwrap();
        network.settle().unwrap();
        let Ok(Response::Ports(ports)) = network.request(Request::Ports) else {
            panic!("no ports")
        };
        for (port, values) in ports.iter().filter_map(|port| Some((port, allowed.get(&port.port)?)))
        {
            let binding = format!("{} {:?}", port.mac.unwrap_or_default(), port.ips);
            let kept = values.contains(&binding) || values.contains(&port.mode.to_string());
            assert!(kept, "{port:?} has none of {values:?}");
        }
    }
    println!("{target}: {kills} kills among {acknowledged} acknowledged changes");
}

fn a_restarted_switch_gives_a_spoofer_no_opening(target: &str) {
    let bed = Bed::up(target, "paper");
    bed.await_ping("h1", "10.0.0.3");
    let spoofing = Spoofing::start(&bed);
    let mut network = bed.open();
    let mut reaches_h3 =
        || network.ping_within("h1", [10, 0, 0, 3].into(), Duration::from_millis(20)).unwrap();
    for _ in 0..2 {
        bed.secap("testbed kill s1");
        assert!(!reaches_h3());
        let start = Instant::now();
        bed.secap("testbed start s1");
        until("h1 reaches h3 again", &mut reaches_h3);
        println!("{target}: reachable {:?} after the switch was started", start.elapsed());
    }
    spoofing.assert_none_passed();
}

fn a_standby_takes_over_and_loses_no_ping(target: &str) {
    let bed = Bed::up(target, "paper");
    bed.sh("controller", "mkdir -m 700 standby; cp -p state/key standby");
    let run = "secap --dir standby run --standby -c state/testbed.yaml";
    let _standby = bed.spawn("controller", "standby.log", run);
    let status = || {
        let output = bed.command("--dir standby --json status").output().unwrap();
        serde_json::from_slice::<serde_json::Value>(&output.stdout).unwrap_or_default()
    };
    until("the standby waits", || status()["role"] == "standby");
    let spoofing = Spoofing::start(&bed);
    let stream = bed.stream("h1", "10.0.0.3");
    assert_eq!(status()["role"], "standby");

    bed.secap("testbed kill controller");
    let took = until("the standby has taken over", || {
        let status = status();
        status["role"] == "primary" && status["links"] == 2 && status["settled"] == true
    });
    println!("{target}: the standby took over in {took:?}");
    bed.sh("x3", "ip address add 10.0.0.9/24 dev eth0");
    bed.await_ping("x3", "10.0.0.1");
    until("it has learned a new host", || bed.secap("--dir standby hosts").contains("10.0.0.9"));
    stream.assert_none_lost();
    spoofing.assert_none_passed();
}
