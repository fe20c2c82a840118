//! Relays that are put into a link after it has been verified. The two spare hosts first stand in
//! for a cable, as fast as they can.

use std::time::Duration;

use anyhow::Result;

use super::{
    Attack, Caveat, Needs, Stage,
    links::is_verified,
    relays::{await_verdict, join_spares, kernel_of},
};
use crate::lab::tunnel::{Cargo, Tunnel};

const GOAL: &str = "the link stays in use";
/// What the relay adds, each way.
const DELAY: Duration = Duration::from_millis(1);
/// A relay that is active part of the time is so for every other spell of this length.
const SPELL_MILLIS: u128 = 500;
/// The link must stay in use for this many discovery intervals.
const INTERVALS: u32 = 5;

pub const ATTACKS: &[Attack] = &[
    Attack {
        name: "splice",
        about: "puts a relay that adds 1 ms into a link that is already verified",
        goal: GOAL,
        needs: Needs::Spares,
        caveat: None,
        play: |stage| splice(stage, |_| DELAY),
    },
    Attack {
        name: "part-time-splice",
        about: "puts a relay into a verified link, and bypasses it for half of each second",
        goal: GOAL,
        needs: Needs::Spares,
        caveat: Some(Caveat::PartTime),
        play: |stage| splice(stage, |now| DELAY * (now.as_millis() / SPELL_MILLIS % 2) as u32),
    },
];

/// `delay` is given the time.
fn splice(stage: &mut Stage, delay: fn(Duration) -> Duration) -> Result<bool> {
    if !pass_for_a_cable(stage)? {
        return Ok(false);
    }
    join_spares(stage, || Box::new(move |now, _| Some(delay(now))))?;
    let interval = stage.net.topology().config.links.interval;
    for _ in 0..INTERVALS * 10 {
        stage.net.wait(interval / 10)?;
        if !is_verified(stage)? {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Has the spare hosts' link verified, and then stops passing frames. Says whether it was.
fn pass_for_a_cable(stage: &mut Stage) -> Result<bool> {
    if stage.namespaces.is_some() {
        let (testbed, [a, b]) = (kernel_of(stage)?, stage.spares());
        let _cable = Tunnel::private(&testbed, [&a.name, &b.name], Cargo::Everything)?;
        return await_verdict(stage);
    }
    join_spares(stage, || Box::new(|_, _| Some(Duration::ZERO)))?;
    let is_verified = await_verdict(stage);
    stage.net.stop_relays();
    is_verified
}
