//! Commands that change the network, or reach into a switch.

use std::{net::IpAddr, process::ExitCode, time::Duration};

use anyhow::{Result, bail};
use clap::{Args, Subcommand, value_parser};

use super::{Global, keyword, print};
use crate::{
    config::{BadName, CPU_PORT, Mode, PortId, PortNo, Profile, SwitchName, VarianceConfig},
    control::api::{Request, Response},
    daemon::Client,
    wire::MacAddr,
};

#[derive(Subcommand)]
pub enum Command {
    /// Read registers from a switch now, or set one
    Registers(Registers),
    /// Change how ports come by their addresses
    #[command(subcommand)]
    Mode(ModeCommand),
    /// Change which defences are on
    #[command(subcommand)]
    Profile(ProfileCommand),
    /// Tune the interval-variance check
    #[command(subcommand)]
    Variance(VarianceCommand),
    /// Lock a port to a host's addresses
    Bind {
        /// The port, such as s1:2
        port: PortId,
        /// The host's MAC address
        #[arg(long)]
        mac: MacAddr,
        /// An IPv4 or IPv6 address; repeat it for more
        #[arg(long = "ip", value_name = "ADDRESS")]
        ips: Vec<IpAddr>,
    },
    /// Clear a port's locks and its host history
    Unlock {
        /// The port, such as s1:2
        port: PortId,
    },
    /// Drop everything from a port
    Block {
        /// The port, such as s1:2
        port: PortId,
    },
    /// Lift a port's block
    Unblock {
        /// The port, such as s1:2
        port: PortId,
    },
}

#[derive(Args)]
pub struct Registers {
    switch: SwitchName,
    /// One register, instead of all
    name: Option<String>,
    /// One port, instead of all
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(..i64::from(CPU_PORT)))]
    port: Option<PortNo>,
    /// Show values in hexadecimal, as the switch holds them
    #[arg(long)]
    raw: bool,
    /// Write this address or number
    #[arg(
        long,
        value_name = "VALUE",
        requires = "name",
        requires = "port",
        conflicts_with = "raw"
    )]
    set: Option<String>,
}

#[derive(Subcommand)]
pub enum ModeCommand {
    /// Set the mode of a port, or of every port of a switch
    Set {
        #[arg(value_name = "SWITCH[:PORT]", value_parser = switch_or_port)]
        place: (SwitchName, Option<PortNo>),
        #[arg(value_parser = keyword(Mode::ALL, Mode::as_str))]
        mode: Mode,
    },
}

#[derive(Subcommand)]
pub enum ProfileCommand {
    /// Set the profile of the whole network
    Set {
        #[arg(value_parser = keyword(Profile::ALL, Profile::as_str))]
        profile: Profile,
    },
}

#[derive(Subcommand)]
pub enum VarianceCommand {
    /// Set some of its parameters; the others stay
    Set(VarianceChanges),
}

#[derive(Args)]
#[group(required = true)]
pub struct VarianceChanges {
    /// S: the intervals in one verdict
    #[arg(long, value_name = "S")]
    samples: Option<u32>,
    /// B: the variance of an honest link, in µs²
    #[arg(long, value_name = "B")]
    baseline: Option<u64>,
    /// TV: how far the variance may be from the baseline, in percent
    #[arg(long, value_name = "TV")]
    tolerance: Option<u32>,
    /// Whether to refuse a link that is steadier than the baseline too
    #[arg(long, value_name = "BOOL")]
    two_sided: Option<bool>,
    /// Time between discovery frames while a link is vetted, such as 15ms
    #[arg(long, value_parser = humantime::parse_duration)]
    interval: Option<Duration>,
}

fn switch_or_port(text: &str) -> Result<(SwitchName, Option<PortNo>), BadName> {
    match text.contains(':') {
        true => text.parse().map(|PortId { switch, number }| (switch, Some(number))),
        false => text.parse().map(|switch| (switch, None)),
    }
}

impl Command {
    pub fn run(self, global: &Global) -> Result<ExitCode> {
        let client = Client::connect(&global.dir())?;
        let request = match self {
            Self::Registers(Registers {
                switch,
                name: Some(name),
                port: Some(number),
                set: Some(value),
                ..
            }) => Request::SetRegister { port: switch.port(number), name, value },
            Self::Registers(registers) => return registers.show(&client, global),
            Self::Mode(ModeCommand::Set { place: (switch, port), mode }) => {
                Request::SetMode { switch, port, mode }
            }
            Self::Profile(ProfileCommand::Set { profile }) => Request::SetProfile { profile },
            Self::Variance(VarianceCommand::Set(changes)) => {
                let variance = changes.applied_to(client.overview()?.status.variance);
                Request::SetVariance { variance }
            }
            Self::Bind { port, mac, ips } => Request::Bind { port, mac, ips },
            Self::Unlock { port } => Request::Unlock { port },
            Self::Block { port } => Request::Block { port },
            Self::Unblock { port } => Request::Unblock { port },
        };
        let losses = losses(&client, &request)?;
        client.request(request)?;
        losses.iter().for_each(|loss| eprintln!("{loss}"));
        Ok(ExitCode::SUCCESS)
    }
}

/// What a request takes from other ports, a line for each host.
fn losses(client: &Client, request: &Request) -> Result<Vec<String>> {
    let (port, mac, ips) = match request {
        Request::Bind { port, mac, ips } => (port, Some(*mac), ips.clone()),
        Request::SetRegister { port, name, value } if name.to_lowercase().ends_with("lock") => {
            (port, value.parse().ok(), Vec::from_iter(value.parse()))
        }
        _ => return Ok(Vec::new()),
    };
    let Response::Hosts(hosts) = client.request(Request::Hosts)? else {
        bail!("the controller answered another question");
    };
    let losses = hosts.iter().filter(|host| host.port != *port).filter_map(|host| {
        // A MAC's addresses are lost with it.
        let is_taken = Some(host.mac) == mac;
        let lost = host.ips.iter().filter(|ip| is_taken || ips.contains(ip)).map(IpAddr::to_string);
        let lost: Vec<_> = is_taken.then(|| host.mac.to_string()).into_iter().chain(lost).collect();
        (!lost.is_empty()).then(|| format!("{} has lost {}", host.port, lost.join(", ")))
    });
    Ok(losses.collect())
}

impl VarianceChanges {
    fn applied_to(self, old: VarianceConfig) -> VarianceConfig {
        VarianceConfig {
            samples: self.samples.unwrap_or(old.samples),
            baseline: self.baseline.unwrap_or(old.baseline),
            tolerance: self.tolerance.unwrap_or(old.tolerance),
            two_sided: self.two_sided.unwrap_or(old.two_sided),
            interval: self.interval.unwrap_or(old.interval),
        }
    }
}

impl Registers {
    fn show(self, client: &Client, global: &Global) -> Result<ExitCode> {
        let Self { switch, name, port, raw, .. } = self;
        let Response::Registers(cells) =
            client.request(Request::Registers { switch, name, port })?
        else {
            bail!("the controller answered another question");
        };
        global.show(&cells, |cells| {
            let rows = cells.iter().map(|cell| {
                let slot = cell.slot.map(|slot| format!("[{slot}]")).unwrap_or_default();
                let value = if raw { &cell.raw } else { &cell.value };
                [cell.port.to_string(), format!("{}{slot}", cell.name), value.clone()]
            });
            print::table(&["port", "register", "value"], rows)
        })?;
        Ok(ExitCode::SUCCESS)
    }
}
