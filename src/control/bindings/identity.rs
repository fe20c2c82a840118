//! Bindings that belong to an identity. They follow their owner to another port at once, and are
//! kept for the owner while it is away.

use super::{Address, Bindings, Change, Conflict, Grounds, Mac, Source, Timer};
use crate::{
    config::PortId,
    control::{api::Severity, net::Net},
};

impl Bindings {
    /// The port has just admitted this host, on the RADIUS server's word.
    pub fn host_authorised(
        &mut self,
        net: &mut Net,
        id: &PortId,
        mac: Mac,
    ) -> Result<(), Conflict> {
        let kept = self.table.reservations().get(&mac).map(|kept| &kept.station);
        let from = self.table.station(mac).or(kept).map(|station| station.port.clone());
        self.decide(net, id, Grounds::Session, vec![Change::Arrive(mac)])?;
        let is_here = self.table.station(mac).is_some_and(|station| station.port == *id);
        if let Some(from) = from.filter(|from| is_here && from != id) {
            net.env.tell(
                Severity::Info,
                "host_moved",
                id,
                format!("{mac} has left {from} for {id}"),
            );
            // It may come from a port that has room for more.
            self.keep_one_host(net, id, Some(mac));
        }
        Ok(())
    }

    /// The RADIUS server has put one of the port's hosts in a VLAN.
    pub fn port_changed_vlans(&mut self, net: &mut Net, id: &PortId) {
        if !net.env.edge.slaac.is_empty() {
            self.program_grants(net, &id.switch);
        }
    }

    /// A binding that has no owner stays at its port, as it would at any other.
    pub fn session_ended(&mut self, net: &mut Net, id: &PortId, mac: Mac) {
        if self.table.station(mac).is_some_and(|it| it.port == *id && !it.owners.is_empty()) {
            self.decide_one(net, id, Grounds::Session, Change::Retire(mac));
        }
    }

    /// Gives a host the addresses that the server has named for it, in place of any earlier ones.
    pub(super) fn assign_addresses(&mut self, net: &mut Net, mac: Mac) {
        let Some(id) = self.table.station(mac).map(|station| station.port.clone()) else { return };
        let ips = net.ports.admission(&id, *mac).map(|it| it.ips.clone()).unwrap_or_default();
        let outdated = self.table.ips_at(&id, |ip, it| {
            it.source == Source::Assigned && it.host(ip) == Some(mac) && !ips.contains(&ip)
        });
        for ip in outdated {
            self.decide_one(net, &id, Grounds::Session, Change::LoseIp(ip));
        }
        for ip in ips.into_iter().map(|ip| mac.vlan.with(ip)) {
            let gain = Change::GainIp(ip, Address::new(&id, Some(*mac), Source::Assigned));
            if let Err(conflict) = self.decide(net, &id, Grounds::Session, vec![gain]) {
                let message = format!("the RADIUS server gives {} {ip}, but {conflict}", *mac);
                net.env.tell(Severity::Alert, "address_refused", &id, message);
            }
        }
    }

    pub(super) fn schedule_reservation(&mut self, mac: Mac) {
        let Some(kept) = self.table.reservations().get(&mac) else {
            return self.timers.cancel(&Timer::Reservation(mac));
        };
        let ends = kept.addresses.values().filter_map(|address| address.expires);
        self.timers.set(Timer::Reservation(mac), ends.fold(kept.until, Ord::min));
    }

    /// No lease is kept beyond its end.
    pub(super) fn expire_reservation(&mut self, net: &mut Net, mac: Mac) {
        let Some(mut kept) = self.table.reservations().get(&mac).cloned() else { return };
        let (id, now) = (kept.station.port.clone(), net.env.now);
        kept.addresses.retain(|_, address| address.expires.is_none_or(|end| now < end));
        let rest = Some(kept).filter(|kept| now < kept.until);
        self.decide_one(net, &id, Grounds::Session, Change::Keep(mac, rest));
    }

    /// Frees what is kept for the hosts that `picks` picks, by their MAC and their last port.
    pub(super) fn release_reservations(
        &mut self,
        net: &mut Net,
        picks: impl Fn(&Net, Mac, &PortId) -> bool,
    ) {
        let all = self.table.reservations().iter().map(|(&mac, kept)| (mac, &kept.station.port));
        let picked = all.filter(|&(mac, id)| picks(net, mac, id));
        for (mac, id) in picked.map(|(mac, id)| (mac, id.clone())).collect::<Vec<_>>() {
            self.decide_one(net, &id, Grounds::Operator, Change::Keep(mac, None));
        }
    }
}
