//! Fabricated links: the two spare hosts pass on what their switches send them.

use std::time::Duration;

use anyhow::{Context, Result};
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use super::{
    Attack, Caveat, Needs, Stage,
    links::{GOAL, PATIENCE, is_discovery, is_verified, record},
};
use crate::{
    control::api::LinkState,
    lab::{
        frames,
        tunnel::{Cargo, Tunnel},
    },
    pipeline::{STAMP_BYTES, p4::Message},
    testbed::{Relay, Testbed},
    wire::{MacAddr, Udp, lldp::Lldp},
};

/// What a relay's private channel adds, each way.
const DELAY: Duration = Duration::from_millis(2);
const VETTING_LIMIT: Duration = Duration::from_secs(60);
/// The UDP port of the tunnel in user space.
const TUNNEL_PORT: u16 = 47_890;

pub const ATTACKS: &[Attack] = &[
    Attack {
        name: "lldp-relay",
        about: "two hosts pass discovery frames over a private channel of 2 ms",
        goal: GOAL,
        needs: Needs::Spares,
        caveat: None,
        play: |stage| relay(stage, || passing(Cargo::Discovery, DELAY)),
    },
    Attack {
        name: "full-relay",
        about: "two hosts pass every frame over a private channel of 2 ms",
        goal: GOAL,
        needs: Needs::Spares,
        caveat: None,
        play: |stage| relay(stage, || passing(Cargo::Everything, DELAY)),
    },
    Attack {
        name: "smooth-relay",
        about: "a relay buffers frames, and lets them go on an even beat",
        goal: GOAL,
        needs: Needs::Spares,
        caveat: None,
        play: smooth_relay,
    },
    Attack {
        name: "mac-rewriting-relay",
        about: "two hosts relay discovery frames from their own MACs, to pass a MAC lock",
        goal: GOAL,
        needs: Needs::Spares,
        caveat: None,
        play: mac_rewriting_relay,
    },
    Attack {
        name: "stamp-forging-relay",
        about: "an unsteady relay adds its delay to each frame's stamp, so that it seems steady",
        goal: GOAL,
        needs: Needs::Spares,
        caveat: None,
        play: |stage| relay(stage, stamp_forger),
    },
    Attack {
        name: "udp-relay",
        about: "two hosts relay in user space, through a tunnel across the network itself",
        goal: GOAL,
        needs: Needs::Spares,
        caveat: None,
        play: udp_relay,
    },
    Attack {
        name: "vxlan-lldp-relay",
        about: "two hosts relay discovery frames in the kernel, across the network itself",
        goal: GOAL,
        needs: Needs::Kernel,
        caveat: None,
        play: |stage| vxlan_relay(stage, Cargo::Discovery),
    },
    Attack {
        name: "vxlan-relay",
        about: "two hosts relay every frame in the kernel, across the network itself",
        goal: GOAL,
        needs: Needs::Kernel,
        caveat: None,
        play: |stage| vxlan_relay(stage, Cargo::Everything),
    },
    Attack {
        name: "kernel-lldp-relay",
        about: "two hosts relay discovery frames in the kernel, over a private cable",
        goal: GOAL,
        needs: Needs::Kernel,
        caveat: Some(Caveat::CableSpeed),
        play: |stage| kernel_relay(stage, Cargo::Discovery),
    },
    Attack {
        name: "kernel-relay",
        about: "two hosts relay every frame in the kernel, over a private cable",
        goal: GOAL,
        needs: Needs::Kernel,
        caveat: Some(Caveat::CableSpeed),
        play: |stage| kernel_relay(stage, Cargo::Everything),
    },
    Attack {
        name: "compromised-switch",
        about: "a switch between two others passes their discovery frames straight through",
        goal: GOAL,
        needs: Needs::Spares,
        caveat: Some(Caveat::CableSpeed),
        play: compromised_switch,
    },
    Attack {
        name: "port-amnesia",
        about: "two hosts take their ports down and up to shed their history, then relay",
        goal: GOAL,
        needs: Needs::Spares,
        caveat: None,
        play: port_amnesia,
    },
];

fn passing(cargo: Cargo, delay: Duration) -> Relay {
    Box::new(move |_, frame| (cargo == Cargo::Everything || is_discovery(frame)).then_some(delay))
}

/// An alert is not enough: a link that is still being vetted may yet pass.
pub(super) fn await_verdict(stage: &mut Stage) -> Result<bool> {
    let deadline = stage.net.now() + VETTING_LIMIT;
    // An alert about other hosts' relayed frames may come before the first discovery frame does.
    let heard_by = stage.net.now() + stage.net.topology().config.links.interval * 3 / 2;
    let mut looks_left = 10;
    while !stage.press(PATIENCE / 8, |_| Ok(()), is_verified)? {
        match stage.fake_link()? {
            Some(LinkState::Verified) => break,
            Some(LinkState::Vetting)
                if stage.net.now() < deadline && !said(stage, "link_waiting")? => {}
            None if stage.net.now() < heard_by.min(deadline) => {}
            // The alert reaches the log a moment after the link's state has changed.
            Some(LinkState::Rejected) if !said(stage, "link_rejected")? && looks_left > 0 => {
                looks_left -= 1
            }
            _ => return Ok(false),
        }
    }
    Ok(true)
}

fn said(stage: &mut Stage, alert: &str) -> Result<bool> {
    Ok(stage.evidence()?.iter().any(|seen| seen.reason == alert))
}

pub(super) fn join_spares(stage: &mut Stage, make: impl Fn() -> Relay) -> Result<()> {
    let [a, b] = stage.spares();
    stage.net.relay(&a.name, &b.name, make())?;
    stage.net.relay(&b.name, &a.name, make())
}

fn relay(stage: &mut Stage, make: impl Fn() -> Relay) -> Result<bool> {
    join_spares(stage, make)?;
    await_verdict(stage)
}

/// The attack of the SECAP paper's section 4.1.2.
fn mac_rewriting_relay(stage: &mut Stage) -> Result<bool> {
    let [a, b] = stage.spares();
    for (from, to) in [(&a, &b), (&b, &a)] {
        let source = to.mac.0;
        let rewrite = move |_, frame: &mut Vec<u8>| {
            is_discovery(frame).then(|| frame[6..12].copy_from_slice(&source)).map(|()| DELAY)
        };
        stage.net.relay(&from.name, &to.name, Box::new(rewrite))?;
    }
    await_verdict(stage)
}

fn stamp_forger() -> Relay {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    Box::new(move |_, frame| {
        let delay = DELAY.mul_f64(rng.random_range(0.5..1.5));
        let hello = Lldp::parse(frame).filter(|lldp| lldp.message == Message::Hello as u8);
        if let Some(Lldp { proof, .. }) = hello {
            let at = frame.windows(proof.len()).position(|bytes| bytes == proof)?;
            let stamp = u64::from_be_bytes(*proof.first_chunk()?) >> 16;
            let forged = (stamp + delay.as_micros() as u64) << 16;
            frame[at..][..STAMP_BYTES].copy_from_slice(&forged.to_be_bytes()[..STAMP_BYTES]);
        }
        Some(delay)
    })
}

fn smooth_relay(stage: &mut Stage) -> Result<bool> {
    let beat = stage.net.topology().config.links.variance.interval.as_nanos().max(1);
    relay(stage, || {
        Box::new(move |now: Duration, _: &mut Vec<u8>| {
            let due = (now + DELAY).as_nanos().next_multiple_of(beat);
            Some(Duration::from_nanos_u128(due) - now)
        })
    })
}

/// Each spare host has an ordinary host carry its frames, so that its own port stays fresh.
fn udp_relay(stage: &mut Stage) -> Result<bool> {
    let carriers = [stage.attacker.clone(), stage.peer.clone()];
    for (side, spare) in stage.spares().iter().enumerate() {
        let (carrier, far) = (&carriers[side], carriers[1 - side].endpoint());
        let near = carrier.endpoint();
        let wrap = move |_, frame: &mut Vec<u8>| {
            *frame = frames::udp(near, far, (TUNNEL_PORT, TUNNEL_PORT), frame);
            Some(Duration::ZERO)
        };
        let unwrap = move |_, frame: &mut Vec<u8>| {
            let udp = Udp::parse(frame).filter(|udp| udp.dst == (near.1, TUNNEL_PORT).into())?;
            *frame = udp.payload.to_vec();
            Some(Duration::ZERO)
        };
        stage.net.relay(&spare.name, &carrier.name, Box::new(wrap))?;
        stage.net.relay(&carrier.name, &spare.name, Box::new(unwrap))?;
    }
    await_verdict(stage)
}

pub(super) fn kernel_of(stage: &Stage) -> Result<Testbed> {
    Testbed::open(stage.namespaces.as_ref().context("no namespaces")?)
}

pub(super) fn vxlan_relay(stage: &mut Stage, cargo: Cargo) -> Result<bool> {
    let (testbed, [a, b]) = (kernel_of(stage)?, stage.spares());
    let carriers = [&stage.attacker, &stage.peer];
    let _tunnel = Tunnel::in_band(&testbed, [&a.name, &b.name], carriers, 1, cargo)?;
    await_verdict(stage)
}

fn kernel_relay(stage: &mut Stage, cargo: Cargo) -> Result<bool> {
    let (testbed, [a, b]) = (kernel_of(stage)?, stage.spares());
    let _tunnel = Tunnel::private(&testbed, [&a.name, &b.name], cargo)?;
    await_verdict(stage)
}

/// The attack of the SPV paper. The spare hosts stand in for two more ports of a third switch,
/// which keeps their discovery frames from the controller, and takes in all others as usual.
fn compromised_switch(stage: &mut Stage) -> Result<bool> {
    let spares = stage.spares();
    let mut hosts = stage.net.topology().hosts.iter();
    let between = hosts.find(|it| spares.iter().all(|spare| spare.port.switch != it.port.switch));
    let way_in = between.map_or(&stage.peer.name, |host| &host.name).clone();
    for spare in &spares {
        // Floods, which the spare hosts get like any other, would go round for ever.
        let is_taken_in = |frame: &[u8]| !is_discovery(frame) && frame[0] & 1 == 0;
        let take_in = move |_, frame: &mut Vec<u8>| is_taken_in(frame).then_some(Duration::ZERO);
        stage.net.relay(&spare.name, &way_in, Box::new(take_in))?;
    }
    relay(stage, || passing(Cargo::Discovery, Duration::ZERO))
}

/// After Skowyra and others, "Effective Topology Tampering Attacks and Defenses in SDN".
fn port_amnesia(stage: &mut Stage) -> Result<bool> {
    let (spares, [at_a, at_b]) = (stage.spares(), record(stage)?);
    for (spare, last) in spares.iter().zip([1, 2]) {
        let address = [192, 0, 2, last].into();
        let hello = frames::announcement((spare.mac, address), MacAddr::BROADCAST);
        let is_host = |stage: &mut Stage| {
            Ok(stage.ports()?.iter().any(|view| view.port == spare.port && !view.ips.is_empty()))
        };
        stage.press(PATIENCE, |stage| stage.net.send(&spare.name, &hello), is_host)?;
    }
    for up in [false, true] {
        spares.iter().try_for_each(|spare| stage.net.set_link(&spare.port, up))?;
        stage.net.wait(PATIENCE / 8)?;
    }
    // A controller that remembers sends them nothing more, so they start with what they kept.
    stage.net.send(&spares[1].name, &at_a)?;
    stage.net.send(&spares[0].name, &at_b)?;
    relay(stage, || passing(Cargo::Everything, DELAY))
}
