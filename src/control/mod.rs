//! Every decision, with no I/O and no clock: an input and the time go in, commands come out.
//!
//! Handlers change the controller's own state and mark what they touched as stale.
//! [`Controller::poll`] then turns what is stale into each switch's intended entries, and sends
//! the difference from what the switch holds.

pub mod api;
mod barrier;
mod dhcp;
mod discovery;
mod events;
mod forwarding;
mod hosts;
pub mod io;
mod links;
mod operator;
mod packets;
mod ports;
mod profile;
mod reconfigure;
mod saved;
mod switch;
mod timers;

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    time::SystemTime,
};

use rand::{SeedableRng, rngs::StdRng};

pub use discovery::chassis;

use self::{
    api::Refusal,
    io::{Command, Input, Key, Record},
    links::LinkId,
    timers::Timer,
};
use crate::{
    config::{Config, PortId, SwitchName},
    wire::MacAddr,
};

pub struct Controller {
    /// The configuration as it was given.
    config: Config,
    /// The profile and the variance settings, which an operator may change at run time.
    defences: profile::Defences,
    key: Key,
    rng: StdRng,
    now: SystemTime,

    switches: BTreeMap<SwitchName, switch::Switch>,
    by_chassis: BTreeMap<MacAddr, SwitchName>,
    ports: BTreeMap<PortId, ports::Port>,
    links: BTreeMap<LinkId, links::Link>,
    tokens: discovery::Tokens,
    watch: links::Watch,
    hosts: hosts::Hosts,
    dhcp: dhcp::Dhcp,
    paths: forwarding::Paths,
    tree: forwarding::Tree,

    stale: Stale,
    sessions: switch::Sessions,
    barriers: Vec<barrier::Barrier>,
    queries: BTreeMap<u64, operator::Query>,
    timers: timers::Timers,
    throttle: events::Throttle,
    saved: saved::Saved,
    unsaved: Vec<Record>,
    commands: Vec<Command>,
}

/// What has changed since the switches' entries were last derived.
#[derive(Default)]
struct Stale {
    ports: BTreeSet<PortId>,
    links: BTreeSet<LinkId>,
    floods: BTreeSet<SwitchName>,
    topology: bool,
    /// When the paths and the tree may next be worked out.
    next_pass: Option<SystemTime>,
}

impl Controller {
    /// `seed` must be fresh randomness: the nonces and tokens of discovery come from it.
    pub fn new(
        config: Config,
        key: Key,
        seed: [u8; 32],
        saved: Vec<Record>,
        now: SystemTime,
    ) -> Result<Self, Refusal> {
        let mut controller = Self {
            config: Config::default(),
            defences: profile::Defences::of(config.profile, config.links.variance),
            key,
            rng: StdRng::from_seed(seed),
            now,
            switches: BTreeMap::new(),
            by_chassis: BTreeMap::new(),
            ports: BTreeMap::new(),
            links: BTreeMap::new(),
            tokens: Default::default(),
            watch: Default::default(),
            hosts: Default::default(),
            dhcp: Default::default(),
            paths: Default::default(),
            tree: Default::default(),
            stale: Stale::default(),
            sessions: Default::default(),
            barriers: Vec::new(),
            queries: BTreeMap::new(),
            timers: Default::default(),
            throttle: Default::default(),
            saved: Default::default(),
            unsaved: Vec::new(),
            commands: Vec::new(),
        };
        controller.reconfigure(config);
        controller.restore(saved)?;
        Ok(controller)
    }

    /// `now` must never go backwards.
    pub fn handle(&mut self, input: Input, now: SystemTime) {
        self.now = now;
        match input {
            Input::Connected { switch } => self.connected(&switch),
            Input::Disconnected { switch, problem } => self.disconnected(&switch, problem),
            Input::Overtaken { switch } => self.overtaken(&switch),
            Input::PortStatus { port, up } => self.port_status(&port, up),
            Input::PacketIn { switch, packet } => self.packet_in(&switch, &packet),
            Input::Written { switch, failed } => self.written(&switch, &failed),
            Input::ReadDone { switch, id, result } => self.read_done(&switch, id, result),
            Input::Request { id, request } => self.request(id, request),
            Input::Reconfigure(config) => self.reconfigure(*config),
            Input::Timer => {
                while let Some(timer) = self.timers.pop(now) {
                    self.expire(timer);
                }
            }
        }
    }

    /// What to do, in order. Call it after each input, or batch of inputs.
    pub fn poll(&mut self, now: SystemTime) -> Vec<Command> {
        self.now = now;
        loop {
            let before = (self.commands.len(), self.unsaved.len());
            self.flush();
            while self.release_barriers() {
                self.flush();
            }
            if before == (self.commands.len(), self.unsaved.len()) {
                break;
            }
        }
        if !self.unsaved.is_empty() {
            self.commands.insert(0, Command::Save(mem::take(&mut self.unsaved)));
        }
        mem::take(&mut self.commands)
    }

    /// When to pass [`Input::Timer`].
    pub fn deadline(&self) -> Option<SystemTime> {
        self.timers.next()
    }

    fn expire(&mut self, timer: Timer) {
        match timer {
            Timer::Gathering => self.stop_gathering(),
            Timer::Audit(switch) => self.audit(&switch),
            Timer::Registers(port) => self.registers_overdue(&port),
            Timer::Hello(port) => self.hello_due(&port),
            Timer::Link(link) => self.link_timer(&link),
            Timer::Sample(link) => self.sample_due(&link),
            Timer::Probe(link) => self.probe_due(&link),
            Timer::Stranger(port) => self.stranger_due(&port),
            Timer::Token => self.rotate_token(),
            Timer::Address(ip) => self.address_due(ip),
            Timer::Station(mac) => self.station_due(mac),
            Timer::Claim(claimed) => self.claim_due(claimed),
            Timer::Query(id) => self.answer_query(id),
            // `poll` looks at them.
            Timer::Barriers | Timer::Topology => {}
        }
    }

    fn flush(&mut self) {
        self.program_hosts();
        self.program_forwarding();
        for link in mem::take(&mut self.stale.links) {
            self.save_link(&link);
        }
        for port in mem::take(&mut self.stale.ports) {
            self.program_port(&port);
        }
        for switch in mem::take(&mut self.stale.floods) {
            self.program_flood(&switch);
        }
        self.pump();
        if self.retire_links() {
            self.flush();
        }
    }
}
