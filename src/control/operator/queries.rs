//! Requests that are answered from the switches: counters and registers.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    time::Duration,
};

use crate::{
    config::{Mode, PortId, PortNo, SwitchName},
    control::{
        Controller,
        api::{Refusal, RegisterView, Response},
        barrier::Then,
        hosts::{Address, Source},
        switch::{Purpose, Read},
        timers::Timer,
    },
    p4rt::v1::Entity,
    pipeline::{self, Register, RegisterWrites, Registers},
    wire::MacAddr,
};

/// After this, `ports` shows a silent switch's last known counts.
const COUNTERS_WAIT: Duration = Duration::from_secs(2);
const REGISTERS_WAIT: Duration = Duration::from_secs(5);

pub enum Query {
    Counters {
        unanswered: BTreeSet<SwitchName>,
    },
    /// With no `shown` registers, it is a write that waits to be confirmed.
    Registers {
        ports: BTreeMap<PortId, Option<Registers>>,
        shown: Vec<Register>,
    },
}

fn register(name: &str) -> Result<Register, Refusal> {
    let plain = name.to_ascii_lowercase().replace('-', "_");
    Register::carried().find(|register| register.name() == plain).ok_or_else(|| {
        let names: Vec<_> = Register::carried().map(Register::name).collect();
        Refusal::new(format!("there is no register {name:?}"))
            .help(format!("use one of {}", names.join(", ")))
    })
}

impl Controller {
    pub(super) fn query_counters(&mut self, query: u64) {
        let mut unanswered = BTreeSet::new();
        for name in self.switches.keys().cloned().collect::<Vec<_>>() {
            let ports = self.ports_of(&name);
            if self.is_ready(&name) && !ports.is_empty() {
                let counters = ports.iter().flat_map(|id| pipeline::drop_counters(id.number));
                self.read(&name, counters.collect(), Read::Counters { query });
                unanswered.insert(name);
            }
        }
        let wait = if unanswered.is_empty() { Duration::ZERO } else { COUNTERS_WAIT };
        self.queries.insert(query, Query::Counters { unanswered });
        self.set_timer(Timer::Query(query), wait);
    }

    pub(in crate::control) fn counters_read(
        &mut self,
        name: &SwitchName,
        query: u64,
        read: &[Entity],
    ) {
        for (number, reason, count) in read.iter().filter_map(pipeline::read_drop_counter) {
            match self.ports.get_mut(&name.port(number)) {
                Some(port) if count == 0 => port.drops.remove(&reason),
                Some(port) => port.drops.insert(reason, count),
                None => None,
            };
        }
        if let Some(Query::Counters { unanswered }) = self.queries.get_mut(&query)
            && unanswered.remove(name)
            && unanswered.is_empty()
        {
            self.answer_query(query);
        }
    }

    fn require_connected(&self, name: &SwitchName) -> Result<(), Refusal> {
        self.require_switch(name)?;
        match self.switches.get(name).filter(|switch| !switch.is_connected()) {
            Some(switch) => Err((switch.problem.clone())
                .unwrap_or_else(|| Refusal::new(format!("{name} is not connected yet")))),
            None => Ok(()),
        }
    }

    pub(super) fn query_registers(
        &mut self,
        query: u64,
        switch: &SwitchName,
        name: Option<&str>,
        number: Option<PortNo>,
    ) -> Result<(), Refusal> {
        self.require_connected(switch)?;
        let shown = match name {
            Some(name) => vec![register(name)?],
            None => Register::carried().collect(),
        };
        let ports =
            number.map_or_else(|| self.ports_of(switch), |number| vec![switch.port(number)]);
        ports.iter().try_for_each(|id| self.require_port(id))?;
        self.ask(query, ports, shown, RegisterWrites::new());
        Ok(())
    }

    fn ask(
        &mut self,
        query: u64,
        ports: Vec<PortId>,
        shown: Vec<Register>,
        writes: RegisterWrites,
    ) {
        for id in &ports {
            self.exchange(id, Purpose::Query(query), writes.clone());
        }
        let wait = if ports.is_empty() { Duration::ZERO } else { REGISTERS_WAIT };
        let ports = ports.into_iter().map(|id| (id, None)).collect();
        self.queries.insert(query, Query::Registers { ports, shown });
        self.set_timer(Timer::Query(query), wait);
    }

    pub(in crate::control) fn registers_read(
        &mut self,
        query: u64,
        id: &PortId,
        registers: Registers,
    ) {
        if let Some(Query::Registers { ports, .. }) = self.queries.get_mut(&query) {
            ports.insert(id.clone(), Some(registers));
            if ports.values().all(Option::is_some) {
                self.answer_query(query);
            }
        }
    }

    /// With what has come, if the wait is over.
    pub(in crate::control) fn answer_query(&mut self, query: u64) {
        self.timers.cancel(&Timer::Query(query));
        let result = match self.queries.remove(&query) {
            None => return,
            Some(Query::Counters { .. }) => Ok(Response::Ports(self.port_views())),
            Some(Query::Registers { ports, shown }) => {
                for id in ports.keys() {
                    if let Some(port) = self.ports.get_mut(id) {
                        port.channel.withdraw(&Purpose::Query(query));
                    }
                }
                match ports.iter().find(|(_, registers)| registers.is_none()) {
                    Some((id, _)) => Err(self.silence_of(&id.switch)),
                    None if shown.is_empty() => Ok(Response::Done),
                    None => Ok(Response::Registers(register_views(&ports, &shown))),
                }
            }
        };
        self.reply(query, result);
    }

    fn silence_of(&self, name: &SwitchName) -> Refusal {
        let problem = self.switches.get(name).and_then(|switch| switch.problem.clone());
        problem.unwrap_or_else(|| Refusal::new(format!("{name} does not answer register reads")))
    }

    /// A lock is set by changing the binding behind it, or the next audit would undo the write.
    pub(super) fn set_register(
        &mut self,
        query: u64,
        id: &PortId,
        name: &str,
        text: &str,
    ) -> Result<(), Refusal> {
        self.require_port(id)?;
        self.require_connected(&id.switch)?;
        let register = register(name)?;
        let value = register.parse(text).ok_or_else(|| {
            let (name, bits) = (register.name(), register.bits());
            Refusal::new(format!("{text:?} is not a value for {name}, which has {bits} bits"))
                .help("write an address or a number, or 0 to empty it")
        })?;
        match register {
            Register::MacLock | Register::Ipv4Lock | Register::Ipv6Lock
                if self.mode(id) == Mode::MultiHost =>
            {
                return Err(Refusal::new(format!("{id} is a multi-host port, which has no locks"))
                    .help("`secap bind` gives it an address"));
            }
            Register::MacLock => self.set_mac_lock(id, MacAddr::from_bits(value as u64))?,
            Register::Ipv4Lock => self.set_ip_lock(id, Ipv4Addr::from_bits(value as u32).into())?,
            Register::Ipv6Lock => self.set_ip_lock(id, Ipv6Addr::from_bits(value).into())?,
            Register::HostSeen if value == 0 => self.unlock(id)?,
            Register::HostSeen => self.host_appeared(id),
            _ => {
                self.ask(query, vec![id.clone()], Vec::new(), [(register, vec![value])].into());
                return Ok(());
            }
        }
        self.revoke_locks(id);
        self.once_written_everywhere(Some(&id.switch), Then::Reply(query));
        Ok(())
    }

    fn set_mac_lock(&mut self, id: &PortId, mac: MacAddr) -> Result<(), Refusal> {
        if mac == MacAddr::ZERO {
            self.hosts.clear_port(id, |source| source != Source::Declared);
            return Ok(());
        }
        // The port's other locks stay as they are.
        let kept: Vec<_> = self.hosts.addresses_at(id).map(|(ip, at)| (ip, at.clone())).collect();
        self.bind_port(id, mac, &[])?;
        for (ip, address) in kept.into_iter().filter(|(_, address)| address.mac.is_some()) {
            self.hosts.put_address(ip, Some(Address { mac: Some(mac), ..address }));
        }
        Ok(())
    }

    fn set_ip_lock(&mut self, id: &PortId, ip: IpAddr) -> Result<(), Refusal> {
        let same_family = |other: IpAddr| other.is_ipv4() == ip.is_ipv4();
        if ip.is_unspecified() {
            let locks =
                self.hosts.ips_at(id, |ip, at| same_family(ip) && at.source != Source::Declared);
            locks.into_iter().for_each(|ip| self.hosts.put_address(ip, None));
            return Ok(());
        }
        let mac = self.hosts.station_at(id).ok_or_else(|| {
            Refusal::new(format!("{id} has no host to give {ip} to")).help("set its mac_lock first")
        })?;
        let mut ips = self.hosts.ips_at(id, |other, address| {
            address.source == Source::Bound && !(same_family(other) && ip.is_ipv4())
        });
        ips.push(ip);
        self.bind_port(id, mac, &ips)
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
