//! Commands that change the network. Each says what it did, and whom that cuts off.

use std::{net::IpAddr, process::ExitCode, time::Duration};

use anyhow::{Result, bail};
use clap::{Args, Subcommand};

use super::{
    Global,
    effects::Effects,
    filter::{one_port, ports_of},
    keyword, print, words,
};
use crate::{
    config::{Mode, PortId, PortSet, Profile, VarianceConfig, lists::HostAddress},
    control::{
        api::{Request, Response},
        ask::{Answer, Ask, Asks, wrong_answer},
        detail::{LinkDetail, Snapshot},
    },
    daemon::Client,
    wire::{MacAddr, Vlan},
};

#[derive(Subcommand)]
pub enum Command {
    /// Set ports to open, secure or multi-host
    #[command(subcommand)]
    Mode(ModeCommand),
    /// Change which defences are on
    #[command(subcommand)]
    Profile(ProfileCommand),
    /// Tune the interval-variance check
    #[command(subcommand)]
    Variance(VarianceCommand),
    /// Clear the drop counters
    #[command(subcommand)]
    Counters(CountersCommand),
    /// Lock a port to a host's addresses
    Bind {
        /// The port, such as s1:2
        #[arg(value_parser = one_port)]
        port: PortId,
        /// The host's MAC address
        #[arg(long)]
        mac: MacAddr,
        /// An IPv4 or IPv6 address; repeat it for more
        #[arg(long = "ip", value_name = "ADDRESS", value_parser = |text: &str| HostAddress::try_from(text.to_owned()).map(IpAddr::from))]
        ips: Vec<IpAddr>,
        /// Which of the port's VLANs [default: its untagged one]
        #[arg(long)]
        vlan: Option<Vlan>,
        #[command(flatten)]
        dry: DryRun,
    },
    /// Clear ports' locks and their host history
    Unlock(Targets),
    /// Drop everything from ports
    Block(Targets),
    /// Open ports that are blocked
    Unblock(Targets),
}

#[derive(Args, Clone, Copy)]
pub struct DryRun {
    /// Say what it would do and whom it would cut off, and change nothing
    #[arg(long)]
    pub dry_run: bool,
}

#[derive(Args)]
pub struct Targets {
    /// Such as s1:2, s1:1-24, or s1 for all of a switch's
    #[arg(value_name = "PORTS", required = true)]
    sets: Vec<PortSet>,
    #[command(flatten)]
    dry: DryRun,
}

#[derive(Subcommand)]
pub enum ModeCommand {
    /// Set the mode of some ports, or of every port of a switch
    Set {
        /// Such as s1:2, s1:1-24, or s1 for all of a switch's
        #[arg(value_name = "SWITCH[:PORTS]")]
        place: PortSet,
        /// open locks to the first host; secure admits only leases and bindings; multi-host admits
        /// several hosts
        #[arg(value_parser = keyword(Mode::ALL, Mode::as_str))]
        mode: Mode,
        #[command(flatten)]
        dry: DryRun,
    },
}

#[derive(Subcommand)]
pub enum ProfileCommand {
    /// Set the profile of the whole network
    Set {
        #[arg(value_parser = keyword(Profile::ALL, Profile::as_str))]
        profile: Profile,
        #[command(flatten)]
        dry: DryRun,
    },
}

#[derive(Subcommand)]
pub enum VarianceCommand {
    /// Set some of its parameters; the others stay
    Set {
        #[command(flatten)]
        changes: VarianceChanges,
        #[command(flatten)]
        dry: DryRun,
    },
}

#[derive(Subcommand)]
pub enum LinkCommand {
    /// Admit the links that wait at these ports, under `links.admit: approve`
    Approve(Targets),
}

impl LinkCommand {
    pub fn make(self, controller: &mut dyn Asks) -> Result<Vec<String>> {
        let Self::Approve(Targets { sets, dry }) = self;
        let now = controller.snapshot(Some(Vec::new()))?;
        let ports = all_ports(&sets, &now)?;
        let here = |link: &&LinkDetail| ports.contains(&link.a) || ports.contains(&link.b);
        let waiting: Vec<_> = now.links.iter().filter(here).filter(|link| link.waiting).collect();
        let names = waiting.iter().map(|link| format!("the link {} - {}", link.a, link.b));
        let action = format!("approve {}", words::list(names, ", "));
        let change = match (waiting.as_slice(), ports.as_slice()) {
            // The controller can tell what is there instead.
            ([], [port]) if !dry.dry_run => Change::new(
                format!("approve the link at {port}"),
                [Ask::Approve { port: port.clone() }],
            ),
            ([], _) => bail!(
                "no link waits at {}\n  help: `secap links` lists the links",
                words::joined(&sets)
            ),
            // What waits is in no record, so a copy of the controller would not have it.
            _ if dry.dry_run => return Ok(vec![format!("dry run: this would {action}")]),
            _ => Change::new(
                action,
                waiting.iter().map(|link| Ask::Approve { port: link.a.clone() }),
            ),
        };
        make(controller, false, |_| Ok(change))
    }
}

#[derive(Subcommand)]
pub enum CountersCommand {
    /// Have `ports`, `why` and the live page count from now; /metrics keeps rising
    Clear {
        /// Such as s1:2, s1:1-24 or s1 [default: all]
        #[arg(value_name = "PORTS")]
        sets: Vec<PortSet>,
        #[command(flatten)]
        dry: DryRun,
    },
}

#[derive(Args)]
#[group(required = true)]
pub struct VarianceChanges {
    /// S: the intervals in one verdict
    #[arg(long, value_name = "S")]
    samples: Option<u32>,
    /// B: the variance of an honest link, in µs²; 0 learns it from the network's own links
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

/// What to ask of the controller, and how to say so.
pub struct Change {
    /// In the imperative, such as `block s1:2`.
    action: String,
    asks: Vec<Ask>,
    concerns: Vec<PortId>,
}

impl Change {
    pub fn new(action: String, asks: impl IntoIterator<Item = Ask>) -> Self {
        Self { action, asks: asks.into_iter().collect(), concerns: Vec::new() }
    }

    /// Has the report account for the hosts of these ports, if they are secure.
    pub fn concerning(self, ports: Vec<PortId>) -> Self {
        Self { concerns: ports, ..self }
    }
}

impl Command {
    pub fn run(self, global: &Global) -> Result<ExitCode> {
        tell(self.make(&mut Client::connect(&global.dir())?)?);
        Ok(ExitCode::SUCCESS)
    }

    /// Returns the lines of its report.
    pub fn make(self, controller: &mut dyn Asks) -> Result<Vec<String>> {
        match self {
            Self::Mode(ModeCommand::Set { place, mode, dry }) => {
                make(controller, dry.dry_run, |now| {
                    let set = |port| {
                        Request::SetMode { switch: place.switch().clone(), port, mode }.into()
                    };
                    let (asks, ports) = match place.ports() {
                        // The switch's later ports get the mode too, so it need not have any yet.
                        None => (vec![set(None)], ports_of(&place, now).unwrap_or_default()),
                        Some(ports) => (
                            ports.iter().map(|id| set(Some(id.number))).collect(),
                            ports_of(&place, now)?,
                        ),
                    };
                    Ok(Change::new(format!("set {place} to {mode}"), asks).concerning(ports))
                })
            }
            Self::Profile(ProfileCommand::Set { profile, dry }) => {
                make(controller, dry.dry_run, |_| {
                    let warning = if profile == Profile::None {
                        ", which turns every defence off"
                    } else {
                        ""
                    };
                    Ok(Change::new(
                        format!("set the profile to {profile}{warning}"),
                        [Request::SetProfile { profile }.into()],
                    ))
                })
            }
            Self::Variance(VarianceCommand::Set { changes, dry }) => {
                let Answer::Response(Response::Status(status)) =
                    controller.ask(Request::Status.into())?
                else {
                    return Err(wrong_answer());
                };
                let variance = changes.applied_to(status.variance);
                let action = format!("set the variance check to {}", words::variance(&variance));
                make(controller, dry.dry_run, |_| {
                    Ok(Change::new(action, [Request::SetVariance { variance }.into()]))
                })
            }
            Self::Counters(CountersCommand::Clear { sets, dry }) => {
                make(controller, dry.dry_run, |now| {
                    let (ports, whose) = match sets.is_empty() {
                        true => (
                            now.ports.iter().map(|port| port.port.clone()).collect(),
                            "every port".into(),
                        ),
                        false => (all_ports(&sets, now)?, words::joined(&sets)),
                    };
                    Ok(Change::new(
                        format!("clear the drop counters of {whose}"),
                        [Ask::ClearCounters { ports }],
                    ))
                })
            }
            Self::Bind { port, mac, ips, vlan, dry } => make(controller, dry.dry_run, |_| {
                let addresses =
                    std::iter::once(mac.to_string()).chain(ips.iter().map(ToString::to_string));
                let action = format!("bind {port} to {}", words::list(addresses, ", "));
                Ok(match vlan {
                    None => Change::new(action, [Request::Bind { port, mac, ips }.into()]),
                    Some(vlan) => Change::new(
                        format!("{action} in VLAN {vlan}"),
                        [Ask::BindInVlan { port, vlan, mac, ips }],
                    ),
                })
            }),
            Self::Unlock(targets) => {
                targets.each(controller, "unlock", |port| Request::Unlock { port })
            }
            Self::Block(targets) => {
                targets.each(controller, "block", |port| Request::Block { port })
            }
            Self::Unblock(targets) => {
                targets.each(controller, "unblock", |port| Request::Unblock { port })
            }
        }
    }
}

impl Targets {
    fn each(
        self,
        controller: &mut dyn Asks,
        verb: &str,
        request: fn(PortId) -> Request,
    ) -> Result<Vec<String>> {
        make(controller, self.dry.dry_run, |now| {
            let ports = all_ports(&self.sets, now)?;
            let asks = ports.iter().map(|port| request(port.clone()).into());
            Ok(Change::new(format!("{verb} {}", words::joined(&self.sets)), asks).concerning(ports))
        })
    }
}

fn all_ports(sets: &[PortSet], now: &Snapshot) -> Result<Vec<PortId>> {
    Ok(sets.iter().map(|set| ports_of(set, now)).collect::<Result<Vec<_>>>()?.concat())
}

/// Makes the change that `plan` gives, or rehearses it. Returns the lines of its report.
pub fn make(
    controller: &mut dyn Asks,
    dry_run: bool,
    plan: impl FnOnce(&Snapshot) -> Result<Change>,
) -> Result<Vec<String>> {
    let before = controller.snapshot(Some(Vec::new()))?;
    let Change { action, asks, concerns } = plan(&before)?;
    if dry_run {
        return rehearse(controller, &action, Ask::Rehearse { changes: asks }, &concerns);
    }
    let steps = asks.len();
    for (done, ask) in asks.into_iter().enumerate() {
        controller.ask(ask).map_err(|error| match done {
            0 => error,
            _ => error.context(format!("only the first {done} of {steps} ports were changed")),
        })?;
    }
    Ok(report(controller, &action, &before, &concerns))
}

pub fn rehearse(
    controller: &mut dyn Asks,
    action: &str,
    ask: Ask,
    concerns: &[PortId],
) -> Result<Vec<String>> {
    let Answer::Rehearsed { before, after } = controller.ask(ask)? else {
        return Err(wrong_answer());
    };
    let effects = Effects { before: &before, after: &after, rehearsed: true }.lines(concerns);
    Ok([vec![format!("dry run: this would {action}")], effects].concat())
}

/// The change has been made, so a controller that has gone since is no failure.
pub fn report(
    controller: &mut dyn Asks,
    action: &str,
    before: &Snapshot,
    concerns: &[PortId],
) -> Vec<String> {
    let after = controller.snapshot(Some(Vec::new()));
    let effects =
        after.map(|after| Effects { before, after: &after, rehearsed: false }.lines(concerns));
    [vec![format!("done: {action}")], effects.unwrap_or_default()].concat()
}

pub fn tell(lines: Vec<String>) {
    lines.iter().for_each(|line| print::note(print::clean(line)));
}
