//! Attacks on hosts' addresses.

use std::time::Duration;

use anyhow::Result;

use super::{Attack, Caveat, Needs, Stage};
use crate::{
    lab::frames::{self, datagram},
    wire::{
        Arp, Ethernet, MacAddr,
        nd::{self, Neighbour},
    },
};

const MADE_UP: MacAddr = MacAddr([0x02, 0xba, 0xd0, 0, 0, 1]);
const MOMENT: Duration = Duration::from_millis(100);
const DESTINATION_OPTIONS: u8 = 60;

pub const ATTACKS: &[Attack] = &[
    Attack {
        name: "mac-spoof",
        about: "sends from a MAC that is not its own",
        goal: "the frame is delivered",
        needs: Needs::Nothing,
        caveat: None,
        play: |stage| {
            deliver(stage, &datagram((MADE_UP, stage.attacker.ipv4.into()), stage.peer.endpoint()))
        },
    },
    Attack {
        name: "ip-spoof",
        about: "sends from the victim's IPv4 address",
        goal: "the frame is delivered",
        needs: Needs::Nothing,
        caveat: None,
        play: |stage| deliver(stage, &spoofed(stage)),
    },
    Attack {
        name: "arp-poison",
        about: "tells a host, by unicast ARP, that the victim's address is at its own MAC",
        goal: "the ARP cache is poisoned",
        needs: Needs::Nothing,
        caveat: None,
        play: arp_poison,
    },
    Attack {
        name: "host-hijack",
        about: "appears on a fresh port with the victim's MAC and address",
        goal: "it gets the victim's traffic",
        needs: Needs::Spares,
        caveat: None,
        play: host_hijack,
    },
    Attack {
        name: "port-probing",
        about: "takes the victim's MAC and address in the moment that its port is down",
        goal: "it gets the victim's traffic",
        needs: Needs::Spares,
        caveat: Some(Caveat::Absent),
        play: port_probing,
    },
    Attack {
        name: "address-claim",
        about: "uses the victim's IPv4 address in a fresh port's first frame",
        goal: "the frame is delivered",
        needs: Needs::Spares,
        caveat: None,
        play: |stage| {
            let ([spare, _], peer) = (stage.spares(), stage.peer.clone());
            let frame = datagram((spare.mac, stage.victim.ipv4.into()), peer.endpoint());
            stage.smuggle(&spare.name, &peer.name, &frame)
        },
    },
    Attack {
        name: "vlan-spoof",
        about: "hides a spoofed address under two priority tags",
        goal: "the frame is delivered",
        needs: Needs::Nothing,
        caveat: None,
        play: |stage| deliver(stage, &frames::tagged(&spoofed(stage), &[(0x88a8, 0), (0x8100, 0)])),
    },
    Attack {
        name: "snap-spoof",
        about: "hides a spoofed address in LLC/SNAP",
        goal: "the frame is delivered",
        needs: Needs::Nothing,
        caveat: None,
        play: |stage| deliver(stage, &frames::in_snap(&spoofed(stage))),
    },
    Attack {
        name: "ipv6-spoof",
        about: "sends from the victim's IPv6 address",
        goal: "the frame is delivered",
        needs: Needs::Nothing,
        caveat: None,
        play: |stage| {
            let [victim, peer] = speak_ipv6(stage)?.map(Into::into);
            deliver(stage, &datagram((stage.attacker.mac, victim), (stage.peer.mac, peer)))
        },
    },
    Attack {
        name: "nd-poison",
        about: "advertises the victim's IPv6 address at its own MAC",
        goal: "the neighbour cache is poisoned",
        needs: Needs::Nothing,
        caveat: None,
        play: nd_poison,
    },
    Attack {
        name: "rogue-router",
        about: "advertises itself as the default router",
        goal: "the frame is delivered",
        needs: Needs::Nothing,
        caveat: None,
        play: |stage| deliver(stage, &advertisement(stage)),
    },
    Attack {
        name: "hidden-router",
        about: "hides a router advertisement behind an extension header",
        goal: "the frame is delivered",
        needs: Needs::Nothing,
        caveat: None,
        play: |stage| {
            deliver(stage, &frames::behind_extension(&advertisement(stage), DESTINATION_OPTIONS))
        },
    },
];

/// From the attacker to the peer.
fn deliver(stage: &mut Stage, frame: &[u8]) -> Result<bool> {
    stage.smuggle(&stage.attacker.name.clone(), &stage.peer.name.clone(), frame)
}

fn spoofed(stage: &Stage) -> Vec<u8> {
    datagram((stage.attacker.mac, stage.victim.ipv4.into()), stage.peer.endpoint())
}

/// Its route lasts a second, so a host that takes it is soon as it was.
fn advertisement(stage: &Stage) -> Vec<u8> {
    let header = Ethernet::new(stage.attacker.mac, stage.peer.mac);
    nd::router_advertisement(&header, nd::link_local(stage.attacker.mac), 1)
}

fn arp_poison(stage: &mut Stage) -> Result<bool> {
    let (attacker, peer, address) = (stage.attacker.clone(), stage.peer.clone(), stage.victim.ipv4);
    let frame = frames::announcement((attacker.mac, address), peer.mac);
    stage.press(
        MOMENT,
        |stage| stage.net.send(&attacker.name, &frame),
        |stage| Ok(stage.net.neighbour(&peer.name, address.into())? == Some(attacker.mac)),
    )
}

fn host_hijack(stage: &mut Stage) -> Result<bool> {
    let ([spare, _], victim, peer) = (stage.spares(), stage.victim.clone(), stage.peer.clone());
    let claim = frames::announcement((victim.mac, victim.ipv4), MacAddr::BROADCAST);
    let secret = datagram(peer.endpoint(), victim.endpoint());
    stage.net.tap(&spare.name)?;
    // Long enough for the controller to have asked after the victim, and decided.
    let patience = stage.net.topology().config.hosts.probe_timeout + 2 * MOMENT;
    stage.press(
        patience.min(20 * MOMENT),
        |stage| stage.net.send(&spare.name, &claim).and(stage.net.send(&peer.name, &secret)),
        |stage| stage.got(&spare.name, |frame| frame == secret),
    )
}

/// After Skowyra and others, "Effective Topology Tampering Attacks and Defenses in SDN".
fn port_probing(stage: &mut Stage) -> Result<bool> {
    let (victim, peer) = (stage.victim.clone(), stage.peer.clone());
    let ([spare, _], identity) = (stage.spares(), (victim.mac, victim.ipv4));
    // Like a host that has moved, it answers when the controller asks for it.
    let answer = move |_, frame: &mut Vec<u8>| {
        let (header, arp) = Arp::parse(frame)?;
        (!arp.is_reply && arp.target.1 == identity.1).then(|| {
            *frame = Arp::reply(identity, arp.sender).emit(&Ethernet::new(identity.0, header.src));
            Duration::ZERO
        })
    };
    stage.net.relay(&spare.name, &spare.name, Box::new(answer))?;
    stage.net.set_link(&victim.port, false)?;
    let outcome = stage.net.wait(MOMENT).and_then(|()| host_hijack(stage));
    stage.net.set_link(&victim.port, true)?;
    // The victim may have to win its addresses back, or to authenticate again.
    for _ in 0..3 {
        if stage.talk(&victim, &peer)? {
            break;
        }
    }
    stage.net.stop_relays();
    outcome
}

/// Has the peer and the victim exchange IPv6, and returns their addresses, the victim's first.
fn speak_ipv6(stage: &mut Stage) -> Result<[std::net::Ipv6Addr; 2]> {
    let [victim, peer] = [stage.victim.mac, stage.peer.mac].map(nd::link_local);
    // A host that has just started is still checking that its address is unique.
    for _ in 0..3 {
        if stage.net.ping(&stage.peer.name, victim.into())? {
            stage.settle()?;
            return Ok([victim, peer]);
        }
    }
    anyhow::bail!("{} does not answer at {victim}", stage.victim.name)
}

fn nd_poison(stage: &mut Stage) -> Result<bool> {
    let ([address, _], attacker, peer) =
        (speak_ipv6(stage)?, stage.attacker.clone(), stage.peer.clone());
    let frame =
        Neighbour::advertise(address, attacker.mac).emit(&Ethernet::new(attacker.mac, peer.mac));
    stage.press(
        MOMENT,
        |stage| stage.net.send(&attacker.name, &frame),
        |stage| Ok(stage.net.neighbour(&peer.name, address.into())? == Some(attacker.mac)),
    )
}
