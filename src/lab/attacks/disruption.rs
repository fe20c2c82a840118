//! Attacks on the honest links, and on the controller's view of them.

use std::time::Duration;

use anyhow::{Context, Result};

use super::{
    Attack, Caveat, Needs, Stage,
    links::{GOAL, forged, is_discovery, was_honest_link_removed},
    relays::vxlan_relay,
};
use crate::{
    control::api::{LinkState, Request, Response},
    lab::{flood::pour, frames, tunnel::Cargo},
    testbed::Network,
};

/// Full-size frames a second, which is more than BMv2 forwards.
const LOAD: u32 = 50_000;
const BEAT: Duration = Duration::from_millis(50);
/// A port that gets this many discovery frames in two intervals is in a loop with the controller.
const LOOPING: usize = 20;

pub const ATTACKS: &[Attack] = &[
    Attack {
        name: "widen-bound",
        about: "loads the honest links so that they seem slow, then relays across the network",
        goal: GOAL,
        needs: Needs::Kernel,
        caveat: None,
        play: |stage| {
            load(stage, 3 * stage.net.topology().config.links.interval)?;
            vxlan_relay(stage, Cargo::Everything)
        },
    },
    Attack {
        name: "link-overload",
        about: "fills the switches' queues with frames that every check admits",
        goal: "an honest link is removed",
        needs: Needs::Kernel,
        caveat: Some(Caveat::Outrun),
        play: |stage| {
            load(stage, stage.net.topology().config.links.timeout * 3 / 2)?;
            was_honest_link_removed(stage)
        },
    },
    Attack {
        name: "topology-freezing",
        about: "two hosts both claim a link from the port of a cable that is out of use",
        goal: "the controller misses the cable's return",
        needs: Needs::Spares,
        caveat: None,
        play: freeze,
    },
    Attack {
        name: "reverse-loop",
        about: "makes a link in one direction, and repeats it whenever the controller looks for the other",
        goal: "the controller keeps sending discovery frames",
        needs: Needs::Spares,
        caveat: Some(Caveat::Outrun),
        play: reverse_loop,
    },
];

/// From the attacker's own addresses to the peer.
fn load(stage: &mut Stage, time: Duration) -> Result<()> {
    let frame = frames::udp(stage.attacker.endpoint(), stage.peer.endpoint(), (9, 9), &[0; 1400]);
    let (attacker, end) = (stage.attacker.name.clone(), stage.net.now() + time);
    pour(stage.net, &[(&attacker, &frame)], LOAD, |net| Ok(net.now() < end)).map(drop)
}

/// Both this and the reverse loop are after Marin and others, "An In-depth Look Into SDN Topology
/// Discovery Mechanisms".
fn freeze(stage: &mut Stage) -> Result<bool> {
    let [named, other] = stage.net.topology().links.first().context("it needs a cable")?.clone();
    let (spares, mut sequence) = (stage.spares(), 0);
    let mut claim = |net: &mut dyn Network| {
        sequence += 1;
        spares.iter().try_for_each(|spare| net.send(&spare.name, &forged(&named, sequence)))?;
        net.wait(BEAT)
    };
    stage.net.request(Request::Block { port: other.clone() })?;
    let claimed = (0..3).try_for_each(|_| claim(stage.net));
    stage.net.request(Request::Unblock { port: other.clone() })?;
    claimed?;

    let deadline = stage.net.now() + 2 * stage.net.topology().config.links.interval;
    let mut is_seen = false;
    while !is_seen && stage.net.now() < deadline {
        claim(stage.net)?;
        let Response::Links(links) = stage.net.request(Request::Links)? else { continue };
        let mut real = links.iter().filter(|it| [&it.a, &it.b].contains(&&other));
        is_seen = real.any(|link| link.state != LinkState::Down);
    }
    // That ends any fake link, so the cable can come back.
    for spare in spares.iter().filter(|_| !is_seen) {
        stage.net.request(Request::Block { port: spare.port.clone() })?;
        stage.net.request(Request::Unblock { port: spare.port.clone() })?;
    }
    stage.settle()?;
    Ok(!is_seen)
}

fn reverse_loop(stage: &mut Stage) -> Result<bool> {
    let [a, b] = stage.spares();
    let mut sequence = 0;
    let from = a.port.clone();
    let again = move |_, frame: &mut Vec<u8>| {
        sequence += 1;
        is_discovery(frame).then(|| *frame = forged(&from, sequence)).map(|()| Duration::ZERO)
    };
    let forward = |_, frame: &mut Vec<u8>| is_discovery(frame).then_some(Duration::ZERO);
    stage.net.relay(&a.name, &b.name, Box::new(forward))?;
    stage.net.relay(&b.name, &b.name, Box::new(again))?;
    stage.net.tap(&b.name)?;
    stage.net.wait(2 * stage.net.topology().config.links.interval)?;
    let got = stage.net.receive(&b.name)?;
    Ok(got.iter().filter(|got| is_discovery(&got.frame)).count() >= LOOPING)
}
