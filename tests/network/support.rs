//! Short ways to set up a network, and to ask what it did.

pub use std::{net::IpAddr, time::Duration};

pub use secap::{
    config::{Config, Mode, PortId, Profile},
    control::api::{LinkState, LinkView, PortView, Request, Response, Role},
    lab::frames::{self, datagram},
    testbed::{Memory, Network, Topology, Wait, memory::Options},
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
    fn view(&mut self, at: &str) -> PortView;
    fn links(&mut self) -> Vec<LinkView>;
    /// The state of the link at a port.
    fn link(&mut self, at: &str) -> Option<LinkState>;
    fn set_mode(&mut self, at: &str, mode: Mode);
    /// What the switch does with a frame: `admit`, `controller`, or the reason that it drops for.
    fn verdict(&mut self, at: &str, frame: &[u8]) -> String;
    /// Sends a frame from one host, and returns what then reaches another.
    fn pass(&mut self, from: &str, frame: &[u8], to: &str) -> Vec<Vec<u8>>;
    /// A register's cells, decoded, as read from the switch.
    fn register(&mut self, at: &str, name: &str) -> String;
    /// Whether there has been an event of this kind.
    fn said(&mut self, kind: &str) -> bool;
    /// Passes all frames between x1 and x3, both ways.
    fn bridge_spares(&mut self, delay: Duration);
    /// Runs with an unmanaged switch between x1 and x3. A relay would count hops, and end a storm.
    fn run_with_desk_switch(&mut self, time: Duration);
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

    fn view(&mut self, at: &str) -> PortView {
        let Response::Ports(ports) = self.ask(Request::Ports) else { unreachable!() };
        ports.into_iter().find(|view| view.port == port(at)).unwrap()
    }

    fn links(&mut self) -> Vec<LinkView> {
        let Response::Links(links) = self.ask(Request::Links) else { unreachable!() };
        links
    }

    fn link(&mut self, at: &str) -> Option<LinkState> {
        let at = port(at);
        self.links().iter().find(|link| link.a == at || link.b == at).map(|link| link.state)
    }

    fn set_mode(&mut self, at: &str, mode: Mode) {
        let PortId { switch, number } = port(at);
        self.ask(Request::SetMode { switch, port: Some(number), mode });
    }

    fn verdict(&mut self, at: &str, frame: &[u8]) -> String {
        let before = self.view(at).drops;
        let outcome = self.inject(&port(at), frame).unwrap();
        self.run(10 * MILLISECOND);
        let drops = self.view(at).drops;
        match drops.into_iter().find(|(reason, count)| before.get(reason) != Some(count)) {
            Some((reason, _)) => {
                assert_eq!(outcome.frames, [], "dropped for {reason}, and yet forwarded");
                reason
            }
            None if outcome.frames.iter().any(|(_, sent)| sent == frame) => "admit".into(),
            None if !outcome.packet_ins.is_empty() => "controller".into(),
            None => "nothing".into(),
        }
    }

    fn pass(&mut self, from: &str, frame: &[u8], to: &str) -> Vec<Vec<u8>> {
        self.tap(to).unwrap();
        self.send(from, frame).unwrap();
        self.run(30 * MILLISECOND);
        self.receive(to).unwrap().into_iter().map(|got| got.frame).collect()
    }

    fn register(&mut self, at: &str, name: &str) -> String {
        let PortId { switch, number } = port(at);
        let request = Request::Registers { switch, name: Some(name.into()), port: Some(number) };
        let Response::Registers(cells) = self.ask(request) else { unreachable!() };
        cells.into_iter().map(|cell| cell.value).collect::<Vec<_>>().join(" ")
    }

    fn said(&mut self, kind: &str) -> bool {
        self.events().unwrap().iter().any(|event| event.kind == kind)
    }

    fn run_with_desk_switch(&mut self, time: Duration) {
        let end = self.now() + time;
        ["x1", "x3"].iter().for_each(|host| self.tap(host).unwrap());
        while self.now() < end {
            self.run(MILLISECOND);
            for (from, to) in [("x1", "x3"), ("x3", "x1")] {
                // Like any bridge, it keeps LLDP to itself.
                let got = self.receive(from).unwrap().into_iter();
                for got in got.filter(|got| got.frame[12..14] != [0x88, 0xcc]) {
                    self.send(to, &got.frame).unwrap();
                }
            }
        }
    }

    fn bridge_spares(&mut self, delay: Duration) {
        for (from, to) in [("x1", "x3"), ("x3", "x1")] {
            self.relay(from, to, Box::new(move |_, _| Some(delay))).unwrap();
        }
    }
}

/// A broadcast ARP request, from a MAC that says it has an address.
pub fn who_has(src: MacAddr, sender: &str) -> Vec<u8> {
    let arp = Arp::request((src, sender.parse().unwrap()), [10, 0, 0, 250].into());
    arp.emit(&Ethernet::new(src, MacAddr::BROADCAST))
}

/// A datagram to h3, over the IP version of `source`.
pub fn to_h3(src: MacAddr, source: &str) -> Vec<u8> {
    let destination = if source.contains(':') { "fe80::ff:fe00:3" } else { "10.0.0.3" };
    datagram((src, ip(source)), (mac(3), ip(destination)))
}

/// The frame with some bytes replaced.
pub fn patched(frame: &[u8], at: usize, bytes: &[u8]) -> Vec<u8> {
    let mut frame = frame.to_vec();
    frame[at..at + bytes.len()].copy_from_slice(bytes);
    frame
}

/// Changes a configuration by giving its `ports` and `shared` in YAML.
pub fn declare(yaml: &str) -> impl FnOnce(&mut Config) {
    let given: Config = serde_saphyr::from_str(yaml).unwrap();
    move |config| (config.ports, config.shared) = (given.ports, given.shared)
}
