//! Each cause is brought about in memory and must be named. Its remedy is then applied as it is
//! printed, and must work.

mod changes;
mod drops;
mod paths;

use std::{
    collections::BTreeSet,
    net::IpAddr,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use clap::Parser;
use dhcproto::v4::MessageType;
use serde_json::Value;

use crate::{
    cli::{Cli, Command, show},
    config::{PortId, Settings},
    lab::frames::{self, behind_extension, datagram, dhcp, dhcp_frame},
    pipeline::{DropReason, p4::Message},
    testbed::{
        Memory, Network, Topology,
        memory::{Cable, Options},
    },
    why::{Explanation, Problem, Subject, Talks, explain},
    wire::{Arp, Ethernet, MacAddr, ethernet, lldp, nd, radius},
};

const SECOND: Duration = Duration::from_secs(1);
const H4: MacAddr = mac(4);
const ALL_NODES: MacAddr = MacAddr([0x33, 0x33, 0, 0, 0, 1]);
/// Every other port is in VLAN 1.
const VLANS: &str = "ports: {s2:2: {vlan: 20}}";
const DOT1X: &str =
    "{ports: {s1:4: {auth: dot1x}}, radius: {servers: ['aaa:1812'], secret_file: secret}}";

const fn mac(n: u8) -> MacAddr {
    MacAddr([2, 0, 0, 0, 0, n])
}

fn port(text: &str) -> PortId {
    text.parse().unwrap()
}

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn to_h3(from: MacAddr, source: &str) -> Vec<u8> {
    datagram(
        (from, ip(source)),
        (mac(3), ip(if source.contains(':') { "fd00::3" } else { "10.0.0.3" })),
    )
}

fn with(settings: Settings, yaml: &str) -> Settings {
    fn merge(base: &mut Value, changes: Value) {
        match changes {
            Value::Object(changes) if base.is_object() => {
                changes.into_iter().for_each(|(key, value)| merge(&mut base[key], value));
            }
            value => *base = value,
        }
    }
    let mut all = serde_json::json!(settings);
    merge(&mut all, serde_saphyr::from_str(yaml).unwrap());
    let settings: Settings = serde_json::from_value(all).unwrap();
    settings.validate().unwrap();
    settings
}

struct Site(Memory);

impl Site {
    /// The paper's topology, where no host has spoken yet.
    fn silent(yaml: &str, options: Options) -> Self {
        let mut topology = Topology::paper();
        let settings = with(topology.config.into(), yaml);
        topology.config = settings.config;
        let mut site = Self(Memory::with_edge(topology, settings.edge, options).unwrap());
        site.wait(3);
        site
    }

    fn new(yaml: &str) -> Self {
        let mut site = Self::silent(yaml, Options::default());
        for (host, address) in [("h1", "10.0.0.3"), ("h4", "10.0.0.2")] {
            site.reaches(host, address);
        }
        site.wait(1);
        site
    }

    fn wait(&mut self, seconds: u32) {
        self.0.wait(seconds * SECOND).unwrap();
    }

    fn reaches(&mut self, host: &str, address: &str) -> bool {
        self.0.ping(host, ip(address)).unwrap()
    }

    /// Runs a command line that changes something, and returns its report.
    fn secap(&mut self, line: &str) -> String {
        let line = line.strip_prefix("secap ").unwrap_or(line);
        let report = match Cli::try_parse_from(["secap"].into_iter().chain(line.split(' ')))
            .unwrap()
            .command
        {
            Command::Change(change) => change.make(&mut self.0),
            Command::Show(show::Command::Links { action: Some(action), .. }) => {
                action.make(&mut self.0)
            }
            _ => panic!("{line} changes nothing"),
        };
        report.unwrap().join("\n")
    }

    fn why(&mut self, line: &str) -> Explanation {
        let names: Vec<_> = line.split(' ').map(Subject::named).collect();
        explain(&mut self.0, &names[0], names.get(1)).unwrap()
    }

    #[track_caller]
    fn problem(&mut self, line: &str, kind: &str, words: &str) -> Problem {
        let explanation = self.why(line);
        let found =
            explanation.problems.iter().find(|it| it.kind == kind && it.cause.contains(words));
        found
            .unwrap_or_else(|| panic!("no {kind} with {words:?} in {:#?}", explanation.problems))
            .clone()
    }

    fn mend(&mut self, problem: &Problem) {
        assert!(problem.setting.is_some() || !problem.commands.is_empty(), "{problem:?}");
        if let Some(yaml) = &problem.setting {
            self.0.apply(with(self.0.settings(), yaml));
        }
        problem.commands.iter().for_each(|line| drop(self.secap(line)));
        self.wait(3);
    }

    /// Whether the switch takes all the frames without counting a drop.
    fn admits(&mut self, at: &str, frames: &[Vec<u8>]) -> bool {
        let counts = |site: &mut Self| {
            let device = site.0.device(port(at).switch.as_str()).unwrap();
            Vec::from_iter(
                crate::pipeline::drop_counters(port(at).number).map(|it| device.read(&it).unwrap()),
            )
        };
        let before = counts(self);
        frames.iter().for_each(|frame| drop(self.0.inject(&port(at), frame).unwrap()));
        let is_admitted = counts(self) == before;
        self.0.wait(SECOND / 50).unwrap();
        is_admitted
    }
}
