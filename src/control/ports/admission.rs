//! Which VLANs a port is in, and which hosts it has authorised.

use std::{collections::BTreeSet, net::IpAddr};

use super::Ports;
use crate::{
    config::{PortId, Trust},
    control::env::Env,
    pipeline::{
        Entry,
        tables::{self, Membership, PortRole},
    },
    wire::{InVlan, MacAddr, Vlan},
};

/// The terms on which a host has been let in at a port with `auth`.
#[derive(Debug, Clone, PartialEq)]
pub struct Admission {
    pub vlan: Vlan,
    /// Who it has proved to be. A MAC alone proves nothing.
    pub identity: Option<String>,
    /// The addresses that the server has given it.
    pub ips: Vec<IpAddr>,
}

pub(super) fn membership(env: &Env, id: &PortId, vlan: Vlan) -> Membership {
    let declared = env.vlans.get(vlan);
    Membership {
        vlan,
        trust_dhcp: declared.trusts(id, Trust::Dhcp),
        trust_router: declared.trusts(id, Trust::Router),
        dhcp_server: declared.dhcp.as_ref().map(|dhcp| dhcp.server),
    }
}

impl Ports {
    /// For the authenticator alone. Returns the admission that it replaces.
    pub fn admit(
        &mut self,
        id: &PortId,
        mac: MacAddr,
        new: Option<Admission>,
    ) -> Option<Admission> {
        let admitted = &mut self.ports.get_mut(id)?.admitted;
        self.stale.insert(id.clone());
        match new {
            Some(new) => admitted.insert(mac, new),
            None => admitted.remove(&mac),
        }
    }

    pub fn admission(&self, id: &PortId, mac: MacAddr) -> Option<&Admission> {
        self.ports.get(id)?.admitted.get(&mac)
    }

    fn admissions(&self, id: &PortId) -> impl Iterator<Item = (&MacAddr, &Admission)> {
        self.ports.get(id).into_iter().flat_map(|port| &port.admitted)
    }

    /// Whether this host may use the port, in this VLAN.
    pub fn admits(&self, env: &Env, id: &PortId, mac: InVlan<MacAddr>) -> bool {
        match env.edge.authenticates(id) {
            true => self.admission(id, *mac).is_some_and(|it| it.vlan == mac.vlan),
            false => env.vlans.carries(id, mac.vlan),
        }
    }

    /// Whether the VLAN's frames leave by the port now.
    pub fn carries(&self, env: &Env, id: &PortId, vlan: Vlan) -> bool {
        match env.edge.authenticates(id) {
            true => self.admissions(id).any(|(_, it)| it.vlan == vlan),
            false => env.vlans.carries(id, vlan),
        }
    }

    /// Whether they do, or would once the RADIUS server has put a host there.
    pub fn may_carry(&self, env: &Env, id: &PortId, vlan: Vlan) -> bool {
        env.vlans.carries(id, vlan) || (env.edge.authenticates(id) && env.vlans.contains(vlan))
    }

    /// Every VLAN that the port [`carries`](Self::carries).
    pub fn vlans_of(&self, env: &Env, id: &PortId) -> BTreeSet<Vlan> {
        match env.edge.authenticates(id) {
            true => self.admissions(id).map(|(_, it)| it.vlan).collect(),
            false => env.vlans.of(id).collect(),
        }
    }

    /// The VLAN that this host's untagged frames are in.
    pub fn untagged_vlan_of(&self, env: &Env, id: &PortId, mac: MacAddr) -> Option<Vlan> {
        self.admission(id, mac).map(|it| it.vlan).or_else(|| env.vlans.untagged(id))
    }

    /// The rows that say which frames enter and leave by the port.
    pub(super) fn admission_rows(&self, env: &Env, id: &PortId, role: PortRole) -> Vec<Entry> {
        let (port, vlans) = (id.number, &env.vlans);
        let mut rows = Vec::new();
        if env.edge.authenticates(id) {
            let admitted = self.admissions(id);
            rows.extend(
                admitted
                    .map(|(&mac, it)| tables::authorised(port, mac, membership(env, id, it.vlan))),
            );
            let carried = self.vlans_of(env, id).into_iter().filter_map(Vlan::named);
            rows.extend(carried.map(|vlan| tables::vlan_out(port, vlan, false)));
        } else if !vlans.are_in_use() {
            // Frames pass with whatever tags they have.
        } else if let PortRole::Link { .. } = role {
            rows.push(tables::vlan_out(port, Vlan::NONE, true));
        } else {
            let (untagged, join) = (vlans.untagged(id), |vlan| membership(env, id, vlan));
            rows.extend(untagged.map(|vlan| tables::vlan_in(port, join(vlan), false)));
            rows.extend(vlans.tagged(id).map(|vlan| tables::vlan_in(port, join(vlan), true)));
            rows.extend(
                vlans.of(id).map(|vlan| tables::vlan_out(port, vlan, Some(vlan) != untagged)),
            );
        }
        rows
    }
}
