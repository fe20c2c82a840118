//! A whole network in memory, on virtual time: the real pipeline and the real controller, with
//! simulated cables and hosts. The same seed and the same calls give the same run.

mod cables;
mod channel;
mod frames;
mod host;
mod neighbours;
mod network;
mod radius;
mod schedule;

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result, bail};
use rand::{SeedableRng, rngs::Xoshiro256PlusPlus};

pub use self::{cables::Cable, channel::Faults, frames::Outcome};
use self::{
    cables::{Cables, End},
    host::Stack,
    schedule::{Happening, Schedule},
};
use super::{Captured, Relay, Topology, Wait, ready};
use crate::{
    config::{EdgeConfig, PortId, PortNo, SwitchName},
    control::{
        Controller,
        api::{Event, Refusal},
        ask::Answer,
        detail::EventDetail,
        io::{Input, Record},
    },
    softswitch::Device,
};

/// The calendar time at which every run starts: 2026-01-01.
const START: Duration = Duration::from_secs(1_767_225_600);

const SETTLE_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Debug, Clone)]
pub struct Options {
    pub seed: u64,
    /// Whether switches report their ports going up and down, as with gNMI.
    pub port_status: bool,
    /// Every cable at the start.
    pub cable: Cable,
    /// The time a message takes between the controller and a switch.
    pub control_latency: Duration,
    /// Up to this much more, at random. Messages stay in order.
    pub control_jitter: Duration,
    /// The most packet-ins that a switch sends in a second, or at once. The rest are lost.
    pub packet_in_rate: Option<u32>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            seed: 0,
            port_status: true,
            cable: Cable::default(),
            control_latency: Duration::from_micros(300),
            control_jitter: Duration::from_micros(100),
            packet_in_rate: None,
        }
    }
}

/// Totals since the start.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Counters {
    /// Frames that switches sent out of their ports.
    pub frames: u64,
    /// Frames discarded because they went round a loop or were part of a storm.
    pub looped: u64,
    pub packet_ins: u64,
    pub packet_outs: u64,
    /// Entries written to switches.
    pub updates: u64,
    /// Bytes of encoded P4Runtime messages.
    pub bytes_to_controller: u64,
    pub bytes_to_switches: u64,
}

/// The in-memory network. Nothing happens except within [`wait`](super::Network::wait) and the
/// calls that wait for an answer.
pub struct Memory {
    /// What goes wrong on the control channel.
    pub faults: Faults,
    topology: Topology,
    edge: EdgeConfig,
    options: Options,
    rng: Xoshiro256PlusPlus,
    schedule: Schedule,
    counters: Counters,
    cables: Cables,
    /// In the order of the topology's, as are `hosts`.
    switches: Vec<Switch>,
    hosts: Vec<Station>,
    controller: Option<Controller>,
    controller_time: Duration,
    radius: Option<radius::Servers>,
    saved: BTreeMap<(String, String), Record>,
    events: VecDeque<EventDetail>,
    last_request: u64,
    reply: Option<Result<Answer, Refusal>>,
}

struct Switch {
    name: SwitchName,
    running: bool,
    /// Absent until a controller has pushed the pipeline.
    device: Option<Device>,
    /// When its clock read zero.
    started: Duration,
    channel: channel::Channel,
    watched: BTreeMap<PortNo, Vec<Captured>>,
}

struct Station {
    stack: Stack,
    silent: bool,
    /// When its timer is due.
    alarm: Option<Duration>,
    tap: Option<Vec<Captured>>,
    /// Each with the host that sends the frames on.
    relays: Vec<(usize, Relay)>,
}

impl Memory {
    /// A network with the default options, run until every cable is verified.
    pub fn start(topology: Topology) -> Result<Self> {
        let mut network = Self::new(topology, Options::default())?;
        network.settle()?;
        Ok(network)
    }

    /// A network at time zero, whose controller runs with `topology.config`.
    pub fn new(topology: Topology, options: Options) -> Result<Self> {
        Self::with_edge(topology, EdgeConfig::default(), options)
    }

    /// As [`new`](Self::new), with the rest of the controller's configuration.
    pub fn with_edge(topology: Topology, edge: EdgeConfig, options: Options) -> Result<Self> {
        let switches = topology.switches().map(|name| Switch {
            name: name.clone(),
            running: true,
            device: None,
            started: Duration::ZERO,
            channel: channel::Channel::default(),
            watched: BTreeMap::new(),
        });
        let hosts = topology.hosts.iter().map(|host| Station {
            stack: Stack::new(host),
            silent: false,
            alarm: None,
            tap: None,
            relays: Vec::new(),
        });
        let mut network = Self {
            faults: Faults::default(),
            rng: Xoshiro256PlusPlus::seed_from_u64(options.seed),
            schedule: Schedule::default(),
            counters: Counters::default(),
            cables: Cables::default(),
            switches: switches.collect(),
            hosts: hosts.collect(),
            controller: None,
            controller_time: Duration::ZERO,
            radius: None,
            saved: BTreeMap::new(),
            events: VecDeque::new(),
            last_request: 0,
            reply: None,
            topology,
            edge,
            options,
        };
        network.lay_cables()?;
        network.start_controller()?;
        Ok(network)
    }

    /// Runs until the reachable switches are ready, the cables between them are verified and the
    /// controller has nothing left to write. Fails after a minute, with what is missing.
    pub fn settle(&mut self) -> Result<()> {
        let reachable = |switch: &Switch| switch.running && !switch.channel.cut;
        let cables: Vec<_> = (self.cables.between_switches())
            .filter(|ends| ends.iter().all(|&(switch, _)| reachable(&self.switches[switch])))
            .map(|ends| ends.map(|(switch, number)| self.switches[switch].name.port(number)))
            .collect();
        self.settle_with(&cables)
    }

    /// As [`settle`](Self::settle), but expects only these cables to be verified.
    pub fn settle_with(&mut self, cables: &[[PortId; 2]]) -> Result<()> {
        let away = self.switches.iter().filter(|switch| !switch.running || switch.channel.cut);
        let away: Vec<_> = away.map(|switch| switch.name.clone()).collect();
        let running = |name: &str| !away.iter().any(|switch| switch.as_str() == name);
        let mut missing = None;
        self.wait_until(SETTLE_TIMEOUT, |network| {
            missing = ready::outstanding(network, running, cables)?;
            Ok(missing.is_none())
        })?;
        missing.map_or(Ok(()), |missing| Err(missing).context("the network did not settle"))
    }

    pub fn counters(&self) -> Counters {
        self.counters
    }

    /// The real time that controllers have taken so far, without that of the simulation.
    pub fn controller_time(&self) -> Duration {
        self.controller_time
    }

    /// The time as the controller knows it.
    pub fn calendar(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + START + self.schedule.now()
    }

    /// Takes the events so far, so that the next call gives only newer ones.
    pub fn take_events(&mut self) -> Vec<Event> {
        self.events.drain(..).map(|event| event.view).collect()
    }

    /// The events so far, in full.
    pub fn event_details(&self) -> impl Iterator<Item = &EventDetail> {
        self.events.iter()
    }

    /// A switch that runs the pipeline, to inspect or to change behind the controller's back.
    pub fn device(&mut self, switch: &str) -> Result<&mut Device> {
        let index = self.switch_index(switch)?;
        self.switches[index].device.as_mut().with_context(|| format!("{switch} has no pipeline"))
    }

    /// Ends a switch, which loses its pipeline, tables and registers. Its cables keep their signal.
    pub fn kill_switch(&mut self, switch: &str) -> Result<()> {
        let index = self.switch_index(switch)?;
        self.switches[index].running = false;
        self.switches[index].device = None;
        self.disconnect(index);
        Ok(())
    }

    pub fn start_switch(&mut self, switch: &str) -> Result<()> {
        let index = self.switch_index(switch)?;
        if std::mem::replace(&mut self.switches[index].running, true) {
            bail!("{switch} is already running");
        }
        self.switches[index].started = self.schedule.now();
        self.dial(index);
        Ok(())
    }

    /// Makes a host's stack deaf and mute, or wakes it. It can still `send` and be tapped.
    pub fn silence(&mut self, host: &str, silent: bool) -> Result<()> {
        self.station(host)?.silent = silent;
        Ok(())
    }

    fn station(&mut self, host: &str) -> Result<&mut Station> {
        Ok(&mut self.hosts[self.topology.host_index(host)?])
    }

    fn switch_index(&self, name: &str) -> Result<usize> {
        let name: SwitchName = name.parse()?;
        self.find_switch(&name).with_context(|| format!("there is no switch {name}"))
    }

    fn find_switch(&self, name: &SwitchName) -> Option<usize> {
        self.switches.binary_search_by(|switch| switch.name.cmp(name)).ok()
    }

    fn end(&self, port: &PortId) -> Result<End> {
        Ok(End::Port(self.switch_index(port.switch.as_str())?, port.number))
    }

    /// Runs until `done`, or for `time` at most, and says whether it is done.
    fn run(&mut self, time: Duration, done: impl Fn(&Self) -> bool) -> Result<bool> {
        let end = self.schedule.now() + time;
        let mut timers_at_once = 0;
        while !done(self) {
            let deadline = self.controller.as_ref().and_then(Controller::deadline);
            let timer = deadline
                .map(|due| due.duration_since(SystemTime::UNIX_EPOCH + START).unwrap_or_default())
                .filter(|due| *due <= end);
            let before = self.schedule.now();
            match self.schedule.advance(timer.unwrap_or(end)) {
                Some(happening) => self.happen(happening)?,
                None if timer.is_none() => return Ok(false),
                None => {
                    timers_at_once += 1;
                    self.tell_controller(Input::Timer);
                }
            }
            if self.schedule.now() > before {
                timers_at_once = 0;
            } else if timers_at_once > 10_000 {
                bail!("the controller's deadline does not advance");
            }
        }
        Ok(true)
    }

    fn happen(&mut self, happening: Happening) -> Result<()> {
        match happening {
            Happening::Arrival(end, frame) => self.arrive(end, frame),
            Happening::Relayed(host, frame) => self.transmit(End::Host(host), frame),
            Happening::Radius(reply) => self.take_radius_reply(&reply),
            Happening::Alarm(host) => self.ring(host),
            Happening::Control { switch, session, message } => {
                return self.deliver(switch, session, *message);
            }
        }
        Ok(())
    }
}
