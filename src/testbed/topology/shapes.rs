//! The built-in topologies.

use std::net::Ipv4Addr;

use anyhow::{Context, Result, anyhow, ensure};
use ipnet::IpNet;

use super::{Host, Topology, check_size};
use crate::{
    config::{CPU_PORT, Config, PortId, PortNo, SwitchName},
    wire::MacAddr,
};

const MAX_PORT: usize = CPU_PORT as usize - 1;

/// The shape that `text` names, if it names one.
pub fn parse(text: &str) -> Option<Result<Topology>> {
    let text = text.to_ascii_lowercase().replace(' ', "");
    let mut words = text.split(',');
    let shape = words.next()?;
    let usage = match shape {
        "paper" => "paper",
        "linear" => "linear,SWITCHES, such as linear,4",
        "tree" => "tree,DEPTH,FANOUT, such as tree,2,3",
        "fattree" => "fattree,K, such as fattree,4",
        _ => return None,
    };
    let sizes: Result<Vec<usize>, _> = words.map(str::parse).collect();
    let cabling = match (shape, sizes.as_deref()) {
        ("paper", Ok([])) => return Some(Ok(paper())),
        ("linear", Ok(&[switches @ (1..)])) => linear(switches),
        ("tree", Ok(&[depth @ (1..), fanout @ (1..)])) => tree(depth, fanout),
        ("fattree", Ok(&[k @ (1..)])) => fat_tree(k),
        _ => Err(anyhow!("write it as {usage}")),
    };
    let topology = cabling.and_then(|cabling| cabling.named(&text));
    Some(topology.with_context(|| format!("cannot make the topology {text}")))
}

pub fn paper() -> Topology {
    let cabling = Cabling {
        hosts: vec![port(1, 1), port(2, 2), port(3, 3), port(1, 3)],
        links: vec![[port(1, 2), port(2, 1)], [port(2, 3), port(3, 2)]],
    };
    let spares = [(1, 4), (3, 1)].map(|(switch, number)| Host {
        name: format!("x{switch}"),
        port: port(switch, number),
        mac: MacAddr::from_bits(0x0200_0001_0000 + switch as u64),
        ips: Vec::new(),
    });
    let hosts = cabling.hosts().chain(spares).collect();
    Topology::new("paper", hosts, cabling.links, Config::default()).expect("the cabling is sound")
}

/// Host N is on port 1 of switch N. Port 2 leads back along the line, and port 3 on.
fn linear(switches: usize) -> Result<Cabling> {
    check_size(switches, switches)?;
    Ok(Cabling {
        hosts: (1..=switches).map(|switch| port(switch, 1)).collect(),
        links: (1..switches).map(|switch| [port(switch, 3), port(switch + 1, 2)]).collect(),
    })
}

/// Switches are numbered level by level. Ports 1 to `fanout` lead down, and the next one up.
fn tree(depth: usize, fanout: usize) -> Result<Cabling> {
    ensure!(fanout < MAX_PORT, "the fanout can be at most {}", MAX_PORT - 1);
    let mut cabling = Cabling::default();
    let mut level = 1..2;
    for remaining in (0..depth).rev() {
        check_size(level.end - 1, level.len() * fanout)?;
        let down = level.clone().flat_map(|switch| (1..=fanout).map(move |n| port(switch, n)));
        level = level.end..level.end + level.len() * fanout;
        if remaining == 0 {
            cabling.hosts.extend(down);
        } else {
            let up = level.clone().map(|child| port(child, fanout + 1));
            cabling.links.extend(down.zip(up).map(<[PortId; 2]>::from));
        }
    }
    Ok(cabling)
}

/// Edge switches are numbered first, then aggregation, then core. The lower ports lead down.
fn fat_tree(k: usize) -> Result<Cabling> {
    ensure!(k.is_multiple_of(2) && k <= MAX_PORT, "K must be even, and at most {MAX_PORT}");
    let half = k / 2;
    let layer = k * half;
    check_size(2 * layer + half * half, layer * half)?;
    let mut cabling = Cabling::default();
    for pod in 0..k {
        let edge = |index: usize| 1 + pod * half + index;
        let aggregation = |index: usize| edge(index) + layer;
        for (i, j) in (0..half).flat_map(|i| (0..half).map(move |j| (i, j))) {
            let core = 1 + 2 * layer + i * half + j;
            cabling.hosts.push(port(edge(i), j + 1));
            cabling.links.push([port(edge(i), half + j + 1), port(aggregation(j), i + 1)]);
            cabling.links.push([port(aggregation(i), half + j + 1), port(core, pod + 1)]);
        }
    }
    Ok(cabling)
}

#[derive(Default)]
struct Cabling {
    /// The ports of h1, h2 and so on.
    hosts: Vec<PortId>,
    links: Vec<[PortId; 2]>,
}

impl Cabling {
    fn hosts(&self) -> impl Iterator<Item = Host> {
        // A /24 has room for the DHCP pool only while the hosts are few.
        let prefix = if self.hosts.len() < 200 { 24 } else { 16 };
        (1..).zip(&self.hosts).map(move |(number, port)| Host {
            name: format!("h{number}"),
            port: port.clone(),
            mac: numbered_mac(number),
            ips: vec![IpNet::new_assert(Ipv4Addr::from_bits(0x0a00_0000 + number).into(), prefix)],
        })
    }

    fn named(self, name: &str) -> Result<Topology> {
        Ok(Topology::new(name, self.hosts().collect(), self.links, Config::default())?)
    }
}

pub fn numbered_mac(number: u32) -> MacAddr {
    MacAddr::from_bits(0x0200_0000_0000 + u64::from(number))
}

fn port(switch: usize, number: usize) -> PortId {
    let name: SwitchName = format!("s{switch}").parse().expect("a letter and digits are a name");
    name.port(number as PortNo)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shapes_have_their_known_sizes() {
        for (text, switches, links, hosts) in [
            ("paper", 3, 2, 6),
            ("linear,1", 1, 0, 1),
            ("Linear, 5", 5, 4, 5),
            ("tree,4,4", 85, 84, 256),
            ("tree,7,2", 127, 126, 128),
            ("fattree,4", 20, 32, 16),
            ("fattree,8", 80, 256, 128),
        ] {
            let topology: Topology = text.parse().unwrap();
            let found = (topology.switches().len(), topology.links.len(), topology.hosts.len());
            assert_eq!(found, (switches, links, hosts), "{text}");
        }
    }

    #[test]
    fn every_switch_of_a_fat_tree_uses_all_its_ports() {
        let topology: Topology = "fattree,4".parse().unwrap();
        assert!(topology.config.switches.values().all(|switch| switch.ports == [1, 2, 3, 4]));
    }

    #[test]
    fn the_paper_topology_is_cabled_as_documented() {
        let topology = paper();
        let hosts: Vec<_> =
            topology.hosts.iter().map(|host| format!("{}@{}", host.name, host.port)).collect();
        assert_eq!(hosts, ["h1@s1:1", "h2@s2:2", "h3@s3:3", "h4@s1:3", "x1@s1:4", "x3@s3:1"]);
        assert_eq!(format!("{:?}", topology.links), "[[s1:2, s2:1], [s2:3, s3:2]]");
        let h3 = topology.host("h3").unwrap();
        assert_eq!(h3.mac.to_string(), "02:00:00:00:00:03");
        let addresses: Vec<_> = h3.addresses().map(|net| net.to_string()).collect();
        assert_eq!(addresses, ["10.0.0.3/24", "fe80::ff:fe00:3/64"]);
        assert_eq!(topology.host("x1").unwrap().addresses().count(), 0);
    }

    #[test]
    fn a_bad_shape_is_refused_with_the_cause() {
        for (text, cause) in [
            ("linear", "linear,SWITCHES"),
            ("linear,0", "linear,SWITCHES"),
            ("linear,99999999999", "at most 2000 switches"),
            ("tree,2,x", "tree,DEPTH,FANOUT"),
            ("tree,99999999999,1", "at most 2000 switches"),
            ("tree,2,253", "at most 30000 hosts"),
            ("tree,1,254", "at most 253"),
            ("fattree,3", "must be even"),
            ("ring,3", "no topology or file"),
        ] {
            let error = format!("{:#}", text.parse::<Topology>().unwrap_err());
            assert!(error.contains(cause), "{text}: {error}");
        }
    }
}
