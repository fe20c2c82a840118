//! Routing an operator's requests.

use std::net::{Ipv4Addr, Ipv6Addr};

use super::{
    Controller,
    queries::{Counted, register_named},
};
use crate::{
    config::{Mode, PortId, PortNo, SwitchName, suggest},
    control::{
        api::{Refusal, Request, Response, Severity},
        ask::{Answer, Ask},
        events::Subject,
        fabric::Then,
    },
    pipeline::Register,
    wire::MacAddr,
};

impl Controller {
    pub(super) fn request(&mut self, id: u64, ask: Ask) {
        if let Err(refusal) = self.carry_out(id, ask) {
            self.reply(id, Err(refusal));
        }
    }

    pub(super) fn carry_out(&mut self, id: u64, ask: Ask) -> Result<(), Refusal> {
        match ask {
            Ask::Request(request) => self.carry_out_request(id, request)?,
            Ask::Snapshot { counters_of } => {
                self.query_counters(id, counters_of, Counted::Snapshot);
            }
            Ask::Entries { switch } => self.query_entries(id, switch)?,
            Ask::ClearCounters { ports } => {
                ports.iter().try_for_each(|port| self.require_port(port))?;
                ports.iter().try_for_each(|port| self.require_connected(&port.switch))?;
                let switches = ports.iter().map(|port| port.switch.clone()).collect();
                self.query_counters(id, Some(switches), Counted::Clear(ports));
            }
            Ask::Approve { port } => {
                self.require_port(&port)?;
                self.links.approve(&mut self.net, self.bindings.table(), &port)?;
                self.confirm_once_written(id, Some(&port));
            }
            Ask::RehearseReload { settings } => {
                let settings = settings.ok_or_else(|| Refusal::new("there is no file to read"))?;
                let rehearsed = self.rehearse_reload(*settings);
                self.reply(id, rehearsed);
            }
            Ask::BindInVlan { port, vlan, mac, ips } => {
                self.require_port(&port)?;
                self.bindings.bind(&mut self.net, &port, (mac, Some(vlan)), &ips)?;
                self.confirm_once_written(id, Some(&port));
            }
            Ask::Rehearse { changes } => {
                let rehearsed = self.rehearse(changes);
                self.reply(id, rehearsed);
            }
        }
        Ok(())
    }

    fn carry_out_request(&mut self, id: u64, request: Request) -> Result<(), Refusal> {
        let (profile, variance) =
            (self.net.env.defences.profile, self.net.env.defences.variance_rule);
        if let Request::Bind { port, .. }
        | Request::Unlock { port }
        | Request::Block { port }
        | Request::Unblock { port }
        | Request::SetRegister { port, .. } = &request
        {
            self.require_port(port)?;
        }
        match request {
            Request::Status => self.show(id, |it| Response::Status(it.status())),
            Request::Links => self.show(id, |it| Response::Links(it.links.table().views())),
            Request::Hosts => self.show(id, |it| Response::Hosts(it.host_views())),
            Request::Ports => self.query_counters(id, None, Counted::Ports),
            Request::Registers { switch, name, port } => {
                self.query_registers(id, &switch, name.as_deref(), port)?;
            }
            Request::SetRegister { port, name, value } => {
                self.set_register(id, &port, &name, &value)?
            }
            Request::SetMode { switch, port, mode } => {
                self.set_mode(&switch, port, mode)?;
                self.net.fabric.once_written_to(&self.net.env, &switch, Then::Confirm(id));
            }
            Request::SetProfile { profile } => {
                self.set_defences(profile, variance);
                self.confirm_once_written(id, None);
            }
            Request::SetVariance { variance } => {
                variance.validate().map_err(|invalid| Refusal::new(invalid.to_string()))?;
                self.set_defences(profile, variance);
                self.confirm_once_written(id, None);
            }
            Request::Bind { port, mac, ips } => {
                self.bindings.bind(&mut self.net, &port, (mac, None), &ips)?;
                self.confirm_once_written(id, Some(&port));
            }
            Request::Unlock { port } => {
                self.unlock(&port);
                self.confirm_once_written(id, Some(&port));
            }
            Request::Block { port } => {
                self.block(&port);
                self.confirm_once_written(id, Some(&port));
            }
            Request::Unblock { port } => {
                self.unblock(&port);
                self.confirm_once_written(id, Some(&port));
            }
        }
        Ok(())
    }

    /// Flushes first, so that what is shown includes all that came before.
    fn show(&mut self, id: u64, view: fn(&Self) -> Response) {
        self.flush();
        self.reply(id, Ok(Answer::Response(view(self))));
    }

    fn confirm_once_written(&mut self, id: u64, port: Option<&PortId>) {
        let home = port.map(|port| &port.switch);
        self.net.fabric.once_written_everywhere(&self.net.env, home, Then::Confirm(id));
    }

    pub(super) fn confirm(&mut self, id: u64, late: Option<SwitchName>) {
        let refusal = late.map(|switch| {
            Refusal::new(format!("{switch} has not taken the change yet"))
                .help("it is stored and will be retried; `secap status` shows the switch")
        });
        self.reply(id, refusal.map_or(Ok(Answer::DONE), Err));
    }

    fn tell_done(&mut self, severity: Severity, kind: &'static str, id: &PortId, message: &str) {
        self.net.env.raise(severity, kind, Subject::Command(id), message.into());
    }

    fn set_mode(
        &mut self,
        name: &SwitchName,
        number: Option<PortNo>,
        mode: Mode,
    ) -> Result<(), Refusal> {
        let ports = self.require_ports(name, number)?;
        if number.is_some() {
            self.tell_done(
                Severity::Info,
                "mode_set",
                &ports[0],
                &format!("the mode is now {mode}"),
            );
        } else {
            self.net.ports.set_default_mode(&mut self.net.env, name, mode);
            let message = format!("the mode of every port is now {mode}");
            self.net.env.raise(Severity::Info, "mode_set", Subject::Switch(name), message);
        }
        for id in ports {
            self.net.ports.set_mode(&id, mode);
            self.auth.fit_mode(&mut self.net, &mut self.bindings, &id);
            self.bindings.fit_mode(&mut self.net, &id);
        }
        Ok(())
    }

    /// Makes a port as new, but for what the configuration declares and for a link that is in use.
    fn unlock(&mut self, id: &PortId) {
        let net = &mut self.net;
        self.bindings.clear_port(net, id);
        self.auth.unlock(net, &mut self.bindings, id);
        self.dhcp.forget_port(id);
        self.loops.forget_port(net, id);
        self.monitor.forget_port(net, id);
        net.env.events.reset_limits(id);
        net.env.events.forget_drops(id);
        net.revoke_locks(id);
        let hosts = self.bindings.table();
        net.ports.unlock(&mut net.env, id, !hosts.macs_at(id).is_empty());
        self.links.remove_unused_at(net, hosts, id);
        self.links.send_hello_soon(net, id);
        self.tell_done(Severity::Info, "unlocked", id, "its locks and history are cleared");
    }

    fn block(&mut self, id: &PortId) {
        self.net.ports.set_blocked(id, true);
        self.auth.close_port(&mut self.net, &mut self.bindings, id, "its port is blocked");
        self.links.lose_at(&mut self.net, self.bindings.table(), id, "its port is blocked");
        self.tell_done(Severity::Warning, "blocked", id, "the port is blocked");
    }

    fn unblock(&mut self, id: &PortId) {
        self.net.ports.set_blocked(id, false);
        self.loops.forget_port(&mut self.net, id);
        self.net.ports.lift_penalty(&mut self.net.env, id);
        self.auth.invite(&mut self.net, id);
        self.links.send_hello_soon(&self.net, id);
        self.tell_done(Severity::Info, "unblocked", id, "the port is no longer blocked");
    }

    /// A lock is set by changing the binding behind it, or the next audit would undo the write.
    fn set_register(
        &mut self,
        query: u64,
        id: &PortId,
        name: &str,
        text: &str,
    ) -> Result<(), Refusal> {
        self.require_connected(&id.switch)?;
        let register = register_named(name)?;
        let value = register.parse(text).ok_or_else(|| {
            let (name, bits) = (register.name(), register.bits());
            Refusal::new(format!("{text:?} is not a value for {name}, which has {bits} bits"))
                .help("write an address or a number, or 0 to empty it")
        })?;
        let (net, bindings) = (&mut self.net, &mut self.bindings);
        match register {
            Register::MacLock | Register::Ipv4Lock | Register::Ipv6Lock
                if net.mode(id) == Mode::MultiHost =>
            {
                return Err(Refusal::new(format!("{id} is a multi-host port, which has no locks"))
                    .help("`secap bind` gives it an address"));
            }
            Register::MacLock => {
                bindings.set_mac_lock(net, id, MacAddr::from_bits(value as u64))?
            }
            Register::Ipv4Lock => {
                bindings.set_ip_lock(net, id, Ipv4Addr::from_bits(value as u32).into())?;
            }
            Register::Ipv6Lock => {
                bindings.set_ip_lock(net, id, Ipv6Addr::from_bits(value).into())?
            }
            Register::HostSeen if value == 0 => self.unlock(id),
            Register::HostSeen => net.ports.note_host(id),
            _ => {
                self.ask_registers(
                    query,
                    vec![id.clone()],
                    Vec::new(),
                    [(register, vec![value])].into(),
                );
                return Ok(());
            }
        }
        self.net.revoke_locks(id);
        self.confirm_once_written(query, Some(id));
        Ok(())
    }

    fn require_switch(&self, name: &SwitchName) -> Result<(), Refusal> {
        let switches = &self.net.env.config.switches;
        if switches.contains_key(name) {
            return Ok(());
        }
        let help = suggest(name.as_str(), switches.keys().map(SwitchName::as_str));
        Err(Refusal::new(format!("there is no switch {name}")).help(help))
    }

    pub(super) fn require_connected(&self, name: &SwitchName) -> Result<(), Refusal> {
        self.require_switch(name)?;
        if self.net.fabric.is_connected(name) {
            return Ok(());
        }
        let problem = self.net.fabric.problem(name);
        Err(problem.unwrap_or_else(|| Refusal::new(format!("{name} is not connected yet"))))
    }

    fn require_port(&self, id: &PortId) -> Result<(), Refusal> {
        self.require_switch(&id.switch)?;
        if self.net.ports.contains(id) {
            return Ok(());
        }
        Err(Refusal::new(format!("{} has no port {}", id.switch, id.number))
            .help("`secap ports` lists the ports"))
    }

    /// One of a switch's ports, or all.
    pub(super) fn require_ports(
        &self,
        name: &SwitchName,
        number: Option<PortNo>,
    ) -> Result<Vec<PortId>, Refusal> {
        match number.map(|number| name.port(number)) {
            Some(id) => self.require_port(&id).map(|()| vec![id]),
            None => self.require_switch(name).map(|()| self.net.ports.of(name)),
        }
    }
}
