//! Short ways to set up a network, and to ask what it did.

pub use std::{net::IpAddr, time::Duration};

pub use secap::{
    config::{Config, PortId},
    control::api::{LinkState, Request, Response, Role},
    testbed::{Memory, Network, Topology, memory::Options},
    wire::{Arp, Ethernet, MacAddr},
};

pub const SECOND: Duration = Duration::from_secs(1);
pub const MILLISECOND: Duration = Duration::from_millis(1);

pub fn port(text: &str) -> PortId {
    text.parse().unwrap()
}

pub fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

/// The MAC of host `hN`, or a made-up one.
pub const fn mac(n: u8) -> MacAddr {
    MacAddr([2, 0, 0, 0, 0, n])
}

pub fn network(shape: &str, options: Options, change: impl FnOnce(&mut Config)) -> Memory {
    let mut topology: Topology = shape.parse().unwrap();
    change(&mut topology.config);
    topology.config.validate().unwrap();
    let mut net = Memory::new(topology, options).unwrap();
    net.settle().unwrap();
    net
}

/// The paper's topology, where no host has spoken yet.
pub fn silent_paper(change: impl FnOnce(&mut Config)) -> Memory {
    network("paper", Options::default(), change)
}

/// The paper's topology, with its four hosts learned.
pub fn paper_with(change: impl FnOnce(&mut Config)) -> Memory {
    let mut net = silent_paper(change);
    net.greet();
    net
}

pub fn paper() -> Memory {
    paper_with(|_| {})
}

pub trait Shorthand {
    fn run(&mut self, time: Duration);
    fn ask(&mut self, request: Request) -> Response;
    fn reaches(&mut self, host: &str, address: &str) -> bool;
    /// Has every host with an address ping the next.
    fn greet(&mut self);
    fn role(&mut self, at: &str) -> Role;
    fn view(&mut self, at: &str) -> secap::control::api::PortView;
    fn links(&mut self) -> Vec<secap::control::api::LinkView>;
}

impl Shorthand for Memory {
    fn run(&mut self, time: Duration) {
        self.wait(time).unwrap();
    }

    fn ask(&mut self, request: Request) -> Response {
        self.request(request).unwrap()
    }

    fn reaches(&mut self, host: &str, address: &str) -> bool {
        self.ping(host, ip(address)).unwrap()
    }

    fn greet(&mut self) {
        let hosts = self.topology().hosts.iter();
        let hosts: Vec<_> =
            hosts.filter_map(|host| Some((host.name.clone(), host.ipv4()?))).collect();
        for (index, (name, _)) in hosts.iter().enumerate() {
            let next = hosts[(index + 1) % hosts.len()].1;
            assert!(self.ping(name, next.into()).unwrap(), "{name} cannot reach {next}");
        }
        self.run(50 * MILLISECOND);
    }

    fn role(&mut self, at: &str) -> Role {
        self.view(at).role
    }

    fn view(&mut self, at: &str) -> secap::control::api::PortView {
        let Response::Ports(ports) = self.ask(Request::Ports) else { unreachable!() };
        ports.into_iter().find(|view| view.port == port(at)).unwrap()
    }

    fn links(&mut self) -> Vec<secap::control::api::LinkView> {
        let Response::Links(links) = self.ask(Request::Links) else { unreachable!() };
        links
    }
}

/// A broadcast ARP request, from a MAC that says it has an address.
pub fn who_has(src: MacAddr, sender: &str) -> Vec<u8> {
    let arp = Arp::request((src, sender.parse().unwrap()), [10, 0, 0, 250].into());
    arp.emit(&Ethernet::new(src, MacAddr::BROADCAST))
}
