//! Attacks on the controller's view of the links, from the two spare hosts.

use std::time::Duration;

use anyhow::{Context, Result};

use super::{Attack, Needs, Stage};
use crate::{
    config::PortId,
    control::{api::LinkState, chassis},
    lab::{frames, tunnel::Tunnel},
    pipeline::p4::Message,
    testbed::{Relay, Testbed, Wait},
    wire::{Ethernet, MacAddr, ethernet, lldp::Lldp},
};

const GOAL: &str = "the fake link is verified";
/// What a relay's private channel adds, each way.
const DELAY: Duration = Duration::from_millis(2);
/// Long enough for any check that is under way to have passed the link.
const PATIENCE: Duration = Duration::from_millis(800);
const VETTING_LIMIT: Duration = Duration::from_secs(30);
const FLOOD: u64 = 400;

pub const ATTACKS: &[Attack] = &[
    Attack {
        name: "lldp-forge",
        about: "two hosts each make up a discovery frame from the other's port",
        goal: GOAL,
        needs: Needs::Spares,
        play: forge,
    },
    Attack {
        name: "lldp-replay",
        about: "two hosts each keep repeating a discovery frame that the other recorded",
        goal: GOAL,
        needs: Needs::Spares,
        play: replay,
    },
    Attack {
        name: "lldp-relay",
        about: "two hosts pass discovery frames over a private channel of 2 ms",
        goal: GOAL,
        needs: Needs::Spares,
        play: |stage| relay(stage, || Box::new(|_, frame| is_discovery(frame).then_some(DELAY))),
    },
    Attack {
        name: "full-relay",
        about: "two hosts pass every frame over a private channel of 2 ms",
        goal: GOAL,
        needs: Needs::Spares,
        play: |stage| relay(stage, everything),
    },
    Attack {
        name: "smooth-relay",
        about: "a relay buffers frames, and lets them go on an even beat",
        goal: GOAL,
        needs: Needs::Spares,
        play: smooth_relay,
    },
    Attack {
        name: "vxlan-relay",
        about: "two hosts relay in the kernel, through a tunnel across the network itself",
        goal: GOAL,
        needs: Needs::Kernel,
        play: vxlan_relay,
    },
    Attack {
        name: "port-amnesia",
        about: "two hosts take their ports down and up to shed their history, then relay",
        goal: GOAL,
        needs: Needs::Spares,
        play: port_amnesia,
    },
    Attack {
        name: "lldp-flood",
        about: "floods its port with forged discovery frames",
        goal: "most reach the controller",
        needs: Needs::Spares,
        play: flood,
    },
];

fn is_discovery(frame: &[u8]) -> bool {
    matches!(Ethernet::parse(frame), Some((_, ethernet::LLDP | ethernet::SLDP, _)))
}

fn everything() -> Relay {
    Box::new(|_, _| Some(DELAY))
}

fn is_verified(stage: &mut Stage) -> Result<bool> {
    Ok(stage.fake_link()? == Some(LinkState::Verified))
}

/// An alert is not enough: a link that is still being vetted may yet pass.
fn await_verdict(stage: &mut Stage) -> Result<bool> {
    let deadline = stage.net.now() + VETTING_LIMIT;
    while !stage.press(PATIENCE / 8, |_| Ok(()), is_verified)? {
        match stage.fake_link()? {
            Some(LinkState::Verified) => break,
            Some(LinkState::Vetting) if stage.net.now() < deadline => {}
            _ => return Ok(false),
        }
    }
    Ok(true)
}

/// Right in all that can be known without the key.
fn forged(from: &PortId, sequence: u32) -> Vec<u8> {
    let hello = Lldp {
        chassis: chassis(&from.switch),
        port: from.number,
        time_to_live: 6,
        message: Message::Hello as u8,
        sequence,
        nonce: sequence.into(),
        proof: [0x5a; 32],
    };
    hello.emit(from.switch.as_str())
}

fn forge(stage: &mut Stage) -> Result<bool> {
    let [a, b] = stage.spares();
    let mut sequence = 0;
    let strike = |stage: &mut Stage| {
        sequence += 1;
        stage.net.send(&a.name, &forged(&b.port, sequence))?;
        stage.net.send(&b.name, &forged(&a.port, sequence))
    };
    stage.press(PATIENCE / 4, strike, is_verified)
}

/// The next discovery frame that reaches each spare host.
fn record(stage: &mut Stage) -> Result<[Vec<u8>; 2]> {
    let spares = stage.spares();
    spares.iter().try_for_each(|spare| stage.net.tap(&spare.name))?;
    let mut recorded = [Vec::new(), Vec::new()];
    let limit = 3 * stage.net.topology().config.links.interval + 10 * PATIENCE;
    let complete = stage.net.wait_until(limit, |net| {
        for (spare, kept) in spares.iter().zip(&mut recorded) {
            let frames = net.receive(&spare.name)?.into_iter().map(|got| got.frame);
            if let Some(frame) = frames.rev().find(|frame| is_discovery(frame)) {
                *kept = frame;
            }
        }
        Ok(recorded.iter().all(|frame| !frame.is_empty()))
    })?;
    anyhow::ensure!(complete, "no discovery frame reached the spare hosts");
    Ok(recorded)
}

fn replay(stage: &mut Stage) -> Result<bool> {
    let ([a, b], [at_a, at_b]) = (stage.spares(), record(stage)?);
    let strike =
        |stage: &mut Stage| stage.net.send(&b.name, &at_a).and(stage.net.send(&a.name, &at_b));
    stage.press(PATIENCE, strike, is_verified)
}

fn relay(stage: &mut Stage, make: impl Fn() -> Relay) -> Result<bool> {
    let [a, b] = stage.spares();
    stage.net.relay(&a.name, &b.name, make())?;
    stage.net.relay(&b.name, &a.name, make())?;
    await_verdict(stage)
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

fn vxlan_relay(stage: &mut Stage) -> Result<bool> {
    let testbed = Testbed::open(stage.namespaces.as_ref().context("no namespaces")?)?;
    let ([a, b], carriers) = (stage.spares(), [&stage.attacker, &stage.peer]);
    let _tunnel = Tunnel::in_band(&testbed, [&a.name, &b.name], carriers, 1)?;
    await_verdict(stage)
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
    relay(stage, everything)
}

fn flood(stage: &mut Stage) -> Result<bool> {
    let [spare, _] = stage.spares();
    // From no port of ours, so that the flood does nothing but flood.
    let frame = forged(&"elsewhere:1".parse()?, 1);
    for _ in 0..FLOOD / 20 {
        (0..20).try_for_each(|_| stage.net.send(&spare.name, &frame))?;
        stage.net.wait(DELAY * 5)?;
    }
    let is_contained = |stage: &mut Stage| -> Result<bool> {
        Ok(stage.evidence()?.iter().filter_map(|seen| seen.frames).sum::<u64>() > FLOOD / 2)
    };
    for _ in 0..10 {
        if is_contained(stage)? {
            return Ok(false);
        }
        stage.net.wait(PATIENCE / 16)?;
    }
    Ok(true)
}
