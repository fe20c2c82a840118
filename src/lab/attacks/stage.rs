//! The network that a scenario plays on: who is who, what the defences said, and tidying up.

use std::{
    collections::BTreeMap,
    net::Ipv4Addr,
    path::PathBuf,
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;

use super::{Attack, Needs, Run, vlans::Border};
use crate::{
    config::{Mode, PortId, Profile},
    control::api::{
        Event, HostView, LinkState, Origin, PortView, Request, Response, Role, Severity, Status,
    },
    lab::frames::Endpoint,
    pipeline::{DropReason, Reason},
    testbed::{Host, Network, Wait},
    wire::MacAddr,
};

/// How long an attack that meets no resistance is kept up.
const LIMIT: Duration = Duration::from_secs(10);
const SETTLING: Duration = Duration::from_secs(60);
/// How long the switches may take over what an attack has made the controller write.
const AFTERMATH: Duration = Duration::from_secs(2);
const BEAT: Duration = Duration::from_millis(25);

/// A defence at work.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Evidence {
    pub port: PortId,
    /// A switch's drop counter, or the kind of a controller's alert.
    pub reason: String,
    /// For a drop counter.
    pub frames: Option<u64>,
    pub message: String,
}

/// A host with an address.
#[derive(Clone)]
pub struct Actor {
    pub name: String,
    pub port: PortId,
    pub mac: MacAddr,
    pub ipv4: Ipv4Addr,
}

impl Actor {
    pub fn of(host: &Host) -> Option<Self> {
        let (name, port) = (host.name.clone(), host.port.clone());
        Some(Self { name, port, mac: host.mac, ipv4: host.ipv4()? })
    }

    pub fn endpoint(&self) -> Endpoint {
        (self.mac, self.ipv4.into())
    }
}

pub struct Stage<'a> {
    pub net: &'a mut dyn Network,
    /// The state directory of a testbed in namespaces, whose hosts can run iproute2.
    pub namespaces: Option<PathBuf>,
    pub victim: Actor,
    /// The host that the victim talks to.
    pub peer: Actor,
    pub attacker: Actor,
    /// The attacker's hosts on fresh ports.
    spares: Vec<Host>,
    pub(super) border: Option<Border>,

    /// The network as it was found.
    found: Status,
    modes: Vec<(PortId, Mode)>,
    bindings: Vec<HostView>,

    /// Where the present run began.
    drops: BTreeMap<(PortId, String), u64>,
    since: SystemTime,
}

impl<'a> Stage<'a> {
    /// Puts the hosts that take part in open mode, until [`restore`](Self::restore).
    pub fn new(net: &'a mut dyn Network) -> Result<Self> {
        let hosts = &net.topology().hosts;
        let actors: Vec<_> = hosts.iter().filter_map(Actor::of).collect();
        let [victim, .., peer, attacker] = actors.as_slice() else {
            bail!("the scenarios need three hosts with IPv4 addresses\n  help: use `--topo paper`");
        };
        let spares = hosts.iter().filter(|host| host.ips.is_empty()).take(2).cloned().collect();
        let Response::Status(found) = net.request(Request::Status)? else { bail!("no status") };
        let Response::Hosts(mut bindings) = net.request(Request::Hosts)? else { bail!("no hosts") };
        let border = Border::find(attacker, &actors, &net.describe_ports()?);
        let mut stage = Self {
            net,
            namespaces: None,
            victim: victim.clone(),
            peer: peer.clone(),
            attacker: attacker.clone(),
            spares,
            border,
            found,
            modes: Vec::new(),
            bindings: Vec::new(),
            drops: BTreeMap::new(),
            since: SystemTime::UNIX_EPOCH,
        };
        let cast = stage.cast();
        bindings.retain(|host| host.origin == Origin::Static && cast.contains(&host.port));
        stage.bindings = bindings;
        for view in stage.ports()? {
            if cast.contains(&view.port) && view.mode != Mode::Open {
                stage.set_mode(&view.port, Mode::Open)?;
                stage.modes.push((view.port, view.mode));
            }
        }
        Ok(stage)
    }

    /// Gives the network back its profile, modes and static bindings.
    pub fn restore(mut self) -> Result<()> {
        self.reset(self.found.profile)?;
        for (port, mode) in std::mem::take(&mut self.modes) {
            self.set_mode(&port, mode)?;
        }
        for HostView { port, mac, ips, .. } in std::mem::take(&mut self.bindings) {
            self.net.request(Request::Bind { port, mac, ips })?;
        }
        Ok(())
    }

    /// The profile that attacks are tried against: the network's own, unless that is `none`.
    pub fn defended(&self) -> Profile {
        Some(self.found.profile).filter(|&own| own != Profile::None).unwrap_or_default()
    }

    /// What the topology lacks for an attack, if anything.
    pub fn lacks(&self, attack: &Attack) -> Option<&'static str> {
        match attack.needs {
            Needs::Spares | Needs::Dhcp | Needs::Kernel if self.spares.len() < 2 => {
                Some("two spare hosts with no address")
            }
            Needs::Dhcp if self.net.topology().config.dhcp.is_none() => {
                Some("the built-in DHCP server")
            }
            Needs::Vlans if self.border.is_none() => Some("a host in another VLAN"),
            Needs::Kernel if self.namespaces.is_none() => Some("a testbed in namespaces"),
            _ => None,
        }
    }

    pub fn run(&mut self, attack: &Attack, profile: Profile) -> Result<Run> {
        if let Some(lack) = self.lacks(attack) {
            let topology =
                if attack.needs == Needs::Vlans { "testbed/vlans.yaml" } else { "paper" };
            bail!("{} needs {lack}\n  help: use `--topo {topology}`", attack.name);
        }
        self.reset(profile)?;
        self.drops = self.drop_counts()?;
        self.since = self.net.events()?.last().map_or(self.since, |event| event.time);
        let succeeded = (attack.play)(self).with_context(|| format!("{} failed", attack.name))?;
        let evidence = self.evidence()?;
        // After a success the damage is known, and waiting for pings to fail would be slow.
        let victim_reachable = !succeeded && self.talk(&self.victim.clone(), &self.peer.clone())?;
        Ok(Run { profile, succeeded, evidence, victim_reachable })
    }

    /// Whether one host gets an answer from another.
    pub fn talk(&mut self, from: &Actor, to: &Actor) -> Result<bool> {
        self.net.ping(&from.name, to.ipv4.into())
    }

    /// Undoes what the last run did, and has the honest hosts introduce themselves.
    fn reset(&mut self, profile: Profile) -> Result<()> {
        self.net.stop_relays();
        if self.fake_link()? == Some(LinkState::Verified) {
            let port = self.spares[0].port.clone();
            self.net.request(Request::Block { port: port.clone() })?;
            self.net.request(Request::Unblock { port })?;
        }
        self.net.request(Request::SetProfile { profile })?;
        for view in self
            .ports()?
            .into_iter()
            .filter(|view| self.spares.iter().any(|spare| spare.port == view.port))
        {
            if view.role == Role::Blocked {
                self.net.request(Request::Unblock { port: view.port })?;
            }
        }
        // The attacker's ports first, so that what they took is free to be learned again.
        for port in self.cast().into_iter().rev() {
            self.net.request(Request::Unlock { port })?;
        }
        self.settle()?;
        let (victim, peer, attacker) =
            (self.victim.clone(), self.peer.clone(), self.attacker.clone());
        for actor in [&victim, &peer, &attacker] {
            self.net.flush_neighbours(&actor.name)?;
        }
        for (from, to) in [(&victim, &peer), (&attacker, &peer)] {
            ensure!(self.talk(from, to)?, "{} cannot reach {} even unattacked", from.name, to.name);
        }
        self.settle()
    }

    /// Waits until the switches hold all that the controller has decided.
    pub(super) fn settle(&mut self) -> Result<()> {
        let links = self.found.links;
        let settled = self.net.wait_until(SETTLING, |net| {
            let status = net.request(Request::Status)?;
            Ok(matches!(status, Response::Status(now) if now.settled && now.links >= links))
        })?;
        ensure!(settled, "the network did not settle; see `secap status` and `secap links`");
        Ok(())
    }

    fn cast(&self) -> Vec<PortId> {
        let actors = [&self.victim, &self.peer, &self.attacker].map(|actor| actor.port.clone());
        actors.into_iter().chain(self.spares.iter().map(|spare| spare.port.clone())).collect()
    }

    pub(super) fn spares(&self) -> [Host; 2] {
        [self.spares[0].clone(), self.spares[1].clone()]
    }

    fn set_mode(&mut self, port: &PortId, mode: Mode) -> Result<()> {
        let (switch, port) = (port.switch.clone(), Some(port.number));
        self.net.request(Request::SetMode { switch, port, mode }).map(drop)
    }

    pub(super) fn ports(&mut self) -> Result<Vec<PortView>> {
        let Response::Ports(ports) = self.net.request(Request::Ports)? else { bail!("no ports") };
        Ok(ports)
    }

    /// The state of the link between the spare hosts' ports, which have no cable between them.
    pub(super) fn fake_link(&mut self) -> Result<Option<LinkState>> {
        let Response::Links(links) = self.net.request(Request::Links)? else { bail!("no links") };
        let is_spare = |end: &PortId| self.spares.iter().any(|spare| spare.port == *end);
        Ok(links.iter().find(|link| is_spare(&link.a) && is_spare(&link.b)).map(|link| link.state))
    }

    /// On the attacker's ports.
    fn drop_counts(&mut self) -> Result<BTreeMap<(PortId, String), u64>> {
        let hostile = self.cast().split_off(2);
        let ports = self.ports()?.into_iter().filter(|view| hostile.contains(&view.port));
        let counts = ports.flat_map(|PortView { port, drops, .. }| {
            drops.into_iter().map(move |(reason, count)| ((port.clone(), reason), count))
        });
        Ok(counts.collect())
    }

    /// The events of this run.
    pub(super) fn new_events(&mut self) -> Result<Vec<Event>> {
        Ok(self.net.events()?.into_iter().filter(|event| event.time > self.since).collect())
    }

    /// What the defences have said about the attacker's ports in this run.
    pub(super) fn evidence(&mut self) -> Result<Vec<Evidence>> {
        let mut evidence = Vec::new();
        for (key, count) in self.drop_counts()? {
            let frames = count.saturating_sub(self.drops.get(&key).copied().unwrap_or(0));
            let (port, name) = key;
            // Closing a port for vetting is no verdict yet.
            let reason =
                DropReason::from_name(&name).filter(|&it| it != DropReason::Check(Reason::Vetting));
            if let Some(reason) = reason.filter(|_| frames > 0) {
                let message = reason.explain().into();
                evidence.push(Evidence { port, reason: name, frames: Some(frames), message });
            }
        }
        let hostile = self.cast().split_off(2);
        for event in self.new_events()? {
            let is_alert = event.severity == Severity::Alert;
            let is_first = evidence.iter().all(|seen| seen.reason != event.kind);
            if let Some(port) =
                event.port.filter(|port| is_alert && is_first && hostile.contains(port))
            {
                evidence.push(Evidence {
                    port,
                    reason: event.kind,
                    frames: None,
                    message: event.message,
                });
            }
        }
        Ok(evidence)
    }

    /// Repeats `strike` until `has_won`, or until the defences have objected for `patience`.
    pub(super) fn press(
        &mut self,
        patience: Duration,
        mut strike: impl FnMut(&mut Self) -> Result<()>,
        mut has_won: impl FnMut(&mut Self) -> Result<bool>,
    ) -> Result<bool> {
        let mut deadline = self.net.now() + LIMIT;
        let mut resisted = false;
        loop {
            strike(self)?;
            self.net.wait(BEAT)?;
            if has_won(self)? {
                return Ok(true);
            }
            if self.net.now() >= deadline {
                self.await_last_strike()?;
                return has_won(self);
            }
            if !resisted && !self.evidence()?.is_empty() {
                resisted = true;
                deadline = self.net.now() + patience;
            }
        }
    }

    /// A switch that is only slow must not pass for a defence. Reading the counters takes a turn
    /// through the control channel, behind whatever is already in it.
    fn await_last_strike(&mut self) -> Result<()> {
        self.drop_counts()?;
        self.net.wait_until(AFTERMATH, |net| {
            Ok(matches!(net.request(Request::Status)?, Response::Status(now) if now.settled))
        })?;
        self.drop_counts()?;
        self.net.wait(BEAT)
    }

    /// Whether a host has received a frame that `picks` accepts since it was tapped or last asked.
    pub(super) fn got(&mut self, host: &str, picks: impl Fn(&[u8]) -> bool) -> Result<bool> {
        Ok(self.net.receive(host)?.iter().any(|captured| picks(&captured.frame)))
    }

    /// Whether a frame from one host gets through to another.
    pub(super) fn smuggle(&mut self, from: &str, to: &str, frame: &[u8]) -> Result<bool> {
        self.net.tap(to)?;
        // A receiver's driver may take tags off.
        let payload = &frame[frame.len() - 40..];
        let arrived = |got: &[u8]| got[..12] == frame[..12] && got.ends_with(payload);
        self.press(4 * BEAT, |stage| stage.net.send(from, frame), |stage| stage.got(to, arrived))
    }
}
