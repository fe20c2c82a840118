//! Ending the leases that have run out, and the bindings of hosts that no longer answer.
//!
//! An open port's MAC and IPv4 locks never age. They give way only to another, in `replacing`.

use std::time::Duration;

use rand::RngExt;

use super::{
    Address, Bindings, Change, Ending, Grounds, Ip, Mac, Source, Timer,
    declared::is_granted,
    probing::{PROBES, probe_gap},
};
use crate::{
    config::{Mode, PortId},
    control::{
        api::{Role, Severity},
        net::Net,
    },
};

fn can_age(net: &Net, ip: Ip, address: &Address) -> bool {
    address.source == Source::Learned
        && match net.mode(&address.port) {
            _ if is_granted(net, &address.port, ip) => true,
            Mode::Open => ip.is_ipv6(),
            Mode::MultiHost => true,
            // It could not be learned again.
            Mode::Secure => false,
        }
}

impl Bindings {
    pub(super) fn schedule_ageing(&mut self, net: &mut Net, ip: Ip) {
        let timer = Timer::Address(ip);
        match self.table.address(ip) {
            Some(&Address { expires: Some(end), .. }) => self.timers.set(timer, end),
            Some(address) if can_age(net, ip, address) => {
                // Spread out, or a busy port's answers would not all fit its meter.
                let wait =
                    net.env.config.hosts.ageing.mul_f64(net.env.rng.random_range(0.75..=1.0));
                self.timers.set(timer, net.env.after(wait));
            }
            _ => self.timers.cancel(&timer),
        }
    }

    /// Makes room on a full port, if some of its addresses are no longer in use.
    pub fn age_port_now(&mut self, net: &Net, id: &PortId) {
        let ips = self.table.ips_at(id, |ip, address| can_age(net, ip, address));
        self.doubt(net, ips);
    }

    /// Asks after these addresses, and ends the bindings of those that stay silent, leases too.
    pub fn doubt(&mut self, net: &Net, ips: Vec<Ip>) {
        // At half the meter's rate, or live hosts' answers would be lost.
        let gap = Duration::from_secs(2) / net.env.config.meters.host.max(1);
        if ips.iter().all(|ip| !self.doubted.contains_key(ip)) {
            for (turn, ip) in (0..).zip(ips) {
                self.doubted.insert(ip, 0);
                self.timers.set(Timer::Address(ip), net.env.after(gap * turn));
            }
        }
    }

    pub(super) fn age_address(&mut self, net: &mut Net, ip: Ip) {
        let Some(address) = self.table.address(ip).cloned() else { return };
        let id = &address.port;
        if address.expires.is_some_and(|end| end <= net.env.now) {
            if self.decide_one(net, id, Grounds::LeaseEnded(Ending::Expired), Change::LoseIp(ip)) {
                let message = format!("the lease of {ip} has expired");
                net.env.tell(Severity::Info, "lease_expired", id, message);
            }
            return;
        }
        let can_ask = net.fabric.is_ready(&id.switch) && net.role(id) == Role::Edge;
        let is_lease = address.source == Source::Dhcp && self.doubted.contains_key(&ip);
        let grounds =
            if is_lease { Grounds::LeaseEnded(Ending::Abandoned) } else { Grounds::Silence };
        if !(is_lease || can_age(net, ip, &address)) || !can_ask {
            self.doubted.remove(&ip);
            return self.schedule_ageing(net, ip);
        }
        let probes = self.doubted.get(&ip).copied().unwrap_or(0);
        if probes > 0 && !net.fabric.confirm_listening(&mut net.env, id) {
            self.timers.set(Timer::Address(ip), net.env.after(probe_gap(net)));
        } else if probes < PROBES {
            self.doubted.insert(ip, probes + 1);
            self.send_probe(net, ip, id);
            self.timers.set(Timer::Address(ip), net.env.after(probe_gap(net)));
        } else if self.decide_one(net, id, grounds, Change::LoseIp(ip)) {
            net.env.tell(Severity::Info, "address_aged", id, format!("{ip} no longer answers"));
            address.host(ip).into_iter().for_each(|mac| self.age_station(net, mac));
        }
    }

    /// A multi-host port forgets a station that has no address left to be asked by. One that has an
    /// owner stays until its session ends.
    pub(super) fn age_station(&mut self, net: &mut Net, mac: Mac) {
        let station = self.table.station(mac).filter(|station| station.owners.is_empty());
        let port = station.map(|station| station.port.clone());
        let Some(id) = port.filter(|id| net.mode(id) == Mode::MultiHost) else { return };
        if self.table.ips_of(mac).is_empty() {
            self.decide_one(net, &id, Grounds::Silence, Change::LoseMac(mac));
        } else {
            self.timers.set(Timer::Station(mac), net.env.after(net.env.config.hosts.ageing));
        }
    }
}
