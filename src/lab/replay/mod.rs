//! A capture through the real pipeline and controller, in memory: a verdict for each frame.

mod capture;
mod framing;
mod pcapng;
mod senders;

use std::{
    collections::{BTreeMap, BTreeSet},
    path::Path,
    time::Duration,
};

use anyhow::{Context, Result, bail};
use ipnet::{Ipv4Net, Ipv6Net};
use serde::Serialize;

pub use senders::Sender;

use self::{
    capture::{Capture, Record},
    senders::Seating,
};
use crate::{
    config::{
        CPU_PORT, Config, EdgeConfig, Mode, PortId, Settings, SwitchConfig, SwitchName, Trust,
        Vlans, keywords,
    },
    control::{self, Suggestion, api::Request},
    pipeline::{self, Cause, DropReason, Reason, Report},
    testbed::{Host, Memory, Network, Topology, memory::Options},
    wire::{Ethernet, MacAddr, Vlan, ethernet},
};

/// Longer silences are cut to this.
const LONGEST_GAP: Duration = Duration::from_secs(24 * 3600);
/// Time enough for the controller to bind a lease and pass a message on.
const SERVICE_TIME: Duration = Duration::from_millis(10);
/// The reason for a frame whose verdict depends on bytes that the capture left out.
pub const CUT_SHORT: &str = "cut short";

keywords! {
    Verdict, "a verdict" {
        /// It goes on to other hosts, if need be by way of the controller.
        Admit = "admit",
        Drop = "drop",
        /// The controller takes it.
        Controller = "controller",
    }
}

#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Judgement {
    /// Counted from 1.
    pub frame: u64,
    pub port: PortId,
    pub verdict: Verdict,
    /// The drop counter, or what the controller took the frame for.
    pub reason: Option<&'static str>,
    pub source: Option<MacAddr>,
}

#[derive(Default)]
pub struct Setup {
    pub config: Config,
    /// Senders at particular ports. The rest get one each.
    pub placed: Vec<(Sender, PortId)>,
    /// Senders whose ports may serve DHCP and act as routers.
    pub trusted: Vec<Sender>,
}

pub struct Replay {
    capture: Capture,
    net: Memory,
    seating: Seating,
    /// As given, with the ports that are trusted.
    settings: Settings,
    drops: BTreeMap<(PortId, DropReason), u64>,
    skipped: BTreeMap<String, u64>,
    vlans: Vlans,
    /// That of the last frame.
    vlan: Option<Vlan>,
    frames: u64,
    last_time: Option<Duration>,
}

impl Replay {
    pub fn open(path: &Path, setup: Setup) -> Result<Self> {
        Self::with_edge(path, setup, EdgeConfig::default())
    }

    /// As [`open`](Self::open), with the rest of the configuration.
    pub fn with_edge(path: &Path, setup: Setup, mut edge: EdgeConfig) -> Result<Self> {
        let Setup { mut config, placed, trusted } = setup;
        let mut seating = Seating::new(&config, &placed);
        let named: BTreeSet<PortId> = (config.ports.keys().chain(seating.fixed.values()))
            .chain(config.shared.iter().flat_map(|shared| &shared.ports))
            .cloned()
            .collect();
        let switch: SwitchName =
            config.switches.keys().next().cloned().map_or_else(|| "s1".parse(), Ok)?;
        let mut free =
            (1..CPU_PORT).map(|number| switch.port(number)).filter(|id| !named.contains(id));

        // A first look at the file, to make only as many ports as it needs.
        let mut senders = BTreeSet::new();
        let mut unseen: BTreeSet<_> = trusted.iter().copied().collect();
        let mut survey = Seating::new(&config, &placed);
        let mut capture = Capture::open(path)?;
        for sender in &trusted {
            if !seating.fixed.contains_key(sender) {
                let port = free.next().context("too many senders are trusted")?;
                survey.fixed.insert(*sender, port.clone());
                seating.fixed.insert(*sender, port);
            }
            let port = config.ports.entry(seating.fixed[sender].clone()).or_default();
            port.trust = Trust::ALL.to_vec();
            if port.prefixes.is_empty() {
                port.prefixes = vec![Ipv4Net::default().into(), Ipv6Net::default().into()];
            }
            // A server has no lease to be bound by.
            port.mode.get_or_insert(Mode::Open);
        }
        let (mut is_empty, mut obstacle) = (true, None);
        while let Some(Record { frame, .. }) =
            capture.next().or_else(|error| if is_empty { Err(error) } else { Ok(None) })?
        {
            let Ok(frame) = frame.map_err(|cause| obstacle = Some(cause)) else { continue };
            is_empty = false;
            match survey.identify(&frame) {
                Ok(port) => unseen.retain(|sender| seating.fixed[sender] != port),
                Err(sender) if senders.len() < CPU_PORT.into() => drop(senders.insert(sender)),
                Err(_) => {}
            }
        }
        if let Some(cause) = obstacle.filter(|_| is_empty) {
            bail!("none of its frames can be replayed: {cause}");
        }
        if let Some(sender) = unseen.first() {
            bail!("it has no frame from {sender}, which was to be trusted");
        }
        seating.open = free.take(senders.len().max(1)).map(|port| (port, None)).collect();

        let mut ports = named.clone();
        ports.extend(
            seating.fixed.values().chain(seating.open.iter().map(|(port, _)| port)).cloned(),
        );
        // Nothing says which VLANs a sender that has no port may use, so it may use them all.
        let vlans = Vlans::new(&config, &edge);
        for id in ports.difference(&named).filter(|_| vlans.are_in_use()) {
            let port = edge.ports.entry(id.clone()).or_default();
            (port.vlan, port.vlans) = (Some(Vlan::DEFAULT), vlans.iter().map(|it| it.0).collect());
            config.ports.entry(id.clone()).or_default().mode.get_or_insert(config.mode);
        }
        let (settings, vlans) =
            (Settings::new(config.clone(), edge.clone()), Vlans::new(&config, &edge));
        // A capture cannot answer a RADIUS server's challenges.
        edge.ports.values_mut().for_each(|port| port.auth.clear());
        edge.switches.values_mut().for_each(|(_, port)| port.auth.clear());
        // A host that sends nothing in the capture is unknown, so all frames for it are floods.
        edge.storm = 0;
        let topology = topology(config, &mut edge, ports)?;
        let mut net = Memory::with_edge(topology, edge, Options::default())?;
        net.settle()?;
        let (capture, drops, skipped) = (Capture::open(path)?, BTreeMap::new(), BTreeMap::new());
        Ok(Self {
            capture,
            net,
            seating,
            settings,
            drops,
            skipped,
            vlans,
            vlan: None,
            frames: 0,
            last_time: None,
        })
    }

    /// How many frames so far could not be replayed, by cause.
    pub fn skipped(&self) -> &BTreeMap<String, u64> {
        &self.skipped
    }

    /// The VLAN of the last frame: its tag's, or else that of its port.
    pub fn vlan(&self) -> Option<Vlan> {
        self.vlan
    }

    /// Replays a whole capture in monitor mode, for the configuration that would admit it.
    pub(crate) fn suggest(path: &Path, setup: Setup, mut edge: EdgeConfig) -> Result<Suggestion> {
        edge.enforce = false;
        edge.ports.values_mut().for_each(|port| port.enforce = None);
        let mut replay = Self::with_edge(path, setup, edge)?;
        while replay.step()?.is_some() {}
        replay.net.wait(SERVICE_TIME)?;
        let Self { net, mut settings, .. } = replay;
        for (name, switch) in &net.topology().config.switches {
            let made_up = || SwitchConfig { ports: Vec::new(), ..switch.clone() };
            settings.config.switches.entry(name.clone()).or_insert_with(made_up);
        }
        let mut suggestion = control::suggest(settings, net.saved().cloned().collect())?;
        // The ports are ours, so each setting is tied to its sender by a static binding.
        let Suggestion { settings: Settings { config, .. }, notes, macs } = &mut suggestion;
        for (id, note) in notes {
            let is_taken = |mac: &&MacAddr| {
                config.shared.iter().any(|shared| shared.mac == Some(**mac))
                    || config
                        .ports
                        .iter()
                        .any(|(other, port)| other != id && port.mac == Some(**mac))
            };
            if let Some(&mac) = macs.get(id).into_iter().flatten().find(|mac| !is_taken(mac)) {
                config.ports.entry(id.clone()).or_default().mac.get_or_insert(mac);
                *note = format!("{mac}: {note}");
            }
        }
        Ok(suggestion)
    }

    /// The network, as the frames so far have left it.
    pub fn network(&mut self) -> &mut Memory {
        &mut self.net
    }

    /// Runs the next frame, if there is one.
    pub fn step(&mut self) -> Result<Option<Judgement>> {
        let (time, frame, is_cut) = loop {
            self.frames += 1;
            match self.capture.next().with_context(|| format!("at frame {}", self.frames))? {
                None => return Ok(None),
                Some(Record { time, frame: Ok(frame), is_cut }) => break (time, frame, is_cut),
                Some(Record { frame: Err(cause), .. }) => {
                    *self.skipped.entry(cause).or_default() += 1
                }
            }
        };
        let gap = time.zip(self.last_time).map(|(time, last)| time.saturating_sub(last));
        self.last_time = self.last_time.max(time);
        self.net.wait(gap.unwrap_or(SERVICE_TIME).clamp(Duration::from_micros(1), LONGEST_GAP))?;
        self.net.take_events();

        let port = match self.seating.identify(&frame) {
            Ok(port) => port,
            Err(sender) => {
                let (port, reused) = self.seating.seat(sender).context("no port is free")?;
                if reused {
                    self.net.request(Request::Unlock { port: port.clone() })?;
                }
                port
            }
        };
        let (verdict, mut reason) = self.judge(&port, &frame)?;
        // The checks read only headers, but the controller needs the whole of a DHCP message.
        let needs_more =
            [Reason::Malformed.name(), Cause::Service.name()].map(Some).contains(&reason);
        if is_cut && needs_more {
            reason = Some(CUT_SHORT);
        }
        let tag = Ethernet::parse(&frame).and_then(|(header, ..)| Vlan::in_tags(&header.tags));
        self.vlan = tag.or_else(|| self.vlans.untagged(&port)?.named());
        let source = ethernet::source(&frame);
        Ok(Some(Judgement { frame: self.frames, port, verdict, reason, source }))
    }

    fn judge(&mut self, port: &PortId, frame: &[u8]) -> Result<(Verdict, Option<&'static str>)> {
        let outcome = self.net.inject(port, frame)?;
        let mut causes =
            outcome.packet_ins.iter().filter_map(Report::read).map(|report| report.cause);
        Ok(match causes.next_back() {
            // Monitor mode counts what it lets pass.
            _ if !outcome.frames.is_empty() && !self.settings.edge.enforces(port) => {
                (Verdict::Admit, self.counted_drop(port)?.map(DropReason::name))
            }
            _ if !outcome.frames.is_empty() => (Verdict::Admit, None),
            Some(Cause::Service) if self.is_passed_on(frame)? => (Verdict::Admit, None),
            None | Some(Cause::Drop | Cause::Learn) => match self.counted_drop(port)? {
                Some(reason) => (Verdict::Drop, Some(reason.name())),
                // It passed the checks, and has nowhere to go.
                None => (Verdict::Admit, None),
            },
            Some(cause) => match self.counted_drop(port)? {
                Some(reason) => (Verdict::Drop, Some(reason.name())),
                None => (Verdict::Controller, Some(cause.name())),
            },
        })
    }

    fn is_passed_on(&mut self, frame: &[u8]) -> Result<bool> {
        let hosts: Vec<_> =
            self.net.topology().hosts.iter().map(|host| host.name.clone()).collect();
        hosts.iter().try_for_each(|host| self.net.tap(host))?;
        self.net.wait(SERVICE_TIME)?;
        let mut passed = false;
        for host in &hosts {
            passed |=
                self.net.receive(host)?.iter().any(|got| untagged(&got.frame) == untagged(frame));
            self.net.untap(host)?;
        }
        Ok(passed)
    }

    /// The counter of this port that has just gone up, if any.
    fn counted_drop(&mut self, port: &PortId) -> Result<Option<DropReason>> {
        let device = self.net.device(port.switch.as_str())?;
        for request in pipeline::drop_counters(port.number) {
            for (_, reason, count) in
                device.read(&request)?.iter().filter_map(DropReason::read_counter)
            {
                if count > 0 && self.drops.insert((port.clone(), reason), count) != Some(count) {
                    return Ok(Some(reason));
                }
            }
        }
        Ok(None)
    }
}

fn untagged(frame: &[u8]) -> Option<(MacAddr, &[u8])> {
    Ethernet::parse(frame).map(|(header, _, payload)| (header.src, payload))
}

/// A silent listener on each port, and no cables between switches.
fn topology(
    mut config: Config,
    edge: &mut EdgeConfig,
    ports: BTreeSet<PortId>,
) -> Result<Topology> {
    let hosts = (1..).zip(ports).map(|(number, port)| Host {
        name: format!("listener{number}"),
        port,
        mac: MacAddr::from_bits(0x0e00_0000_0000 + number),
        ips: Vec::new(),
    });
    config.switches.clear();
    config.links = Default::default();
    config.links.interval = Duration::from_secs(3600);
    config.links.timeout = LONGEST_GAP;
    config.audit.interval = LONGEST_GAP;
    let servers = edge.vlans.values_mut().flat_map(|vlan| &mut vlan.dhcp).chain(&mut config.dhcp);
    for pool in servers.flat_map(|dhcp| &mut dhcp.pools) {
        pool.switches.clear();
    }
    Ok(Topology::in_vlans("replay", hosts.collect(), Vec::new(), config, edge)?)
}
