//! A DHCP service that fits a topology's hosts.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::{IpAddr, Ipv4Addr},
    time::Duration,
};

use ipnet::{IpNet, Ipv4Net};

use super::Topology;
use crate::config::{DhcpConfig, Pool};

/// Addresses below this in a subnet are left, where there is room, for people to assign by hand.
const FIRST_LEASED: u32 = 100;

/// Serves the first host's subnet from its longest run of free addresses, if it has one. A host
/// that has an address there is leased that address, so it keeps working in secure mode.
pub fn serving(topology: &Topology) -> Option<DhcpConfig> {
    let nets = || topology.hosts.iter().flat_map(|host| &host.ips);
    let first_v4 = nets().find_map(|net| match net {
        IpNet::V4(net) => Some(net.trunc()),
        IpNet::V6(_) => None,
    });
    let subnet = first_v4.unwrap_or(Ipv4Net::new_assert(Ipv4Addr::new(10, 0, 0, 0), 24));

    let declared = topology.config.ports.values().flat_map(|port| &port.ips);
    let shared = topology.config.shared.iter().flat_map(|shared| &shared.ips);
    let inside = |address: IpAddr| match address {
        IpAddr::V4(address) if subnet.contains(&address) => Some(address.to_bits()),
        _ => None,
    };
    let mut reserved = BTreeSet::from([subnet.network().to_bits(), subnet.broadcast().to_bits()]);
    reserved.extend(declared.chain(shared).copied().filter_map(inside));
    let taken = &reserved | &nets().map(IpNet::addr).filter_map(inside).collect();
    let runs = taken.iter().zip(taken.iter().skip(1)).map(|(below, above)| below + 1..*above);
    let free = runs.max_by_key(ExactSizeIterator::len).filter(|run| run.len() >= 2)?;

    let server = free.end - 1;
    let preferred = subnet.network().to_bits().saturating_add(FIRST_LEASED);
    let fits = (free.start..free.start.midpoint(server)).contains(&preferred);
    let fixed = topology.hosts.iter().filter_map(|host| Some((host.mac, host.ipv4()?)));
    // The one server serves every VLAN, and hosts of two may have an address or a MAC in common.
    let (mut macs, mut ips) = (BTreeMap::new(), BTreeMap::new());
    for (mac, ip) in fixed.clone() {
        macs.entry(ip).or_insert_with(BTreeSet::new).insert(mac);
        ips.entry(mac).or_insert_with(BTreeSet::new).insert(ip);
    }
    let fixed = fixed.filter(|(mac, ip)| macs[ip].len() == 1 && ips[mac].len() == 1);
    Some(DhcpConfig {
        server: server.into(),
        lease: Duration::from_secs(3600),
        pools: vec![Pool {
            subnet,
            first: if fits { preferred } else { free.start }.into(),
            last: (server - 1).into(),
            router: None,
            dns: Vec::new(),
            switches: Vec::new(),
        }],
        fixed: fixed
            .filter(|(_, ip)| subnet.contains(ip) && !reserved.contains(&ip.to_bits()))
            .collect(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pool_lies_above_the_hosts() {
        for (shape, expected) in [
            ("paper", "10.0.0.100 10.0.0.253 10.0.0.254"),
            ("fattree,8", "10.0.0.129 10.0.0.253 10.0.0.254"),
            ("tree,4,4", "10.0.1.1 10.0.255.253 10.0.255.254"),
        ] {
            let topology: Topology = shape.parse().unwrap();
            let DhcpConfig { server, pools, fixed, .. } = topology.config.dhcp.unwrap();
            assert_eq!(format!("{} {} {server}", pools[0].first, pools[0].last), expected);
            assert_eq!(fixed[&topology.hosts[0].mac], Ipv4Addr::new(10, 0, 0, 1));
        }
    }
}
