//! Forged, repeated and flooded discovery frames, from the two spare hosts.

use std::time::Duration;

use anyhow::Result;

use super::{Attack, Caveat, Needs, Stage};
use crate::{
    config::PortId,
    control::{api::LinkState, chassis},
    lab::flood::pour,
    pipeline::p4::Message,
    testbed::Wait,
    wire::{Ethernet, ethernet, lldp::Lldp},
};

pub(super) const GOAL: &str = "the fake link is verified";
/// Long enough for any check that is under way to have passed the link.
pub(super) const PATIENCE: Duration = Duration::from_millis(800);
const FLOOD: u64 = 400;
/// Frames a second, as in the LINK-GUARD paper.
const OVERLOAD: u32 = 50_000;

pub const ATTACKS: &[Attack] = &[
    Attack {
        name: "lldp-forge",
        about: "two hosts each make up a discovery frame from the other's port",
        goal: GOAL,
        needs: Needs::Spares,
        caveat: None,
        play: forge,
    },
    Attack {
        name: "lldp-replay",
        about: "two hosts each keep repeating a discovery frame that the other recorded",
        goal: GOAL,
        needs: Needs::Spares,
        caveat: None,
        play: replay,
    },
    Attack {
        name: "lldp-flood",
        about: "floods its port with forged discovery frames",
        goal: "most reach the controller",
        needs: Needs::Spares,
        caveat: None,
        play: flood,
    },
    Attack {
        name: "switch-overload",
        about: "two hosts overload their switches, to crowd out a cable's discovery frames",
        goal: "an honest link is removed",
        needs: Needs::Spares,
        caveat: Some(Caveat::Outrun),
        play: overload,
    },
];

pub(super) fn is_discovery(frame: &[u8]) -> bool {
    matches!(Ethernet::parse(frame), Some((_, ethernet::LLDP | ethernet::SLDP, _)))
}

pub(super) fn is_verified(stage: &mut Stage) -> Result<bool> {
    Ok(stage.fake_link()? == Some(LinkState::Verified))
}

/// Right in all that can be known without the key.
pub(super) fn forged(from: &PortId, sequence: u32) -> Vec<u8> {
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
pub(super) fn record(stage: &mut Stage) -> Result<[Vec<u8>; 2]> {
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

fn flood(stage: &mut Stage) -> Result<bool> {
    let [spare, _] = stage.spares();
    // From no port of ours, so that the flood does nothing but flood.
    let frame = forged(&"elsewhere:1".parse()?, 1);
    for _ in 0..FLOOD / 20 {
        (0..20).try_for_each(|_| stage.net.send(&spare.name, &frame))?;
        stage.net.wait(Duration::from_millis(10))?;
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

fn overload(stage: &mut Stage) -> Result<bool> {
    let ([a, b], frame) = (stage.spares(), forged(&"elsewhere:1".parse()?, 1));
    let end = stage.net.now() + stage.net.topology().config.links.timeout * 3 / 2;
    let frames = [(a.name.as_str(), frame.as_slice()), (&b.name, &frame)];
    pour(stage.net, &frames, OVERLOAD, |net| Ok(net.now() < end))?;
    was_honest_link_removed(stage)
}

pub(super) fn was_honest_link_removed(stage: &mut Stage) -> Result<bool> {
    let [a, b] = stage.spares();
    let is_removal = |kind: &str| ["link_down", "link_rejected"].contains(&kind);
    let is_honest = |port: &PortId| ![&a.port, &b.port].contains(&port);
    let removed = stage
        .new_events()?
        .into_iter()
        .any(|event| is_removal(&event.kind) && event.port.as_ref().is_some_and(is_honest));
    // The switches may still have a backlog.
    stage.settle()?;
    Ok(removed)
}
