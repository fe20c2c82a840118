//! What SLDP's discovery costs, against plain LLDP (SLDP figures 18 to 24).

use std::{
    hint::black_box,
    time::{Duration, Instant},
};

use anyhow::Result;
use serde_json::json;

use super::{
    Lab, ProgressBar, Section, Table, mean_and_error,
    plot::{Plot, Shape},
    scale::{fits, introduce, time_to_last_link},
    shape,
};
use crate::{
    config::{PortId, Profile},
    testbed::{Memory, Network, memory::Options},
    wire::{MacAddr, lldp::Lldp, sldp::Sldp},
};

/// The profile `none` is ordinary discovery, which the paper calls OFDP.
const PROTOCOLS: [(Profile, &str); 2] = [(Profile::None, "LLDP"), (Profile::Sldp, "SLDP")];
/// Rounds from the start, after which SLDP has left the hosts' ports; and those then measured.
const EARLY_ROUNDS: u32 = 8;
const ROUNDS: u32 = 5;

/// One network's discovery, in memory.
struct Run {
    /// Until every link is verified.
    start_ms: f64,
    start_updates: u64,
    /// The ports that send in each round from the start.
    senders: Vec<usize>,
    /// For each later round.
    round_ms: f64,
    built: f64,
    verified: f64,
}

pub fn add(mut section: Section, lab: &Lab, bar: &ProgressBar) -> Result<Section> {
    let names = lab.pick(&["tree,2,2"][..], &["tree,4,4", "tree,7,2", "fattree,8"]);
    let repeats = lab.pick(2, 5);
    let mut rounds = Table::new(
        "control-channel-rounds",
        "topology protocol round_ms error_ms frames_built frames_verified",
    );
    let mut starts = Table::new(
        "control-channel-start",
        "topology protocol controller_ms error_ms updates discovered_s error_s",
    );
    let mut senders = Table::new("control-channel-ports", "network round ports");
    for &name in names {
        for (profile, protocol) in PROTOCOLS {
            bar.set_message(format!("{name}, {protocol}"));
            let runs = (0..repeats)
                .map(|seed| in_memory(name, profile, seed))
                .collect::<Result<Vec<_>>>()?;
            let mean = |figure: fn(&Run) -> f64| {
                mean_and_error(&runs.iter().map(figure).collect::<Vec<_>>())
            };
            let ((round, round_error), (start, start_error)) =
                (mean(|it| it.round_ms), mean(|it| it.start_ms));
            rounds.push(json!([
                name,
                protocol,
                round,
                round_error,
                mean(|it| it.built).0,
                mean(|it| it.verified).0
            ]));
            for (round, ports) in (1..).zip(&runs[0].senders) {
                senders.push(json!([format!("{name}, {protocol}"), round, ports]));
            }
            let topology = shape(name, profile)?;
            let once =
                |_| Ok(time_to_last_link(&mut lab.testbed(topology.clone())?)?.as_secs_f64());
            let can_run = fits(lab, &topology, &mut section.conclusions)?;
            let times = (0..repeats).filter(|_| can_run).map(once).collect::<Result<Vec<_>>>()?;
            let (time, time_error) = mean_and_error(&times);
            starts.push(json!([
                name,
                protocol,
                start,
                start_error,
                runs[0].start_updates,
                time,
                time_error
            ]));
        }
    }
    let bars = |title, y, error| {
        Plot::new(title, Shape::Bars, ["topology", y, "protocol"]).with_error(error)
    };
    rounds.plots.push(bars("The controller's time for a round", "round_ms", "error_ms"));
    starts.plots.push(bars("Discovering the topology", "discovered_s", "error_s"));
    starts.plots.push(bars("The controller's time until then", "controller_ms", "error_ms"));
    senders.plots.push(Plot::new("Ports that send", Shape::Lines, ["round", "ports", "network"]));
    section.method += &format!(
        " SLDP is then set against unsigned LLDP, {repeats} times each. The time to discover the \
         topology is on real switches, from the controller's start. The controller's own time and \
         the frames are counted in memory. Unlike the paper's LLDP, ours is built anew for each \
         round. Error bars are 95% confidence intervals."
    );
    section.tables.extend([rounds, frames(), starts, senders]);
    Ok(section)
}

fn in_memory(name: &str, profile: Profile, seed: u64) -> Result<Run> {
    let topology = shape(name, profile)?;
    let (round, hosts) = (topology.config.links.interval, topology.hosts.clone());
    let ports: Vec<PortId> = topology.ports().cloned().collect();
    let mut net = Memory::new(topology, Options { seed, ..Options::default() })?;
    ports.iter().try_for_each(|port| net.watch(port).map(drop))?;
    net.settle()?;
    let millis = |time: Duration| time.as_secs_f64() * 1e3;
    let (start_ms, start_updates) = (millis(net.controller_time()), net.counters().updates);
    hosts.first().map(|host| introduce(&mut net, host)).transpose()?;
    let mut senders = Vec::new();
    for _ in 0..EARLY_ROUNDS {
        net.wait(round)?;
        let sent = ports.iter().map(|port| net.watch(port)).collect::<Result<Vec<_>>>()?;
        let is_discovery =
            |frame: &[u8]| Lldp::parse(frame).is_some() || Sldp::parse(frame).is_some();
        senders
            .push(sent.iter().filter(|sent| sent.iter().any(|it| is_discovery(&it.frame))).count());
    }
    let (time, before) = (net.controller_time(), net.counters());
    net.wait(ROUNDS * round)?;
    let (after, each) = (net.counters(), 1.0 / f64::from(ROUNDS));
    Ok(Run {
        start_ms,
        start_updates,
        senders,
        round_ms: millis(net.controller_time() - time) * each,
        built: (after.packet_outs - before.packet_outs) as f64 * each,
        verified: (after.packet_ins - before.packet_ins) as f64 * each,
    })
}

/// The time to build one frame, and to read one.
fn frames() -> Table {
    let mac = MacAddr::from_bits(0x0200_0000_0001);
    let lldp = Lldp {
        chassis: mac,
        port: 1,
        time_to_live: 6,
        message: 1,
        sequence: 1,
        nonce: 1,
        proof: [1; 32],
    };
    let sldp = Sldp { token: mac, datapath: 1, port: 1 };
    let (long, short) = (lldp.emit("s1"), sldp.emit());
    let mut table = Table::new("control-channel-frames", "step protocol time_us error_us");
    let mut time = |step: &str, protocol: &str, work: &dyn Fn()| {
        let batch = |_| {
            let start = Instant::now();
            (0..1000).for_each(|_| work());
            start.elapsed().as_secs_f64() * 1e3
        };
        let (mean, error) = mean_and_error(&(0..30).map(batch).collect::<Vec<_>>());
        table.push(json!([step, protocol, mean, error]));
    };
    time("build", "LLDP", &|| _ = black_box(black_box(&lldp).emit("s1")));
    time("build", "SLDP", &|| _ = black_box(black_box(&sldp).emit()));
    time("read", "LLDP", &|| _ = black_box(Lldp::parse(black_box(&long))));
    time("read", "SLDP", &|| _ = black_box(Sldp::parse(black_box(&short))));
    let plot = Plot::new("One frame", Shape::Bars, ["step", "time_us", "protocol"]);
    table.plots.push(plot.with_error("error_us"));
    table
}
