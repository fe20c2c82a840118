//! Commands that show the network.

use std::{fmt::Display, process::ExitCode, time::Duration};

use anyhow::{Result, ensure};
use clap::Subcommand;

use super::{Global, dot, print};
use crate::{
    config::PortId,
    control::api::{Event, HostView, LinkState, LinkView, Severity, SwitchState, SwitchView},
    control::{
        ask::Asks,
        detail::{HostDetail, LinkDetail, PortDetail},
    },
    daemon::{Client, Logged, Overview},
};

#[derive(Subcommand)]
pub enum Command {
    /// Show the controller and its switches
    Status,
    /// Show each port's role, mode, locks and drops
    Ports,
    /// Show each link with its checks' verdicts and evidence
    Links {
        /// Print the network as a Graphviz graph
        #[arg(long)]
        dot: bool,
        /// Print the verified links as a cabling plan, for the configuration
        #[arg(long, conflicts_with = "dot")]
        export: bool,
    },
    /// Show the known hosts
    Hosts,
    /// Show what was dropped or decided, where and why
    Events {
        /// Go on with new events; with --json, one object a line
        #[arg(short, long)]
        follow: bool,
        /// Begin with only the last N events
        #[arg(short = 'n', long, value_name = "N")]
        last: Option<u32>,
        /// Only those at least this severe
        #[arg(long, value_parser = super::keyword(Severity::ALL, Severity::as_str))]
        severity: Option<Severity>,
        /// Only those of this port
        #[arg(long)]
        port: Option<PortId>,
    },
}

impl Command {
    pub fn run(self, global: &Global) -> Result<ExitCode> {
        let mut client = Client::connect(&global.dir())?;
        match self {
            Self::Status => global.show(&client.overview()?, status)?,
            Self::Ports => global.show(&client.port_details()?[..], ports)?,
            Self::Links { export: true, .. } => export(&client.links()?, global)?,
            Self::Links { dot: false, .. } => global.show(&client.link_details()?[..], links)?,
            Self::Links { dot: true, .. } => {
                let switches = client.overview()?.status.switches;
                print::line(dot::graph(&switches, &client.links()?, &client.hosts()?))?;
            }
            Self::Hosts => global.show(&client.host_details()?[..], hosts)?,
            Self::Events { follow, last, severity, port } => {
                let wanted = |Logged { event, .. }: &Logged| {
                    Some(event.severity) >= severity && (port.is_none() || event.port == port)
                };
                if follow {
                    client.follow(last, |logged| match (wanted(&logged), global.json) {
                        (false, _) => Ok(()),
                        (true, true) => print::json_line(&logged),
                        (true, false) => {
                            let [time, severity, kind, place, message] = event_row(&logged.event);
                            let head = format!("{time}  {severity:7}  {kind:18}  {place:8}");
                            print::line(format_args!("{head}  {message}"))
                        }
                    })?;
                } else {
                    let filtered = severity.is_some() || port.is_some();
                    let mut all = client.events(0, last.filter(|_| !filtered))?;
                    all.retain(wanted);
                    let skipped = last.map_or(0, |last| all.len().saturating_sub(last as usize));
                    global.show(&all[skipped..], events)?;
                }
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn joined(items: impl IntoIterator<Item: Display>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(" ")
}

fn status(overview: &Overview) -> Result<()> {
    let Overview { version, pid, role, status, .. } = overview;
    let age = Duration::from_secs(overview.started.elapsed().unwrap_or_default().as_secs());
    let ready = status.switches.iter().filter(|switch| switch.state == SwitchState::Ready).count();
    let variance = &status.variance;
    let facts = [
        (
            "controller",
            format!("{role}, {version}, process {pid}, up {}", humantime::Duration::from(age)),
        ),
        ("profile", status.profile.to_string()),
        (
            "variance",
            format!(
                "S = {}, B = {} µs², TV = {}%",
                variance.samples, variance.baseline, variance.tolerance
            ),
        ),
        ("switches", format!("{ready} of {} ready", status.switches.len())),
        ("links", format!("{} verified", status.links)),
        ("hosts", status.hosts.to_string()),
    ];
    let page = overview.page.clone().map(|url| ("live page", url));
    for (name, value) in facts.into_iter().chain(page) {
        print::line(format_args!("{name:12}{value}"))?;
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

fn ports(ports: &[PortDetail]) -> Result<()> {
    let rows = ports.iter().map(|view| {
        [
            view.port.to_string(),
            joined(view.up.map(|up| if up { "up" } else { "down" })),
            view.role.to_string(),
            view.mode.to_string(),
            joined(view.mac),
            joined(&view.ips),
            joined(&view.neighbour),
            joined(view.drops.iter().map(|(reason, count)| format!("{reason}={count}"))),
        ]
    });
    print::table(&["port", "state", "role", "mode", "mac", "ips", "neighbour", "drops"], rows)
}

fn links(links: &[LinkDetail]) -> Result<()> {
    let mut rows = Vec::new();
    for link in links {
        let mut head = vec![link.a.to_string(), link.b.to_string(), link.state.to_string()];
        for (name, check) in &link.checks {
            let cells = [name.clone(), check.verdict.to_string(), check.evidence.clone()];
            let blank = vec![" ".into(); head.len()];
            rows.push([std::mem::replace(&mut head, blank), cells.into()].concat());
        }
        if link.checks.is_empty() {
            rows.push(head);
        }
    }
    print::table(&["a", "b", "state", "check", "verdict", "evidence"], rows)
}

fn export(links: &[LinkView], global: &Global) -> Result<()> {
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
        let HostView { mac, port, ips, origin, name, .. } = &host.view;
        [mac.to_string(), port.to_string(), joined(ips), origin.to_string(), joined(name)]
    });
    print::table(&["mac", "port", "ips", "origin", "name"], rows)
}

fn event_row(event: &Event) -> [String; 5] {
    let place = match (&event.port, &event.switch) {
        (Some(port), _) => port.to_string(),
        (None, Some(switch)) => switch.to_string(),
        (None, None) => "-".into(),
    };
    let time = humantime::format_rfc3339_millis(event.time).to_string();
    [time, event.severity.to_string(), event.kind.clone(), place, print::one_line(&event.message)]
}

fn events(events: &[Logged]) -> Result<()> {
    let rows = events.iter().map(|logged| event_row(&logged.event));
    print::table(&["time", "severity", "kind", "where", "message"], rows)
}
