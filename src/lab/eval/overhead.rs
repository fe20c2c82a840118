//! What the source checks cost a host and a switch (SECAP figures 8 and 9).

use std::{net::Ipv4Addr, time::Duration};

use anyhow::{Context, Result, ensure};
use etherparse::PacketBuilder;
use serde_json::json;

use super::{
    Experiment, Lab, ProgressBar, Section, Table, mean_and_error, median,
    plot::{Plot, Shape},
    process, quantile, settle, tcp,
};
use crate::{
    config::Profile,
    lab::{
        flood::pour,
        frames::{Endpoint, datagram},
    },
    testbed::{Network, Testbed, Topology},
    wire::{Arp, Ethernet, MacAddr},
};

const CHECKS: [&str; 3] = ["off", "MAC only", "all"];
/// The hosts that are one, two and three switches from h1.
const PEERS: [&str; 3] = ["h4", "h2", "h3"];
/// The paper's rise in ICMP round trip with the checks on.
const PAPER_ADDED_US: [u32; 3] = [200, 200, 600];
/// The frames a second under which the switches' CPU is measured.
const STEADY_RATE: u32 = 1000;
const PAUSE: Duration = Duration::from_millis(1);
const LOST_AFTER: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Samples {
    icmp: Vec<f64>,
    arp: Vec<f64>,
    tcp: Vec<f64>,
    cpu: Vec<f64>,
    lost: u32,
}

pub fn run(lab: &Lab, bar: &ProgressBar) -> Result<Section> {
    let (rounds, probes) = lab.pick((3, 20), (7, 100));
    let burst = Duration::from_millis(lab.pick(300, 1000));
    bar.set_length(rounds * 9);
    let mut beds = CHECKS.iter().map(|checks| start(lab, checks)).collect::<Result<Vec<_>>>()?;
    let mut samples: [[Samples; 3]; 3] = Default::default();
    // Interleaved, so that a change in the machine's load falls on all alike.
    for _ in 0..rounds {
        for (peer, by_checks) in PEERS.iter().zip(&mut samples) {
            for (bed, samples) in beds.iter_mut().zip(by_checks) {
                measure(bed, peer, probes, burst, samples)?;
                bar.inc(1);
            }
        }
    }

    let mut table = Table::new(
        "overhead",
        "hops checks icmp_us icmp_p95_us arp_us tcp_mbps lost icmp_added_us paper_icmp_added_us",
    );
    for ((by_checks, hops), paper) in samples.iter().zip(1..).zip(PAPER_ADDED_US) {
        for (Samples { icmp, arp, tcp, lost, .. }, checks) in by_checks.iter().zip(CHECKS) {
            let added = (checks != "off").then(|| median(icmp) - median(&by_checks[0].icmp));
            let (p95, paper) = (quantile(icmp, 0.95), (checks == "all").then_some(paper));
            table.push(json!([
                hops,
                checks,
                median(icmp),
                p95,
                median(arp),
                median(tcp),
                lost,
                added,
                paper
            ]));
        }
    }
    let added = samples
        .iter()
        .map(|[off, .., all]| format!("{:.0}", median(&all.icmp) - median(&off.icmp)));
    let [off, .., all] = &samples[samples.len() - 1];
    let conclusion = format!(
        "The checks add {} µs to a ping over one, two and three switches. Over three, TCP runs at \
         {:.0}% of its rate without them.",
        added.collect::<Vec<_>>().join(", "),
        100.0 * median(&all.tcp) / median(&off.tcp)
    );
    let plots = [("ICMP round trip", "icmp_us"), ("ARP round trip", "arp_us"), ("TCP", "tcp_mbps")];
    table.plots =
        plots.map(|(title, y)| Plot::new(title, Shape::Bars, ["hops", y, "checks"])).into();
    let mut cpu = Table::new("overhead-cpu", "hops checks cpu_pct error_pct");
    for (by_checks, hops) in samples.iter().zip(1..) {
        for (samples, checks) in by_checks.iter().zip(CHECKS) {
            let (mean, error) = mean_and_error(&samples.cpu);
            cpu.push(json!([hops, checks, mean, error]));
        }
    }
    let plot = Plot::new("The switches' CPU", Shape::Bars, ["hops", "cpu_pct", "checks"]);
    cpu.plots.push(plot.with_error("error_pct"));
    let [off, _, all] = samples[2].each_ref().map(|samples| mean_and_error(&samples.cpu).0);
    let headline = format!("They take the three switches from {off:.1}% of a core to {all:.1}%.");
    Ok(Section {
        name: Experiment::Overhead,
        title: "What the checks cost",
        method: format!(
            "Three copies of the paper topology, measured in turn: profile none; ports that may \
             send from any IPv4 address (MAC only); and the defaults. Medians of {} round trips \
             from h1, and of {rounds} TCP transfers of {burst:?}. A hop is a switch. Hosts have \
             offloads on behind the embedded switch, and off behind BMv2. The CPU is that of all \
             three switches, in percent of one core, under {STEADY_RATE} small frames a second: a mean, \
             with its 95% confidence interval.",
            rounds * probes
        ),
        paper: "SECAP, figure 9, on Stratum with 4 cores: the checks add 0.2 ms to an ICMP round \
                trip over one or two hops and 0.6 ms over three, less than 1 ms to an ARP round \
                trip, and lower the bandwidth slightly. Figure 8: no visible change in CPU use.",
        conclusions: vec![conclusion, headline],
        tables: vec![table, cpu],
    })
}

fn start(lab: &Lab, checks: &str) -> Result<Testbed> {
    let mut topology = Topology::paper();
    match checks {
        "off" => topology.config.profile = Profile::None,
        "MAC only" => {
            for host in topology.hosts.iter().filter(|host| !host.ips.is_empty()) {
                let port = topology.config.ports.entry(host.port.clone()).or_default();
                port.prefixes.push("0.0.0.0/0".parse()?);
            }
        }
        _ => {}
    }
    let mut bed = lab.testbed(topology)?;
    for peer in PEERS {
        let address = endpoint(&bed, peer)?.1;
        ensure!(bed.ping("h1", address.into())?, "h1 cannot reach {peer} with checks {checks}");
    }
    settle(&mut bed)?;
    Ok(bed)
}

fn endpoint(bed: &Testbed, host: &str) -> Result<Endpoint<Ipv4Addr>> {
    let host = bed.topology().host(host)?;
    Ok((host.mac, host.ipv4().context("the host has no address")?))
}

fn measure(
    bed: &mut Testbed,
    peer: &str,
    probes: u64,
    burst: Duration,
    samples: &mut Samples,
) -> Result<()> {
    let (from, to) = (endpoint(bed, "h1")?, endpoint(bed, peer)?);
    let question = Arp::request(from, to.1).emit(&Ethernet::new(from.0, MacAddr::BROADCAST));
    let is_answer =
        |frame: &[u8]| Arp::parse(frame).is_some_and(|(_, arp)| arp.is_reply && arp.sender == to);
    // Its own handle, because a tap that outlived this would slow the TCP transfer down.
    let mut tapped = Testbed::open(bed.dir())?;
    tapped.tap("h1")?;
    for _ in 0..probes {
        let (mut echo, mark) = (Vec::new(), rand::random::<[u8; 32]>());
        let headers =
            PacketBuilder::ethernet2(from.0.0, to.0.0).ipv4(from.1.octets(), to.1.octets(), 64);
        headers.icmpv4_echo_request(1, 1).write_to_vec(&mut echo, &mark)?;
        let icmp = round_trip(&mut tapped, &echo, |frame| frame.ends_with(&mark))?;
        let arp = round_trip(&mut tapped, &question, is_answer)?;
        samples.lost += u32::from(icmp.is_none()) + u32::from(arp.is_none());
        samples.icmp.extend(icmp);
        samples.arp.extend(arp);
    }
    drop(tapped);
    samples.tcp.push(tcp::measure(bed, "h1", peer, to.1, burst)?);
    samples.cpu.push(switches_cpu(
        bed,
        &datagram((from.0, from.1.into()), (to.0, to.1.into())),
        burst,
    )?);
    Ok(())
}

/// In percent of one core, while h1 repeats a frame.
fn switches_cpu(bed: &mut Testbed, frame: &[u8], time: Duration) -> Result<f64> {
    let switches = process::siblings(bed.controller()?.overview()?.pid)?;
    let used = || switches.iter().map(|&pid| process::cpu_time(pid)).sum::<Result<Duration>>();
    let (start, before) = (bed.now(), used()?);
    pour(bed, &[("h1", frame)], STEADY_RATE, |bed| Ok(bed.now() < start + time))?;
    Ok(100.0 * (used()? - before).div_duration_f64(bed.now() - start))
}

/// In microseconds, or `None` if no answer came.
fn round_trip(
    bed: &mut Testbed,
    frame: &[u8],
    is_answer: impl Fn(&[u8]) -> bool,
) -> Result<Option<f64>> {
    bed.receive("h1")?;
    let sent = bed.now();
    bed.send("h1", frame)?;
    while bed.now() < sent + LOST_AFTER {
        bed.wait(PAUSE)?;
        if let Some(answer) = bed.receive("h1")?.iter().find(|got| is_answer(&got.frame)) {
            return Ok(Some(answer.time.saturating_sub(sent).as_secs_f64() * 1e6));
        }
    }
    Ok(None)
}
