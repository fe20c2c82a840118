//! What a flood from one port costs the controller.
//!
//! SECAP_FLOOD_RATE (frames a second) and SECAP_FLOOD_SECONDS make this a measurement.

use std::{
    fs,
    net::Ipv4Addr,
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::{Duration, Instant},
};

use dhcproto::v4::MessageType;
use secap::{
    lab::{flood, frames},
    testbed::Testbed,
    wire::{Arp, Ethernet, MacAddr},
};

use crate::bed::{Bed, setting, until};

crate::on_each_target!("needs namespaces and udhcpc": floods_stay_in_the_switch);

const H4: MacAddr = MacAddr::from_bits(0x0200_0000_0004);

/// The default of `meters.host`. The meter's burst is a second's worth more.
const METER: f64 = 50.0;

/// A bound on what one admitted frame brings about: its packet-in, and a write to every switch.
const BYTES_A_FRAME: f64 = 2_500.0;

struct Flood {
    name: &'static str,
    host: &'static str,
    /// Whether its frames are for the controller to judge.
    metered: bool,
    frame: fn(u32) -> Vec<u8>,
}

const FLOODS: [Flood; 4] = [
    Flood { name: "LLDP", host: "h4", metered: false, frame: lldp },
    Flood { name: "ARP replies", host: "h4", metered: false, frame: arp_reply },
    Flood { name: "DHCP", host: "x1", metered: true, frame: discover },
    Flood { name: "new MACs", host: "x1", metered: true, frame: from_a_new_mac },
];

fn made_up(number: u32) -> MacAddr {
    MacAddr::from_bits(0x0207_0000_0000 + u64::from(number))
}

/// With a chassis ID, a port ID and a time to live.
fn lldp(_: u32) -> Vec<u8> {
    let fields = [&[2, 7, 4][..], &H4.0, &[4, 2, 7, b'1', 6, 2, 0, 120, 0, 0]].concat();
    Ethernet::new(H4, MacAddr::from_bits(0x0180_c200_000e)).emit(0x88cc, &fields)
}

fn arp_reply(number: u32) -> Vec<u8> {
    let sender = (made_up(number), Ipv4Addr::from_bits(0x0a40_0000 + number));
    Arp::reply(sender, sender).emit(&Ethernet::new(sender.0, MacAddr::BROADCAST))
}

fn discover(number: u32) -> Vec<u8> {
    let message = frames::dhcp(MessageType::Discover, made_up(number), Vec::new());
    frames::dhcp_frame((made_up(number), Ipv4Addr::UNSPECIFIED), &message)
}

fn from_a_new_mac(number: u32) -> Vec<u8> {
    Ethernet::new(made_up(1 << 16 | number), H4).emit(0x88b5, &[0; 46])
}

/// Sends at `rate` until told to stop, and returns the rate that it reached.
fn pour(mut network: Testbed, flood: &Flood, rate: u32, stop: &AtomicBool) -> f64 {
    let frames: Vec<_> = (0..4096).map(flood.frame).collect();
    let turns: Vec<_> = frames.iter().map(|frame| (flood.host, frame.as_slice())).collect();
    flood::pour(&mut network, &turns, rate, |_| Ok(!stop.load(Ordering::Relaxed))).unwrap()
}

/// The first number after `key` in one of a process's files.
fn figure(pid: u32, file: &str, key: &str) -> f64 {
    let text = fs::read_to_string(format!("/proc/{pid}/{file}")).unwrap();
    text.split_once(key).unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
}

fn floods_stay_in_the_switch(target: &str) {
    let rate = setting("SECAP_FLOOD_RATE", 1_000);
    let window = Duration::from_secs(setting("SECAP_FLOOD_SECONDS", 2).into());
    let bed = Bed::up(target, "paper");
    bed.secap("mode set s1:4 multi-host");
    for host in ["h2", "h3", "h4"] {
        bed.await_ping(host, "10.0.0.1");
    }
    until("h4 is bound", || bed.secap("hosts").contains("10.0.0.4"));
    let controller = bed.open().controller().unwrap().overview().unwrap().pid;
    // All that crosses the controller's loopback is the control channel, TCP's headers included.
    let control_rate = || {
        let (start, before) = (Instant::now(), figure(controller, "net/dev", "lo:"));
        thread::sleep(window);
        (figure(controller, "net/dev", "lo:") - before) / start.elapsed().as_secs_f64()
    };
    let memory = || figure(controller, "status", "RssAnon:");

    // The first window holds the end of the start-up.
    let idle = control_rate().min(control_rate());
    let idle_memory = memory();
    println!("{target}: idle: {idle:.0} B/s, {idle_memory} kB");
    for flood in &FLOODS {
        let stop = AtomicBool::new(false);
        let (reached, bytes, leased) = thread::scope(|scope| {
            let sender = scope.spawn(|| pour(bed.open(), flood, rate, &stop));
            let bytes = control_rate();
            let leased = bed.try_sh("h1", "udhcpc -f -q -n -t 20 -T 1 -i eth0 -s /bin/true");
            stop.store(true, Ordering::Relaxed);
            (sender.join().unwrap(), bytes, leased)
        });
        let (name, ratio, memory) = (flood.name, bytes / idle, memory());
        println!(
            "{target}: {name} at {reached:.0}/s: {bytes:.0} B/s ({ratio:.2} of idle), {memory} kB"
        );
        // Wide enough for windows that catch one more round of discovery than another.
        let admitted = if flood.metered { METER + METER / window.as_secs_f64() } else { 0.0 };
        assert!(bytes < 3.0 * idle + admitted * BYTES_A_FRAME, "{name} reached the controller");
        assert!(memory < idle_memory + 8_000.0, "the controller has grown");
        assert!(leased, "h1 got no lease");
    }
    assert!(!bed.secap("events").contains("link_down"));
    assert_eq!([bed.link_state("s1:2"), bed.link_state("s2:3")], ["verified"; 2]);
}
