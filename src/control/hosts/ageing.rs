//! Forgetting the addresses of hosts that no longer answer.
//!
//! An open port's MAC and IPv4 locks never age: waiting must not earn an attacker a new address.

use std::{net::IpAddr, time::Duration};

use rand::RngExt;

use super::{Address, Source, probing::PROBES};
use crate::{
    config::{Mode, PortId},
    control::{
        Controller,
        api::{Role, Severity},
        timers::Timer,
    },
    wire::MacAddr,
};

impl Controller {
    fn ages(&self, ip: IpAddr, address: &Address) -> bool {
        address.source == Source::Learned
            && match self.mode(&address.port) {
                Mode::Open => ip.is_ipv6(),
                Mode::MultiHost => true,
                // It could not be learned again.
                Mode::Secure => false,
            }
    }

    pub(super) fn schedule_address(&mut self, ip: IpAddr) {
        let timer = Timer::Address(ip);
        match self.hosts.address(ip) {
            Some(&Address { expires: Some(end), .. }) => self.timers.set(timer, end),
            Some(address) if self.ages(ip, address) => {
                // Spread out, or a busy port's answers would not all fit its meter.
                let wait = self.config.hosts.ageing.mul_f64(self.rng.random_range(0.75..=1.0));
                self.set_timer(timer, wait);
            }
            _ => self.timers.cancel(&timer),
        }
    }

    /// What ages depends on the port's mode.
    pub(in crate::control) fn reschedule(&mut self, id: &PortId) {
        for ip in self.hosts.ips_at(id, |_, _| true) {
            self.schedule_address(ip);
        }
        for mac in self.hosts.macs_at(id) {
            self.hosts.touch_station(mac);
        }
    }

    /// Makes room on a full port, if some of its addresses are no longer in use.
    pub(in crate::control) fn age_now(&mut self, id: &PortId) {
        let ips = self.hosts.ips_at(id, |ip, address| self.ages(ip, address));
        // At half the meter's rate, or live hosts' answers would be lost.
        let gap = Duration::from_secs(2) / self.config.meters.host.max(1);
        if ips.iter().all(|ip| !self.hosts.doubted.contains_key(ip)) {
            for (turn, ip) in (0..).zip(ips) {
                self.hosts.doubted.insert(ip, 0);
                self.set_timer(Timer::Address(ip), gap * turn);
            }
        }
    }

    pub(in crate::control) fn address_due(&mut self, ip: IpAddr) {
        let Some(address) = self.hosts.address(ip).cloned() else { return };
        let id = &address.port;
        if address.expires.is_some() {
            self.tell(
                Severity::Info,
                "lease_expired",
                id,
                format!("the lease of {ip} has expired"),
            );
            self.end_lease(ip);
            return address.mac.into_iter().for_each(|mac| self.hosts.lapse(mac));
        }
        if !self.ages(ip, &address) || !self.is_ready(&id.switch) || self.role(id) != Role::Edge {
            self.hosts.doubted.remove(&ip);
            return self.schedule_address(ip);
        }
        let probes = self.hosts.doubted.get(&ip).copied().unwrap_or(0);
        if probes > 0 && !self.is_listening(id) {
            return self.set_timer(Timer::Address(ip), self.probe_gap());
        }
        if probes < PROBES {
            self.hosts.doubted.insert(ip, probes + 1);
            self.probe(ip, None);
            return self.set_timer(Timer::Address(ip), self.probe_gap());
        }
        self.hosts.put_address(ip, None);
        self.tell_once(Severity::Info, "address_aged", id, format!("{ip} no longer answers"));
        if let Some(mac) = address.mac {
            self.hosts.lapse(mac);
            self.station_due(mac);
        }
    }

    /// A multi-host port forgets a station that has no address left to be asked by.
    pub(in crate::control) fn station_due(&mut self, mac: MacAddr) {
        let Some(station) = self.hosts.station(mac) else { return };
        if station.source == Source::Learned && self.mode(&station.port) == Mode::MultiHost {
            if self.hosts.ips_of(mac).is_empty() {
                self.hosts.remove_station(mac);
            } else {
                self.set_timer(Timer::Station(mac), self.config.hosts.ageing);
            }
        }
    }
}
