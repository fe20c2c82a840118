//! The relay benchmark: how often a profile admits relays and refuses cables, on real switches.

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;

use super::{
    attacks::Actor,
    flood::pour,
    frames,
    tunnel::{Cargo, Tunnel},
};
use crate::{
    config::{Config, PortId, Profile},
    control::api::{LinkState, LinkView, Request, Response},
    testbed::{Host, Network, Plan, Target, Testbed, Topology},
    wire::MacAddr,
};

/// Trials that run side by side. Each begins a little after the last verdict, or the last to begin.
const LANES: u16 = 5;
const STAGGER: Duration = Duration::from_millis(50);
const VERDICT_LIMIT: Duration = Duration::from_secs(60);

/// What joins the two ports.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Medium {
    Cable,
    /// A kernel relay, tunnelled through the network itself.
    InBand,
    /// A kernel relay over a cable of its own.
    Private,
    /// A relay in user space, which holds each frame this many microseconds more.
    UserSpace(u64),
}

#[derive(Debug, Clone, Copy, Serialize)]
pub struct Case {
    pub medium: Medium,
    /// Full-size frames a second that cross every switch meanwhile.
    pub load: u32,
    pub trials: usize,
}

#[derive(Debug, Clone, Serialize)]
pub struct Outcome {
    pub profile: Profile,
    #[serde(flatten)]
    pub case: Case,
    /// Trials in which the link was verified at its first attempt.
    pub admitted: usize,
    /// The figures of the checks, as `check.figure`, from each trial that gave them.
    pub figures: BTreeMap<String, Vec<f64>>,
}

/// The paper's network, with more cables from s1 to s2, and more spare hosts on s1 and s3.
pub fn topology(profile: Profile) -> Result<Topology> {
    let Topology { mut hosts, mut links, .. } = Topology::paper();
    for lane in 0..LANES {
        links.push(ends(Medium::Cable, lane)?);
        for (side, port) in (0..).zip(ends(Medium::Private, lane)?) {
            let mac = MacAddr([2, 0, 0, 2, side, lane as u8]);
            hosts.push(Host { name: spare(lane, side), port, mac, ips: Vec::new() });
        }
    }
    Ok(Topology::new("relays", hosts, links, Config { profile, ..Config::default() })?)
}

/// A load that keeps a target's switches busy, in frames a second, and that they can keep up with.
pub fn busy_load(target: Target) -> u32 {
    if target == Target::Embedded { 20_000 } else { 2_000 }
}

fn spare(lane: u16, side: u8) -> String {
    format!("r{lane}-{side}")
}

fn ends(medium: Medium, lane: u16) -> Result<[PortId; 2]> {
    let (far, number) = if medium == Medium::Cable { ("s2", 10 + lane) } else { ("s3", 20 + lane) };
    Ok([format!("s1:{number}").parse()?, format!("{far}:{number}").parse()?])
}

/// Runs the cases on one testbed, whose `plan` must have the benchmark's [`topology`].
pub fn measure(plan: Plan, cases: &[Case], mut report: impl FnMut(Outcome)) -> Result<()> {
    let mut net = Testbed::temporary(plan)?;
    let (kernel, mut loader) = (Testbed::open(net.dir())?, Testbed::open(net.dir())?);
    let [h1, h3, h4] = ["h1", "h3", "h4"].map(|name| Actor::of(net.topology().host(name).ok()?));
    let (h1, h3, h4) = (h1.context("no h1")?, h3.context("no h3")?, h4.context("no h4")?);
    for from in [&h1, &h4] {
        ensure!(net.ping(&from.name, h3.ipv4.into())?, "{} cannot reach h3", from.name);
    }
    let load = frames::udp(h1.endpoint(), h3.endpoint(), (9, 9), &[0; 1400]);

    for &case in cases {
        let lanes = closed_lanes(&mut net, case.medium)?;
        let mut tunnels = Vec::new();
        for lane in 0..LANES {
            let (a, b) = (&spare(lane, 0), &spare(lane, 1));
            match case.medium {
                Medium::Cable => {}
                Medium::InBand => tunnels.push(Tunnel::in_band(
                    &kernel,
                    [a, b],
                    [&h4, &h3],
                    usize::from(lane) + 1,
                    Cargo::Everything,
                )?),
                Medium::Private => {
                    tunnels.push(Tunnel::private(&kernel, [a, b], Cargo::Everything)?)
                }
                Medium::UserSpace(micros) => {
                    for (from, to) in [(a, b), (b, a)] {
                        net.relay(
                            from,
                            to,
                            Box::new(move |_, _| Some(Duration::from_micros(micros))),
                        )?;
                    }
                }
            }
        }
        let done = AtomicBool::new(false);
        report(thread::scope(|scope| {
            let loading = scope.spawn(|| {
                let go_on = || case.load > 0 && !done.load(Ordering::Relaxed);
                pour(&mut loader, &[("h1", load.as_slice())], case.load, |_| Ok(go_on()))
            });
            let outcome = run_trials(&mut net, case, &lanes);
            done.store(true, Ordering::Relaxed);
            loading.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).and(outcome)
        })?);
        net.stop_relays();
    }
    Ok(())
}

fn closed_lanes(net: &mut Testbed, medium: Medium) -> Result<Vec<[PortId; 2]>> {
    let mut lanes: Vec<_> = (0..LANES).map(|lane| ends(medium, lane)).collect::<Result<_>>()?;
    lanes.iter().try_for_each(|ends| close(net, ends))?;
    let goes_alone = match (medium, net.topology().config.profile) {
        // Its time to a verdict must not go on other trials' samples.
        (Medium::Cable, Profile::Layered) => true,
        // A delayed frame meets the next one of any link, so several relays would hide one another.
        (Medium::UserSpace(_), Profile::Secap) => true,
        _ => false,
    };
    if goes_alone {
        lanes.truncate(1);
    }
    Ok(lanes)
}

/// Blocks both ports, and clears their record, so that the next attempt is a first one.
fn close(net: &mut Testbed, ends: &[PortId; 2]) -> Result<()> {
    let blocks = ends.iter().map(|port| Request::Block { port: port.clone() });
    let unlocks = ends.iter().map(|port| Request::Unlock { port: port.clone() });
    blocks.chain(unlocks).try_for_each(|request| net.request(request).map(drop))
}

fn run_trials(net: &mut Testbed, case: Case, lanes: &[[PortId; 2]]) -> Result<Outcome> {
    let profile = net.topology().config.profile;
    let mut outcome = Outcome { profile, case, admitted: 0, figures: BTreeMap::new() };
    // The lanes that are closed, and the others with the time at which each was opened.
    let (mut closed, mut open, mut started) = (Vec::from_iter(lanes), Vec::new(), 0);
    while started < case.trials || !open.is_empty() {
        net.wait(STAGGER)?;
        if let Some(ends) = closed.pop_if(|_| started < case.trials) {
            for port in ends {
                net.request(Request::Unblock { port: port.clone() })?;
            }
            open.push((ends, net.now()));
            started += 1;
        }
        let Response::Links(links) = net.request(Request::Links)? else { bail!("no links") };
        let is_judged =
            |link: &LinkView| matches!(link.state, LinkState::Verified | LinkState::Rejected);
        for link in links.into_iter().filter(is_judged) {
            let Some(index) = open.iter().position(|([a, _], _)| *a == link.a) else { continue };
            let (ends, _) = open.remove(index);
            close(net, ends)?;
            closed.push(ends);
            outcome.admitted += usize::from(link.state == LinkState::Verified);
            for (check, view) in link.checks {
                for (figure, value) in view.figures {
                    outcome.figures.entry(format!("{check}.{figure}")).or_default().push(value);
                }
            }
        }
        let is_late = open.first().is_some_and(|&(_, opened)| net.now() > opened + VERDICT_LIMIT);
        ensure!(!is_late, "{:?} got no verdict in {VERDICT_LIMIT:?}", case.medium);
    }
    Ok(outcome)
}
