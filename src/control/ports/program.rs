//! The entries and locks that follow from a port's state.

use std::{collections::BTreeSet, mem, net::Ipv4Addr};

use super::{Attachment, PORT_RECORD, Ports, Settings, admission::membership};
use crate::{
    config::{PortId, Profile, Trust},
    control::{
        api::Role,
        env::Env,
        fabric::{Fabric, chassis},
    },
    pipeline::{
        Entry, Registers,
        tables::{self, Enforced, Policy, PortRole},
    },
    wire::{InVlan, MacAddr, Vlan},
};

/// A DHCP server answers for every client, so its port's meter is this much wider.
const SERVER_SHARE: u32 = 20;
/// More frames a second than any target forwards.
const UNLIMITED: u32 = 100_000_000;

fn enforced(env: &Env, id: &PortId, is_link: bool) -> Enforced {
    // A link carries what any monitored port has let pass.
    let enforces = if is_link { env.edge.enforces_everywhere() } else { env.edge.enforces(id) };
    let trusts_bpdus = env.edge.ports.get(id).is_some_and(|port| port.bpdu);
    (env.defences.enforced.monitoring(!enforces))
        .with_bpdu_guard(env.defences.guards_loops() && !trusts_bpdus)
        .with_hopping_guard(env.defences.profile != Profile::None)
}

/// What a port was last programmed as.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Programmed {
    #[default]
    Closed,
    Edge {
        trusted: bool,
    },
    TreeLink,
}

/// What follows for a port from its bindings.
#[derive(Default)]
pub struct Bound {
    pub locks: Registers,
    /// Its one host, whose plain IPv4 needs no further check.
    pub confirmed: Option<(InVlan<MacAddr>, Ipv4Addr)>,
    pub full: bool,
}

impl Ports {
    /// Stores a port and derives its entries. Says whether the routes to its hosts may have changed.
    pub fn program(
        &mut self,
        env: &mut Env,
        fabric: &mut Fabric,
        id: &PortId,
        Bound { locks, confirmed, full }: Bound,
    ) -> bool {
        env.store.save(PORT_RECORD, id, self.settings(id).filter(|it| **it != Settings::default()));
        if !self.contains(id) {
            let gone = [tables::port_role(id.number, None), tables::port_policy(id.number, None)];
            fabric.intend(&id.switch, gone);
            self.replace_admission_rows(fabric, id, Vec::new());
            self.stale_floods.insert(id.switch.clone());
            return false;
        }

        let confirmed = confirmed.filter(|&(mac, _)| {
            self.admits(env, id, mac) && self.untagged_vlan_of(env, id, *mac) == Some(mac.vlan)
        });
        let role = self.role_entry(env, id, confirmed.map(|(mac, ip)| (*mac, ip)));
        let (has_vlans, authenticates) = (env.vlans.are_in_use(), env.edge.authenticates(id));
        let vlans = self.vlans_of(env, id);
        let trusts = |trust| vlans.iter().any(|&vlan| env.vlans.get(vlan).trusts(id, trust));
        let policy = Policy {
            mode: self.mode(env, id),
            enforced: enforced(env, id, matches!(role, PortRole::Link { .. })),
            trust_dhcp: trusts(Trust::Dhcp),
            trust_router: trusts(Trust::Router),
            full,
            dhcp_server: membership(env, id, Vlan::NONE).dhcp_server,
        };
        let meters = &env.config.meters;
        let share = if policy.trust_dhcp { SERVER_SHARE } else { 1 };
        // Twice the burst's rate leaves it room to catch up.
        let burst = self.burst(id).map_or(0, |gap| (2.0 / gap.as_secs_f64()).ceil() as u32);
        let storm =
            Some(env.edge.storm_limit(id)).filter(|&it| it > 0 && env.defences.guards_loops());
        let is_looped = role == PortRole::Blocked
            && self.ports.get(id).is_some_and(|port| port.looped && !port.settings.blocked);
        let entries = [
            tables::storm_meter(id.number, storm.unwrap_or(UNLIMITED)),
            tables::witness_meter(id.number, meters.host),
            tables::host_meter(id.number, meters.host.saturating_mul(share)),
            tables::answer_meter(id.number, meters.host),
            tables::discovery_meter(id.number, meters.discovery.saturating_add(burst)),
            tables::gated_policy(id.number, policy, has_vlans, authenticates),
            match is_looped {
                true => tables::looped_port(id.number),
                false if has_vlans => {
                    let untagged = confirmed.map(|(mac, _)| mac.vlan).unwrap_or_default();
                    tables::role_with_vlans(id.number, role, untagged)
                }
                false => tables::port_role(id.number, Some(role)),
            },
        ];
        fabric.intend(&id.switch, entries);
        fabric
            .intend(&id.switch, authenticates.then(|| tables::eapol_meter(id.number, meters.host)));
        let rows = self.admission_rows(env, id, role);
        let admits_others = self.replace_admission_rows(fabric, id, rows);
        fabric.intend_locks(env, id, locks);

        let programmed = match role {
            PortRole::Edge(_) if vlans.is_empty() => Programmed::Closed,
            PortRole::Edge(_) => {
                Programmed::Edge { trusted: policy.trust_dhcp || policy.trust_router }
            }
            PortRole::Link { on_tree: true, .. } => Programmed::TreeLink,
            _ => Programmed::Closed,
        };
        let Some(port) = self.ports.get_mut(id) else { return false };
        let has_changed = mem::replace(&mut port.programmed, programmed) != programmed;
        if has_changed {
            self.stale_floods.insert(id.switch.clone());
        }
        has_changed || admits_others
    }

    /// Says whether the port has gained or lost a row.
    fn replace_admission_rows(
        &mut self,
        fabric: &mut Fabric,
        id: &PortId,
        rows: Vec<Entry>,
    ) -> bool {
        let slots: BTreeSet<_> = rows.iter().map(|(slot, _)| *slot).collect();
        let old = self.admission_slots.remove(id).unwrap_or_default();
        fabric.intend(&id.switch, old.difference(&slots).map(|&slot| (slot, None)).chain(rows));
        let has_changed = old != slots;
        if !slots.is_empty() {
            self.admission_slots.insert(id.clone(), slots);
        }
        has_changed
    }

    fn role_entry(
        &self,
        env: &Env,
        id: &PortId,
        confirmed: Option<(MacAddr, Ipv4Addr)>,
    ) -> PortRole {
        match (self.role(env, id), self.ports.get(id).map(|port| &port.attachment)) {
            (Role::Link, Some(&Attachment::Verified { ref peer, on_tree })) => {
                let peer_chassis = chassis(&peer.switch);
                PortRole::Link { on_tree, peer_chassis, peer_port: peer.number }
            }
            (Role::Edge, _) => PortRole::Edge(confirmed),
            (Role::Blocked, _) => PortRole::Blocked,
            _ => PortRole::Vetting,
        }
    }

    /// Derives the flood group of each switch whose ports have changed.
    pub fn program_floods(&mut self, fabric: &mut Fabric) {
        for name in mem::take(&mut self.stale_floods) {
            let copies =
                self.of(&name).into_iter().filter_map(|id| match self.ports.get(&id)?.programmed {
                    Programmed::Closed => None,
                    Programmed::Edge { trusted } => Some((id.number, !trusted)),
                    Programmed::TreeLink => Some((id.number, false)),
                });
            fabric.intend(&name, [tables::flood_group(copies)]);
        }
    }
}
