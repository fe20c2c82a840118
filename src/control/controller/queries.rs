//! Requests that are answered from the switches: counters, registers and tables.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, SystemTime},
};

use prost::Message;

use super::Controller;
use crate::{
    config::{PortId, PortNo, SwitchName},
    control::{
        api::{Refusal, RegisterView, Response},
        ask::Answer,
        fabric::Purpose,
        timers::Timers,
    },
    p4rt::v1::Entity,
    pipeline::{self, DropReason, Register, RegisterWrites, Registers, Slot},
};

/// After this, `ports` shows a silent switch's last known counts.
const COUNTERS_WAIT: Duration = Duration::from_secs(2);
const REGISTERS_WAIT: Duration = Duration::from_secs(5);
const ENTRIES_WAIT: Duration = Duration::from_secs(15);

/// By the IDs of their requests.
#[derive(Default)]
pub struct Queries {
    open: BTreeMap<u64, Query>,
    timers: Timers<u64>,
    /// Each port's counts when an operator last cleared them. The switch's own keep rising.
    cleared: BTreeMap<PortId, BTreeMap<String, u64>>,
}

/// What follows once the counters have been read.
pub enum Counted {
    Ports,
    Snapshot,
    Clear(Vec<PortId>),
}

enum Query {
    Counters {
        unanswered: BTreeSet<SwitchName>,
        then: Counted,
    },
    Entries {
        switch: SwitchName,
        read: Option<Vec<String>>,
    },
    /// With no `shown` registers, it is a write that waits to be confirmed.
    Registers {
        ports: BTreeMap<PortId, Option<Registers>>,
        shown: Vec<Register>,
    },
}

impl Query {
    fn is_complete(&self) -> bool {
        match self {
            Self::Counters { unanswered, .. } => unanswered.is_empty(),
            Self::Entries { read, .. } => read.is_some(),
            Self::Registers { ports, .. } => ports.values().all(Option::is_some),
        }
    }
}

impl Queries {
    pub fn deadline(&self) -> Option<SystemTime> {
        self.timers.next()
    }

    pub fn cleared(&self, id: &PortId) -> BTreeMap<String, u64> {
        self.cleared.get(id).cloned().unwrap_or_default()
    }

    /// A switch that connects may have restarted, and then counts from zero.
    pub fn forget_cleared(&mut self, switch: &SwitchName) {
        self.cleared.retain(|id, _| id.switch != *switch);
    }
}

pub fn register_named(name: &str) -> Result<Register, Refusal> {
    let plain = name.to_ascii_lowercase().replace('-', "_");
    Register::carried().find(|register| register.name() == plain).ok_or_else(|| {
        let names: Vec<_> = Register::carried().map(Register::name).collect();
        Refusal::new(format!("there is no register {name:?}"))
            .help(format!("use one of {}", names.join(", ")))
    })
}

impl Controller {
    fn open_query(&mut self, id: u64, query: Query, wait: Duration) {
        self.queries.open.insert(id, query);
        self.queries.timers.set(id, self.net.env.after(wait));
        self.answer_if_complete(id);
    }

    pub(super) fn query_counters(&mut self, id: u64, only: Option<Vec<SwitchName>>, then: Counted) {
        let (fabric, mut unanswered) = (&mut self.net.fabric, BTreeSet::new());
        for name in fabric.names().filter(|name| only.as_ref().is_none_or(|it| it.contains(name))) {
            let ports = self.net.ports.of(&name);
            if fabric.is_ready(&name) && !ports.is_empty() {
                let counters = ports.iter().flat_map(|id| pipeline::drop_counters(id.number));
                fabric.read(&name, counters.collect(), Some(id));
                unanswered.insert(name);
            }
        }
        self.open_query(id, Query::Counters { unanswered, then }, COUNTERS_WAIT);
    }

    pub(super) fn query_entries(&mut self, id: u64, switch: SwitchName) -> Result<(), Refusal> {
        self.require_connected(&switch)?;
        self.net.fabric.read(&switch, Slot::wildcards(), Some(id));
        self.open_query(id, Query::Entries { switch, read: None }, ENTRIES_WAIT);
        Ok(())
    }

    pub(super) fn query_read(&mut self, id: u64, name: &SwitchName, entities: &[Entity]) {
        for (number, reason, count) in entities.iter().filter_map(DropReason::read_counter) {
            self.net.ports.note_drops(&name.port(number), reason, count);
        }
        match self.queries.open.get_mut(&id) {
            Some(Query::Counters { unanswered, .. }) => _ = unanswered.remove(name),
            Some(Query::Entries { read, .. }) => {
                *read = Some(entities.iter().map(|one| hex::encode(one.encode_to_vec())).collect());
            }
            _ => {}
        }
        self.answer_if_complete(id);
    }

    pub(super) fn query_registers(
        &mut self,
        id: u64,
        switch: &SwitchName,
        name: Option<&str>,
        number: Option<PortNo>,
    ) -> Result<(), Refusal> {
        self.require_connected(switch)?;
        let shown = match name {
            Some(name) => vec![register_named(name)?],
            None => Register::carried().collect(),
        };
        self.ask_registers(id, self.require_ports(switch, number)?, shown, RegisterWrites::new());
        Ok(())
    }

    pub(super) fn ask_registers(
        &mut self,
        id: u64,
        ports: Vec<PortId>,
        shown: Vec<Register>,
        writes: RegisterWrites,
    ) {
        for port in &ports {
            self.net.fabric.exchange(&mut self.net.env, port, Purpose::Query(id), writes.clone());
        }
        let ports = ports.into_iter().map(|port| (port, None)).collect();
        self.open_query(id, Query::Registers { ports, shown }, REGISTERS_WAIT);
    }

    pub(super) fn registers_read(&mut self, id: u64, port: &PortId, registers: Registers) {
        if let Some(Query::Registers { ports, .. }) = self.queries.open.get_mut(&id) {
            ports.insert(port.clone(), Some(registers));
            self.answer_if_complete(id);
        }
    }

    fn answer_if_complete(&mut self, id: u64) {
        if self.queries.open.get(&id).is_some_and(Query::is_complete) {
            self.answer_query(id);
        }
    }

    pub(super) fn end_overdue_queries(&mut self) {
        while let Some(id) = self.queries.timers.pop(self.net.env.now) {
            self.answer_query(id);
        }
    }

    /// With what has come, if the wait is over.
    fn answer_query(&mut self, id: u64) {
        self.queries.timers.cancel(&id);
        let result = match self.queries.open.remove(&id) {
            None => return,
            Some(Query::Counters { then, unanswered }) => self.answer_counted(then, &unanswered),
            // A switch of ours always holds something, so nothing is a read that failed.
            Some(Query::Entries { switch, read }) => (read.filter(|read| !read.is_empty()))
                .map(Answer::Entries)
                .ok_or_else(|| self.silence_of(&switch, "table")),
            Some(Query::Registers { ports, shown }) => {
                ports.keys().for_each(|port| self.net.fabric.withdraw(port, Purpose::Query(id)));
                match ports.iter().find(|(_, registers)| registers.is_none()) {
                    Some((port, _)) => Err(self.silence_of(&port.switch, "register")),
                    None if shown.is_empty() => Ok(Answer::DONE),
                    None => {
                        Ok(Answer::Response(Response::Registers(register_views(&ports, &shown))))
                    }
                }
            }
        };
        self.reply(id, result);
    }

    fn answer_counted(
        &mut self,
        then: Counted,
        unanswered: &BTreeSet<SwitchName>,
    ) -> Result<Answer, Refusal> {
        match then {
            Counted::Ports => Ok(Answer::Response(Response::Ports(self.port_views()))),
            Counted::Snapshot => Ok(Answer::Snapshot(self.snapshot())),
            Counted::Clear(ports) => {
                if let Some(silent) = unanswered.first() {
                    return Err(self.silence_of(silent, "counter"));
                }
                for id in ports {
                    self.net.env.events.forget_drops(&id);
                    self.queries.cleared.insert(id.clone(), self.net.ports.drops(&id));
                }
                Ok(Answer::DONE)
            }
        }
    }

    fn silence_of(&self, name: &SwitchName, what: &str) -> Refusal {
        let problem = self.net.fabric.problem(name);
        problem.unwrap_or_else(|| Refusal::new(format!("{name} does not answer {what} reads")))
    }
}

fn register_views(
    ports: &BTreeMap<PortId, Option<Registers>>,
    shown: &[Register],
) -> Vec<RegisterView> {
    let mut views = Vec::new();
    for (id, registers) in ports.iter().filter_map(|(id, read)| Some((id, read.as_ref()?))) {
        for (&register, cells) in
            registers.0.iter().filter(|(register, _)| shown.contains(register))
        {
            // Empty slots are left out, but for the first.
            let cells = (0..).zip(cells).filter(|&(slot, &value)| slot == 0 || value != 0);
            views.extend(cells.map(|(slot, &value)| RegisterView {
                port: id.clone(),
                name: register.name().into(),
                slot: (register.slots() > 1).then_some(slot),
                value: register.show(value),
                raw: format!("0x{value:0width$x}", width = register.bits() as usize / 4),
            }));
        }
    }
    views
}
