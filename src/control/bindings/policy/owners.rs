//! The rules for bindings that belong to an identity. Only their owner, the operator and the
//! RADIUS server can move or end them from another port.

use super::{Change, Conflict, Grounds};
use crate::{
    config::PortId,
    control::{
        bindings::{Bindings, Ip, Mac, Source, Station, declared::shares},
        net::Net,
    },
};

fn owned(address: impl ToString, station: &Station) -> Result<(), Conflict> {
    let owner = station.owners.last().cloned();
    owner.map_or(Ok(()), |owner| Err(Conflict::Owned(address.to_string(), owner)))
}

impl Bindings {
    /// Whether a change leaves alone what belongs to somebody who is not at this port.
    pub(super) fn respects_owners(
        &self,
        net: &Net,
        at: &PortId,
        grounds: Grounds,
        change: &Change,
    ) -> Result<(), Conflict> {
        let is_trusted =
            grounds.are_authoritative() || matches!(grounds, Grounds::Takeover | Grounds::Session);
        if is_trusted || !net.env.defences.verify_moves {
            return Ok(());
        }
        let absent = |mac: Mac| {
            let kept = self.table.reservations().get(&mac).map(|kept| &kept.station);
            kept.or(self.table.station(mac).filter(|station| station.port != *at))
        };
        let host_of = |ip: Ip| self.table.kept_for(ip).or_else(|| self.table.address(ip)?.host(ip));
        match *change {
            Change::GainIp(ip, _) | Change::LoseIp(ip) => {
                host_of(ip).and_then(absent).map_or(Ok(()), |station| owned(ip, station))
            }
            Change::GainMac(mac, _)
            | Change::Move { mac, .. }
            | Change::LoseMac(mac)
            | Change::Arrive(mac)
            | Change::Retire(mac)
            | Change::Keep(mac, _) => absent(mac).map_or(Ok(()), |station| owned(mac, station)),
        }
    }

    /// Whether a host that the server has accepted may use its MAC at this port.
    pub(super) fn allows_arrival(&self, net: &Net, at: &PortId, mac: Mac) -> Result<(), Conflict> {
        if shares(&net.env, at, mac) {
            return Ok(());
        }
        if !mac.is_station() || self.table.is_networks_mac(mac) {
            return Err(Conflict::Reserved(mac.to_string()));
        }
        let kept = self.table.reservations().get(&mac).map(|kept| &kept.station);
        // At its own port a machine may change hands, as when a user logs on after it has booted.
        if let Some(held) = self.table.station(mac).or(kept).filter(|held| held.port != *at) {
            let identity = net.ports.admission(at, *mac).and_then(|it| it.identity.as_ref());
            if held.source.is_static() {
                return Err(Conflict::MacElsewhere(mac, held.port.clone()));
            }
            if !identity.is_some_and(|it| held.owners.contains(it)) && net.env.defences.verify_moves
            {
                owned(mac, held)?;
            }
        }
        let lock = self.lock_at(net, at).filter(|lock| **lock != *mac);
        let is_bound = |lock| self.table.station(lock).is_some_and(|it| it.source.is_static());
        if lock.is_some_and(is_bound) {
            Err(Conflict::Locked)
        } else if self.table.station(mac).is_none() && self.is_full(net, at) {
            Err(Conflict::PortFull)
        } else {
            Ok(())
        }
    }

    /// Whether a host that arrives takes its MAC from the port that holds it. The server vouches
    /// for an identity and its addresses, and not for a MAC. So one that has no owner stays where it
    /// is until the usual rules move it, unless its holder squats on the arriving host's address.
    pub(super) fn yields_to_arrival(&self, net: &Net, at: &PortId, mac: Mac) -> bool {
        let Some((held, admission)) = self.table.station(mac).zip(net.ports.admission(at, *mac))
        else {
            return false;
        };
        let is_squatted = |ip: &Ip| {
            admission.ips.contains(ip)
                && self.table.address(*ip).is_some_and(|it| it.source < Source::Assigned)
        };
        !held.owners.is_empty()
            || (admission.identity.is_some() && self.table.ips_of(mac).iter().any(is_squatted))
    }
}
