//! Whether a change may be made. Nothing here changes anything.

use std::net::IpAddr;

use super::{Change, Conflict, Grounds, MOST_ADDRESSES, MOST_STATIONS, ROAMING, churn_rate};
use crate::{
    config::{PortId, Trust},
    control::{
        api::Role,
        bindings::{
            Address, Bindings, Ip, Mac, Source, Station,
            declared::{is_granted, is_routed, shares},
        },
        net::Net,
    },
    pipeline::Register,
    wire::Vlan,
};

/// Leases need no lock of the switch's, so a single-host port can hold more addresses than those.
const MOST_WITH_LEASES: usize = 32;

type Ruling = Result<(), Conflict>;

impl Bindings {
    pub(super) fn allows(
        &self,
        net: &Net,
        at: &PortId,
        grounds: Grounds,
        change: &Change,
    ) -> Ruling {
        self.respects_owners(net, at, grounds, change)?;
        let is_news = match change {
            Change::GainMac(mac, station) => self.allows_mac(net, grounds, *mac, station)?,
            Change::GainIp(ip, address) => self.allows_ip(net, grounds, *ip, address)?,
            Change::Move { mac, .. } => self.allows_move(net, at, grounds, *mac)?,
            Change::LoseMac(mac) => {
                self.table.station(*mac).map_or(Ok(()), |held| may_end(grounds, held.source))?;
                grounds == Grounds::Replaced
            }
            Change::LoseIp(ip) => {
                self.table.address(*ip).map_or(Ok(()), |held| may_end(grounds, held.source))?;
                matches!(grounds, Grounds::Departed | Grounds::Replaced)
            }
            Change::Arrive(mac) => {
                self.allows_arrival(net, at, *mac)?;
                if self.table.station(*mac).is_none() {
                    has_space(grounds, self.table.stations().len(), MOST_STATIONS)?;
                }
                true
            }
            Change::Retire(mac) => {
                self.table.station(*mac).map_or(Ok(()), |held| may_end(grounds, held.source))?;
                false
            }
            Change::Keep(..) => false,
        };
        if !is_news {
            return Ok(());
        }
        let by_host =
            grounds.are_provoked() || matches!(grounds, Grounds::Returned | Grounds::Sibling);
        if !net.ports.contains(at) || (by_host && net.role(at) != Role::Edge) {
            return Err(Conflict::NotEdge);
        }
        let vlan = is_admitted(net, at, grounds, change)?;
        // A relay speaks for many clients, and is trusted to.
        let is_limited = grounds.are_provoked() && !net.trusts(at, vlan, Trust::Dhcp);
        let churn = self.churn.get(at).filter(|_| is_limited);
        match churn.is_none_or(|bucket| bucket.has_token(churn_rate(net, at), net.env.now)) {
            true => Ok(()),
            false => Err(Conflict::Churn),
        }
    }

    /// Each of these three says whether the port gains something that it does not hold.
    fn allows_mac(
        &self,
        net: &Net,
        grounds: Grounds,
        mac: Mac,
        new: &Station,
    ) -> Result<bool, Conflict> {
        let held = self.table.station(mac);
        if held.is_some_and(|held| held.port == new.port && held.source != Source::Shared) {
            return Ok(false);
        }
        if new.source == Source::Shared && shares(&net.env, &new.port, mac) {
            return Ok(held.is_none_or(|held| held.port != new.port));
        }
        // A trunk's host has one lock for all its VLANs.
        if self.lock_at(net, &new.port).is_none_or(|lock| *lock != *mac) {
            may_learn(net, &new.port, grounds)?;
        }
        if !mac.is_station() || (self.table.is_networks_mac(mac) && grounds != Grounds::Config) {
            return Err(Conflict::Reserved(mac.to_string()));
        }
        match held {
            Some(held) => may_take_mac(net, grounds, mac, held)?,
            None => has_space(grounds, self.table.stations().len(), MOST_STATIONS)?,
        }
        if !grounds.are_authoritative() {
            self.has_room_for_mac(net, &new.port, mac)?;
        }
        Ok(true)
    }

    fn allows_ip(
        &self,
        net: &Net,
        grounds: Grounds,
        ip: Ip,
        new: &Address,
    ) -> Result<bool, Conflict> {
        let held = self.table.address(ip);
        if held.is_some_and(|held| held.port == new.port) {
            return Ok(false);
        }
        if !is_granted(net, &new.port, ip) {
            may_learn(net, &new.port, grounds)?;
        }
        if grounds != Grounds::Config && (!is_unicast(*ip) || self.table.is_networks_ip(ip)) {
            return Err(Conflict::Reserved(ip.to_string()));
        }
        match held {
            Some(held) if may_take(net, grounds, held.source) => {}
            Some(held) if grounds == Grounds::Operator => {
                return Err(Conflict::Declared(ip.to_string(), held.port.clone()));
            }
            Some(held) => return Err(Conflict::IpElsewhere(ip, held.port.clone())),
            None => has_space(grounds, self.table.addresses().len(), MOST_ADDRESSES)?,
        }
        let takes_room = !grounds.are_authoritative() && new.mac.is_some();
        if takes_room && self.superseded_by(net, grounds, ip, new).is_empty() {
            self.has_room_for_ip(net, grounds, ip, &new.port)?;
        }
        Ok(true)
    }

    fn allows_move(
        &self,
        net: &Net,
        to: &PortId,
        grounds: Grounds,
        mac: Mac,
    ) -> Result<bool, Conflict> {
        let Some(held) = self.table.station(mac).filter(|held| held.port != *to) else {
            return Ok(false);
        };
        if grounds == Grounds::Sibling {
            if !net.env.edge.are_siblings(&held.port, to) {
                return Err(Conflict::MacElsewhere(mac, held.port.clone()));
            }
            if self.roaming.get(&mac).is_some_and(|it| !it.has_token(ROAMING, net.env.now)) {
                return Err(Conflict::Roaming);
            }
        } else if matches!(grounds, Grounds::Departed | Grounds::Returned | Grounds::Looped) {
            may_end(grounds, held.source)?;
        } else {
            may_learn(net, to, grounds)?;
            may_take_mac(net, grounds, mac, held)?;
            self.has_room_for_mac(net, to, mac)?;
        }
        Ok(true)
    }

    /// The one MAC of a single-host port.
    pub(in crate::control::bindings) fn lock_at(&self, net: &Net, id: &PortId) -> Option<Mac> {
        net.is_single_host(id).then(|| self.table.station_at(id))?
    }

    pub(super) fn has_room_for_mac(&self, net: &Net, id: &PortId, mac: Mac) -> Ruling {
        if self.lock_at(net, id).is_some_and(|lock| *lock != *mac) {
            Err(Conflict::Locked)
        } else if self.is_full(net, id) {
            Err(Conflict::PortFull)
        } else {
            Ok(())
        }
    }

    fn has_room_for_ip(&self, net: &Net, grounds: Grounds, ip: Ip, id: &PortId) -> Ruling {
        if !net.is_single_host(id) || is_routed(net, id, ip) {
            return if self.is_at_limit(net, id) { Err(Conflict::PortFull) } else { Ok(()) };
        }
        let room = match *ip {
            _ if matches!(grounds, Grounds::Lease | Grounds::Session) => MOST_WITH_LEASES,
            IpAddr::V4(_) => Register::Ipv4Lock.slots(),
            IpAddr::V6(_) => Register::Ipv6Lock.slots(),
        };
        let locked = self.locked_ips(net, id).into_iter();
        let taken = locked.filter(|other| other.is_ipv4() == ip.is_ipv4()).count();
        if taken < room { Ok(()) } else { Err(Conflict::Locked) }
    }

    /// The addresses of the same port that give way to this one.
    pub(super) fn superseded_by(
        &self,
        net: &Net,
        grounds: Grounds,
        ip: Ip,
        new: &Address,
    ) -> Vec<Ip> {
        let takes_lock = |ip, address: &Address| {
            net.is_single_host(&new.port) && address.mac.is_some() && !is_routed(net, &new.port, ip)
        };
        self.table.ips_at(&new.port, |other, old| {
            let IpAddr::V4(old_ip) = *other else { return false };
            let is_rival = takes_lock(ip, new) && takes_lock(other, old);
            let is_same_client =
                old.mac == new.mac && (old.client.is_none() || old.client == new.client);
            let gives_way = match grounds {
                Grounds::Lease => is_rival || (old.source == Source::Dhcp && is_same_client),
                Grounds::Session => is_rival,
                // A link-local address only stands in until the host has a real one.
                Grounds::Report | Grounds::Adopted => is_rival && old_ip.is_link_local(),
                Grounds::Operator | Grounds::Config => {
                    old.mac == new.mac
                        && !old.source.is_static()
                        && !is_routed(net, &new.port, other)
                }
                _ => false,
            };
            gives_way
                && ip.is_ipv4()
                && other != ip
                && other.vlan == ip.vlan
                && grounds.overrule(old.source)
        })
    }
}

/// Whether the port takes what it is to gain. Gives the VLAN that this is in.
fn is_admitted(
    net: &Net,
    at: &PortId,
    grounds: Grounds,
    change: &Change,
) -> Result<Vlan, Conflict> {
    let (ports, env) = (&net.ports, &net.env);
    let (vlan, is_taken, what): (_, _, &dyn ToString) = match change {
        Change::GainMac(mac, _) | Change::Move { mac, .. } | Change::Arrive(mac) => {
            (mac.vlan, ports.admits(env, at, *mac), mac)
        }
        Change::GainIp(ip, _) => (ip.vlan, ports.carries(env, at, ip.vlan), ip),
        Change::LoseIp(ip) => (ip.vlan, true, ip),
        Change::LoseMac(mac) | Change::Retire(mac) | Change::Keep(mac, _) => (mac.vlan, true, mac),
    };
    // What was stored finds its VLAN once the configuration is applied.
    match is_taken || grounds.are_authoritative() {
        true => Ok(vlan),
        false => Err(Conflict::NotAdmitted(what.to_string())),
    }
}

/// A secure port learns nothing from its own traffic.
fn may_learn(net: &Net, id: &PortId, grounds: Grounds) -> Ruling {
    if grounds == Grounds::Report && net.is_secure(id) { Err(Conflict::Locked) } else { Ok(()) }
}

fn may_end(grounds: Grounds, source: Source) -> Ruling {
    if grounds.overrule(source) { Ok(()) } else { Err(Conflict::Static) }
}

/// Whether a port may have what another holds, with no proof that the host there has left.
fn may_take(net: &Net, grounds: Grounds, source: Source) -> bool {
    let is_trusted = grounds.are_authoritative() || grounds == Grounds::Session;
    grounds.overrule(source) && (is_trusted || !net.env.defences.verify_moves)
}

fn may_take_mac(net: &Net, grounds: Grounds, mac: Mac, held: &Station) -> Ruling {
    match grounds {
        _ if may_take(net, grounds, held.source) => Ok(()),
        Grounds::Operator => Err(Conflict::Declared(mac.to_string(), held.port.clone())),
        _ => Err(Conflict::MacElsewhere(mac, held.port.clone())),
    }
}

/// What was stored or is declared is never lost to the network's limit.
fn has_space(grounds: Grounds, count: usize, most: usize) -> Ruling {
    let is_exempt = matches!(grounds, Grounds::Store | Grounds::Config);
    if count < most || is_exempt { Ok(()) } else { Err(Conflict::NetworkFull) }
}

/// Whether a host can send from it.
fn is_unicast(ip: IpAddr) -> bool {
    let unusable = match ip {
        IpAddr::V4(ip) => ip.octets()[0] == 0 || ip.is_broadcast(),
        IpAddr::V6(ip) => ip.to_bits() >> 48 == 0,
    };
    !(unusable || ip.is_multicast() || ip.is_loopback())
}
