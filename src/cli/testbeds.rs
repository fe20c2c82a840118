//! Looking at testbeds: which run, how one is, and whether its hosts can talk.

use std::{
    collections::BTreeMap,
    net::IpAddr,
    process::ExitCode,
    sync::atomic::{AtomicUsize, Ordering},
    thread,
};

use anyhow::{Result, anyhow, bail};
use serde_json::json;

use super::{Global, print, words};
use crate::{
    control::api::SwitchState,
    progress,
    testbed::{Host, Network, Running, Testbed},
};

/// Pings that are under way at once. One that is not answered takes three seconds.
const PINGERS: usize = 32;
const MOST_LISTED: usize = 20;

pub fn list(global: &Global) -> Result<()> {
    let all = Running::all();
    let plans: Vec<_> =
        all.iter().map(|one| Testbed::open(&one.dir).ok().map(|bed| bed.plan().clone())).collect();
    let described = all.iter().zip(&plans).map(|(one, plan)| {
        json!({
            "dir": one.dir.to_string_lossy(), "user": one.user, "pid": one.pid,
            "topology": plan.as_ref().map(|plan| &plan.topology.name),
            "target": plan.as_ref().map(|plan| plan.target),
        })
    });
    global.show(&described.collect::<Vec<_>>(), |_| {
        let rows = all.iter().zip(&plans).map(|(one, plan)| {
            let (topology, target) = plan
                .as_ref()
                .map(|it| (it.topology.name.clone(), it.target.to_string()))
                .unwrap_or_default();
            [one.dir.display().to_string(), one.user.clone(), one.pid.to_string(), topology, target]
        });
        print::table(&["dir", "user", "process", "topology", "target"], rows)
    })
}

/// The testbeds that a user who names no directory may have meant, and one that is out of reach.
fn others(global: &Global) -> Vec<Running> {
    let mut all = Running::all();
    all.retain(|one| if one.dir == global.dir() { !one.is_ours } else { global.dir.is_none() });
    all
}

fn whereabouts(one: &Running, command: &str) -> String {
    let (dir, user) = (one.dir.display(), &one.user);
    let sudo = match user.as_str() {
        _ if one.is_ours || nix::unistd::geteuid().is_root() => String::new(),
        "root" => "sudo ".into(),
        user => format!("sudo -u {user} "),
    };
    format!("a testbed of {user} runs in {dir}: `{sudo}secap --dir {dir} {command}`")
}

pub fn point_to_others(global: &Global) {
    for one in others(global).iter().take(MOST_LISTED) {
        print::note(format_args!("  note: {}", whereabouts(one, "...")));
    }
}

pub fn down(global: &Global) -> Result<()> {
    let dir = global.dir();
    if Testbed::down(&dir)? {
        return Ok(());
    }
    let others = others(global);
    let notes = others
        .iter()
        .take(MOST_LISTED)
        .map(|one| format!("\n  help: {}", whereabouts(one, "testbed down")));
    let message =
        format!("there is no testbed of yours in {}{}", dir.display(), notes.collect::<String>());
    // One that was started as another user, as by sudo, is most likely the one that is meant.
    if others.iter().any(|one| !one.is_ours) {
        bail!(message);
    }
    print::note(if others.is_empty() {
        format!("no testbed is running in {}", dir.display())
    } else {
        message
    });
    Ok(())
}

pub fn status(global: &Global) -> Result<()> {
    let mut testbed = Testbed::open(&global.dir())?;
    let overview = testbed.controller().and_then(|client| client.overview()).ok();
    let (killed, plan) = (testbed.killed()?, testbed.plan());
    let state = |name: &str| match &overview {
        _ if killed.iter().any(|killed| killed == name) => "killed",
        None => "running",
        Some(overview) => {
            let switch =
                overview.status.switches.iter().find(|switch| switch.name.as_str() == name);
            switch.map_or(SwitchState::Disconnected, |switch| switch.state).as_str()
        }
    };
    let switches: Vec<_> =
        plan.topology.switches().map(|name| (name, state(name.as_str()))).collect();
    let hosts = plan.topology.hosts.iter().map(|host| Ok((host, testbed.address_of(host)?)));
    let hosts: Vec<_> = hosts.collect::<Result<_>>()?;
    let controller = if overview.is_some() { "running" } else { "stopped" };
    let page = overview.as_ref().and_then(|overview| overview.page.clone());
    let verified = overview.as_ref().map(|overview| overview.status.links);
    let all = json!({
        "dir": testbed.dir().to_string_lossy(), "topology": plan.topology.name, "target": plan.target,
        "controller": controller, "page": page, "links": plan.topology.links, "verified": verified,
        "switches": Vec::from_iter(switches.iter().map(|(name, state)| json!({"name": name, "state": state}))),
        "hosts": Vec::from_iter(hosts.iter().map(|(host, address)| {
            json!({"name": host.name, "port": host.port, "mac": host.mac, "address": address})
        })),
    });
    global.show(&all, |_| {
        let mut by_state = BTreeMap::<_, Vec<_>>::new();
        switches.iter().for_each(|(name, state)| by_state.entry(state).or_default().push(name));
        let cables = words::count(plan.topology.links.len(), "cable", "cables");
        let mut fields = vec![
            (
                "testbed",
                format!(
                    "{} on {}, in {}",
                    plan.topology.name,
                    plan.target,
                    testbed.dir().display()
                ),
            ),
            ("controller", controller.into()),
            ("live page", words::joined(&page)),
            (
                "links",
                words::joined(verified.map(|links| format!("{links} verified, of {cables}"))),
            ),
        ];
        fields.extend(
            by_state
                .iter()
                .map(|(state, names)| ("switches", format!("{state}: {}", words::joined(names)))),
        );
        print::fields(&fields)?;
        print::line("")?;
        let rows = hosts.iter().map(|(host, address)| {
            [host.name.clone(), host.port.to_string(), host.mac.to_string(), words::joined(address)]
        });
        print::table(&["host", "port", "mac", "address"], rows)
    })
}

type Addressed<'a> = (&'a Host, IpAddr);

pub fn ping_all(global: &Global) -> Result<ExitCode> {
    let testbed = Testbed::open(&global.dir())?;
    let mut hosts: Vec<Addressed> = Vec::new();
    for host in &testbed.topology().hosts {
        hosts.extend(testbed.address_of(host)?.map(|address| (host, address)));
    }
    let pairs = hosts.iter().flat_map(|from| hosts.iter().map(move |to| (from, to)));
    let pairs: Vec<_> = pairs
        .filter(|(from, to)| from.0.name != to.0.name && from.1.is_ipv4() == to.1.is_ipv4())
        .collect();
    let answers = ping_each(global, &pairs)?;
    let results = pairs.iter().zip(&answers).map(|((from, to), answered)| {
        json!({"from": from.0.name, "to": to.0.name, "address": to.1, "answered": answered})
    });
    let failed: Vec<_> = pairs
        .iter()
        .zip(&answers)
        .filter(|(_, answered)| !**answered)
        .map(|(pair, _)| pair)
        .collect();
    global.show(&results.collect::<Vec<_>>(), |_| {
        for same in failed.chunk_by(|one, next| one.0.0.name == next.0.0.name) {
            let missed = words::joined(same.iter().map(|(_, to)| &to.0.name));
            print::hanging(&format!("{} cannot reach {missed}", same[0].0.0.name), 2)?;
        }
        let among = words::count(hosts.len(), "host", "hosts");
        print::line(format_args!(
            "{} of {} pings were answered, among {among}",
            pairs.len() - failed.len(),
            pairs.len()
        ))
    })?;
    let Some((from, to)) = failed.first() else { return Ok(ExitCode::SUCCESS) };
    print::note(format_args!("help: `secap why {} {}` says why", from.0.name, to.0.name));
    Ok(ExitCode::FAILURE)
}

fn ping_each(global: &Global, pairs: &[(&Addressed, &Addressed)]) -> Result<Vec<bool>> {
    let (next, bar) = (AtomicUsize::new(0), progress::bar("pingall"));
    bar.set_length(pairs.len() as u64);
    let ping_some = || -> Result<Vec<usize>> {
        let (mut testbed, mut answered) = (Testbed::open(&global.dir())?, Vec::new());
        loop {
            let index = next.fetch_add(1, Ordering::Relaxed);
            let Some((from, to)) = pairs.get(index) else { return Ok(answered) };
            answered.extend(testbed.ping(&from.0.name, to.1)?.then_some(index));
            bar.inc(1);
        }
    };
    thread::scope(|scope| {
        let pingers: Vec<_> =
            (0..PINGERS.min(pairs.len())).map(|_| scope.spawn(ping_some)).collect();
        let mut answers = vec![false; pairs.len()];
        for pinger in pingers {
            let answered = pinger.join().map_err(|_| anyhow!("a ping ended abruptly"))??;
            answered.into_iter().for_each(|index| answers[index] = true);
        }
        Ok(answers)
    })
}
