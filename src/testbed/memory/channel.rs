//! The controller, and its sessions with the switches.

use std::{
    sync::LazyLock,
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Result, anyhow, ensure};
use prost::Message as _;
use rand::RngExt;

use super::{Memory, Outcome, cables::End, schedule::Happening};
use crate::{
    config::{CPU_PORT, Config, Settings},
    control::{
        Controller,
        api::Refusal,
        io::{Command, Input, Key, Output, Record},
        suggest,
    },
    p4rt::v1::{Entity, PacketOut, Update},
    pipeline,
    softswitch::Device,
};

const KEY: Key = Key([0x5e; 32]);

const MAX_EVENTS: usize = 20_000;

/// A switch that has just taken the pipeline. Loading it is too slow to do for each.
static PROGRAMMED: LazyLock<Result<Device, String>> = LazyLock::new(|| {
    let mut device = Device::new(CPU_PORT);
    device.set_pipeline(&pipeline::forwarding_config()).map_err(|error| error.to_string())?;
    Ok(device)
});

/// Chances, from 0 to 1.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Faults {
    pub lost_packet_outs: f64,
    pub lost_packet_ins: f64,
    /// Of each update in a write, which is then reported and not applied.
    pub failed_writes: f64,
}

#[derive(Default)]
pub struct Channel {
    pub cut: bool,
    connected: bool,
    /// Messages of earlier sessions are lost.
    session: u64,
    last_up: Duration,
    last_down: Duration,
    /// When the packet-ins so far will have been paid for.
    busy_until: Duration,
}

impl Channel {
    fn has_room(&mut self, now: Duration, rate: u32) -> bool {
        let second = Duration::from_secs(1);
        let has_room = self.busy_until < now + second;
        if has_room {
            self.busy_until = self.busy_until.max(now) + second / rate.max(1);
        }
        has_room
    }
}

pub enum Message {
    Connect,
    Write(Vec<Update>),
    Read(u64, Vec<Entity>),
    PacketOut(PacketOut),
    ToController(Input),
}

impl Memory {
    /// Ends the controller. What it saved is kept for the next.
    pub fn kill_controller(&mut self) {
        self.controller = None;
        (0..self.switches.len()).for_each(|switch| self.disconnect(switch));
    }

    pub fn start_controller(&mut self) -> Result<()> {
        ensure!(self.controller.is_none(), "the controller is already running");
        let (settings, saved) = (self.settings(), self.saved().cloned().collect());
        let seed = self.rng.random();
        let start = Instant::now();
        self.controller =
            Some(Controller::with_settings(settings, KEY, seed, saved, self.calendar())?);
        self.controller_time += start.elapsed();
        self.obey_controller();
        (0..self.switches.len()).for_each(|switch| self.dial(switch));
        Ok(())
    }

    /// What the controller has in its store.
    pub fn saved(&self) -> impl Iterator<Item = &Record> {
        self.saved.values()
    }

    /// Empties the store, so that the next controller starts with only the switches' state.
    pub fn lose_store(&mut self) {
        self.saved.clear();
    }

    /// Changes the configuration of the running controller, and of any later one.
    pub fn reconfigure(&mut self, change: impl FnOnce(&mut Config)) {
        change(&mut self.topology.config);
        self.tell_controller(Input::Reconfigure(Box::new(self.topology.config.clone())));
    }

    pub fn settings(&self) -> Settings {
        Settings::new(self.topology.config.clone(), self.edge.clone())
    }

    /// The configuration that would admit the network as monitor mode has seen it.
    pub fn suggested(&self) -> Result<Settings> {
        Ok(suggest(self.settings(), self.saved().cloned().collect())?.settings)
    }

    /// As [`reconfigure`](Self::reconfigure), for the whole configuration.
    pub fn apply(&mut self, settings: Settings) {
        (self.topology.config, self.edge) = (settings.config.clone(), settings.edge.clone());
        self.with_controller(|controller, now| controller.apply(settings, now));
        self.obey_controller();
    }

    /// Cuts or mends the control channel of a switch, which goes on forwarding.
    pub fn set_control_channel(&mut self, switch: &str, up: bool) -> Result<()> {
        let switch = self.switch_index(switch)?;
        self.switches[switch].channel.cut = !up;
        if up {
            self.dial(switch);
        } else {
            self.disconnect(switch);
        }
        Ok(())
    }

    /// Holds up the messages to and from a switch, as if it or the controller had no processor.
    pub fn stall_control_channel(&mut self, switch: &str, time: Duration) -> Result<()> {
        let (switch, until) = (self.switch_index(switch)?, self.schedule.now() + time);
        let channel = &mut self.switches[switch].channel;
        channel.last_up = channel.last_up.max(until);
        channel.last_down = channel.last_down.max(until);
        Ok(())
    }

    pub(super) fn dial(&mut self, switch: usize) {
        self.post(switch, Message::Connect);
    }

    pub(super) fn disconnect(&mut self, switch: usize) {
        let name = self.switches[switch].name.clone();
        let channel = &mut self.switches[switch].channel;
        channel.session += 1;
        if std::mem::take(&mut channel.connected) {
            let problem = Refusal::new(format!("the connection to {name} was lost"));
            self.tell_controller(Input::Disconnected { switch: name, problem });
        }
    }

    pub(super) fn report_ports(&mut self, ends: &[End]) {
        for &end in ends {
            if let (true, End::Port(switch, number)) = (self.options.port_status, end) {
                let port = self.switches[switch].name.port(number);
                self.send_up(switch, Input::PortStatus { port, up: self.cables.is_up(end) });
            }
        }
    }

    pub(super) fn tell_controller(&mut self, input: Input) {
        self.with_controller(|controller, now| controller.handle(input, now));
        self.obey_controller();
    }

    pub(super) fn with_controller<T>(
        &mut self,
        act: impl FnOnce(&mut Controller, SystemTime) -> T,
    ) -> Option<T> {
        let (now, start) = (self.calendar(), Instant::now());
        let result = act(self.controller.as_mut()?, now);
        self.controller_time += start.elapsed();
        Some(result)
    }

    pub(super) fn obey_controller(&mut self) {
        for output in self.with_controller(Controller::outputs).unwrap_or_default() {
            let (switch, message) = match output {
                Output::Command(Command::Write { switch, updates }) => {
                    (switch, Message::Write(updates))
                }
                Output::Command(Command::Read { switch, id, entities }) => {
                    (switch, Message::Read(id, entities))
                }
                Output::Command(Command::PacketOut { switch, packet }) => {
                    (switch, Message::PacketOut(packet))
                }
                other => {
                    self.keep(other);
                    continue;
                }
            };
            let index = self.find_switch(&switch);
            if let Some(index) = index.filter(|&index| self.switches[index].channel.connected) {
                self.post(index, message);
            }
        }
    }

    /// Carries out a command that is for no switch.
    fn keep(&mut self, output: Output) {
        match output {
            Output::Answer { id, result } if id == self.last_request => self.reply = Some(result),
            Output::Radius(request) => self.ask_radius(request),
            Output::Event(event) => {
                if self.events.len() == MAX_EVENTS {
                    self.events.pop_front();
                }
                self.events.push_back(event);
            }
            Output::Command(Command::Save(records)) => {
                for record in records {
                    let key = (record.kind.clone(), record.key.clone());
                    match record.value {
                        Some(_) => self.saved.insert(key, record),
                        None => self.saved.remove(&key),
                    };
                }
            }
            _ => {}
        }
    }

    pub(super) fn send_up(&mut self, switch: usize, input: Input) {
        if !self.switches[switch].channel.connected {
            return;
        }
        if let Input::PacketIn { packet, .. } = &input {
            let (channel, now) = (&mut self.switches[switch].channel, self.schedule.now());
            if self.options.packet_in_rate.is_some_and(|rate| !channel.has_room(now, rate)) {
                return;
            }
            self.counters.packet_ins += 1;
            self.counters.bytes_to_controller += packet.encoded_len() as u64;
            if self.rng.random::<f64>() < self.faults.lost_packet_ins {
                return;
            }
        }
        self.post(switch, Message::ToController(input));
    }

    fn post(&mut self, switch: usize, message: Message) {
        let jitter = self.options.control_jitter.mul_f64(self.rng.random());
        let channel = &mut self.switches[switch].channel;
        let last = match message {
            Message::ToController(_) => &mut channel.last_up,
            _ => &mut channel.last_down,
        };
        *last = (self.schedule.now() + self.options.control_latency + jitter).max(*last);
        let message = Box::new(message);
        self.schedule.at(*last, Happening::Control { switch, session: channel.session, message });
    }

    pub(super) fn deliver(&mut self, switch: usize, session: u64, message: Message) -> Result<()> {
        match message {
            _ if session != self.switches[switch].channel.session => {}
            Message::Connect => self.connect(switch)?,
            Message::Write(updates) => self.write(switch, &updates),
            Message::Read(id, entities) => self.read(switch, id, &entities),
            Message::PacketOut(packet) => self.packet_out(switch, &packet),
            Message::ToController(input) => self.tell_controller(input),
        }
        Ok(())
    }

    fn connect(&mut self, index: usize) -> Result<()> {
        let switch = &mut self.switches[index];
        let channel = &mut switch.channel;
        if !switch.running || channel.cut || channel.connected || self.controller.is_none() {
            return Ok(());
        }
        if switch.device.is_none() {
            let refused = |cause| anyhow!("the embedded switch refused the pipeline: {cause}");
            switch.device = Some(PROGRAMMED.clone().map_err(refused)?);
        }
        channel.connected = true;
        let name = switch.name.clone();
        let configured = self.topology.config.switches.get(&name).map(|switch| &switch.ports);
        let ports = configured.into_iter().flatten().copied().chain(self.cables.ports_of(index));
        let mut ends: Vec<_> = ports.map(|number| End::Port(index, number)).collect();
        ends.sort();
        ends.dedup();
        self.tell_controller(Input::Connected { switch: name });
        self.report_ports(&ends);
        Ok(())
    }

    fn write(&mut self, index: usize, updates: &[Update]) {
        let switch = &mut self.switches[index];
        let Some(device) = &mut switch.device else { return };
        let mut failed = Vec::new();
        for (position, update) in updates.iter().enumerate() {
            self.counters.updates += 1;
            self.counters.bytes_to_switches += update.encoded_len() as u64;
            if self.rng.random::<f64>() < self.faults.failed_writes {
                failed.push((position, "the switch is busy".into()));
            } else if let Err(error) = device.write(update) {
                failed.push((position, error.to_string()));
            }
        }
        let switch = switch.name.clone();
        self.send_up(index, Input::Written { switch, failed });
    }

    fn read(&mut self, index: usize, id: u64, entities: &[Entity]) {
        let switch = &self.switches[index];
        let Some(device) = &switch.device else { return };
        let found: Result<Vec<_>, _> = entities.iter().map(|entity| device.read(entity)).collect();
        let result = found.map(|found| found.concat()).map_err(|error| error.to_string());
        let size = |list: &[Entity]| list.iter().map(|one| one.encoded_len() as u64).sum::<u64>();
        self.counters.bytes_to_switches += size(entities);
        self.counters.bytes_to_controller += result.as_deref().map_or(0, size);
        self.send_up(index, Input::ReadDone { switch: switch.name.clone(), id, result });
    }

    fn packet_out(&mut self, index: usize, packet: &PacketOut) {
        self.counters.packet_outs += 1;
        self.counters.bytes_to_switches += packet.encoded_len() as u64;
        let switch = &mut self.switches[index];
        let Some(device) = &mut switch.device else { return };
        if self.rng.random::<f64>() < self.faults.lost_packet_outs {
            return;
        }
        let mut outcome = Outcome::default();
        let clock = self.schedule.now() - switch.started;
        device.packet_out(packet, clock, &mut |output| outcome.add(output));
        self.emit(index, outcome, 0);
    }
}
