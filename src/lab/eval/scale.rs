//! Large networks: real switches over gRPC, and ten times as many in memory.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::{
    Experiment, Lab, ProgressBar, Section, Table,
    plot::{Plot, Shape},
    process, settle,
};
use crate::{
    lab::frames,
    testbed::{Host, Memory, Network, Target, Testbed, Topology},
    wire::MacAddr,
};

/// Each with a network of the same kind and about ten times the switches.
const QUICK: [[&str; 2]; 2] = [["tree,3,2", "tree,6,2"], ["fattree,2", "fattree,6"]];
const FULL: [[&str; 2]; 3] =
    [["tree,4,4", "tree,5,5"], ["tree,7,2", "tree,10,2"], ["fattree,8", "fattree,26"]];
/// What to have free for each BMv2 before starting many.
const BMV2_MIB: u64 = 64;
const MIB: f64 = (1 << 20) as f64;

pub fn run(lab: &Lab, bar: &ProgressBar) -> Result<Section> {
    let pairs = lab.pick(&QUICK[..], &FULL[..]);
    let speakers = lab.pick(1, 32);
    bar.set_length(3 * pairs.len() as u64);
    let mut real = Table::new(
        "scale",
        "topology switches links verified_after_s controller_cpu_s controller_peak_mib",
    );
    let mut simulated = Table::new(
        "scale-in-memory",
        "topology size switches links updates controller_s us_per_update controller_mib \
         bytes_per_update updates_for_a_host updates_for_a_failure",
    );
    let mut conclusions = Vec::new();
    for &[name, larger] in pairs {
        bar.set_message(name);
        let topology: Topology = name.parse()?;
        if fits(lab, &topology, &mut conclusions)? {
            real.push(on_real_switches(lab, topology).context(name)?);
        }
        bar.inc(1);
        for (name, size) in [(name, "1×"), (larger, "10×")] {
            bar.set_message(format!("{name} in memory"));
            simulated.push(in_memory(name, size, speakers).context(name)?);
            bar.inc(1);
        }
    }
    let plots = [("Controller time", "us_per_update"), ("Controller memory", "bytes_per_update")];
    let plot = |(title, y)| Plot::new(title, Shape::Bars, ["topology", y, "size"]);
    simulated.plots = plots.map(plot).into();
    Ok(Section {
        name: Experiment::Scale,
        title: "Scale",
        method: format!(
            "With real switches, all on this machine: the time from the controller's start, which \
             includes pushing the pipeline, to its last verified link, and what its process has \
             used by then. In memory: the updates written until every link is verified and \
             {speakers} of the hosts known, the elapsed time in the controller alone, and the heap \
             that it holds; then the updates for one more host, and for one cable pulled."
        ),
        paper: "LINK-GUARD, figure 19: 26 to 30 ms to validate a link in networks of 8 to 127 \
                switches, against 5 to 78 s for ordinary discovery. That is for each link, with \
                the switches already connected. SPV, figures 4 and 5 and table 2: about 100 ms for \
                a link, and 10.6 s for 96, with a fifth of the CPU. Figure 6: the links left \
                unverified grow with loss and not with load, and a relay that works half of the \
                time passes under 30% of the probes.",
        conclusions,
        tables: vec![real, simulated],
    })
}

/// Whether this machine can run a network. If not, that is added to the conclusions.
pub fn fits(lab: &Lab, topology: &Topology, conclusions: &mut Vec<String>) -> Result<bool> {
    let needed = topology.switches().len() as u64 * BMV2_MIB;
    let fits = lab.target == Target::Embedded || needed <= process::available_memory_mib()?;
    if !fits {
        conclusions
            .push(format!("{} was left out: it needs {needed} MiB of free memory.", topology.name));
    }
    Ok(fits)
}

/// From the controller's start to its last verified link.
pub fn time_to_last_link(bed: &mut Testbed) -> Result<Duration> {
    let started = bed.controller()?.overview()?.started;
    let last = bed.events()?.into_iter().rfind(|event| event.kind == "link_verified");
    Ok(last.context("no link was verified")?.time.duration_since(started)?)
}

fn on_real_switches(lab: &Lab, topology: Topology) -> Result<Value> {
    let (name, switches, links) =
        (topology.name.clone(), topology.switches().len(), topology.links.len());
    let mut bed = lab.testbed(topology)?;
    let overview = bed.controller()?.overview()?;
    let (cpu, memory) = (process::cpu_time(overview.pid)?, process::peak_memory_mib(overview.pid)?);
    let took = time_to_last_link(&mut bed)?;
    Ok(json!([name, switches, links, took.as_secs_f64(), cpu.as_secs_f64(), memory]))
}

/// Has a host announce its address, if it has one.
pub fn introduce(network: &mut dyn Network, host: &Host) -> Result<()> {
    let Some(address) = host.ipv4() else { return Ok(()) };
    network.send(&host.name, &frames::announcement((host.mac, address), MacAddr::BROADCAST))?;
    network.wait(Duration::from_millis(1))
}

fn in_memory(name: &str, size: &str, speakers: usize) -> Result<Value> {
    let topology: Topology = name.parse()?;
    let (switches, links, hosts) =
        (topology.switches().len(), topology.links.clone(), topology.hosts.clone());
    let (newcomer, others) = hosts.split_last().context("it has no hosts")?;
    ensure!(others.len() >= speakers, "it has too few hosts");
    let mut network = Memory::start(topology)?;
    let mut updates_for = |act: &dyn Fn(&mut Memory) -> Result<()>| -> Result<(u64, Duration)> {
        act(&mut network)?;
        network.wait(Duration::from_millis(10))?;
        settle(&mut network)?;
        Ok((network.counters().updates, network.controller_time()))
    };
    let spread = others.iter().step_by(others.len() / speakers).take(speakers);
    let (updates, time) =
        updates_for(&|network| spread.clone().try_for_each(|host| introduce(network, host)))?;
    let (joined, _) = updates_for(&|network| introduce(network, newcomer))?;
    let (failed, _) = updates_for(&|network| network.set_link(&links[0][0], false))?;

    let before = process::heap_bytes();
    network.kill_controller();
    let held = before
        .zip(process::heap_bytes())
        .map(|(with, without)| with.saturating_sub(without) as f64);
    let (seconds, each) = (time.as_secs_f64(), 1.0 / updates as f64);
    Ok(json!([
        name,
        size,
        switches,
        links.len(),
        updates,
        seconds,
        1e6 * seconds * each,
        held.map(|bytes| bytes / MIB),
        held.map(|bytes| bytes * each),
        joined - updates,
        failed - joined,
    ]))
}
