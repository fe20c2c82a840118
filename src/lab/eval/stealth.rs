//! SPV's probes against loss, load and a relay that is active part of the time (SPV figure 6).

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::Result;
use serde_json::json;

use super::{
    Lab, ProgressBar, Section, Table, links, percent_and_error,
    plot::{Plot, Shape},
    shape,
};
use crate::{
    config::Profile,
    control::api::LinkState,
    lab::relay::{self, Case, Medium},
    testbed::{
        Memory, Network, Plan, Wait,
        memory::{Cable, Options},
    },
    wire::{Ethernet, ethernet},
};

/// A part-time relay is active for its share of each of these.
const PERIOD: Duration = Duration::from_secs(10);
const WATCH: Duration = Duration::from_secs(120);

pub fn add(mut section: Section, lab: &Lab, bar: &ProgressBar) -> Result<Section> {
    bar.set_message("stealthy probes");
    let (vettings, relays, trials) = lab.pick((32, 3, 5), (5000, 50, 50));
    let mut lossy =
        Table::new("scale-probes-by-loss", "profile loss_pct links unverified_pct error_pct");
    for loss in lab.pick(&[5, 30][..], &[0, 5, 10, 20, 30, 50]) {
        let (failed, of) = first_failures(f64::from(*loss) / 100.0, vettings)?;
        let (percent, error) = percent_and_error(failed, of);
        lossy.push(json!([Profile::Spv, loss, of, percent, error]));
    }

    let mut loaded =
        Table::new("scale-probes-by-load", "profile load_mbps links unverified_pct error_pct");
    let busy = relay::busy_load(lab.target);
    let loads = lab.pick(vec![busy / 4], vec![0, busy / 2, busy, 2 * busy]).into_iter();
    let cases: Vec<_> = loads.map(|load| Case { medium: Medium::Cable, load, trials }).collect();
    relay::measure(Plan::new(relay::topology(Profile::Spv)?, lab.target)?, &cases, |outcome| {
        let (percent, error) = percent_and_error(trials - outcome.admitted, trials);
        let megabits = f64::from(outcome.case.load) * 1400.0 * 8.0 / 1e6;
        loaded.push(json!([Profile::Spv, megabits, trials, percent, error]));
    })?;

    let mut part_time = Table::new(
        "scale-probes-by-relay",
        "profile active_pct probes relayed_pct error_pct relays_caught_pct",
    );
    for active in lab.pick(&[10, 50][..], &[10, 20, 30, 40, 50]) {
        let runs =
            (0..relays).map(|seed| part_time_relay(*active, seed)).collect::<Result<Vec<_>>>()?;
        let [relayed, probes, caught] = [0, 1, 2].map(|at| runs.iter().map(|run| run[at]).sum());
        let (percent, error) = percent_and_error(relayed, probes);
        part_time.push(json!([
            Profile::Spv,
            active,
            probes,
            percent,
            error,
            percent_and_error(caught, runs.len()).0
        ]));
    }

    let plot =
        |title, x, y| Plot::new(title, Shape::Lines, [x, y, "profile"]).with_error("error_pct");
    lossy.plots.push(plot("Cables that fail their first attempt", "loss_pct", "unverified_pct"));
    loaded.plots.push(plot("The same, under load", "load_mbps", "unverified_pct"));
    part_time.plots.push(plot("Probes that a part-time relay passes", "active_pct", "relayed_pct"));
    section.method += &format!(
        " SPV's probes meet loss in the in-memory network, and load on real switches. The paper \
         adds 5% loss to its load, which needs netem. An attempt here survives five lost probes in \
         a row, where the paper's first round survives none. In memory, {relays} relays of each \
         kind pass all discovery frames, and other frames for their share of every {PERIOD:?}; \
         each is watched for {WATCH:?}."
    );
    section.tables.extend([lossy, loaded, part_time]);
    Ok(section)
}

/// The links that fail their first attempt, of at least so many.
fn first_failures(loss: f64, wanted: usize) -> Result<(usize, usize)> {
    let (mut failed, mut judged) = (0, 0);
    for seed in 0.. {
        let (topology, cable) =
            (shape("fattree,4", Profile::Spv)?, Cable { loss, ..Cable::default() });
        let cables = topology.links.len();
        let mut net = Memory::new(topology, Options { seed, cable, ..Options::default() })?;
        net.wait_until(WATCH, |net| {
            net.wait(Duration::from_millis(500))?;
            let is_judged = |state| matches!(state, LinkState::Verified | LinkState::Rejected);
            Ok(links(net)?.iter().filter(|link| is_judged(link.state)).count() == cables)
        })?;
        let mut first = std::collections::BTreeMap::new();
        for event in net.take_events() {
            if ["link_verified", "link_rejected"].contains(&event.kind.as_str()) {
                first.entry(event.port).or_insert(event.kind == "link_verified");
            }
        }
        failed += cables - first.values().filter(|&&is_verified| is_verified).count();
        judged += cables;
        if judged >= wanted {
            break;
        }
    }
    Ok((failed, judged))
}

/// The probes that it passed, those that it met, and 1 if its link was rejected.
fn part_time_relay(active_percent: u32, seed: u64) -> Result<[usize; 3]> {
    let mut net =
        Memory::new(shape("paper", Profile::Spv)?, Options { seed, ..Options::default() })?;
    net.settle()?;
    let counts = Arc::new([AtomicUsize::new(0), AtomicUsize::new(0)]);
    // Each run starts at another point of the period.
    let offset = PERIOD.mul_f64((seed as f64 * 0.618).fract());
    for (from, to) in [("x1", "x3"), ("x3", "x1")] {
        let counts = counts.clone();
        let relay = move |now: Duration, frame: &mut Vec<u8>| {
            if Ethernet::parse(frame)?.1 == ethernet::LLDP {
                return Some(Duration::ZERO);
            }
            let is_active =
                (now + offset).div_duration_f64(PERIOD).fract() * 100.0 < active_percent.into();
            counts[0].fetch_add(is_active.into(), Relaxed);
            counts[1].fetch_add(1, Relaxed);
            is_active.then_some(Duration::ZERO)
        };
        net.relay(from, to, Box::new(relay))?;
    }
    net.wait(WATCH)?;
    let is_caught = net.take_events().iter().any(|event| event.kind == "link_rejected");
    Ok([counts[0].load(Relaxed), counts[1].load(Relaxed), is_caught.into()])
}
