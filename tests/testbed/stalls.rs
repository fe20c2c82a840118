//! A controller that takes no reports, while a host causes as many as it can.
//!
//! SECAP_STALL_SECONDS makes the stall longer.

use std::{net::Ipv4Addr, time::Duration};

use dhcproto::v4::MessageType;
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use secap::{
    lab::{flood, frames},
    testbed::Network,
    wire::MacAddr,
};

use crate::bed::{Bed, setting, until};

crate::on_each_target! { "needs namespaces, ip and ping":
    a_stopped_controller_costs_no_ping,
    an_unreachable_controller_costs_no_ping,
}

/// Frames a second. The port's meter is opened to this, so that queues fill in seconds.
const RATE: u32 = 600;
const FULL_SIZE: usize = 1514;

const TOPOLOGY: &str = "
hosts:
  h1: { port: s1:1, ips: [10.0.0.1/24] }
  h2: { port: s1:2, ips: [10.0.0.2/24] }
  x1: { port: s1:3 }
controller:
  ports: { s1:3: { mode: multi-host } }";

/// A datagram or a DHCP request, in turn, from an address of its own.
fn from_a_new_address(number: u32) -> Vec<u8> {
    let mac = MacAddr::from_bits(0x0207_0000_0000 + u64::from(number));
    let none = (mac, Ipv4Addr::UNSPECIFIED.into());
    let (from, to, ports, mut payload) = if number.is_multiple_of(2) {
        let h2 = (MacAddr::from_bits(0x0200_0000_0002), [10, 0, 0, 2].into());
        ((mac, Ipv4Addr::from_bits(0x0a40_0000 + number).into()), h2, (9, 9), Vec::new())
    } else {
        let message = frames::dhcp(MessageType::Discover, mac, Vec::new());
        let everyone = (MacAddr::BROADCAST, Ipv4Addr::BROADCAST.into());
        (none, everyone, (68, 67), dhcproto::Encodable::to_vec(&message).unwrap())
    };
    payload.resize(FULL_SIZE - 42, 0);
    frames::udp(from, to, ports, &payload)
}

/// `set_stalled` is given the testbed and the controller's process.
fn no_ping_is_lost(target: &str, set_stalled: impl Fn(&Bed, Pid, bool)) {
    let seconds = setting("SECAP_STALL_SECONDS", 6);
    let bed = Bed::from_yaml(target, &format!("{TOPOLOGY}\n  meters: {{ host: {RATE} }}"));
    let mut network = bed.open();
    let controller = Pid::from_raw(network.controller().unwrap().overview().unwrap().pid as i32);
    let stream = bed.stream("h1", "10.0.0.2");
    until("both hosts are known", || bed.json("hosts").as_array().unwrap().len() == 2);
    network.settle().unwrap();

    let frames: Vec<_> = (0..RATE * seconds).map(from_a_new_address).collect();
    let turns: Vec<_> = frames.iter().map(|frame| ("x1", frame.as_slice())).collect();
    set_stalled(&bed, controller, true);
    let end = network.now() + Duration::from_secs(seconds.into());
    let rate = flood::pour(&mut network, &turns, RATE, |network| Ok(network.now() < end)).unwrap();
    println!("{target}: {rate:.0} frames a second for {seconds} s");
    // A switch that waited for the controller would still be waiting.
    stream.advance();
    set_stalled(&bed, controller, false);

    // Reports flow again.
    let mut number = RATE * seconds;
    until("the controller hears of a new host", || {
        number += 2;
        network.send("x1", &from_a_new_address(number & !1)).unwrap();
        bed.json("hosts").as_array().unwrap().len() > 2
    });
    network.settle().unwrap();
    stream.assert_none_lost();
}

fn a_stopped_controller_costs_no_ping(target: &str) {
    no_ping_is_lost(target, |_, controller, stalled| {
        kill(controller, if stalled { Signal::SIGSTOP } else { Signal::SIGCONT }).unwrap();
    });
}

/// The testbed's own loopback is its control cable. Without it, neither end hears of the other.
fn an_unreachable_controller_costs_no_ping(target: &str) {
    no_ping_is_lost(target, |bed, _, stalled| {
        bed.sh("controller", if stalled { "ip link set lo down" } else { "ip link set lo up" });
    });
}
