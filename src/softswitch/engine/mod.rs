//! The v1model architecture around a program, as BMv2's `simple_switch` has it: parser, ingress,
//! cloning and multicast, egress, deparser. Nothing here allocates for a frame.

mod deparser;
mod machine;
pub mod meter;
pub mod table;

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use self::{
    machine::{Machine, Origin},
    meter::Meter,
    table::Entries,
};
use super::{
    bits::ones,
    program::{Address, Array, DROP_PORT, Program},
};
use crate::p4rt::v1;

/// `standard_metadata.instance_type`.
const NORMAL: u128 = 0;
const INGRESS_CLONE: u128 = 1;
const REPLICATION: u128 = 5;

/// What only a controller changes.
#[derive(Clone)]
pub struct Tables {
    pub entries: Vec<Entries>,
    pub groups: BTreeMap<u32, Vec<Replica>>,
    pub clone_sessions: BTreeMap<u32, Vec<Replica>>,
}

#[derive(Clone)]
pub struct Replica {
    pub port: u16,
    /// As the controller wrote it.
    pub message: v1::Replica,
}

/// Packets and bytes. An array, because a vector of those is zeroed without touching its pages.
pub type Counter = [u64; 2];

/// What frames change.
#[derive(Clone)]
pub struct Externs {
    pub registers: Vec<Vec<u128>>,
    /// The reads and the writes so far.
    pub register_operations: [u64; 2],
    pub counters: Vec<Vec<Counter>>,
    pub meters: Vec<Vec<Option<Box<Meter>>>>,
}

pub struct Frame<'a> {
    pub port: u16,
    pub bytes: &'a [u8],
    /// When it arrived.
    pub micros: u64,
    /// When the switch's clock read zero. Without that, a frame leaves as it arrives.
    pub clock: Option<Instant>,
}

#[inline]
pub fn micros(time: Duration) -> u64 {
    time.as_secs().wrapping_mul(1_000_000).wrapping_add(time.subsec_micros().into())
}

#[derive(Clone)]
pub struct Engine {
    pub externs: Externs,
    machine: Machine,
    /// The frame as ingress left it, while its clones are out.
    original: Snapshot,
    /// What each replica starts from.
    template: Snapshot,
    output: Vec<u8>,
}

#[derive(Clone, Default)]
struct Snapshot {
    variables: Vec<u128>,
    origins: Vec<Origin>,
    parsed: usize,
}

impl Snapshot {
    fn take(&mut self, machine: &Machine, program: &Program) {
        self.variables.clear();
        self.variables.extend_from_slice(&machine.slots.0[..program.variables]);
        self.origins.clone_from(&machine.origins);
        self.parsed = machine.parsed;
    }

    fn restore(&self, machine: &mut Machine) {
        machine.slots.0[..self.variables.len()].copy_from_slice(&self.variables);
        machine.origins.clone_from(&self.origins);
        machine.parsed = self.parsed;
    }
}

impl Tables {
    pub fn new(program: &Program) -> Self {
        let entries = program.tables.iter().map(Entries::new).collect();
        Self { entries, groups: BTreeMap::new(), clone_sessions: BTreeMap::new() }
    }
}

impl Engine {
    pub fn new(program: &Program) -> Self {
        fn cells<T: Clone + Default>(arrays: &[Array]) -> Vec<Vec<T>> {
            arrays.iter().map(|array| vec![T::default(); array.size]).collect()
        }
        Self {
            externs: Externs {
                registers: cells(&program.registers),
                register_operations: [0; 2],
                counters: cells(&program.counters),
                meters: cells(&program.meters),
            },
            machine: Machine::new(program),
            original: Snapshot::default(),
            template: Snapshot::default(),
            output: Vec::new(),
        }
    }

    /// Passes one frame through, and gives `out` each frame that leaves, with its port.
    pub fn process(
        &mut self,
        program: &Program,
        tables: &Tables,
        frame: Frame,
        out: &mut dyn FnMut(u16, &[u8]),
    ) {
        Pass { engine: self, program, tables, frame, out }.ingress();
    }
}

/// One frame's way through the switch.
struct Pass<'a> {
    engine: &'a mut Engine,
    program: &'a Program,
    tables: &'a Tables,
    frame: Frame<'a>,
    out: &'a mut dyn FnMut(u16, &[u8]),
}

impl Pass<'_> {
    fn ingress(&mut self) {
        let standard = &self.program.standard;
        self.parse();
        let _ = self.run(self.program.ingress);
        if self.engine.machine.slots[standard.clone_session] != 0 {
            self.clone_original();
        }

        let slots = &mut self.engine.machine.slots;
        let (group, port) = (slots[standard.mcast_grp] as u32, slots[standard.egress_spec] as u16);
        if group != 0 {
            slots[standard.instance_type] = REPLICATION;
            if let Some(replicas) = self.tables.groups.get(&group) {
                self.replicate(replicas);
            }
        } else if port != DROP_PORT {
            slots[standard.instance_type] = NORMAL;
            self.egress(port);
        }
    }

    fn parse(&mut self) {
        let (standard, machine) = (&self.program.standard, &mut self.engine.machine);
        machine.parsed = 0;
        let slots = &mut machine.slots;
        slots.0[..self.program.variables].fill(0);
        slots[standard.ingress_port] = u128::from(self.frame.port) & ones(9);
        slots[standard.packet_length] = self.frame.bytes.len() as u128;
        slots[standard.length] = self.frame.bytes.len() as u128;
        slots[standard.truncate_to] = u64::MAX.into();
        slots[standard.ingress_timestamp] = u128::from(self.frame.micros) & ones(48);

        // An error ends parsing, and leaves the frame's fate to ingress.
        let error = self.run(self.program.parser).err().unwrap_or(self.program.errors.none);
        self.engine.machine.slots[standard.parser_error] = error.into();
    }

    /// A clone is the frame as it arrived, with only the listed metadata of the original.
    fn clone_original(&mut self) {
        let Self { program, tables, .. } = *self;
        let slots = &self.engine.machine.slots;
        let session = slots[program.standard.clone_session] as u32 & 0x7fff;
        let list = slots[program.standard.clone_fields];
        let Some(replicas) = tables.clone_sessions.get(&session) else { return };

        self.engine.original.take(&self.engine.machine, program);
        self.parse();
        let Engine { machine: Machine { slots, .. }, original, .. } = self.engine;
        for &slot in &program.metadata {
            slots[slot] = 0;
        }
        let kept = program.field_lists.iter().filter(|(id, _)| *id == list);
        for &slot in kept.flat_map(|(_, slots)| slots) {
            slots[slot] = original.variables[usize::from(slot.0)];
        }
        slots[program.standard.instance_type] = INGRESS_CLONE;
        slots[program.standard.length] = self.frame.bytes.len() as u128;
        self.replicate(replicas);
        self.engine.original.restore(&mut self.engine.machine);
    }

    fn replicate(&mut self, replicas: &[Replica]) {
        let standard = &self.program.standard;
        // BMv2's copies forget a `truncate` from ingress.
        self.engine.machine.slots[standard.truncate_to] = u64::MAX.into();
        self.engine.template.take(&self.engine.machine, self.program);
        for replica in replicas {
            self.engine.template.restore(&mut self.engine.machine);
            self.engine.machine.slots[standard.egress_rid] =
                (replica.message.instance as u16).into();
            self.egress(replica.port);
        }
    }

    fn egress(&mut self, port: u16) {
        let (standard, slots) = (&self.program.standard, &mut self.engine.machine.slots);
        // There is one queue, and BMv2 drops a frame that asks for another.
        if slots[standard.priority] != 0 {
            return;
        }
        let Frame { micros: arrived, clock, .. } = self.frame;
        let now = u128::from(clock.map_or(arrived, |zero| micros(zero.elapsed()).max(arrived)));
        slots[standard.enq_timestamp] = now & ones(32);
        slots[standard.egress_timestamp] = now & ones(48);
        slots[standard.egress_port] = port.into();
        slots[standard.egress_spec] = 0;
        slots[standard.packet_length] = slots[standard.length] & ones(32);
        let _ = self.run(self.program.egress);

        let Engine { machine, output, .. } = self.engine;
        if machine.slots[standard.egress_spec] != u128::from(DROP_PORT) {
            let frame = deparser::deparse(self.program, machine, self.frame.bytes, output);
            let limit = machine.slots[standard.truncate_to].min(frame.len() as u128);
            (self.out)(port, &frame[..limit as usize]);
        }
    }

    fn run(&mut self, start: Address) -> Result<(), u32> {
        let Engine { machine, externs, .. } = self.engine;
        machine.run(start, self.program, self.tables, externs, &self.frame)
    }
}
