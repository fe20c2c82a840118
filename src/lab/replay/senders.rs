//! Giving each sender in a capture a port.

use std::{collections::BTreeMap, fmt, net::IpAddr, str::FromStr};

use etherparse::{LaxNetSlice, LaxSlicedPacket};

use crate::{
    config::{Config, PortId},
    wire::{Arp, MacAddr, ethernet},
};

/// Who sent a frame, as far as the capture shows.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sender {
    Mac(MacAddr),
    Ip(IpAddr),
}

impl FromStr for Sender {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        (text.parse().map(Self::Mac).or_else(|_| text.parse().map(Self::Ip)))
            .map_err(|_| format!("{text:?} is neither a MAC nor an IP address"))
    }
}

impl fmt::Display for Sender {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Mac(mac) => mac.fmt(out),
            Self::Ip(ip) => ip.fmt(out),
        }
    }
}

fn source_ip(frame: &[u8]) -> Option<IpAddr> {
    let ip: IpAddr = match LaxSlicedPacket::from_ethernet(frame).ok()?.net? {
        LaxNetSlice::Ipv4(ip) => ip.header().source().into(),
        LaxNetSlice::Ipv6(ip) => ip.header().source().into(),
        _ => Arp::parse(frame)?.1.sender.1.into(),
    };
    Some(ip).filter(|ip| !ip.is_unspecified())
}

#[derive(Default)]
pub struct Seating {
    /// Senders whose port the user or the configuration names.
    pub fixed: BTreeMap<Sender, PortId>,
    /// The ports that may use each shared MAC, which the routers behind it take in turn.
    shared: BTreeMap<MacAddr, Vec<PortId>>,
    /// Ports for everyone else, the longest unused first.
    pub open: Vec<(PortId, Option<Sender>)>,
}

impl Seating {
    pub fn new(config: &Config, placed: &[(Sender, PortId)]) -> Self {
        let declared =
            config.ports.iter().filter_map(|(id, port)| Some((Sender::Mac(port.mac?), id.clone())));
        let shared =
            config.shared.iter().filter_map(|shared| Some((shared.mac?, shared.ports.clone())));
        Self {
            fixed: declared.chain(placed.iter().cloned()).collect(),
            shared: shared.collect(),
            open: Vec::new(),
        }
    }

    /// The frame's port if that is fixed, or else who needs one.
    pub fn identify(&mut self, frame: &[u8]) -> Result<PortId, Sender> {
        let mac = ethernet::source(frame).unwrap_or_default();
        let ip = source_ip(frame).map(Sender::Ip);
        if let Some(port) = ip.iter().chain([&Sender::Mac(mac)]).find_map(|one| self.fixed.get(one))
        {
            return Ok(port.clone());
        }
        let Some(ports) = self.shared.get(&mac) else { return Err(Sender::Mac(mac)) };
        let is_free = |port: &&PortId| {
            !self.fixed.iter().any(|(sender, at)| at == *port && matches!(sender, Sender::Ip(_)))
        };
        match (ports.iter().find(is_free).cloned(), ip) {
            (Some(port), Some(ip)) => Ok(self.fixed.entry(ip).or_insert(port).clone()),
            (_, None) => ports.first().cloned().ok_or(Sender::Mac(mac)),
            (None, Some(ip)) => Err(ip),
        }
    }

    /// A sender's port, and whether it was another's until now.
    pub fn seat(&mut self, sender: Sender) -> Option<(PortId, bool)> {
        let own = self.open.iter().position(|(_, seated)| *seated == Some(sender));
        let index = own.or((!self.open.is_empty()).then_some(0))?;
        let (port, before) = self.open.remove(index);
        self.open.push((port.clone(), Some(sender)));
        Some((port, before.is_some_and(|before| before != sender)))
    }
}
