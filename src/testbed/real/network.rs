//! A running testbed as scenarios see it.

use std::{
    io::ErrorKind,
    net::{IpAddr, Ipv4Addr, UdpSocket},
    os::fd::OwnedFd,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use etherparse::{
    IcmpEchoHeader, Icmpv4Header, Icmpv4Type, Icmpv6Header, Icmpv6Type, SlicedPacket,
    TransportSlice,
};
use ipnet::IpNet;
use nix::sys::socket::{setsockopt, sockopt::BindToDevice};

use super::{
    Testbed,
    orders::{self, Order, Socket},
    taps::{self, Pump, Tap},
};
use crate::{
    config::PortId,
    control::{
        api::{Event, Request, Response},
        ask::Asks,
        detail::PortDetail,
    },
    daemon::Client,
    testbed::{Captured, Host, Network, Relay, Topology},
    wire::MacAddr,
};

impl Testbed {
    /// The management client of its controller.
    pub fn controller(&mut self) -> Result<&Client> {
        let client = self.controller.take().map_or_else(|| Client::connect(self.dir()), Ok)?;
        Ok(self.controller.insert(client))
    }

    /// The IPv4 address that a host has now, or else an IPv6 one from the topology.
    pub(crate) fn address_of(&self, host: &Host) -> Result<Option<IpAddr>> {
        // Connecting sends nothing. It has the kernel choose a source, even where it has no route.
        let socket = UdpSocket::from(self.socket(&host.name, Socket::Icmpv4)?);
        setsockopt(&socket, BindToDevice, &"eth0".into())?;
        let own =
            socket.connect((Ipv4Addr::new(192, 0, 2, 1), 0)).and_then(|()| socket.local_addr());
        let own =
            own.ok().map(|own| own.ip()).filter(|ip| !ip.is_unspecified() && !ip.is_loopback());
        Ok(own.or_else(|| host.ips.iter().map(IpNet::addr).find(IpAddr::is_ipv6)))
    }

    fn socket(&self, host: &str, kind: Socket) -> Result<OwnedFd> {
        let ((), mut sockets) = orders::give(&self.files, &Order::Open(host.into(), kind))?;
        sockets.pop().context("the supervisor sent no socket")
    }
}

impl Network for Testbed {
    fn topology(&self) -> &Topology {
        &self.plan.topology
    }

    fn now(&self) -> Duration {
        self.opened.elapsed()
    }

    fn wait(&mut self, time: Duration) -> Result<()> {
        std::thread::sleep(time);
        Ok(())
    }

    fn request(&mut self, request: Request) -> Result<Response> {
        self.controller()?.request(request)
    }

    fn describe_ports(&mut self) -> Result<Vec<PortDetail>> {
        Client::connect(self.dir())?.port_details()
    }

    fn events(&mut self) -> Result<Vec<Event>> {
        Ok(self.controller()?.events(0, None)?.into_iter().map(|logged| logged.event).collect())
    }

    fn send(&mut self, host: &str, frame: &[u8]) -> Result<()> {
        if !self.senders.contains_key(host) {
            self.senders.insert(host.into(), self.socket(host, Socket::Sender)?);
        }
        taps::send(&self.senders[host], frame)
            .with_context(|| format!("{host} cannot send a frame of {} bytes", frame.len()))
    }

    fn tap(&mut self, host: &str) -> Result<()> {
        self.taps.insert(host.into(), Tap::new(self.socket(host, Socket::Tap)?, self.opened)?);
        Ok(())
    }

    fn receive(&mut self, host: &str) -> Result<Vec<Captured>> {
        self.taps.get(host).map(Tap::take).with_context(|| format!("{host} is not tapped"))
    }

    fn relay(&mut self, from: &str, to: &str, relay: Relay) -> Result<()> {
        let (from, to) = (self.socket(from, Socket::Tap)?, self.socket(to, Socket::Sender)?);
        self.relays.push(Pump::relay(from, to, relay, self.opened)?);
        Ok(())
    }

    fn stop_relays(&mut self) {
        self.relays.clear();
    }

    fn ping_within(&mut self, host: &str, address: IpAddr, timeout: Duration) -> Result<bool> {
        let echo = IcmpEchoHeader { id: rand::random(), seq: rand::random() };
        let (kind, request) = if address.is_ipv4() {
            let header = Icmpv4Header::with_checksum(Icmpv4Type::EchoRequest(echo), &[]);
            (Socket::Icmpv4, header.to_bytes().to_vec())
        } else {
            // The kernel fills in this checksum.
            (Socket::Icmpv6, Icmpv6Header::new(Icmpv6Type::EchoRequest(echo)).to_bytes().to_vec())
        };
        let is_reply = |packet: &[u8]| match kind {
            Socket::Icmpv4 => SlicedPacket::from_ip(packet).is_ok_and(|packet| {
                matches!(packet.transport, Some(TransportSlice::Icmpv4(icmp))
                    if icmp.icmp_type() == Icmpv4Type::EchoReply(echo))
            }),
            _ => Icmpv6Header::from_slice(packet)
                .is_ok_and(|(header, _)| header.icmp_type == Icmpv6Type::EchoReply(echo)),
        };

        // A raw socket takes the same calls as a UDP socket.
        let socket = UdpSocket::from(self.socket(host, kind)?);
        let deadline = Instant::now() + timeout;
        // Without a route there is no reply either, which takes as long to learn as any other.
        let _ = socket.send_to(&request, (address, 0));
        let mut packet = [0; 2048];
        while let Some(left) = deadline.checked_duration_since(Instant::now()) {
            socket.set_read_timeout(Some(left.max(Duration::from_micros(1))))?;
            match socket.recv(&mut packet) {
                Ok(length) if is_reply(&packet[..length]) => return Ok(true),
                Ok(_) => {}
                Err(error)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                Err(error) => return Err(error).context(format!("{host} cannot ping {address}")),
            }
        }
        Ok(false)
    }

    fn neighbour(&mut self, host: &str, address: IpAddr) -> Result<Option<MacAddr>> {
        self.order(Order::Neighbour(host.into(), address))
    }

    fn flush_neighbours(&mut self, host: &str) -> Result<()> {
        self.order(Order::FlushNeighbours(host.into()))
    }

    fn readdress(&mut self, host: &str, mac: MacAddr, ips: &[IpNet]) -> Result<()> {
        self.order(Order::Readdress(host.into(), mac, ips.to_vec()))
    }

    fn set_link(&mut self, port: &PortId, up: bool) -> Result<()> {
        self.order(Order::Link(port.clone(), up))
    }
}
