//! What an operator does to a port's bindings.

use std::{cmp::Reverse, net::IpAddr};

use super::{Address, Bindings, Change, Grounds, Mac, Source, Station, policy::Conflict};
use crate::{
    config::PortId,
    control::{
        api::{Refusal, Role, Severity},
        events::Subject,
        net::Net,
    },
    wire::{MacAddr, Vlan},
};

const IN_CONFIGURATION: &str = "change the configuration file, then run `secap reload`";

/// The VLAN in which the operator means a host at this port, whether or not they have named it.
fn locate(net: &Net, id: &PortId, mac: MacAddr, named: Option<Vlan>) -> Result<Mac, Refusal> {
    match named.or_else(|| net.ports.untagged_vlan_of(&net.env, id, mac)) {
        Some(vlan) if net.ports.may_carry(&net.env, id, vlan) => Ok(vlan.with(mac)),
        Some(vlan) => {
            Err(Refusal::new(format!("{id} is not in VLAN {vlan}")).help(IN_CONFIGURATION))
        }
        None => Err(Refusal::new(format!("{id} is a trunk with no native VLAN"))
            .help("name the host's VLAN: `secap bind --vlan NUMBER`")),
    }
}

impl Bindings {
    /// `secap bind`: gives a port a host with these addresses, whoever had them.
    pub fn bind(
        &mut self,
        net: &mut Net,
        id: &PortId,
        (mac, vlan): (MacAddr, Option<Vlan>),
        ips: &[IpAddr],
    ) -> Result<(), Refusal> {
        let mac = locate(net, id, mac, vlan)?;
        if matches!(net.role(id), Role::Link | Role::Vetting) {
            return Err(Refusal::new(format!("{id} is part of a link, so it has no host"))
                .help(format!("`secap unlock {id}` forgets a link that has been unplugged")));
        }
        let vlans = &net.env.vlans;
        let mut declared = vlans.of(id).filter_map(|vlan| vlans.get(vlan).ports.get(id)?.mac);
        let other = declared.find(|&other| other != *mac && net.is_single_host(id));
        drop(declared);
        if let Some(other) = other {
            let message = format!("{id} is declared to have {other}");
            return Err(Refusal::new(message).help(IN_CONFIGURATION));
        }
        self.bind_statically(net, id, Grounds::Operator, mac, ips).map_err(|conflict| {
            match conflict {
                Conflict::Declared(..) => Refusal::new(conflict.to_string()).help(IN_CONFIGURATION),
                Conflict::Reserved(address) => Refusal::new(format!(
                    "{address} cannot be bound: it is a group address or another that no host \
                     can send from, a shared one, or the network's own"
                )),
                _ => Refusal::new(format!("{mac} cannot be bound: {conflict}")),
            }
        })?;
        net.revoke_locks(id);
        let ips: String = ips.iter().map(|ip| format!(", {ip}")).collect();
        net.env.raise(
            Severity::Info,
            "bound",
            Subject::Command(id),
            format!("bound to {mac}{ips}"),
        );
        Ok(())
    }

    /// These addresses replace those that the host was bound to before.
    pub(super) fn bind_statically(
        &mut self,
        net: &mut Net,
        id: &PortId,
        grounds: Grounds,
        mac: Mac,
        ips: &[IpAddr],
    ) -> Result<(), Conflict> {
        let source = if grounds == Grounds::Config { Source::Declared } else { Source::Bound };
        let replaced = self.table.ips_at(id, |ip, old| {
            old.host(ip) == Some(mac) && old.source == Source::Bound && !ips.contains(&ip)
        });
        let gains = ips
            .iter()
            .map(|&ip| Change::GainIp(mac.vlan.with(ip), Address::new(id, Some(*mac), source)));
        let changes = [Change::GainMac(mac, Station::new(id, source))].into_iter().chain(gains);
        let changes = changes.chain(replaced.into_iter().map(Change::LoseIp));
        self.decide(net, id, grounds, changes.collect())?;
        self.keep_one_host(net, id, Some(mac));
        Ok(())
    }

    /// A port keeps its host through a change of mode, as far as the new mode has room for it.
    pub fn fit_mode(&mut self, net: &mut Net, id: &PortId) {
        self.keep_one_host(net, id, self.table.station_at(id));
        // What ages depends on the mode.
        self.stale_macs.extend(self.table.macs_at(id));
        self.stale_ips.extend(self.table.ips_at(id, |_, _| true));
    }

    /// Leaves a single-host port with one station and one IPv4 address in each VLAN, besides what is static.
    pub(super) fn keep_one_host(&mut self, net: &mut Net, id: &PortId, keep: Option<Mac>) {
        if !net.is_single_host(id) {
            return;
        }
        let is_other = |mac: &Mac| keep.is_none_or(|keep| *keep != **mac);
        for mac in self.table.macs_at(id).into_iter().filter(is_other) {
            if self.table.station(mac).is_some_and(|station| station.source != Source::Shared) {
                self.decide_one(net, id, Grounds::Operator, Change::LoseMac(mac));
            }
        }
        let locks = self.locked_ips(net, id).into_iter().filter(|ip| ip.is_ipv4());
        let mut locks: Vec<_> =
            locks.filter_map(|ip| Some((ip, self.table.address(ip)?.source))).collect();
        locks.sort_by_key(|&(ip, source)| (ip.vlan, Reverse(source)));
        let spare = locks.chunk_by(|one, other| one.0.vlan == other.0.vlan).flat_map(|it| &it[1..]);
        for &(ip, _) in spare.filter(|(_, source)| !source.is_static()) {
            self.decide_one(net, id, Grounds::Operator, Change::LoseIp(ip));
        }
    }

    /// Removes a port's bindings, but for those that the configuration declares.
    pub fn clear_port(&mut self, net: &mut Net, id: &PortId) {
        let ips = self.table.ips_at(id, |_, _| true).into_iter().map(Change::LoseIp);
        for loss in ips.chain(self.table.macs_at(id).into_iter().map(Change::LoseMac)) {
            self.decide_one(net, id, Grounds::Operator, loss);
        }
        self.release_reservations(net, |_, _, last| last == id);
        self.doubtful_reports.remove(id);
        self.churn.remove(id);
    }

    /// Sets a port's `mac_lock`. Its other locks stay as they are.
    pub fn set_mac_lock(
        &mut self,
        net: &mut Net,
        id: &PortId,
        mac: MacAddr,
    ) -> Result<(), Refusal> {
        if mac == MacAddr::ZERO {
            self.clear_port(net, id);
            return Ok(());
        }
        let vlan = locate(net, id, mac, None)?.vlan;
        let locks =
            self.table.addresses_at(id).filter(|(ip, it)| it.mac.is_some() && ip.vlan == vlan);
        let kept: Vec<_> = locks
            .map(|(ip, old)| Change::GainIp(ip, Address { mac: Some(mac), ..old.clone() }))
            .collect();
        self.bind(net, id, (mac, None), &[])?;
        for gain in kept {
            self.decide_one(net, id, Grounds::Operator, gain);
        }
        Ok(())
    }

    /// Sets a port's `ipv4_lock`, or adds to its `ipv6_lock`. An unspecified address empties it.
    pub fn set_ip_lock(&mut self, net: &mut Net, id: &PortId, ip: IpAddr) -> Result<(), Refusal> {
        let same_family = |other: IpAddr| other.is_ipv4() == ip.is_ipv4();
        if ip.is_unspecified() {
            for lock in self.table.ips_at(id, |ip, _| same_family(*ip)) {
                self.decide_one(net, id, Grounds::Operator, Change::LoseIp(lock));
            }
            return Ok(());
        }
        let mac = self.table.station_at(id).ok_or_else(|| {
            Refusal::new(format!("{id} has no host to give {ip} to")).help("set its mac_lock first")
        })?;
        let kept = self.table.ips_at(id, |other, address| {
            let is_replaced = same_family(*other) && ip.is_ipv4();
            address.source == Source::Bound && other.vlan == mac.vlan && !is_replaced
        });
        let ips: Vec<_> = kept.iter().map(|kept| **kept).chain([ip]).collect();
        self.bind(net, id, (*mac, Some(mac.vlan)), &ips)
    }
}
