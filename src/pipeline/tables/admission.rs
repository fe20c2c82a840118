//! The rows of a port that has VLANs or authentication.

use std::net::Ipv4Addr;

use super::{Policy, PortRole, mode_number, port_policy, port_role};
use crate::{
    config::PortNo,
    pipeline::{Content, Entry, Slot, mac_bits, mac_from_bits, p4, seat, vlan_from_bits},
    wire::{InVlan, MacAddr, Vlan},
};

/// What a port may do in one VLAN.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Membership {
    pub vlan: Vlan,
    pub trust_dhcp: bool,
    pub trust_router: bool,
    /// The built-in server, whose ARP goes to the controller.
    pub dhcp_server: Option<Ipv4Addr>,
}

impl Membership {
    fn content(self) -> Content {
        Content::action(p4::Join {
            vlan: self.vlan.number().into(),
            trust_dhcp: self.trust_dhcp.into(),
            trust_router: self.trust_router.into(),
            dhcp_server: self.dhcp_server.map_or(0, |ip| ip.to_bits().into()),
        })
    }
}

/// As [`port_policy`]. Behind either gate, a [`Membership`] gives the trust and the DHCP server.
pub fn gated_policy(port: PortNo, policy: Policy, has_vlans: bool, authenticates: bool) -> Entry {
    let bit = |is_on: bool, bit: u8| if is_on { bit } else { 0 };
    let gate = bit(has_vlans, p4::GATE_VLANS) | bit(authenticates, p4::GATE_AUTH);
    let (slot, plain) = port_policy(port, Some(policy));
    let gated = Content::action(p4::GatedPolicy {
        mode: mode_number(policy.mode),
        enforced: policy.enforced.bits(),
        full: policy.full.into(),
        gate: gate.into(),
    });
    (slot, if gate == 0 { plain } else { Some(gated) })
}

/// As [`port_role`], in a network with VLANs. An edge port's locks are confirmed in `untagged`.
pub fn role_with_vlans(port: PortNo, role: PortRole, untagged: Vlan) -> Entry {
    let (slot, plain) = port_role(port, Some(role));
    let content = match role {
        PortRole::Edge(Some((mac, ip))) => Content::action(p4::ConfirmedInVlan {
            vlan: untagged.number().into(),
            mac: mac_bits(mac),
            ipv4: ip.to_bits().into(),
        }),
        PortRole::Link { on_tree, peer_chassis, peer_port } => Content::action(p4::TaggedLink {
            off_tree: (!on_tree).into(),
            peer_chassis: mac_bits(peer_chassis),
            peer_port: peer_port.into(),
        }),
        _ => return (slot, plain),
    };
    (slot, Some(content))
}

/// Puts a port's frames in a VLAN: those tagged for it, or else those with no tag.
pub fn vlan_in(port: PortNo, member: Membership, tagged: bool) -> Entry {
    let tag = if tagged { member.vlan } else { Vlan::NONE };
    (Slot::row(&p4::VLAN_IN, seat(tag, port), 0), Some(member.content()))
}

/// Lets a VLAN's frames leave by a port. With no VLAN, those of every VLAN.
pub fn vlan_out(port: PortNo, vlan: Vlan, tagged: bool) -> Entry {
    let content =
        if tagged { Content::action(p4::Tagged {}) } else { Content::action(p4::Untagged {}) };
    (Slot::in_vlan(&p4::VLAN_OUT, port.into(), vlan), Some(content))
}

/// Lets a host send by a port that authenticates.
pub fn authorised(port: PortNo, mac: MacAddr, member: Membership) -> Entry {
    (Slot::row(&p4::AUTHORISED, port.into(), mac_bits(mac)), Some(member.content()))
}

pub(crate) fn read_authorised(slot: &Slot, content: &Content) -> Option<(PortNo, InVlan<MacAddr>)> {
    let Slot::Row { table, key, .. } = slot else { return None };
    let p4::Join { vlan, .. } = content.as_action().filter(|_| **table == p4::AUTHORISED)?;
    Some((key[0].try_into().ok()?, vlan_from_bits(vlan).with(mac_from_bits(key[1])?)))
}
