//! The fuzz targets on their seeds, which `SECAP_CORPUS=DIR` also writes out for cargo-fuzz.

#[path = "../../fuzz/src/lib.rs"]
mod targets;

use std::{fs, path::Path};

use dhcproto::v4::{DhcpOption, MessageType};
use prost::Message;
use secap::{
    p4rt::v1::{PacketIn, PacketMetadata},
    pipeline::{Registers, exchange},
    wire::{
        eapol::{Code, Eap, Eapol},
        lldp::Lldp,
        nd::{self, Neighbour},
        radius::{self, Packet},
        sldp::Sldp,
    },
};

use crate::support::*;

fn run(name: &str, target: fn(&[u8]), seeds: impl IntoIterator<Item = Vec<u8>>) {
    let corpus = std::env::var_os("SECAP_CORPUS").map(|dir| Path::new(&dir).join(name));
    for (number, seed) in seeds.into_iter().enumerate() {
        target(&seed);
        if let Some(corpus) = &corpus {
            fs::create_dir_all(corpus).unwrap();
            fs::write(corpus.join(format!("seed-{number}")), seed).unwrap();
        }
    }
}

/// One of each kind that the pipeline tells apart, from host `number`'s addresses.
fn frames_of(number: u8) -> Vec<Vec<u8>> {
    let (own, ipv4) = (mac(number), format!("10.0.0.{number}"));
    let (header, ipv6) = (Ethernet::new(own, mac(3)), nd::link_local(own));
    let (message, proof) = (1, [9; 32]);
    let hello =
        Lldp { chassis: own, port: 1, time_to_live: 6, message, sequence: 1, nonce: 1, proof };
    let wish = vec![DhcpOption::RequestedIpAddress(ipv4.parse().unwrap())];
    let dhcp = |kind| frames::dhcp_frame((own, 0.into()), &frames::dhcp(kind, own, wish.clone()));
    let solicit = [&[1, 0, 0, 1, 0, 1, 0, 10, 0, 3, 0, 1][..], &own.0].concat();
    vec![
        hello.emit("s1"),
        Sldp { token: own, datapath: 1, port: 1 }.emit(),
        who_has(own, &ipv4),
        to_h3(own, &ipv4),
        frames::tagged(&to_h3(own, &ipv4), &[(0x88a8, 0), (0x8100, 7)]),
        frames::in_snap(&who_has(own, &ipv4)),
        frames::behind_extension(&to_h3(own, &ipv6.to_string()), 44),
        Neighbour::solicit((own, ipv6), nd::link_local(mac(3))).emit(&header),
        Neighbour::advertise(ipv6, own).emit(&header),
        nd::router_advertisement(&header, ipv6, 1800),
        dhcp(MessageType::Discover),
        dhcp(MessageType::Request),
        frames::udp((own, ipv6.into()), (mac(3), ip("ff02::1:2")), (546, 547), &solicit),
    ]
}

/// An attacker's own frame, the victim's, and the victim's from the attacker's MAC.
fn scripts() -> impl Iterator<Item = Vec<u8>> {
    (0u8..).zip(frames_of(4).into_iter().zip(frames_of(1))).map(|(turn, (own, victims))| {
        let attacker = mac(if turn % 3 == 0 { 4 } else { 9 });
        let frames = [patched(&own, 6, &attacker.0), patched(&victims, 6, &attacker.0), victims];
        frames.map(|frame| [&[turn][..], &frame].concat()).join(&targets::SEPARATOR[..])
    })
}

#[test]
fn frames_read_back() {
    run("discovery", targets::discovery, frames_of(4));
}

#[test]
fn registers_read_back() {
    let locks = Registers::locks(Some(mac(1)), &[ip("10.0.0.1"), ip("fe80::1")], true);
    let metadata = (1..=5).map(|metadata_id| PacketMetadata { metadata_id, value: vec![1] });
    let packet =
        PacketIn { payload: exchange(1, 2, &locks.0).payload, metadata: metadata.collect() };
    run("registers", targets::registers, [packet.encode_to_vec()]);
}

#[test]
fn eapol_and_radius_read_back() {
    let (eap, header) = (Eap::new(Code::Response, 1, b"\x01alice"), Ethernet::new(mac(1), mac(2)));
    let attributes = vec![(radius::EAP_MESSAGE, eap.emit()), (radius::STATE, vec![1; 16])];
    let reply = Packet::new(radius::ACCESS_CHALLENGE, 1, [7; 16], attributes).emit(b"secret", true);
    let frames = [Eapol::Eap(eap), Eapol::Start].map(|it| it.emit(&header)[14..].to_vec());
    run("authentication", targets::authentication, frames.into_iter().chain(reply));
}

#[test]
fn programs_run() {
    let programs = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/softswitch/programs");
    let seeds = ["l2.json", "features.json"].map(|name| fs::read(programs.join(name)).unwrap());
    run("pipeline_json", targets::pipeline_json, seeds);
}

#[test]
fn the_pipeline_forwards_nothing_that_speaks_for_the_victim() {
    run("pipeline", targets::pipeline, scripts());
}

#[test]
fn no_frame_costs_the_victim_its_port_or_the_network_a_link() {
    run("network", targets::network, scripts());
}
