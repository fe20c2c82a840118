//! What to run, and the command line of each switch.

use std::{
    env,
    net::{Ipv4Addr, SocketAddrV4},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};
use ipnet::{IpNet, Ipv4Net};
use serde::{Deserialize, Serialize};

use super::{docker, stratum};
use crate::{
    config::{CPU_PORT, PortId, SwitchName, Transport, keywords},
    testbed::Topology,
};

/// Each switch's container is joined to the controller by a /30 from here.
const CONTROL_NETWORK: Ipv4Addr = Ipv4Addr::new(172, 31, 0, 0);
const CONTAINER_GRPC_PORT: u16 = 9559;

/// The longest name that Linux allows an interface.
const MAX_INTERFACE_NAME: usize = 15;

keywords! {
    /// The program that each switch runs.
    #[derive(Default)]
    Target, "a target" {
        #[default]
        Embedded = "embedded",
        Bmv2 = "bmv2",
        Stratum = "stratum",
    }
}

impl Target {
    fn program(self) -> &'static str {
        match self {
            Self::Embedded => "secap",
            Self::Bmv2 => "simple_switch_grpc",
            Self::Stratum => "stratum_bmv2",
        }
    }

    /// The image that has its program.
    pub fn image(self) -> &'static str {
        match self {
            Self::Embedded => docker::OWN_IMAGE,
            Self::Bmv2 => "p4lang/behavioral-model",
            Self::Stratum => "opennetworking/mn-stratum",
        }
    }
}

/// The images of a Docker testbed. Each needs `sh`, `grep` and `sleep`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Images {
    pub switch: String,
    pub host: String,
}

impl Images {
    pub fn usual(target: Target) -> Self {
        Self { switch: target.image().into(), host: docker::OWN_IMAGE.into() }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    pub topology: Topology,
    pub target: Target,
    /// With these, each switch and host is a container.
    pub docker: Option<Images>,
    /// The `secap` program.
    pub secap: PathBuf,
}

impl Plan {
    /// Namespaces, run by the program that calls this.
    pub fn new(topology: Topology, target: Target) -> Result<Self> {
        let secap = env::current_exe().context("cannot find the secap program")?;
        Ok(Self { topology, target, docker: None, secap })
    }

    /// Checks that this machine has what the plan needs, and tells the controller where the
    /// switches will be.
    pub(super) fn prepare(mut self) -> Result<Self> {
        if self.target == Target::Stratum {
            stratum::check(&self.topology)?;
        }
        match &mut self.docker {
            Some(images) => docker::check(images)?,
            None => drop(self.program()?),
        }
        let config = &mut self.topology.config;
        config.tls = Some(Transport::Plain);
        for (index, switch) in config.switches.values_mut().enumerate() {
            if self.docker.is_some() {
                switch.address = format!("{}:{CONTAINER_GRPC_PORT}", control_ends(index)[1].addr());
            }
            if self.target == Target::Stratum {
                switch.device_id = stratum::NODE;
            }
        }
        Ok(self)
    }

    fn program(&self) -> Result<PathBuf> {
        let name = self.target.program();
        if self.docker.is_some() {
            return Ok(name.into());
        }
        if self.target == Target::Embedded {
            return Ok(self.secap.clone());
        }
        find_program(name, "install it, use its image with --docker, or use --target embedded")
    }

    /// The interface of a port, named as in Mininet where that fits.
    pub fn interface(&self, port: &PortId) -> String {
        let name = format!("{}-eth{}", port.switch, port.number);
        if name.len() <= MAX_INTERFACE_NAME {
            return name;
        }
        let before = self.topology.switches().take_while(|&switch| *switch != port.switch);
        format!("_{}-eth{}", before.count() + 1, port.number)
    }

    pub(super) fn grpc_address(&self, switch: &SwitchName) -> Result<SocketAddrV4> {
        let config = self.topology.config.switches.get(switch);
        Ok(config.with_context(|| format!("there is no switch {switch}"))?.address.parse()?)
    }

    /// The program and arguments of a switch, which may keep files in `dir`.
    pub(super) fn switch_command(&self, switch: &SwitchName, dir: &Path) -> Result<Vec<String>> {
        let address = self.grpc_address(switch)?;
        let config = &self.topology.config.switches[switch];
        let program = self.program()?;
        let ports = config.ports.iter().flat_map(|&number| {
            ["-i".into(), format!("{number}@{}", self.interface(&switch.port(number)))]
        });
        let words = |text: String| text.split(' ').map(String::from).collect::<Vec<_>>();
        let device = format!("--device-id {}", config.device_id);

        let mut line = vec![program.to_str().context("the program's path is not UTF-8")?.into()];
        match self.target {
            Target::Embedded => {
                line.extend(words(format!("switch {device} --grpc-addr {address}")));
                line.extend(ports);
            }
            Target::Bmv2 => {
                line.extend(words(format!("--no-p4 {device} --log-console --log-level warn")));
                line.extend(ports);
                if self.docker.is_none() {
                    line.extend(bmv2_neighbourly(&program, address.port())?);
                }
                line.extend(words(format!(
                    "-- --cpu-port {CPU_PORT} --grpc-server-addr {address}"
                )));
            }
            Target::Stratum => line.extend(stratum::flags(address, dir)),
        }
        Ok(line)
    }
}

/// Builds of BMv2 with Thrift or nanomsg claim a port and a path that no two switches can share.
/// The others refuse the options that change them.
fn bmv2_neighbourly(program: &Path, grpc_port: u16) -> Result<Vec<String>> {
    let help = Command::new(program).arg("--help").output();
    let help = help.with_context(|| format!("cannot run {}", program.display()))?;
    let said = String::from_utf8_lossy(&help.stderr);
    ensure!(
        !help.stdout.is_empty() || help.status.success(),
        "{} does not run{}",
        program.display(),
        super::files::quote(&said)
    );
    let help = String::from_utf8_lossy(&help.stdout);
    let options = [
        ["--thrift-port".into(), (grpc_port + SIDE_PORTS).to_string()],
        ["--notifications-addr".into(), "inproc://notifications".to_string()],
    ];
    Ok(options.into_iter().filter(|[option, _]| help.contains(option)).flatten().collect())
}

pub(super) fn find_program(name: &str, help: &str) -> Result<PathBuf> {
    let runs = |path: &PathBuf| {
        path.metadata().is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
    };
    let path = env::var_os("PATH").unwrap_or_default();
    let found = env::split_paths(&path).map(|dir| dir.join(name)).find(runs);
    found.with_context(|| format!("{name} is not on PATH\n  help: {help}"))
}

/// A switch's second TCP port lies this far above its first.
pub(super) const SIDE_PORTS: u16 = 5_000;

/// The addresses of the controller and of a switch's container on the cable between them.
pub(super) fn control_ends(switch: usize) -> [IpNet; 2] {
    let subnet = CONTROL_NETWORK.to_bits() + 4 * switch as u32;
    [1, 2].map(|end| Ipv4Net::new_assert((subnet + end).into(), 30).into())
}
