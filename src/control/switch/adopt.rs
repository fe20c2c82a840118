//! Taking on what a switch holds: locks learned while we were away and, for a controller with no
//! store, the decisions of the one before it.

use std::collections::{BTreeMap, BTreeSet};

use super::Purpose;
use crate::{
    config::{Mode, PortId, SwitchName},
    control::{
        Controller,
        api::{Role, Severity, SwitchState},
        hosts::Source,
    },
    pipeline::{
        Content, Register, RegisterWrites, Registers, Slot,
        tables::{self, PortRole},
    },
};

impl Controller {
    pub(in crate::control) fn overtaken(&mut self, name: &SwitchName) {
        if let Some(switch) = self.switches.get_mut(name) {
            switch.settings.known = false;
            self.save_switch(name);
        }
    }

    /// Forgets what another controller has since undone. What it left in place keeps its source
    /// and its lease, which the tables do not hold.
    fn forget_undone(&mut self, name: &SwitchName, held: &BTreeMap<Slot, Content>) {
        let rows = || held.iter();
        let roles: BTreeMap<_, _> =
            rows().filter_map(|(slot, row)| tables::read_port_role(slot, row)).collect();
        let macs: BTreeSet<_> =
            rows().filter_map(|(slot, row)| tables::read_local_mac(slot, row)).collect();
        let ips: BTreeSet<_> =
            rows().filter_map(|(slot, row)| tables::read_local_ip(slot, row)).collect();
        for id in self.ports_of(name) {
            let role = roles.get(&id.number);
            if !matches!(role, Some(PortRole::Link { .. })) && self.role(&id) == Role::Link {
                self.remove_link_at(&id);
            }
            // A blocked port's hosts are in no table.
            if matches!(role, Some(PortRole::Blocked)) {
                continue;
            }
            if let Some(port) = self.touch(&id) {
                // The registers tell its history.
                let settings = &mut port.settings;
                (settings.blocked, settings.history, settings.revoked) = (false, false, false);
            }
            for ip in self.hosts.ips_at(&id, |ip, at| {
                at.source != Source::Declared
                    && at.mac.is_some_and(|mac| !ips.contains(&(id.number, mac, ip)))
            }) {
                self.hosts.put_address(ip, None);
            }
            for mac in self.hosts.macs_at(&id) {
                let declared =
                    self.hosts.station(mac).is_some_and(|at| at.source == Source::Declared);
                if !declared && !macs.contains(&(id.number, mac)) {
                    self.hosts.remove_station(mac);
                }
            }
        }
    }

    /// Only a controller writes these tables, so they are as good as our own records.
    pub(super) fn inherit(&mut self, name: &SwitchName, held: &BTreeMap<Slot, Content>) {
        // Roles are written last. Without any, the switch has restarted and our records are the best.
        if held.keys().any(|slot| tables::role_slot(slot).is_some()) {
            self.forget_undone(name, held);
        }
        for (slot, content) in held {
            if let Some((number, mode)) = tables::read_port_mode(slot, content) {
                let id = name.port(number);
                self.add_port(&id);
                let differs = self.mode(&id) != mode;
                if let Some(port) = self.touch(&id).filter(|_| differs) {
                    port.settings.mode = Some(mode);
                }
            }
        }
        for (slot, content) in held {
            match tables::read_port_role(slot, content) {
                Some((number, PortRole::Link { on_tree, peer_chassis, peer_port })) => {
                    if let Some(peer) = self.by_chassis.get(&peer_chassis) {
                        self.inherit_link(&name.port(number), &peer.port(peer_port), on_tree);
                    }
                }
                Some((number, _)) => {
                    if let Some(port) = self.touch(&name.port(number)) {
                        port.settings.blocked = true;
                    }
                }
                None => {}
            }
        }
        let macs = held.iter().filter_map(|(slot, content)| tables::read_local_mac(slot, content));
        let ips = held.iter().filter_map(|(slot, content)| tables::read_local_ip(slot, content));
        let bindings = (macs.map(|(number, mac)| (number, mac, None)))
            .chain(ips.map(|(number, mac, ip)| (number, mac, Some(ip))));
        for (number, mac, ip) in bindings {
            self.adopt(&name.port(number), mac, ip);
        }
    }

    pub(in crate::control) fn audit_port(&mut self, id: &PortId) {
        let Some(switch) = self.stir(&id.switch).filter(|switch| switch.tables_known) else {
            return;
        };
        let first = switch.state == SwitchState::Syncing;
        let Some(port) = self.ports.get(id) else { return };
        let queued = port.channel.has(&Purpose::Audit);
        if port.locks.is_none()
            && (first || !port.settings.revoked)
            && let Some(switch) = self.stir(&id.switch)
        {
            switch.unread.insert(id.number);
        }
        if !queued {
            self.exchange(id, Purpose::Audit, RegisterWrites::new());
        }
    }

    pub(super) fn port_audited(&mut self, id: &PortId, registers: Registers) {
        let first = self.stir(&id.switch).is_some_and(|switch| switch.unread.remove(&id.number));
        let ready = self.is_ready(&id.switch);
        if first {
            // Links are routed over once both their switches have been read.
            self.stale.topology |= !ready;
            if ready {
                self.hello_now(id);
            }
        }
        let (is_edge, is_open) = (self.role(id) == Role::Edge, self.mode(id) == Mode::Open);
        let Some(port) = self.touch(id) else { return };
        if port.settings.revoked || port.channel.has(&Purpose::Locks) {
            return;
        }
        port.settings.history |= is_edge && !registers.filled(Register::HostSeen).is_empty();
        let expected = port.locks.replace(registers.clone());
        if let Some(mac) = registers.mac().filter(|_| is_edge && is_open) {
            for ip in [None].into_iter().chain(registers.ips().into_iter().map(Some)) {
                self.adopt(id, mac, ip);
            }
        }

        let wrong = self.intended_locks(id).changes_from(&registers);
        let drifted =
            expected.map(|expected| expected.changes_from(&registers)).unwrap_or_default();
        if let Some(register) = wrong.keys().find(|register| drifted.contains_key(register)) {
            let name = register.name();
            let message = format!("{name} was changed behind the controller's back; restoring it");
            self.tell(Severity::Alert, "drift", id, message);
        }
    }
}
