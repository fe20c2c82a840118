//! Requests that change a port.

use std::net::IpAddr;

use crate::{
    config::{Mode, PortId, PortNo, SwitchName},
    control::{
        Controller,
        api::{Refusal, Role, Severity},
        hosts::Source,
        links::BackOff,
    },
    wire::MacAddr,
};

const IN_CONFIGURATION: &str = "change the configuration file, then run `secap reload`";

impl Controller {
    /// A port keeps its host through a change of mode, as far as the new mode has room for it.
    pub(super) fn set_mode(
        &mut self,
        name: &SwitchName,
        number: Option<PortNo>,
        mode: Mode,
    ) -> Result<(), Refusal> {
        self.require_switch(name)?;
        let ports = match number.map(|number| name.port(number)) {
            Some(id) => {
                self.require_port(&id)?;
                self.tell(Severity::Info, "mode_set", &id, format!("the mode is now {mode}"));
                vec![id]
            }
            None => {
                if let Some(switch) = self.switches.get_mut(name) {
                    switch.settings.mode = Some(mode);
                }
                self.save_switch(name);
                let message = format!("the mode of every port is now {mode}");
                self.tell_switch(Severity::Info, "mode_set", name, message);
                self.ports_of(name)
            }
        };
        for id in ports {
            if let Some(port) = self.touch(&id) {
                port.settings.mode = Some(mode);
            }
            self.trim(&id, None);
            self.reschedule(&id);
        }
        Ok(())
    }

    pub(super) fn bind_port(
        &mut self,
        id: &PortId,
        mac: MacAddr,
        ips: &[IpAddr],
    ) -> Result<(), Refusal> {
        self.require_port(id)?;
        if matches!(self.role(id), Role::Link | Role::Vetting) {
            let help = format!("`secap unlock {id}` forgets a link that has been unplugged");
            return Err(
                Refusal::new(format!("{id} is part of a link, so it has no host")).help(help)
            );
        }
        if !mac.is_station() || self.hosts.is_reserved_mac(mac) {
            let why = "it is a group address, a shared one or the network's own";
            return Err(Refusal::new(format!("{mac} cannot be bound: {why}")));
        }
        let declared_here = self.declared(id).and_then(|port| port.mac);
        if let Some(other) = declared_here.filter(|&other| other != mac && self.is_single_host(id))
        {
            return Err(
                Refusal::new(format!("{id} is declared to have {other}")).help(IN_CONFIGURATION)
            );
        }
        let station = self.hosts.station(mac).map(|at| (mac.to_string(), &at.port, at.source));
        let addresses = ips.iter().filter_map(|&ip| {
            self.hosts.address(ip).map(|at| (ip.to_string(), &at.port, at.source))
        });
        let mut held = station.into_iter().chain(addresses);
        if let Some((what, port, _)) =
            held.find(|&(_, port, by)| by == Source::Declared && port != id)
        {
            return Err(
                Refusal::new(format!("{what} is declared at {port}")).help(IN_CONFIGURATION)
            );
        }
        if let Some(ip) = ips.iter().find(|&&ip| !self.hosts.is_assignable(ip)) {
            let why = "no host can send from it, or it is shared or the network's own";
            return Err(Refusal::new(format!("{ip} cannot be bound: {why}")));
        }

        self.bind(id, mac, ips, Source::Bound);
        self.revoke_locks(id);
        let ips: String = ips.iter().map(|ip| format!(", {ip}")).collect();
        self.tell(Severity::Info, "bound", id, format!("bound to {mac}{ips}"));
        Ok(())
    }

    /// Makes a port as new, but for what the configuration declares and for a link that is in use.
    pub(super) fn unlock(&mut self, id: &PortId) -> Result<(), Refusal> {
        self.require_port(id)?;
        self.hosts.clear_port(id, |source| source != Source::Declared);
        self.forget_clients(id);
        self.throttle.retain(|(port, _), _| port != id);
        self.lift_penalty(id);
        self.revoke_locks(id);
        let has_host = !self.hosts.macs_at(id).is_empty();
        if let Some(port) = self.touch(id) {
            (port.settings.history, port.settings.back_off) = (has_host, BackOff::default());
            port.neighbour = None;
        }
        if self.role(id) != Role::Link {
            self.remove_link_at(id);
        }
        self.tell(Severity::Info, "unlocked", id, "its locks and history are cleared".into());
        self.hello_soon(id);
        Ok(())
    }

    pub(super) fn set_blocked(&mut self, id: &PortId, blocked: bool) -> Result<(), Refusal> {
        self.require_port(id)?;
        if let Some(port) = self.touch(id) {
            port.settings.blocked = blocked;
        }
        for mac in self.hosts.macs_at(id) {
            self.hosts.touch_station(mac);
        }
        if blocked {
            self.link_lost_at(id, "its port is blocked");
            self.tell(Severity::Warning, "blocked", id, "the port is blocked".into());
        } else {
            self.lift_penalty(id);
            self.hello_soon(id);
            self.tell(Severity::Info, "unblocked", id, "the port is no longer blocked".into());
        }
        Ok(())
    }
}
