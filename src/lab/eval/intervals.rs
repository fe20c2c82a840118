//! Intervals between discovery frames: captured on a testbed, or read from a user's CSV.

use std::{
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};

use super::{Lab, ProgressBar};
use crate::{
    config::{Config, Document, PortId, Profile, VarianceConfig},
    control::api::{Request, Response},
    lab::{
        attacks::Actor,
        tunnel::{Cargo, Tunnel},
    },
    testbed::{Host, Network, Testbed, Topology},
    wire::MacAddr,
};

pub const LINKS: [&str; 2] = ["honest", "relay"];
pub const CAPTURE_INTERVAL: Duration = Duration::from_millis(25);
const FEWEST: usize = 20;

/// Microseconds, for each of [`LINKS`].
pub type Intervals = [Vec<f64>; 2];

/// Has s1 vet a cable on port 1 and a relay on port 2 by the paper's rule, and reads its clock for
/// each frame. As in the paper, the relay is tunnelled through the network, except in a quick run.
pub fn capture(lab: &Lab, wanted: usize, bar: &ProgressBar) -> Result<Intervals> {
    let ends =
        |number| anyhow::Ok([format!("s1:{number}").parse()?, format!("s2:{number}").parse()?]);
    let (cable, carrying): ([PortId; 2], _) = (ends(1)?, ends(3)?);
    let mut hosts = Vec::new();
    for (number, (spare, carrier)) in (1..).zip(ends(2)?.into_iter().zip(ends(4)?)) {
        let mac = |kind| MacAddr([2, 0, 0, 0, kind, number]);
        let ips = vec![format!("10.0.0.{number}/24").parse()?];
        hosts.push(Host { name: format!("x{number}"), port: spare, mac: mac(1), ips: vec![] });
        hosts.push(Host { name: format!("h{number}"), port: carrier, mac: mac(0), ips });
    }
    let mut config = Config { profile: Profile::Secap, ..Config::default() };
    // That selects the paper's rule.
    config.links.variance.two_sided = true;
    // With a baseline of its own, the check measures no other link first.
    let (samples, baseline, interval) = (1000, 1, CAPTURE_INTERVAL);
    let variance = VarianceConfig { samples, baseline, interval, ..config.links.variance };
    let mut topology = Topology::new("intervals", hosts, vec![cable.clone(), carrying], config)?;
    topology.unplugged = vec![cable[0].clone()];
    let mut bed = lab.testbed(topology)?;
    bed.request(Request::SetVariance { variance })?;
    ensure!(bed.ping("h1", [10, 0, 0, 2].into())?, "h1 cannot reach h2");
    let kernel = Testbed::open(bed.dir())?;
    let carrier = |name| Actor::of(kernel.topology().host(name)?).context("it has no address");
    let carriers = [&carrier("h1")?, &carrier("h2")?];
    let tunnel = || Tunnel::in_band(&kernel, ["x1", "x2"], carriers, 1, Cargo::Everything);
    let _tunnel = (!lab.quick).then(tunnel).transpose()?;
    for (from, to) in [("x1", "x2"), ("x2", "x1")].into_iter().filter(|_| lab.quick) {
        bed.relay(from, to, Box::new(|_, _| Some(Duration::ZERO)))?;
    }
    bed.set_link(&cable[0], true)?;

    bar.set_length(wanted as u64);
    let deadline = Instant::now() + CAPTURE_INTERVAL * wanted as u32 + Duration::from_secs(10);
    let (mut intervals, mut last) = (Intervals::default(), [(0, 0); 2]);
    while intervals.iter().any(|pool| pool.len() < wanted) && Instant::now() < deadline {
        for ((pool, last), (count, time)) in
            intervals.iter_mut().zip(&mut last).zip(progress(&mut bed)?)
        {
            // A frame that came and went between two readings gives no interval.
            if count == last.0 + 1 && last.0 > 0 && time > last.1 && pool.len() < wanted {
                pool.push((time - last.1) as f64);
            }
            *last = (count, time);
        }
        bar.set_position(intervals.iter().map(Vec::len).min().unwrap_or(0) as u64);
        bed.wait(CAPTURE_INTERVAL / 4)?;
    }
    enough(intervals).context("this machine is too busy to read the switch after each frame")
}

/// For ports 1 and 2 of s1: the intervals counted so far, and when the last frame came.
fn progress(bed: &mut Testbed) -> Result<[(u64, u64); 2]> {
    let request = Request::Registers { switch: "s1".parse()?, name: None, port: None };
    let Response::Registers(cells) = bed.request(request)? else { bail!("no registers") };
    let value = |port: u16, name: &str| -> Result<u64> {
        let cell = cells.iter().find(|cell| cell.port.number == port && cell.name == name);
        Ok(cell.with_context(|| format!("s1:{port} has no {name}"))?.value.parse()?)
    };
    let of = |port| anyhow::Ok((value(port, "vet_count")?, value(port, "vet_time")?));
    Ok([of(1)?, of(2)?])
}

fn enough(intervals: Intervals) -> Result<Intervals> {
    for (pool, link) in intervals.iter().zip(LINKS) {
        ensure!(pool.len() >= FEWEST, "it has {} {link} intervals, of {FEWEST} needed", pool.len());
    }
    Ok(intervals)
}

pub fn read(file: &Path) -> Result<Intervals> {
    parse(Document::read(file)?.text()).with_context(|| file.display().to_string())
}

fn parse(text: &str) -> Result<Intervals> {
    const HEADER: &str = "interval_us";
    let start =
        text.lines().enumerate().find(|(_, line)| line.to_ascii_lowercase().contains(HEADER));
    let (skipped, header) = start.context("it has no header line `link,interval_us`")?;
    let delimiter =
        *b";\t|,".iter().find(|&&mark| header.contains(char::from(mark))).unwrap_or(&b',');
    let body = text.splitn(skipped + 1, '\n').last().unwrap_or_default();
    let mut reader = csv::ReaderBuilder::new();
    let mut reader = reader.delimiter(delimiter).flexible(true).from_reader(body.as_bytes());
    let names = reader.headers()?.clone();
    let plain = |cell: &str| cell.trim().trim_matches('"').to_ascii_lowercase();
    let column = |name: &str| {
        let found = names.iter().position(|given| plain(given) == name);
        found.with_context(|| format!("line {} has no column `{name}`", skipped + 1))
    };
    let (link, interval) = (column("link")?, column(HEADER)?);

    let mut intervals = Intervals::default();
    for record in reader.records() {
        let record = record?;
        if record.iter().all(|cell| cell.trim().is_empty()) {
            continue;
        }
        let line = skipped as u64 + record.position().map_or(0, csv::Position::line);
        let [link, interval] = [link, interval].map(|at| plain(record.get(at).unwrap_or_default()));
        let pool = LINKS.iter().position(|&known| known == link);
        let pool =
            pool.with_context(|| format!("line {line}: {link:?} is not `honest` or `relay`"))?;
        intervals[pool].push(microseconds(&interval).with_context(|| {
            format!("line {line}: {interval:?} is not a number of microseconds, such as 25013")
        })?);
        let spilt = record.iter().skip(names.len()).any(|cell| !cell.trim().is_empty());
        ensure!(!spilt, "line {line} has more cells than the header");
    }
    enough(intervals)
}

/// Not `25.000`, which means one thing in English and another in German.
fn microseconds(cell: &str) -> Option<f64> {
    let is_ambiguous = cell.split_once('.').is_some_and(|(whole, rest)| {
        whole.len() <= 3 && rest.len() == 3 && rest.bytes().all(|byte| byte.is_ascii_digit())
    });
    let micros = cell.parse::<f64>().ok().filter(|_| !is_ambiguous)?.round();
    (1.0..=f64::from(u32::MAX)).contains(&micros).then_some(micros)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> String {
        format!("link,interval_us\n{}", "honest,25000\nrelay,25013\n".repeat(FEWEST))
    }

    #[test]
    fn a_spreadsheets_csv_means_the_same() {
        let wanted = [vec![25_000.0; FEWEST], vec![25_013.0; FEWEST]];
        let saved = format!("Run 7\n\n{};\n", sample().replace(',', "; ").to_uppercase());
        assert_eq!(parse(&sample()).unwrap(), wanted);
        assert_eq!(parse(&saved).unwrap(), wanted);
        let from_numpy = sample().replace("25000", "2.5e+04").replace("25013", "25013.0");
        assert_eq!(parse(&from_numpy).unwrap(), wanted);
    }

    #[test]
    fn a_doubtful_csv_is_refused_with_its_line() {
        for (from, to, cause) in [
            ("25013", "25.013", "line 3: \"25.013\" is not a number"),
            ("25013", "nan", "line 3: \"nan\" is not a number"),
            ("25013", "25,013", "line 3 has more cells"),
            ("relay", "fake", "line 3: \"fake\" is not"),
            ("relay", "honest", "19 relay intervals"),
            ("interval_us", "interval", "no header"),
        ] {
            let error = parse(&sample().replacen(from, to, 1)).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
