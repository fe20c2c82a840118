//! The time to verify one link and all of them, against the size of the network (LINK-GUARD figure
//! 19; SPV figures 4 and 5, and table 2).

use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use serde_json::json;

use super::{
    Lab, ProgressBar, Section, Table, links, mean_and_error,
    plot::{Plot, Shape},
    process,
    scale::fits,
    shape,
};
use crate::{
    config::{Config, PortId, Profile},
    control::api::{LinkState, Request},
    testbed::{Network, Testbed, Topology, Wait},
};

const LIMIT: Duration = Duration::from_secs(60);
/// LINK-GUARD's networks, with its milliseconds for a link.
const LINK_GUARD: [(&str, f64); 4] =
    [("linear,8", 26.0), ("linear,20", 26.0), ("tree,4,4", 30.0), ("tree,7,2", 30.0)];
/// SPV's networks, or the nearest fat trees. With its milliseconds for a link, and where it states
/// them, its seconds for all, and its percentages of the CPU and of memory.
const SPV: [(&str, f64, Option<[f64; 3]>); 4] = [
    ("fattree,2", 102.0, None),
    ("fattree,4", 102.0, None),
    ("fattree,6", 94.9, Some([10.6, 18.8, 1.81])),
    (MESH, 100.3, Some([13.2, 8.5, 1.82])),
];
const MESH: &str = "mesh of 22";

pub fn add(mut section: Section, lab: &Lab, bar: &ProgressBar) -> Result<Section> {
    let (sizes, links, rounds) = lab.pick((1, 3, 2), (4, 10, 5));
    let mut one =
        Table::new("scale-one-link", "profile topology switches verified_ms error_ms paper_ms");
    let mut all = Table::new(
        "scale-all-links",
        "profile topology links verified_s error_s cpu_pct error_pct memory_mib paper_s paper_cpu_pct paper_memory_pct",
    );
    let link_guard =
        LINK_GUARD[..sizes].iter().map(|&(name, ms)| (Profile::LinkGuard, name, ms, None));
    let spv = SPV[..sizes].iter().map(|&(name, ms, rest)| (Profile::Spv, name, ms, rest));
    for (profile, name, paper_ms, paper) in link_guard.chain(spv) {
        bar.set_message(format!("{name}, {profile}"));
        let topology = if name == MESH { mesh(22, profile)? } else { shape(name, profile)? };
        if !fits(lab, &topology, &mut section.conclusions)? {
            continue;
        }
        let (switches, cables) = (topology.switches().len(), topology.links.clone());
        let mut bed = lab.testbed(topology).context(name)?;
        let chosen = cables.iter().step_by(cables.len().div_ceil(links));
        let times = chosen.map(|[end, _]| one_link(&mut bed, end)).collect::<Result<Vec<_>>>()?;
        let (mean, error) = mean_and_error(&times);
        one.push(json!([profile, name, switches, mean, error, paper_ms]));
        if profile == Profile::Spv {
            let (times, cpu): (Vec<_>, Vec<_>) =
                (0..rounds).map(|_| all_links(&mut bed)).collect::<Result<_>>()?;
            let ((time, time_error), (cpu, cpu_error)) =
                (mean_and_error(&times), mean_and_error(&cpu));
            let memory = process::peak_memory_mib(bed.controller()?.overview()?.pid)?;
            let [a, b, c] = [0, 1, 2].map(|at| paper.map(|figures: [f64; 3]| figures[at]));
            all.push(json!([
                profile,
                name,
                cables.len(),
                time,
                time_error,
                cpu,
                cpu_error,
                memory,
                a,
                b,
                c
            ]));
        }
    }
    let plot =
        |title, x, y, error| Plot::new(title, Shape::Bars, [x, y, "profile"]).with_error(error);
    one.plots.push(plot("One new link", "switches", "verified_ms", "error_ms"));
    all.plots.push(plot("All links", "links", "verified_s", "error_s"));
    all.plots.push(plot("The controller's CPU meanwhile", "links", "cpu_pct", "error_pct"));
    section.method += &format!(
        " Under the profiles of LINK-GUARD and SPV, up to {links} links of a running network are \
         vetted afresh, one at a time, and timed from their first discovery frame to their last \
         check. Under SPV's, all links are then vetted at once, {rounds} times; there is no \
         single-threaded mode to compare. The mesh has the shape of SPV's cloud, which we cannot \
         run. Error bars are 95% confidence intervals."
    );
    section.tables.extend([one, all]);
    Ok(section)
}

/// Every switch is cabled to every other, at the port of that switch's number.
fn mesh(switches: u16, profile: Profile) -> Result<Topology> {
    let pairs = (1..=switches).flat_map(|a| (a + 1..=switches).map(move |b| (a, b)));
    let cable = |(a, b)| Ok([format!("s{a}:{b}").parse()?, format!("s{b}:{a}").parse()?]);
    let config = Config { profile, ..Config::default() };
    Ok(Topology::new("mesh", Vec::new(), pairs.map(cable).collect::<Result<_>>()?, config)?)
}

/// In ms.
fn one_link(bed: &mut Testbed, end: &PortId) -> Result<f64> {
    bed.request(Request::Block { port: end.clone() })?;
    bed.request(Request::Unblock { port: end.clone() })?;
    let mut slowest = None;
    bed.wait_until(LIMIT, |bed| {
        // Asking often would slow the controller while it works.
        bed.wait(Duration::from_millis(400))?;
        let mut verified = links(bed)?.into_iter().filter(|it| it.state == LinkState::Verified);
        let checks = verified.find(|link| [&link.a, &link.b].contains(&end)).map(|it| it.checks);
        let times =
            checks.iter().flatten().filter_map(|(_, it)| it.figures.get("decided_after_us"));
        slowest = times.copied().reduce(f64::max);
        Ok(slowest.is_some())
    })?;
    Ok(slowest.with_context(|| format!("the link at {end} was not verified"))? / 1e3)
}

/// The seconds that it takes, and the percentage of a core that the controller uses meanwhile.
fn all_links(bed: &mut Testbed) -> Result<(f64, f64)> {
    // A link that was verified under another profile is vetted afresh.
    bed.request(Request::SetProfile { profile: Profile::Topoguard })?;
    bed.settle()?;
    bed.wait(Duration::from_millis(300))?;
    let pid = bed.controller()?.overview()?.pid;
    let (start, before) = (SystemTime::now(), process::cpu_time(pid)?);
    bed.request(Request::SetProfile { profile: Profile::Spv })?;
    bed.settle()?;
    let cpu = (process::cpu_time(pid)? - before).div_duration_f64(start.elapsed()?);
    let last = bed.events()?.into_iter().rfind(|event| event.kind == "link_verified");
    let last = last.context("no link was verified")?.time;
    ensure!(last > start, "no link was vetted afresh");
    Ok((last.duration_since(start)?.as_secs_f64(), 100.0 * cpu))
}
