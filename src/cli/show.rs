//! Commands that show the network.

use std::{process::ExitCode, time::Duration};

use anyhow::{Result, ensure};
use clap::{Subcommand, ValueEnum};

use super::{
    Global,
    change::{self, LinkCommand},
    dot,
    events::Events,
    filter::Places,
    keyword, print,
    words::{self, joined},
};
use crate::{
    config::Mode,
    control::{
        api::{LinkState, SwitchState, SwitchView},
        ask::Asks,
        detail::{HostDetail, LinkDetail, PortDetail, Snapshot},
    },
    daemon::{Client, Overview},
};

#[derive(Subcommand)]
pub enum Command {
    /// Show the controller and its switches
    Status,
    /// Show ports' roles, modes, locks and drops; one port is shown in full
    Ports {
        #[command(flatten)]
        places: Places,
        /// Only those in this state, or with this role
        #[arg(long, alias = "role", value_delimiter = ',')]
        state: Vec<PortState>,
        /// Only those in this mode
        #[arg(long, value_parser = keyword(Mode::ALL, Mode::as_str))]
        mode: Option<Mode>,
        /// Only those that have dropped frames
        #[arg(long)]
        drops: bool,
    },
    /// Show links with their checks, or approve one that waits
    Links {
        #[command(subcommand)]
        action: Option<LinkCommand>,
        #[command(flatten)]
        places: Places,
        /// Only those in this state
        #[arg(long, value_delimiter = ',', value_parser = ["vetting", "waiting", "verified", "rejected", "down"])]
        state: Vec<String>,
        /// Print the network as a Graphviz graph
        #[arg(long)]
        dot: bool,
        /// Print the verified links as a cabling plan, for the configuration
        #[arg(long, conflicts_with = "dot")]
        export: bool,
    },
    /// Show the known hosts
    Hosts(Places),
    /// Show what was dropped or decided, where and why
    Events(Events),
}

#[derive(Clone, Copy, ValueEnum)]
pub enum PortState {
    Up,
    Down,
    Edge,
    Vetting,
    Link,
    Blocked,
    Monitored,
}

impl PortState {
    fn is_of(self, port: &PortDetail) -> bool {
        let states =
            [words::state(port), Some(port.role.as_str()), port.monitored.then_some("monitored")];
        self.to_possible_value().is_some_and(|value| states.contains(&Some(value.get_name())))
    }
}

impl Command {
    pub fn goes_on(&self) -> bool {
        matches!(self, Self::Events(Events { follow: true, .. }))
    }

    pub fn run(self, global: &Global) -> Result<ExitCode> {
        let mut client = Client::connect(&global.dir())?;
        let mut look = |places: &Places, counters_of| -> Result<Snapshot> {
            let snapshot = client.snapshot(counters_of)?;
            places.check(&snapshot).map(|()| snapshot)
        };
        match self {
            Self::Status => global.show(&client.overview()?, status)?,
            Self::Ports { places, state, mode, drops } => {
                let all = look(&places, places.switches())?;
                let wanted = all.ports.iter().filter(|port| {
                    places.has(&port.port)
                        && places.carries(port)
                        && (state.is_empty() || state.iter().any(|state| state.is_of(port)))
                        && mode.is_none_or(|mode| mode == port.mode)
                        && !(drops && port.drops.is_empty())
                });
                global.show(&wanted.collect::<Vec<_>>()[..], |wanted| match wanted {
                    [port] if places.single().is_some() => one_port(port, &all),
                    _ => ports(wanted),
                })?;
            }
            Self::Links { action: Some(action), .. } => change::tell(action.make(&mut client)?),
            Self::Links { places, state, dot, export: as_plan, action: None } => {
                let mut wanted = look(&places, Some(Vec::new()))?.links;
                wanted.retain(|link| {
                    (places.has(&link.a) || places.has(&link.b))
                        && (state.is_empty()
                            || state.iter().any(|it| it == words::link_state(link)))
                });
                if as_plan {
                    export(&wanted, global)?;
                } else if dot {
                    let switches = client.overview()?.status.switches;
                    let views: Vec<_> = wanted.into_iter().map(|link| link.view).collect();
                    print::line(dot::graph(&switches, &views, &client.hosts()?))?;
                } else {
                    global.show(&wanted[..], |wanted| match wanted {
                        [link] if places.single().is_some() => one_link(link),
                        _ => links(wanted),
                    })?;
                }
            }
            Self::Hosts(places) => {
                let mut wanted = look(&places, Some(Vec::new()))?.hosts;
                wanted.retain(|host| {
                    places.has(&host.port) && (places.vlan.is_none() || host.vlan == places.vlan)
                });
                global.show(&wanted[..], hosts)?;
            }
            Self::Events(events) => events.show(&mut client, global)?,
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn status(overview: &Overview) -> Result<()> {
    let Overview { version, pid, role, status, .. } = overview;
    let age = Duration::from_secs(overview.started.elapsed().unwrap_or_default().as_secs());
    let ready = status.switches.iter().filter(|switch| switch.state == SwitchState::Ready).count();
    let facts = [
        (
            "controller",
            format!("{role}, {version}, process {pid}, up {}", humantime::Duration::from(age)),
        ),
        ("profile", status.profile.to_string()),
        ("variance", words::variance(&status.variance)),
        ("switches", format!("{ready} of {} ready", status.switches.len())),
        ("links", format!("{} verified", status.links)),
        ("hosts", status.hosts.to_string()),
    ];
    let page = overview.page.clone().map(|url| ("live page", url));
    for (name, value) in facts.into_iter().chain(page) {
        print::hanging(&format!("{name:12}{value}"), 12)?;
    }
    print::line("")?;
    let rows = status.switches.iter().map(|switch| {
        let state = switch.state.to_string();
        [switch.name.to_string(), switch.address.clone(), state, switch.ports.to_string()]
    });
    print::table(&["switch", "address", "state", "ports"], rows)?;

    let store = overview.store_problem.iter();
    let store = store.map(|cause| format!("the store cannot be written: {cause}"));
    let switches = status.switches.iter().flat_map(|switch| &switch.problem);
    let portless = status
        .switches
        .iter()
        .filter(|one| one.state == SwitchState::Ready && one.ports == 0 && one.problem.is_none());
    let portless = portless.map(|SwitchView { name, .. }| {
        format!("{name} reports no ports\n  help: name them in the configuration: `ports: 1-48`")
    });
    let mut problems = store.chain(switches.map(ToString::to_string)).chain(portless);
    problems.try_for_each(|problem| print::line(format_args!("\nproblem: {problem}")))
}

fn drop_counts(port: &PortDetail) -> String {
    joined(port.drops.iter().map(|(reason, count)| format!("{reason}={count}")))
}

fn ports(ports: &[&PortDetail]) -> Result<()> {
    let rows = ports.iter().map(|port| {
        [
            port.port.to_string(),
            joined(words::state(port)),
            port.role.to_string(),
            port.mode.to_string(),
            joined(port.mac),
            joined(&port.ips),
            joined(&port.neighbour),
            drop_counts(port),
            words::vlans(port),
            words::auth(port),
            joined(port.monitored.then_some("no")),
            joined(&port.description),
        ]
    });
    let header = [
        "port",
        "state",
        "role",
        "mode",
        "mac",
        "ips",
        "neighbour",
        "drops",
        "vlan",
        "auth",
        "enforce",
        "description",
    ];
    print::sparse_table(&header, 8, rows)
}

fn one_port(port: &PortDetail, all: &Snapshot) -> Result<()> {
    let id = &port.port;
    let mut fields = vec![
        ("port", id.to_string()),
        ("description", joined(&port.description)),
        ("state", joined(words::state(port))),
        ("role", words::role(port)),
        ("mode", port.mode.to_string()),
        ("enforce", joined(port.monitored.then_some("no: what it would drop is only counted"))),
        ("vlan", words::vlans(port)),
        ("auth", words::auth(port)),
        ("group", joined(&port.group)),
        ("trust", joined(&port.trust)),
        ("mac", joined(port.mac)),
        ("ips", joined(&port.ips)),
        ("neighbour", joined(&port.neighbour)),
        (
            "history",
            joined(port.had_host.then_some("it has had a host, so it cannot become a link")),
        ),
    ];
    fields.extend(port.sessions.iter().map(|session| ("session", words::session(session))));
    let hosts = all.hosts.iter().filter(|host| host.port == *id);
    fields.extend(hosts.map(|host| ("host", format!("{} ({})", words::host(host), host.origin))));
    let links = all.links.iter().filter(|link| link.a == *id || link.b == *id);
    fields.extend(
        links.map(|link| ("link", format!("{} - {}, {}", link.a, link.b, words::link_state(link)))),
    );
    fields.push(("drops", drop_counts(port)));
    fields.extend(port.recent_drops.iter().map(|drop| {
        let time = humantime::format_rfc3339_seconds(drop.time);
        ("reported", format!("{time} {} {}", drop.reason, words::sender(drop.sender)))
    }));
    print::fields(&fields)
}

fn links(links: &[LinkDetail]) -> Result<()> {
    let mut rows = Vec::new();
    for link in links {
        let mut head = vec![link.a.to_string(), link.b.to_string(), words::link_state(link).into()];
        for (name, check) in &link.checks {
            let cells = [name.clone(), check.verdict.to_string(), check.evidence.clone()];
            let blank = vec![" ".into(); head.len()];
            rows.push([std::mem::replace(&mut head, blank), cells.into()].concat());
        }
        if !link.suspects.is_empty() {
            rows.push(
                [" ", " ", " ", "suspects", " ", &joined(&link.suspects)].map(String::from).into(),
            );
        }
        if link.checks.is_empty() {
            rows.push(head);
        }
    }
    print::table(&["a", "b", "state", "check", "verdict", "evidence"], rows)
}

fn one_link(link: &LinkDetail) -> Result<()> {
    let mut fields = vec![
        ("link", format!("{} - {}", link.a, link.b)),
        ("state", words::link_state(link).into()),
    ];
    fields.push(("suspects", joined(&link.suspects)));
    for (name, check) in &link.checks {
        let figures = check
            .figures
            .iter()
            .map(|(name, value)| format!("{name}={}", (value * 100.0).round() / 100.0));
        let samples = Some(&check.samples_us).filter(|samples| !samples.is_empty());
        let samples = samples.map(|samples| format!("round trips in µs: {}", joined(samples)));
        let lines =
            [format!("{}: {}", check.verdict, check.evidence), joined(figures), joined(samples)];
        fields.extend(lines.map(|line| (name.as_str(), line)));
    }
    print::fields(&fields)
}

fn export(links: &[LinkDetail], global: &Global) -> Result<()> {
    let verified = links.iter().filter(|link| link.state == LinkState::Verified);
    let plan: Vec<_> = verified.map(|link| [&link.a, &link.b]).collect();
    ensure!(!plan.is_empty(), "no link is verified, and an empty plan would admit every cable");
    global.show(&serde_json::json!({"links": {"plan": plan}}), |_| {
        print::line("links:\n  plan:")?;
        plan.iter().try_for_each(|[a, b]| print::line(format_args!("    - [\"{a}\", \"{b}\"]")))
    })
}

fn hosts(hosts: &[HostDetail]) -> Result<()> {
    let rows = hosts.iter().map(|host| {
        [
            host.mac.to_string(),
            host.port.to_string(),
            joined(&host.ips),
            host.origin.to_string(),
            joined(&host.name),
            joined(host.vlan),
            joined(&host.identity),
            joined(host.away.then_some("away")),
            joined(&host.description),
        ]
    });
    print::sparse_table(
        &["mac", "port", "ips", "origin", "name", "vlan", "identity", "state", "description"],
        5,
        rows,
    )
}
