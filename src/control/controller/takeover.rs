//! Taking over a switch that another controller has run. Only a controller writes its tables, so
//! they stand in for a store. Each owner still holds what they say to its own rules.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
};

use super::Controller;
use crate::{
    config::{Mode, PortId, SwitchName},
    control::{api::Role, bindings::Mac, links::LinkId},
    pipeline::{
        Content, Slot,
        tables::{self, PortRole, Standing},
    },
};

type Held = BTreeMap<Slot, Content>;

/// The decisions that a switch's tables record.
#[derive(Default)]
struct Legacy {
    /// Whether any port has a role. If none has, the switch has restarted.
    was_running: bool,
    modes: BTreeMap<PortId, Mode>,
    /// Links and blocks.
    roles: BTreeMap<PortId, PortRole>,
    passes: BTreeMap<PortId, Standing>,
    /// Each MAC sorts before its IP addresses.
    hosts: BTreeSet<(PortId, Mac, Option<IpAddr>)>,
    authorised: BTreeMap<PortId, Vec<Mac>>,
}

impl Legacy {
    fn read(name: &SwitchName, held: &Held) -> Self {
        let mut legacy = Self::default();
        for (slot, row) in held {
            legacy.was_running |= tables::role_slot(slot).is_some();
            legacy
                .modes
                .extend(tables::read_port_mode(slot, row).map(|(n, it)| (name.port(n), it)));
            legacy
                .roles
                .extend(tables::read_port_role(slot, row).map(|(n, it)| (name.port(n), it)));
            legacy
                .passes
                .extend(tables::read_standing(slot, row).map(|(n, it)| (name.port(n), it)));
            if let Some((number, mac)) = tables::read_authorised(slot, row) {
                legacy.authorised.entry(name.port(number)).or_default().push(mac);
            }
            let mac =
                tables::scoped::read_local_mac(slot, row).map(|(n, mac)| (name.port(n), mac, None));
            let ip = tables::scoped::read_local_ip(slot, row);
            legacy.hosts.extend(mac.or(ip.map(|(n, mac, ip)| (name.port(n), mac, Some(ip)))));
        }
        legacy
    }
}

impl Controller {
    pub(super) fn tables_read(&mut self, name: &SwitchName, held: Held) {
        if !self.net.ports.is_known(name) {
            let legacy = Legacy::read(name, &held);
            if legacy.was_running {
                self.forget_undone(name, &legacy);
            }
            self.inherit(legacy);
        }
        let net = &mut self.net;
        net.ports.set_known(&mut net.env, name, true);
        net.fabric.accept_tables(&mut net.env, name, held);
        for id in net.ports.of(name) {
            net.fabric.audit_port(&mut net.env, &id, net.ports.is_revoked(&id));
        }
    }

    /// Forgets what the other controller has undone since we last ran the switch.
    fn forget_undone(&mut self, name: &SwitchName, legacy: &Legacy) {
        let net = &mut self.net;
        for id in net.ports.of(name) {
            let role = legacy.roles.get(&id);
            if !matches!(role, Some(PortRole::Link { .. })) && net.role(&id) == Role::Link {
                self.links.remove_at(net, self.bindings.table(), &id);
            }
            // A blocked port's hosts are in no table.
            if role != Some(&PortRole::Blocked) {
                net.ports.defer_to_switch(&id);
                self.bindings.keep_only(net, &id, &legacy.hosts);
            }
        }
    }

    fn inherit(&mut self, legacy: Legacy) {
        let ports: Vec<_> = legacy.modes.keys().cloned().collect();
        for (id, mode) in legacy.modes {
            self.net.ports.add(&self.net.env, &id);
            if self.net.mode(&id) != mode {
                self.net.ports.set_mode(&id, mode);
            }
        }
        for (id, role) in legacy.roles {
            let PortRole::Link { on_tree, peer_chassis, peer_port } = role else {
                self.net.ports.set_blocked(&id, true);
                continue;
            };
            let peer = self.net.fabric.switch_with(peer_chassis).map(|it| it.port(peer_port));
            if let (Some(peer), Some(&pass)) = (peer, legacy.passes.get(&id))
                && !self.denies_being_a_link(&peer)
            {
                let (link, hosts) = (LinkId::new(&id, &peer), self.bindings.table());
                self.links.inherit(&mut self.net, hosts, &link, on_tree, pass);
            }
        }
        for id in ports.iter().filter(|_| legacy.was_running) {
            let macs = legacy.authorised.get(id).map_or(&[][..], Vec::as_slice);
            self.auth.inherit(&mut self.net, &mut self.bindings, id, macs);
        }
        for (id, mac, ip) in legacy.hosts {
            self.bindings.adopt(&mut self.net, &id, mac, ip);
        }
    }

    /// Whether a port's switch has been read, and does not hold it to be a link. The other end may
    /// have been out of touch when their link was taken down.
    fn denies_being_a_link(&self, id: &PortId) -> bool {
        let (slot, _) = tables::port_role(id.number, None);
        self.net.fabric.held(&id.switch).is_some_and(|held| {
            let role = held.get(&slot).and_then(|row| tables::read_port_role(&slot, row));
            !matches!(role, Some((_, PortRole::Link { .. })))
        })
    }
}
