//! Confirming what the switches learn.

use std::{collections::BTreeSet, net::IpAddr, time::Duration};

use super::{
    Address, Bindings, Change, Grounds, Ip, Mac, Source, Station, Timer, declared::shares,
    policy::Conflict,
};
use crate::{
    config::{Mode, PortId},
    control::{
        api::{Role, Severity},
        fabric::{Purpose, Then},
        net::Net,
    },
    pipeline::{Register, Registers},
    wire::{Arp, Ethernet, nd::Neighbour},
};

/// How many of a new station's first broadcasts are kept for the ports that they could not reach.
const HELD_FRAMES: usize = 8;

/// How long discovery has to find a new cable, before its port is believed to have a host. A
/// port's next discovery frame may be 200 ms away.
const DISCOVERY_TIME: Duration = Duration::from_millis(300);

/// A frame that a switch has admitted, with the addresses that it spoke for.
pub struct Sighting(Mac, Option<Ip>, Vec<u8>);

impl Bindings {
    /// A switch has admitted a frame with an address that we have not confirmed for its port.
    pub fn learn(&mut self, net: &mut Net, id: &PortId, mac: Mac, ip: Option<Ip>, frame: &[u8]) {
        if net.role(id) != Role::Edge {
            return net.revoke_locks(id);
        }
        // The report may be older than the revocation. A host that is still there reports again.
        if net.ports.is_revoked(id) {
            return;
        }
        // A new cable between ports of two VLANs brings the floods of one into the other, where
        // their sources are nobody's. Learning them would keep it from ever becoming a link.
        let may_be_cable = !net.ports.has_had_host(id)
            && !net.env.edge.authenticates(id)
            && self.table.station(mac).is_none()
            && self.table.stations_with(*mac).next().is_some();
        if !may_be_cable {
            return self.confirm(net, id, mac, ip, frame);
        }
        net.revoke_locks(id);
        net.ports.suspect_cable(id);
        let reports = self.doubtful_reports.entry(id.clone()).or_default();
        if reports.len() < HELD_FRAMES {
            reports.push(Sighting(mac, ip, frame.to_vec()));
        }
        self.timers.advance(Timer::DoubtfulReports(id.clone()), net.env.after(DISCOVERY_TIME));
    }

    /// Discovery has arrived at a port whose reports are in doubt, so they were a cable's. The
    /// switch reports that only now and then, so a host cannot put off being learned for long.
    pub fn discard_doubtful_reports(&mut self, net: &mut Net, id: &PortId) {
        if self.doubtful_reports.remove(id).is_some() {
            net.revoke_locks(id);
        }
    }

    pub(super) fn believe_reports(&mut self, net: &mut Net, id: &PortId) {
        let reports = self.doubtful_reports.remove(id).unwrap_or_default();
        if net.role(id) != Role::Edge {
            // It was a cable, and its last floods may have left their mark.
            return net.revoke_locks(id);
        }
        reports
            .into_iter()
            .for_each(|Sighting(mac, ip, frame)| self.confirm(net, id, mac, ip, &frame));
    }

    fn confirm(&mut self, net: &mut Net, id: &PortId, mac: Mac, ip: Option<Ip>, frame: &[u8]) {
        let tags = Ethernet::parse(frame).map(|(header, ..)| header.tags).unwrap_or_default();
        match self.learn_host(net, id, Grounds::Report, (mac, ip), tags) {
            Ok(()) => self.hold_broadcast(mac, frame),
            // The host is reported again, and is confirmed once there is room.
            Err(
                Conflict::PortFull | Conflict::NetworkFull | Conflict::Churn | Conflict::Roaming,
            ) => {}
            // Two ports learned it at once. The first to report has it.
            Err(conflict) => {
                net.revoke_locks(id);
                match conflict {
                    Conflict::MacElsewhere(..) => self.claim_mac(net, id, mac, ip),
                    Conflict::IpElsewhere(ip, _) => self.claim_ip(net, id, ip),
                    _ => {}
                }
            }
        }
    }

    /// Takes on a binding that a switch holds, unless we know better.
    pub fn adopt(&mut self, net: &mut Net, id: &PortId, mac: Mac, ip: Option<IpAddr>) {
        let ip = ip.map(|ip| mac.vlan.with(ip));
        let _refused = self.learn_host(net, id, Grounds::Adopted, (mac, ip), Vec::new());
    }

    fn learn_host(
        &mut self,
        net: &mut Net,
        id: &PortId,
        grounds: Grounds,
        (mac, ip): (Mac, Option<Ip>),
        tags: Vec<u8>,
    ) -> Result<(), Conflict> {
        let is_shared = shares(&net.env, id, mac);
        let gain = |source| vec![Change::GainMac(mac, Station::new(id, source))];
        match self.table.station(mac) {
            Some(station) if station.port == *id => {}
            _ if is_shared => {
                self.decide(net, id, grounds, gain(Source::Shared))?;
                net.env.tell(Severity::Info, "shared_moved", id, format!("{mac} is now here"));
            }
            Some(station) => {
                let in_group =
                    grounds == Grounds::Report && net.env.edge.are_siblings(&station.port, id);
                let grounds = if in_group { Grounds::Sibling } else { grounds };
                self.decide(net, id, grounds, vec![Change::Move { mac, seen: None }])?;
            }
            None => {
                self.decide(net, id, grounds, gain(Source::Learned))?;
                net.env.tell(Severity::Info, "host_learned", id, format!("learned {mac}"));
            }
        }
        let is_elsewhere =
            |held: &Address| held.port != *id && !net.env.edge.are_siblings(&held.port, id);
        let is_new = |ip: &Ip| self.table.address(*ip).is_none_or(is_elsewhere);
        let Some(ip) = ip.filter(is_new) else { return Ok(()) };
        // A router's own address does not follow the virtual MAC that it was sent from.
        let own = self.lock_at(net, id).filter(|_| is_shared);
        let mac = *own.filter(|own| own.vlan == mac.vlan).unwrap_or(mac);
        let address = Address { tags, ..Address::new(id, Some(mac), Source::Learned) };
        self.decide(net, id, grounds, vec![Change::GainIp(ip, address)])?;
        if ip.is_ipv4() {
            net.env.tell(Severity::Info, "address_learned", id, format!("{mac} has {ip}"));
        }
        Ok(())
    }

    /// Moves hosts to a port on these grounds, as far as the policy lets each.
    pub fn bring_hosts(&mut self, net: &mut Net, to: &PortId, grounds: Grounds, macs: Vec<Mac>) {
        for mac in macs {
            self.decide_one(net, to, grounds, Change::Move { mac, seen: None });
        }
    }

    /// Takes a port's registers as they were read: adopts the locks that it learned while we were
    /// away, and reports any that were changed behind our back.
    pub fn audit_locks(&mut self, net: &mut Net, id: &PortId, held: &Registers) {
        net.ports.mark_stale(id);
        if net.ports.is_revoked(id) || net.fabric.is_exchanging(id, Purpose::Locks) {
            return;
        }
        let is_edge = net.role(id) == Role::Edge;
        if is_edge && !held.filled(Register::HostSeen).is_empty() {
            net.ports.note_host(id);
        }
        let expected = net.fabric.note_locks(id, held.clone());
        // A trunk's locks do not say which VLAN they are in. Its host is reported again.
        let may_adopt = is_edge && net.mode(id) == Mode::Open && !net.env.vlans.is_trunk(id);
        let in_vlan = |mac| Some(net.ports.untagged_vlan_of(&net.env, id, mac)?.with(mac));
        if let Some(mac) = held.mac().filter(|_| may_adopt).and_then(in_vlan) {
            for ip in [None].into_iter().chain(held.ips().into_iter().map(Some)) {
                self.adopt(net, id, mac, ip);
            }
        }
        let wrong = self.locks(net, id).changes_from(held);
        let drifted = expected.map(|expected| expected.changes_from(held)).unwrap_or_default();
        if let Some(register) = wrong.keys().find(|register| drifted.contains_key(register)) {
            let name = register.name();
            let message = format!("{name} was changed behind the controller's back; restoring it");
            net.env.tell(Severity::Alert, "drift", id, message);
        }
    }

    /// Forgets those of a port's bindings that another controller has taken out of the switch.
    /// What it left in place keeps its source and its lease, which the tables do not hold.
    pub fn keep_only(
        &mut self,
        net: &mut Net,
        id: &PortId,
        held: &BTreeSet<(PortId, Mac, Option<IpAddr>)>,
    ) {
        let is_gone = |mac, ip| !held.contains(&(id.clone(), mac, ip));
        let ips =
            self.table.ips_at(id, |ip, at| at.host(ip).is_some_and(|mac| is_gone(mac, Some(*ip))));
        let macs = self.table.macs_at(id).into_iter().filter(|&mac| is_gone(mac, None));
        for loss in ips.into_iter().map(Change::LoseIp).chain(macs.map(Change::LoseMac)) {
            self.decide_one(net, id, Grounds::Takeover, loss);
        }
    }

    /// A host that has no binding is reached only by floods, which a new source may not yet send it.
    /// Those are broadcasts that look for a silent host, and answers to its address probes.
    fn hold_broadcast(&mut self, mac: Mac, frame: &[u8]) {
        let asks = Arp::parse(frame).is_some() || Neighbour::parse(frame).is_some();
        let is_flooded = Ethernet::parse(frame)
            .is_some_and(|(header, ..)| self.table.station(mac.vlan.with(header.dst)).is_none());
        if let Some(held) = self.unannounced.get_mut(&mac)
            && asks
            && is_flooded
            && held.len() < HELD_FRAMES
        {
            held.push(frame.to_vec());
        }
    }

    /// Every switch now knows the station, so no far end of a new cable can lock to it.
    pub fn announce(&mut self, net: &mut Net, mac: Mac) {
        let Some(held) = self.unannounced.remove(&mac) else { return };
        self.stale_macs.insert(mac);
        if !held.is_empty() {
            net.fabric.once_written_everywhere(&net.env, None, Then::FloodFresh(mac.vlan, held));
        }
    }
}
