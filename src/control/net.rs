//! The switches and their ports, as the owners that build on them are given them.

use crate::{
    config::{Mode, PortId, Trust},
    control::{api::Role, env::Env, fabric::Fabric, ports::Ports},
    pipeline::Reason,
    wire::Vlan,
};

pub struct Net {
    pub env: Env,
    pub fabric: Fabric,
    pub ports: Ports,
}

impl Net {
    pub fn role(&self, id: &PortId) -> Role {
        self.ports.role(&self.env, id)
    }

    pub fn mode(&self, id: &PortId) -> Mode {
        self.ports.mode(&self.env, id)
    }

    /// Whether the port may hold one MAC and one IPv4 address only.
    pub fn is_single_host(&self, id: &PortId) -> bool {
        self.env.defences.locks_ports() && self.mode(id) != Mode::MultiHost
    }

    /// Whether the port takes addresses from DHCP and the operator only.
    pub fn is_secure(&self, id: &PortId) -> bool {
        self.env.defences.locks_ports() && self.mode(id) == Mode::Secure
    }

    /// Whether the port's policy has this check, and the port is not in monitor mode.
    pub fn enforces(&self, id: &PortId, check: Reason) -> bool {
        self.env.defences.enforced.has(check) && self.env.edge.enforces(id)
    }

    /// The MAC and IP addresses, together, that a multi-host port may hold.
    pub fn max_addresses(&self, id: &PortId) -> usize {
        let config = &self.env.config;
        config
            .ports
            .get(id)
            .and_then(|port| port.max_addresses)
            .unwrap_or(config.hosts.max_addresses)
    }

    /// Whether the configuration lets a port offer a service in this VLAN.
    pub fn trusts(&self, id: &PortId, vlan: Vlan, trust: Trust) -> bool {
        self.env.vlans.get(vlan).trusts(id, trust)
    }

    /// Whether hosts of this VLAN can be reached by the port.
    pub fn is_edge_of(&self, id: &PortId, vlan: Vlan) -> bool {
        self.role(id) == Role::Edge && self.ports.carries(&self.env, id, vlan)
    }

    /// Has the switch's locks on a port replaced by ours, whatever it has learned meanwhile.
    pub fn revoke_locks(&mut self, id: &PortId) {
        self.ports.set_revoked(id, true);
        self.fabric.forget_locks(id);
    }
}
