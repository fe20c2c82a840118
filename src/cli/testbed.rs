//! `secap testbed`.

use std::{
    ffi::OsString,
    io::{self, ErrorKind, IsTerminal},
    os::unix::process::CommandExt,
    process::ExitCode,
};

use anyhow::Result;
use clap::{Args, Subcommand, ValueEnum};
use serde_json::json;

use super::{Global, keyword, print, testbeds, words::count};
use crate::{
    config::{PortSet, Profile, doubts},
    progress,
    testbed::{self, Images, Network, Plan, Target, Testbed, Topology},
};

#[derive(Subcommand)]
pub enum Command {
    /// Run a network of switches and hosts on this machine
    #[command(subcommand)]
    Testbed(Action),
}

#[derive(Subcommand)]
pub enum Action {
    /// Start hosts, switches and the controller, and return once every cable is verified
    Up(Up),
    /// End the testbed and everything that runs in it
    Down,
    /// Show the testbed's switches, controller and hosts
    Status,
    /// List the testbeds that run on this machine, whoever started them
    List,
    /// Have each host that has an address ping every other; fails if any cannot
    Pingall,
    /// Run a command on the network of a host, a switch or `controller`
    Exec {
        host: String,
        #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
        command: Vec<OsString>,
    },
    /// End a switch or the controller with SIGKILL
    Kill {
        #[arg(value_name = "controller|SWITCH")]
        name: String,
    },
    /// Start a switch or the controller again
    Start {
        #[arg(value_name = "controller|SWITCH")]
        name: String,
    },
    /// Pull out or put back the cables at some ports
    Link {
        /// Such as s1:2, s1:1-4, or s1 for all of a switch's
        ports: PortSet,
        state: Cable,
    },
    /// The process that `up` leaves running
    #[command(hide = true)]
    Supervise,
}

#[derive(Args)]
pub struct Up {
    /// paper, linear,N, tree,DEPTH,FANOUT, fattree,K or a YAML file
    #[arg(long, default_value = "paper")]
    topo: String,
    /// What each switch runs
    #[arg(long, default_value_t, value_parser = keyword(Target::ALL, Target::as_str))]
    target: Target,
    /// The defences to turn on [default: layered, unless the topology's file names others]
    #[arg(long, value_name = "NAME", value_parser = keyword(Profile::ALL, Profile::as_str))]
    profile: Option<Profile>,
    /// Keep the store in three members of etcd, etcd1 to etcd3, and run a standby, controller2
    #[arg(long)]
    etcd: bool,
    /// Give each switch and host a container
    #[arg(long)]
    docker: bool,
    /// The switches' image [default: one made from this program, p4lang/behavioral-model or
    /// opennetworking/mn-stratum]
    #[arg(long, requires = "docker")]
    image: Option<String>,
    /// The hosts' image [default: secap if Docker has it, else one made from this program]
    #[arg(long, requires = "docker", value_name = "IMAGE")]
    host_image: Option<String>,
    /// Pull the images that Docker lacks
    #[arg(long, requires = "docker")]
    pull: bool,
}

#[derive(Clone, PartialEq, ValueEnum)]
pub enum Cable {
    Up,
    Down,
}

impl Command {
    pub fn goes_on(&self) -> bool {
        matches!(self, Self::Testbed(Action::Exec { .. } | Action::Supervise))
    }

    pub fn run(self, global: &Global) -> Result<ExitCode> {
        let (Self::Testbed(action), dir) = (self, global.dir());
        match action {
            Action::Up(up) => up.run(global)?,
            Action::Down => testbeds::down(global)?,
            Action::Status => testbeds::status(global)?,
            Action::List => testbeds::list(global)?,
            Action::Pingall => return testbeds::ping_all(global),
            Action::Exec { host, command } => return exec(&Testbed::open(&dir)?, &host, &command),
            Action::Kill { name } => Testbed::open(&dir)?.kill(&name)?,
            Action::Start { name } => Testbed::open(&dir)?.revive(&name)?,
            Action::Link { ports, state } => {
                let mut testbed = Testbed::open(&dir)?;
                let cabled = || {
                    testbed.topology().ports().filter(|id| ports.contains(id)).cloned().collect()
                };
                let each: Vec<_> = ports.ports().unwrap_or_else(cabled);
                anyhow::ensure!(!each.is_empty(), "the testbed has no switch {ports}");
                each.iter().try_for_each(|port| testbed.set_link(port, state == Cable::Up))?;
            }
            Action::Supervise => testbed::supervise(&dir)?,
        }
        Ok(ExitCode::SUCCESS)
    }
}

impl Up {
    fn run(self, global: &Global) -> Result<()> {
        let (mut topology, edge) = Topology::with_edge(&self.topo)?;
        print::warnings(doubts(self.topo.as_ref()));
        let (switches, hosts) = (topology.switches().len(), topology.hosts.len());
        progress::say(format!(
            "starting {} and {}",
            count(switches, "switch", "switches"),
            count(hosts, "host", "hosts")
        ));
        topology.config.profile = self.profile.unwrap_or(topology.config.profile);
        let mut usual = Images::usual(self.target);
        if self.target == Target::Embedded {
            // An image that was built earlier may hold an older switch.
            usual.switch = Images::MADE.into();
        }
        let images = Images {
            switch: self.image.unwrap_or(usual.switch),
            host: self.host_image.unwrap_or(usual.host),
        };
        if self.pull {
            images.pull()?;
        }
        let plan =
            Plan { docker: self.docker.then_some(images), ..Plan::new(topology, self.target)? };
        let start = if self.etcd { Testbed::start_with_etcd } else { Testbed::start_with_edge };
        let mut testbed = start(&global.dir(), plan, edge)?;
        let page = testbed.controller()?.overview()?.page;
        testbed.detach()?;
        if global.json { describe(&testbed, page) } else { summarise(&testbed, page) }
    }
}

fn describe(testbed: &Testbed, page: Option<String>) -> Result<()> {
    let Plan { topology, target, .. } = testbed.plan();
    let switches = topology.config.switches.iter().map(|(name, switch)| {
        json!({
            "name": name, "address": switch.address, "device_id": switch.device_id,
            "ports": switch.ports, "container": testbed.container(name.as_str()),
        })
    });
    let hosts = topology.hosts.iter().map(|host| {
        json!({
            "name": host.name, "port": host.port, "mac": host.mac, "ips": host.ips,
            "container": testbed.container(&host.name),
        })
    });
    print::json(&json!({
        "dir": testbed.dir().to_string_lossy(), "topology": topology.name, "target": target,
        "page": page, "switches": Vec::from_iter(switches), "hosts": Vec::from_iter(hosts),
        "links": topology.links,
    }))
}

fn summarise(testbed: &Testbed, page: Option<String>) -> Result<()> {
    const MOST_ROWS: usize = 16;
    let Plan { topology, target, .. } = testbed.plan();
    let rows = topology.hosts.iter().take(MOST_ROWS).map(|host| {
        let ips: Vec<_> = host.ips.iter().map(ToString::to_string).collect();
        [host.name.clone(), host.port.to_string(), host.mac.to_string(), ips.join(" ")]
    });
    print::table(&["host", "port", "mac", "addresses"], rows)?;
    if topology.hosts.len() > MOST_ROWS {
        print::line(format_args!("and {} more", topology.hosts.len() - MOST_ROWS))?;
    }
    print::line(format_args!(
        "\n{} is up on {target}: {}, {}",
        topology.name,
        count(topology.switches().len(), "switch", "switches"),
        count(topology.links.len(), "link", "links"),
    ))?;
    if let Some(name) = testbed.container("NAME") {
        print::line(format_args!("containers: {name}"))?;
    }
    page.map_or(Ok(()), |page| print::line(format_args!("live page: {page}")))
}

/// Becomes the command, so that its streams, signals and exit status are the caller's own.
fn exec(testbed: &Testbed, node: &str, line: &[OsString]) -> Result<ExitCode> {
    let terminal = io::stdin().is_terminal() && io::stdout().is_terminal();
    let error = testbed.command(node, &line[0], terminal)?.args(&line[1..]).exec();
    print::note(format_args!("error: cannot run {} on {node}: {error}", line[0].display()));
    // As a shell reports it.
    Ok(ExitCode::from(if error.kind() == ErrorKind::NotFound { 127 } else { 126 }))
}
