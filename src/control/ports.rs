//! A port's state, and the entries and locks that follow from it.

use std::{collections::BTreeMap, net::IpAddr};

use serde::{Deserialize, Serialize};

use super::{
    Controller,
    api::{Role, Severity},
    discovery::{Hellos, chassis},
    links::{BackOff, LinkId},
    switch::Channel,
};
use crate::{
    config::{Mode, PortConfig, PortId, SwitchName, Trust},
    pipeline::{
        Reason, Registers,
        tables::{self, Policy, PortRole},
    },
};

/// A DHCP server answers for every client, so its port's meter is this much wider.
const SERVER_SHARE: u32 = 20;

/// What is stored about a port.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Settings {
    /// Set by an operator, in place of the configured one.
    pub mode: Option<Mode>,
    pub blocked: bool,
    /// It has had a host, so it is no link until an operator unlocks it.
    pub history: bool,
    /// The switch may hold locks that we have revoked: write over them, and adopt none.
    pub revoked: bool,
    pub back_off: BackOff,
}

#[derive(Default)]
pub struct Port {
    pub settings: Settings,
    /// Unknown where the switch reports no port status.
    pub up: Option<bool>,
    /// It has gone down since its host last answered here.
    pub bounced: bool,
    pub link: Option<LinkId>,
    pub hellos: Hellos,
    /// The system name in another vendor's LLDP.
    pub neighbour: Option<String>,
    /// The locks that the switch holds, or will once the channel has drained.
    pub locks: Option<Registers>,
    pub channel: Channel,
    pub drops: BTreeMap<Reason, u64>,
    /// How it was last put in the flood group: as an untrusted edge port, or not.
    pub floods: Option<bool>,
}

impl Controller {
    pub(super) fn ports_of(&self, switch: &SwitchName) -> Vec<PortId> {
        let range = switch.port(0)..=switch.port(u16::MAX);
        self.ports.range(range).map(|(id, _)| id.clone()).collect()
    }

    pub(super) fn add_port(&mut self, id: &PortId) {
        if self.switches.contains_key(&id.switch) && !self.ports.contains_key(id) {
            self.ports.insert(id.clone(), Port::default());
            self.stale.ports.insert(id.clone());
            self.audit_port(id);
        }
    }

    /// A port, to be changed.
    pub(super) fn touch(&mut self, id: &PortId) -> Option<&mut Port> {
        let port = self.ports.get_mut(id)?;
        self.stale.ports.insert(id.clone());
        Some(port)
    }

    pub(super) fn declared(&self, id: &PortId) -> Option<&PortConfig> {
        self.config.ports.get(id)
    }

    pub(super) fn trusts(&self, id: &PortId, trust: Trust) -> bool {
        self.declared(id).is_some_and(|declared| declared.trust.contains(&trust))
    }

    pub(super) fn mode(&self, id: &PortId) -> Mode {
        let set = self.ports.get(id).and_then(|port| port.settings.mode);
        set.or_else(|| self.declared(id)?.mode)
            .or_else(|| self.switches.get(&id.switch)?.settings.mode)
            .unwrap_or(self.config.mode)
    }

    /// Whether the port may hold one MAC and one IPv4 address only.
    pub(super) fn is_single_host(&self, id: &PortId) -> bool {
        self.defences.locks_ports() && self.mode(id) != Mode::MultiHost
    }

    pub(super) fn role(&self, id: &PortId) -> Role {
        match self.ports.get(id) {
            Some(port) if !port.settings.blocked => self.link_role(id).unwrap_or(Role::Edge),
            _ => Role::Blocked,
        }
    }

    pub(super) fn is_full(&self, id: &PortId) -> bool {
        let limit = self.declared(id).and_then(|declared| declared.max_addresses);
        !self.is_single_host(id)
            && self.hosts.count_at(id) >= limit.unwrap_or(self.config.hosts.max_addresses)
    }

    pub(super) fn port_status(&mut self, id: &PortId, up: bool) {
        self.add_port(id);
        let Some(port) = self.ports.get_mut(id).filter(|port| port.up != Some(up)) else { return };
        if port.up.replace(up).is_some() {
            let (kind, state) = if up { ("port_up", "up") } else { ("port_down", "down") };
            self.tell_once(Severity::Info, kind, id, format!("the port is {state}"));
        }
        if up {
            self.hello_now(id);
        } else {
            self.link_lost_at(id, "its port went down");
        }
        self.host_port_status(id, up);
    }

    /// Has the switch's locks on a port replaced by ours, whatever it has learned meanwhile.
    pub(super) fn revoke_locks(&mut self, id: &PortId) {
        if let Some(port) = self.touch(id) {
            port.settings.revoked = true;
            port.locks = None;
        }
    }

    pub(super) fn intended_locks(&self, id: &PortId) -> Registers {
        let history = self.ports.get(id).is_some_and(|port| port.settings.history);
        if self.mode(id) == Mode::MultiHost {
            return Registers::locks(None, &[], history);
        }
        Registers::locks(self.hosts.station_at(id), &self.hosts.locked_ips(id), history)
    }

    pub(super) fn program_port(&mut self, id: &PortId) {
        self.save_port(id);
        if !self.ports.contains_key(id) {
            let number = id.number;
            let gone = [
                tables::port_role(number, None),
                tables::port_policy(number, None),
                tables::variance_rule(number, None),
            ];
            self.stale.floods.insert(id.switch.clone());
            return self.intend(&id.switch, gone);
        }

        let locks = self.intended_locks(id);
        let role = self.port_role(id, &locks);
        let policy = Policy {
            mode: self.mode(id),
            enforced: self.defences.enforced,
            trust_dhcp: self.trusts(id, Trust::Dhcp),
            trust_router: self.trusts(id, Trust::Router),
            full: self.is_full(id),
            dhcp_server: self.config.dhcp.as_ref().map(|dhcp| dhcp.server),
        };
        let meters = &self.config.meters;
        let share = if policy.trust_dhcp { SERVER_SHARE } else { 1 };
        let round = self.variance_round(id);
        let burst = round.map_or(0, |_| self.burst_rate());
        let entries = [
            tables::host_meter(id.number, meters.host.saturating_mul(share)),
            tables::answer_meter(id.number, meters.host),
            tables::discovery_meter(id.number, meters.discovery.saturating_add(burst)),
            tables::variance_rule(id.number, round.zip(Some(&self.defences.variance_rule))),
            tables::port_policy(id.number, Some(policy)),
            tables::port_role(id.number, Some(role)),
        ];
        self.intend(&id.switch, entries);
        self.write_locks(id, locks);

        let floods = match role {
            PortRole::Edge(_) => Some(!policy.trust_dhcp && !policy.trust_router),
            PortRole::Link { on_tree: true, .. } => Some(false),
            _ => None,
        };
        if let Some(port) = self.ports.get_mut(id).filter(|port| port.floods != floods) {
            port.floods = floods;
            self.stale.floods.insert(id.switch.clone());
        }
    }

    fn port_role(&self, id: &PortId, locks: &Registers) -> PortRole {
        match (self.role(id), self.link_at(id)) {
            (Role::Link, Some((link_id, link))) => {
                let peer = link_id.far_end(id);
                let peer_chassis = chassis(&peer.switch);
                PortRole::Link { on_tree: link.on_tree, peer_chassis, peer_port: peer.number }
            }
            (Role::Edge, _) => PortRole::Edge(match (locks.mac(), locks.ips().first()) {
                (Some(mac), Some(&IpAddr::V4(ip))) => Some((mac, ip)),
                _ => None,
            }),
            (Role::Blocked, _) => PortRole::Blocked,
            _ => PortRole::Vetting,
        }
    }
}
