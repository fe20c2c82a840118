//! Bytes between the controller and its switches (SECAP figure 11; SLDP figures 16 and 17).

use std::{
    net::Ipv4Addr,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use serde_json::json;

use super::{
    Experiment, Lab, ProgressBar, Section, Table,
    plot::{Plot, Shape},
    process, settle, shape,
};
use crate::{
    config::{LinkCheck, Profile, Use},
    lab::frames,
    testbed::{Memory, Network, Testbed, Topology},
    wire::MacAddr,
};

/// The paper's rate.
const FLOOD_GAP: Duration = Duration::from_millis(1);
const ROUNDS: u32 = 10;
/// With SLDP's table 5: every port, as ordinary discovery sends on, and the eligible ones.
const TOPOLOGIES: [(&str, Option<(u32, u32)>); 5] = [
    ("paper", None),
    ("fattree,4", None),
    ("tree,4,4", Some((424, 168))),
    ("tree,7,2", Some((380, 252))),
    ("fattree,8", Some((705, 641))),
];

pub fn run(lab: &Lab, bar: &ProgressBar) -> Result<Section> {
    // A whole number of discovery rounds and of the sessions' heartbeats.
    let window = Duration::from_secs(lab.pick(4, 12));
    let topologies = lab.pick(&TOPOLOGIES[..2], &TOPOLOGIES[2..]);
    let profiles =
        Profile::ALL.iter().filter(|profile| ["layered", "sldp"].contains(&profile.as_str()));
    bar.set_length((6 + topologies.len() * profiles.clone().count()) as u64);

    let columns = "checks traffic flood_frames bytes_per_s times_idle";
    let mut bytes = Table::new("control-channel", columns);
    for (checks, profile) in [("on", Profile::Layered), ("off", Profile::None)] {
        let mut bed = quiet_testbed(lab, shape("paper", profile)?)?;
        let mut idle = None;
        for traffic in ["idle", "ARP flood"] {
            let (frames, rate) = watch(&mut bed, window, idle.is_some())?;
            bytes.push(json!([checks, traffic, frames, rate, rate / *idle.get_or_insert(rate)]));
            bar.inc(1);
        }
    }
    let [checked, unchecked] = [1, 3].map(|row| bytes.rows[row][4].as_f64().unwrap_or_default());
    let conclusion = format!(
        "A flood of forged ARP takes the control channel to {checked:.1} times idle with the \
         checks, and to {unchecked:.1} times without."
    );
    let columns = ["traffic", "bytes_per_s", "checks"];
    bytes.plots.push(Plot::new("Control channels", Shape::Bars, columns));

    // The checks that run at random times need a longer look.
    let (timing, cost) = retiming(lab, window * lab.pick(1, 5), bar)?;

    let mut discovery = Table::new(
        "control-channel-discovery",
        "topology profile ports frames_per_round bytes_per_round bytes_per_frame paper_ports \
         paper_sldp_frames",
    );
    for &(name, paper) in topologies {
        for &profile in profiles.clone() {
            let (ports, frames, bytes) = discovery_round(name, profile)?;
            let (all, eligible) = paper.unzip();
            discovery.push(json!([
                name,
                profile,
                ports,
                frames,
                bytes,
                bytes / frames,
                all,
                eligible
            ]));
            bar.inc(1);
        }
    }
    Ok(Section {
        name: Experiment::ControlChannel,
        title: "The control channel",
        method: format!(
            "Bytes in both directions between the controller and the three switches of the paper \
             topology, TCP and IP headers included, over {window:?}: idle, and while a bound host \
             sends an ARP reply from a random MAC every millisecond. Discovery is counted in the \
             in-memory network: all that the switches send in {ROUNDS} idle rounds, once every \
             host has spoken."
        ),
        paper: "SECAP, figure 11: without the checks, the same flood takes the bytes to over three \
                times idle. SLDP, figures 16 and 17: its frames have 26 bytes against 40 to 85 in \
                other controllers, and go only to eligible ports. Its fat tree is not ours. \
                Figures 18 to 24: SLDP takes the controller about 1 s in each network, and less \
                than LLDP to build a frame, to verify one and to discover the topology; its \
                eligible ports fall to those of the links.",
        conclusions: vec![conclusion, cost],
        tables: vec![bytes, timing, discovery],
    })
}

/// The idle channels without `round_trip`, and with it.
fn retiming(lab: &Lab, window: Duration, bar: &ProgressBar) -> Result<(Table, String)> {
    let mut table = Table::new("control-channel-retiming", "round_trip bytes_per_s");
    let mut idle = |used: Use| -> Result<f64> {
        let mut topology = Topology::paper();
        topology.config.links.checks.insert(LinkCheck::RoundTrip, used);
        let (_, rate) = watch(&mut quiet_testbed(lab, topology)?, window, false)?;
        table.push(json!([used, rate]));
        bar.inc(1);
        Ok(rate)
    };
    let (without, with) = (idle(Use::Off)?, idle(Use::Gate)?);
    let change = 100.0 * (with / without - 1.0);
    Ok((table, format!("Timing the links again changes the idle channel by {change:+.1}%.")))
}

fn quiet_testbed(lab: &Lab, topology: Topology) -> Result<Testbed> {
    let mut bed = lab.testbed(topology)?;
    for (host, peer) in [("h1", 3), ("h4", 2)] {
        ensure!(bed.ping(host, [10, 0, 0, peer].into())?, "{host} cannot reach h{peer}");
    }
    settle(&mut bed)?;
    // New hosts and links have a little more to say.
    bed.wait(Duration::from_secs(2))?;
    Ok(bed)
}

/// The frames of the flood, if there is one, and the control channels' bytes a second.
fn watch(bed: &mut Testbed, window: Duration, flood: bool) -> Result<(u32, f64)> {
    let pid = bed.controller()?.overview()?.pid;
    let victim = bed.topology().host("h1")?.mac;
    let (start, before, mut frames) = (Instant::now(), process::loopback_bytes(pid)?, 0);
    while flood && start.elapsed() < window {
        let mac = MacAddr::from_bits(0x0600_0000_0000 | u64::from(rand::random::<u32>()));
        bed.send("h4", &frames::announcement((mac, Ipv4Addr::new(10, 0, 0, 4)), victim))?;
        frames += 1;
        bed.wait((FLOOD_GAP * frames).saturating_sub(start.elapsed()))?;
    }
    bed.wait(window.saturating_sub(start.elapsed()))?;
    Ok((frames, (process::loopback_bytes(pid)? - before) as f64 / start.elapsed().as_secs_f64()))
}

/// The ports, and the frames and bytes that leave them in a round.
fn discovery_round(name: &str, profile: Profile) -> Result<(usize, f64, f64)> {
    let topology = shape(name, profile)?;
    let round = topology.config.links.interval;
    let ports: Vec<_> = topology.ports().cloned().collect();
    let hosts = topology.hosts.clone();
    let mut network = Memory::start(topology)?;
    hosts.iter().try_for_each(|host| super::scale::introduce(&mut network, host))?;
    network.wait(3 * round)?;
    settle(&mut network)?;
    ports.iter().try_for_each(|port| network.watch(port).map(drop))?;
    network.wait(ROUNDS * round)?;
    let (mut frames, mut bytes) = (0, 0);
    for port in &ports {
        for captured in network.watch(port)? {
            (frames, bytes) = (frames + 1, bytes + captured.frame.len());
        }
    }
    let rounds = f64::from(ROUNDS);
    Ok((ports.len(), f64::from(frames) / rounds, bytes as f64 / rounds))
}
