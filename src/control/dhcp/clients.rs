//! The DHCP clients behind each port. Counting them is what contains starvation: a server tells
//! clients apart by hardware address or client ID, and one host can make up any number of both.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    time::{Duration, SystemTime},
};

use crate::{
    config::{PortId, Trust},
    control::{api::Severity, env::Env, net::Net},
    pipeline::Reason,
    wire::{Ethernet, InVlan, MacAddr, Vlan},
};

/// How long a client without a lease is remembered.
const PENDING: Duration = Duration::from_secs(30);
/// One host may honestly be several clients: its firmware, its installer, and both IP versions.
const SINGLE_HOST_CLIENTS: usize = 4;
/// Behind a relay, or where DHCP is not guarded, this only bounds our memory.
const UNGUARDED_CLIENTS: usize = 4096;
/// The first byte of a client ID that is a MAC address.
pub const ETHERNET_ID: u8 = 1;

#[derive(Debug, Clone, PartialEq)]
pub struct Client {
    pub mac: MacAddr,
    pub vlan: Vlan,
    pub version: Version,
    /// The client ID or DUID that servers see; empty if there is none.
    pub id: Vec<u8>,
    pub transaction: u32,
    pub name: Option<String>,
    pub tags: Vec<u8>,
    /// The router that it is behind, if it is not on this network.
    pub via: Option<MacAddr>,
    /// The server that its last request named.
    pub chosen: Option<Ipv4Addr>,
    /// What the built-in server has offered it.
    pub offer: Option<Ipv4Addr>,
    pub lease: Option<Held>,
    pub until: SystemTime,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Version {
    V4,
    V6 { link_local: Ipv6Addr, wish: Wish },
}

/// What a DHCPv6 client's last message asked for.
#[derive(Debug, Clone, PartialEq)]
pub enum Wish {
    Nothing,
    Lease,
    Confirmation(Vec<Ipv6Addr>),
}

/// A lease that a client was granted.
#[derive(Debug, Clone, PartialEq)]
pub struct Held {
    pub ip: IpAddr,
    pub since: SystemTime,
    pub server: Option<Server>,
}

/// A DHCPv4 server.
#[derive(Debug, Clone, PartialEq)]
pub struct Server {
    pub id: Ipv4Addr,
    /// The port and the MAC that it is reached by, unless it is the built-in one.
    pub way: Option<(PortId, MacAddr)>,
}

impl Client {
    pub fn new(
        vlan: Vlan,
        header: &Ethernet,
        version: Version,
        id: &[u8],
        transaction: u32,
    ) -> Self {
        Self {
            mac: header.src,
            vlan,
            version,
            id: id.to_vec(),
            transaction,
            name: None,
            tags: header.tags.clone(),
            via: None,
            chosen: None,
            offer: None,
            lease: None,
            until: SystemTime::UNIX_EPOCH,
        }
    }

    /// An address as it is in the client's VLAN.
    pub fn own<A>(&self, address: A) -> InVlan<A> {
        self.vlan.with(address)
    }

    pub fn is_v4(&self) -> bool {
        self.version == Version::V4
    }

    /// Who holds its leases. An ID that only repeats the MAC is as good as none.
    pub fn identity(&self) -> Vec<u8> {
        let is_plain = self.id.split_first() == Some((&ETHERNET_ID, &self.mac.0));
        [&self.mac.0[..], if is_plain { &[] } else { &self.id }].concat()
    }

    pub fn is(&self, other: &Self) -> bool {
        (self.mac, self.vlan) == (other.mac, other.vlan)
            && self.is_v4() == other.is_v4()
            && self.identity() == other.identity()
    }
}

#[derive(Default)]
pub struct Clients(BTreeMap<PortId, Vec<Client>>);

/// The clients that a port may have in one VLAN.
pub fn limit(net: &Net, id: &PortId, vlan: Vlan) -> usize {
    if !net.enforces(id, Reason::DhcpClient) || net.trusts(id, vlan, Trust::Dhcp) {
        UNGUARDED_CLIENTS
    } else if net.is_single_host(id) {
        SINGLE_HOST_CLIENTS
    } else {
        net.env.config.hosts.max_dhcp_clients
    }
}

impl Clients {
    pub fn all(&self, now: SystemTime, vlan: Vlan) -> impl Iterator<Item = (&PortId, &Client)> {
        let all = self.0.iter().flat_map(|(id, clients)| clients.iter().map(move |one| (id, one)));
        all.filter(move |(_, client)| now < client.until && client.vlan == vlan)
    }

    pub fn at(&self, now: SystemTime, id: &PortId, vlan: Vlan) -> impl Iterator<Item = &Client> {
        let clients = self.0.get(id).into_iter().flatten();
        clients.filter(move |client| now < client.until && client.vlan == vlan)
    }

    pub fn find(
        &self,
        now: SystemTime,
        vlan: Vlan,
        picks: impl Fn(&Client) -> bool,
    ) -> Option<(PortId, Client)> {
        let found = self.all(now, vlan).find(|(_, client)| picks(client));
        found.map(|(id, client)| (id.clone(), client.clone()))
    }

    pub fn put(&mut self, id: &PortId, client: Client) {
        self.take(id, |known| known.is(&client));
        self.0.entry(id.clone()).or_default().push(client);
    }

    /// Removes those of a port's clients that `picks` picks.
    pub fn take(&mut self, id: &PortId, picks: impl Fn(&Client) -> bool) -> Vec<Client> {
        let clients = self.0.get_mut(id).into_iter();
        clients.flat_map(|all| all.extract_if(.., |it| picks(it)).collect::<Vec<_>>()).collect()
    }

    /// Whether the port would have too many clients with this one.
    pub fn lacks_place(&self, net: &Net, id: &PortId, client: &Client) -> bool {
        let known = || self.at(net.env.now, id, client.vlan);
        !known().any(|known| known.is(client)) && known().count() >= limit(net, id, client.vlan)
    }

    /// Records a client's request, unless its port has too many clients. A host that is one of them
    /// already is never refused: it can still be the client that has no ID.
    pub fn admit(&mut self, net: &mut Net, id: &PortId, mut client: Client) -> Option<Client> {
        let now = net.env.now;
        self.take(id, |known| known.until <= now);
        if self.lacks_place(net, id, &client) {
            let macs: BTreeSet<_> = self.at(now, id, client.vlan).map(|known| known.mac).collect();
            if !macs.contains(&client.mac) {
                let limit = limit(net, id, client.vlan);
                let message = format!(
                    "ignored DHCP from {}: the port already has {limit} clients",
                    client.mac
                );
                net.env.tell(Severity::Alert, "dhcp_refused", id, message);
                return None;
            }
            // A DUID cannot be left out, so the host's earlier ones give way.
            let is_same_host = |known: &Client| known.own(known.mac) == client.own(client.mac);
            self.take(id, |known| !client.is_v4() && !known.is_v4() && is_same_host(known));
        }
        client.until = net.env.after(PENDING);
        if let Some(earlier) = self.take(id, |known| known.is(&client)).pop() {
            (client.offer, client.lease) = (earlier.offer, earlier.lease);
            client.until = client.until.max(earlier.until);
        }
        self.put(id, client.clone());
        Some(client)
    }

    /// A client counts against its port for as long as it has a lease.
    pub fn keep(&mut self, env: &Env, id: &PortId, client: Client, held: Held, time: Duration) {
        let ip = client.own(held.ip);
        self.take(id, |other| other.lease.as_ref().is_some_and(|it| other.own(it.ip) == ip));
        let until = env.after(time.max(PENDING));
        self.put(id, Client { until, offer: None, lease: Some(held), ..client });
    }
}
