//! The namespaces of a testbed, and the cables between them.

use std::{
    collections::{BTreeMap, BTreeSet},
    os::fd::{AsFd, AsRawFd},
    thread,
    time::Duration,
};

use anyhow::{Context, Result};
use ipnet::IpNet;
use nix::net::if_::if_nametoindex;

use super::kernel::{self, End, link};
use crate::{
    config::{PortId, SwitchName},
    testbed::{
        Host,
        real::{
            CONTROLLER, Plan, Target, docker::CONTROL_INTERFACE, namespace::Namespace,
            plan::control_ends,
        },
        topology::some_of,
    },
    wire::MacAddr,
};

pub const HOST_INTERFACE: &str = "eth0";

/// Leaves room for tags on a host's full-size frame.
const SWITCH_MTU: u32 = 1600;

/// Each host's first multicasts reach every other host, which with more than this many takes longer
/// than all the rest of the start. Those of a larger testbed are over before the switches run.
const MOST_HOSTS_HEARD: usize = 256;
/// What a new host's multicasts and routes cost each BMv2. Hosts that start faster than that can
/// leave the switches too far behind to answer the controller.
const HOST_AT_A_SLOW_SWITCH: Duration = Duration::from_millis(4);
const LONGEST_ADDRESSING: Duration = Duration::from_secs(90);
const HUSHED: &[(&str, &str)] = &[
    ("ipv6/conf/eth0/router_solicitations", "0"),
    ("ipv6/conf/eth0/mldv2_unsolicited_report_interval", "10"),
];

/// A new namespace inherits these from the machine.
const EVERYWHERE: &[(&str, &str)] = &[
    ("ipv4/ip_forward", "0"),
    ("ipv4/conf/all/route_localnet", "0"),
    ("ipv4/conf/default/route_localnet", "0"),
];

const AT_HOSTS: &[(&str, &str)] = &[
    ("ipv4/conf/all/rp_filter", "0"),
    ("ipv4/conf/default/rp_filter", "0"),
    ("ipv6/conf/default/disable_ipv6", "0"),
];

/// The kernel behind a switch's ports must neither speak on them nor listen to them.
const AT_SWITCHES: &[(&str, &str)] = &[
    ("ipv6/conf/default/disable_ipv6", "1"),
    ("ipv4/conf/all/rp_filter", "1"),
    ("ipv4/conf/default/rp_filter", "1"),
    // Connections keep clear of the ports that switches listen on.
    ("ipv4/ip_local_port_range", "20000 49999"),
];

pub struct Wiring {
    plan: Plan,
    /// Of each host and switch, and of the controller. Without Docker, switches share the last.
    namespaces: BTreeMap<String, Namespace>,
    /// Ports whose cable is out.
    pulled: BTreeSet<PortId>,
    last_index: u32,
}

impl Wiring {
    /// Makes the controller's namespace ready, and proves that cables can be made.
    pub fn new(plan: &Plan, home: Namespace) -> Result<Self> {
        kernel::tune(&[EVERYWHERE, AT_SWITCHES].concat())?;
        kernel::change(link("lo").up())?;
        let mut wiring = Self {
            plan: plan.clone(),
            namespaces: BTreeMap::from([(CONTROLLER.into(), home)]),
            pulled: BTreeSet::new(),
            last_index: 100,
        };
        let trial = Namespace::create()?;
        wiring.cable([("a", &trial), ("b", &trial)])?;
        Ok(wiring)
    }

    pub fn namespace(&self, node: &str) -> Result<&Namespace> {
        self.namespaces.get(node).with_context(|| {
            let topology = &self.plan.topology;
            let hosts = some_of(topology.hosts.iter().map(|host| &host.name));
            let switches = some_of(topology.switches());
            format!("there is no {node:?}; the hosts are {hosts}, and the switches {switches}")
        })
    }

    pub fn namespaces(&self) -> impl Iterator<Item = &Namespace> {
        self.namespaces.values()
    }

    /// Does something on a host's network.
    pub fn at_host<T>(&self, host: &str, act: impl FnOnce() -> Result<T>) -> Result<T> {
        self.plan.topology.host(host)?;
        self.namespace(host)?.run(act).with_context(|| format!("at {host}"))
    }

    /// Puts a host or switch in a namespace, with the cables that it had in another.
    pub fn house(&mut self, node: &str, namespace: Namespace) -> Result<()> {
        let host = self.plan.topology.host(node).ok();
        namespace.run(|| {
            kernel::tune(
                &[EVERYWHERE, if host.is_some() { AT_HOSTS } else { AT_SWITCHES }].concat(),
            )?;
            kernel::change(link("lo").up())
        })?;
        let Some(old) = self.namespaces.insert(node.into(), namespace.clone()) else {
            return Ok(());
        };
        let interfaces = match host {
            Some(_) => vec![HOST_INTERFACE.into()],
            None => {
                let ports = self.ports_of(&node.parse()?).into_iter();
                ports
                    .map(|port| self.plan.interface(&port))
                    .chain([CONTROL_INTERFACE.into()])
                    .collect()
            }
        };
        let there = namespace.as_fd().as_raw_fd();
        old.run(|| {
            interfaces.iter().try_for_each(|name| kernel::change(link(name).setns_by_fd(there)))
        })?;
        match host {
            Some(host) => self.raise_host(host, host.ips.clone())?,
            None => self.raise_switch(&node.parse()?)?,
        }
        self.pulled.iter().try_for_each(|port| self.set_end(port, false))
    }

    /// Lays every cable, once every host and switch is housed. Hosts get no address yet, unless
    /// they are many.
    pub fn lay(&mut self) -> Result<()> {
        let plan = self.plan.clone();
        for host in &plan.topology.hosts {
            let near = self.namespace(&host.name)?.clone();
            let far = self.namespace(host.port.switch.as_str())?.clone();
            self.cable([(HOST_INTERFACE, &near), (&plan.interface(&host.port), &far)])?;
            if self.is_hushed() {
                near.run(|| kernel::tune(HUSHED))?;
                self.raise_host(host, host.ips.clone())?;
            } else {
                self.raise_host(host, Vec::new())?;
            }
        }
        for [a, b] in &plan.topology.links {
            let near = self.namespace(a.switch.as_str())?.clone();
            let far = self.namespace(b.switch.as_str())?.clone();
            self.cable([(&plan.interface(a), &near), (&plan.interface(b), &far)])?;
        }
        for (index, switch) in plan.topology.switches().enumerate() {
            if plan.docker.is_some() {
                let (name, home) =
                    (format!("mgmt{}", index + 1), self.namespace(CONTROLLER)?.clone());
                let far = self.namespace(switch.as_str())?.clone();
                self.cable([(&name, &home), (CONTROL_INTERFACE, &far)])?;
                kernel::set_addresses(&name, [control_ends(index)[0]].into_iter())?;
                kernel::change(link(&name).up())?;
            }
            self.raise_switch(switch)?;
        }
        plan.topology.unplugged.iter().try_for_each(|port| self.set_link(port, false))
    }

    /// Makes a bridge on the controller's network.
    pub fn add_bridge(&self, name: &str, address: IpNet) -> Result<()> {
        kernel::add_bridge(name)?;
        kernel::set_addresses(name, [address].into_iter())
    }

    /// Plugs a node that is neither host nor switch into a bridge, by a cable of the node's name.
    pub fn join_bridge(&mut self, bridge: &str, node: &str, address: IpNet) -> Result<()> {
        let (home, far) = (self.namespace(CONTROLLER)?.clone(), self.namespace(node)?.clone());
        self.cable([(node, &home), (HOST_INTERFACE, &far)])?;
        kernel::change(link(node).controller(if_nametoindex(bridge)?).up())?;
        far.run(|| {
            kernel::set_addresses(HOST_INTERFACE, [address].into_iter())?;
            kernel::change(link(HOST_INTERFACE).up())
        })
    }

    pub fn address_hosts(&self) -> Result<()> {
        let topology = &self.plan.topology;
        let slow_switches =
            if self.plan.target == Target::Embedded { 0 } else { topology.switches().len() };
        for host in topology.hosts.iter().filter(|_| !self.is_hushed()) {
            self.readdress(&host.name, host.mac, host.ips.clone())?;
            let pause = HOST_AT_A_SLOW_SWITCH.mul_f64(slow_switches as f64);
            thread::sleep(pause.min(LONGEST_ADDRESSING.div_f64(topology.hosts.len() as f64)));
        }
        Ok(())
    }

    fn is_hushed(&self) -> bool {
        self.plan.topology.hosts.len() > MOST_HOSTS_HEARD
    }

    pub fn readdress(&self, host: &str, mac: MacAddr, ips: Vec<IpNet>) -> Result<()> {
        let host = Host { mac, ips, ..self.plan.topology.host(host)?.clone() };
        // Without these, a host that has no address sends nothing.
        let (no_link_local, take_advertisements) =
            if host.ips.is_empty() { ("1", "0") } else { ("0", "1") };
        self.at_host(&host.name, || {
            kernel::change(link(HOST_INTERFACE).address(mac.0.into()))?;
            kernel::set_addresses(HOST_INTERFACE, host.addresses())?;
            kernel::tune(&[
                ("ipv6/conf/eth0/addr_gen_mode", no_link_local),
                ("ipv6/conf/eth0/accept_ra", take_advertisements),
            ])?;
            kernel::flush_neighbours()
        })
    }

    /// Pulls the cable at a port, or puts it back.
    pub fn set_link(&mut self, port: &PortId, up: bool) -> Result<()> {
        let topology = &self.plan.topology;
        topology.check_port(port)?;
        let cable = topology.links.iter().find(|cable| cable.contains(port));
        for end in cable.map_or(std::slice::from_ref(port), |cable| cable) {
            self.set_end(end, up).with_context(|| format!("at {end}"))?;
            if up {
                self.pulled.remove(end);
            } else {
                self.pulled.insert(end.clone());
            }
        }
        Ok(())
    }

    /// The cables between switches that are in.
    pub fn plugged(&self) -> impl Iterator<Item = &[PortId; 2]> {
        self.plan.topology.links.iter().filter(|[end, _]| !self.pulled.contains(end))
    }

    fn set_end(&self, port: &PortId, up: bool) -> Result<()> {
        let (name, switch) = (self.plan.interface(port), self.namespace(port.switch.as_str())?);
        if self.plan.target == Target::Embedded {
            return switch
                .run(|| kernel::change(if up { link(&name).up() } else { link(&name).down() }));
        }
        // While one of its interfaces is down, BMv2 waits in libpcap and reads none of the others.
        switch.run(|| kernel::mute(&name, !up))?;
        let mut host = self.plan.topology.hosts.iter().filter(|host| host.port == *port);
        host.try_for_each(|host| self.at_host(&host.name, || kernel::mute(HOST_INTERFACE, !up)))
    }

    fn cable(&mut self, ends: [(&str, &Namespace); 2]) -> Result<()> {
        kernel::add_veth(ends.map(|(name, namespace)| {
            self.last_index += 1;
            End { name, index: self.last_index, namespace }
        }))
    }

    fn ports_of(&self, switch: &SwitchName) -> Vec<PortId> {
        let numbers = &self.plan.topology.config.switches[switch].ports;
        numbers.iter().map(|&number| switch.port(number)).collect()
    }

    fn raise_host(&self, host: &Host, ips: Vec<IpNet>) -> Result<()> {
        self.readdress(&host.name, host.mac, ips)?;
        self.at_host(&host.name, || {
            self.suit_target(HOST_INTERFACE)?;
            kernel::change(link(HOST_INTERFACE).up())
        })
    }

    fn raise_switch(&self, switch: &SwitchName) -> Result<()> {
        let namespace = self.namespace(switch.as_str())?;
        for port in self.ports_of(switch) {
            let name = self.plan.interface(&port);
            let interface = link(&name).mtu(SWITCH_MTU).arp(false).up();
            namespace.run(|| self.suit_target(&name).and_then(|()| kernel::change(interface)))?;
        }
        if self.plan.docker.is_some() {
            let index = self.plan.topology.switches().take_while(|&other| other != switch).count();
            namespace.run(|| {
                kernel::set_addresses(CONTROL_INTERFACE, [control_ends(index)[1]].into_iter())?;
                kernel::change(link(CONTROL_INTERFACE).up())
            })?;
        }
        Ok(())
    }

    /// Only the embedded switch passes on the work that offloads leave undone in a frame.
    fn suit_target(&self, interface: &str) -> Result<()> {
        match self.plan.target {
            Target::Embedded => Ok(()),
            Target::Bmv2 | Target::Stratum => kernel::disable_offloads(interface),
        }
    }
}
