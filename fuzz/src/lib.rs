//! What must hold for any input. `tests/network/fuzz.rs` includes this file, and makes the seeds.

use std::{
    net::{IpAddr, Ipv4Addr},
    sync::LazyLock,
    time::Duration,
};

use etherparse::{LaxNetSlice, LaxSlicedPacket};
use prost::Message;
use secap::{
    config::{CPU_PORT, Mode},
    control::api::{LinkState, Request, Response},
    lab::frames,
    p4rt::{
        config::P4Info,
        v1::{ForwardingPipelineConfig, PacketIn},
    },
    pipeline::{Registers, Report, exchange},
    softswitch::{Device, Output},
    testbed::{Memory, Network, Topology},
    wire::{
        Arp, Ethernet, MacAddr, Udp,
        decoy::Decoy,
        eapol::Eapol,
        lldp::{self, Lldp},
        nd::{self, Neighbour},
        radius::{self, Packet},
        sldp::Sldp,
    },
};

/// h1 of the paper topology.
const VICTIM_MAC: MacAddr = MacAddr::from_bits(0x0200_0000_0001);
const VICTIM_IPS: [IpAddr; 2] =
    [IpAddr::V4(Ipv4Addr::new(10, 0, 0, 1)), IpAddr::V6(nd::link_local(VICTIM_MAC))];
/// The attacker's hosts: one bound, one on a fresh port, and one on a fresh multi-host port.
const ATTACKERS: [(&str, &str, u16); 3] = [("h4", "s1", 3), ("x1", "s1", 4), ("x3", "s3", 1)];
/// Stands between the frames of one input, so that a mutation can change a frame's length.
pub const SEPARATOR: [u8; 4] = *b"\xf0\x0f\xf0\x0f";
/// The P4Info of the programs that seed `pipeline_json`.
const P4INFOS: [&[u8]; 2] = [
    include_bytes!("../../tests/softswitch/programs/l2.p4info.bin"),
    include_bytes!("../../tests/softswitch/programs/features.p4info.bin"),
];

/// The parsers of frames that reach the controller. What they read can be written and read again.
pub fn discovery(frame: &[u8]) {
    if let Some(lldp) = Lldp::parse(frame) {
        assert_eq!(Lldp::parse(&lldp.emit("s1")), Some(lldp));
    }
    if let Some(sldp) = Sldp::parse(frame) {
        assert_eq!(Sldp::parse(&sldp.emit()), Some(sldp));
    }
    if let Some((header, arp)) = Arp::parse(frame) {
        assert_eq!(Arp::parse(&arp.emit(&header)), Some((header, arp)));
    }
    if let Some(probe) = Decoy::like(frame).and_then(|decoy| decoy.emit(|bytes| bytes.fill(7))) {
        assert!(Decoy::like(&probe).is_some());
    }
    let _ = (lldp::system_name(frame), Neighbour::parse(frame), Udp::parse(frame));
}

/// A switch's packet-in. Registers read back from a message, and from the text that shows them.
pub fn registers(message: &[u8]) {
    let Ok(packet) = PacketIn::decode(message) else { return };
    let _ = Report::read(&packet).map(|report| report.ip());
    let Some((sequence, read)) = Registers::read(&packet.payload) else { return };
    let _ = (read.mac(), read.ips());
    for (register, cells) in &read.0 {
        for &cell in cells {
            assert_eq!(register.parse(&register.show(cell)), Some(cell));
        }
    }
    let again = exchange(1, sequence, &read.0).payload;
    assert_eq!(Registers::read(&again), Some((sequence, read)));
}

/// A program is refused, or else runs any frame to its end.
pub fn pipeline_json(json: &[u8]) {
    let is_l2 = json.len() < 20_000;
    let p4info = P4Info::decode(P4INFOS[usize::from(!is_l2)]).ok();
    let config = ForwardingPipelineConfig { p4info, p4_device_config: json.into(), cookie: None };
    let mut device = Device::new(CPU_PORT);
    if device.set_pipeline(&config).is_ok() {
        for (byte, length) in (0..=u8::MAX).step_by(5).zip([0, 14, 60, 200].into_iter().cycle()) {
            device.receive(byte.into(), &vec![byte; length], Duration::MAX, &mut |_| {});
        }
    }
}

/// Frames, each after a byte that picks its sender.
fn script(mut input: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    std::iter::from_fn(move || {
        let (&sender, rest) = input.split_first()?;
        let end = rest.windows(SEPARATOR.len()).position(|bytes| bytes == SEPARATOR);
        input = end.map_or(&[], |end| &rest[end + SEPARATOR.len()..]);
        Some((usize::from(sender) % ATTACKERS.len(), &rest[..end.unwrap_or(rest.len())]))
    })
}

/// The paper topology, where the victim and h4 are bound.
fn settled() -> Memory {
    let mut net = Memory::start(Topology::paper()).unwrap();
    let multi_host =
        Request::SetMode { switch: "s3".parse().unwrap(), port: Some(1), mode: Mode::MultiHost };
    net.request(multi_host).unwrap();
    assert!(net.ping("h4", VICTIM_IPS[0]).unwrap());
    let own = (VICTIM_MAC, VICTIM_IPS[1]);
    net.send("h1", &frames::datagram(own, own)).unwrap();
    net.wait(Duration::from_millis(20)).unwrap();
    net
}

/// As a parser other than the pipeline's reads it.
fn speaks_for_victim(frame: &[u8]) -> bool {
    let source = match LaxSlicedPacket::from_ethernet(frame).ok().and_then(|packet| packet.net) {
        Some(LaxNetSlice::Ipv4(ip)) => Some(ip.header().source_addr().into()),
        Some(LaxNetSlice::Ipv6(ip)) => Some(ip.header().source_addr().into()),
        _ => None,
    };
    let arp = Arp::parse(frame).map(|(_, arp)| arp.sender);
    let advertised = Neighbour::parse(frame).filter(|it| it.is_advertisement).map(|it| it.target);
    let ips = [source, arp.map(|(_, ip)| ip.into()), advertised.map(IpAddr::V6)];
    frame[6..12] == VICTIM_MAC.0
        || arp.is_some_and(|(mac, _)| mac == VICTIM_MAC)
        || ips.into_iter().flatten().any(|ip| VICTIM_IPS.contains(&ip))
}

/// With no controller to help, `secap.p4` forwards nothing that speaks for the victim.
pub fn pipeline(input: &[u8]) {
    static SWITCHES: LazyLock<[Device; 3]> = LazyLock::new(|| {
        let mut net = settled();
        ATTACKERS.map(|(_, switch, _)| net.device(switch).unwrap().clone())
    });
    let mut switches = [const { None }; 3];
    for (sender, frame) in script(input) {
        let switch = switches[sender].get_or_insert_with(|| SWITCHES[sender].clone());
        switch.receive(ATTACKERS[sender].2, frame, Duration::from_secs(60), &mut |output| {
            if let Output::Frame { frame: sent, .. } = output {
                assert!(sent == frame && !speaks_for_victim(sent), "{sent:02x?}");
            }
        });
    }
}

/// With the controller too, an attacker hurts only its own ports.
pub fn network(input: &[u8]) {
    let mut net = settled();
    for (sender, frame) in script(input).take(16) {
        net.send(ATTACKERS[sender].0, frame).unwrap();
        net.wait(Duration::from_millis(2)).unwrap();
    }
    // Long enough for the claims that the frames have opened to be settled.
    net.wait(Duration::from_secs(2)).unwrap();
    let Ok(Response::Ports(ports)) = net.request(Request::Ports) else { panic!("no ports") };
    assert_eq!((ports[0].mac, &ports[0].ips[..]), (Some(VICTIM_MAC), &VICTIM_IPS[..]));
    let Ok(Response::Links(links)) = net.request(Request::Links) else { panic!("no links") };
    assert_eq!(links.iter().filter(|link| link.state == LinkState::Verified).count(), 2);
}

/// EAPOL and RADIUS. What they read can be written and read again, and a reply that the input
/// makes is refused with any other secret.
pub fn authentication(input: &[u8]) {
    if let Ok(message) = Eapol::parse(input) {
        let frame = message.emit(&Ethernet::new(VICTIM_MAC, VICTIM_MAC));
        assert_eq!(Eapol::parse(&frame[14..]), Ok(message));
    }
    let request = [7; 16];
    // A fuzzer cannot sign, so only the seeds pass here. The rest try the lengths.
    if let Ok(packet) = Packet::parse(input, b"secret", Some(&request)) {
        assert!(input.starts_with(&packet.emit(b"secret", true).unwrap()));
    }
    let attributes = input.split(|&byte| byte == SEPARATOR[0]).filter_map(<[u8]>::split_first);
    let attributes = attributes.filter(|(kind, _)| **kind != radius::MESSAGE_AUTHENTICATOR);
    let attributes = attributes.map(|(kind, value)| (*kind, value.to_vec())).collect();
    let reply = Packet::new(radius::ACCESS_ACCEPT, 1, request, attributes);
    if let Some(bytes) = reply.emit(b"secret", true) {
        let read = Packet::parse(&bytes, b"secret", Some(&request)).unwrap();
        assert!((0..=255).all(|kind| read.joined(kind) == reply.joined(kind)));
        assert!(Packet::parse(&bytes, b"other", Some(&request)).is_err());
    }
}
