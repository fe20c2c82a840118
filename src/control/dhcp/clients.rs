//! The DHCP clients behind each port. Counting them is what contains starvation: a server tells
//! clients apart by hardware address or client ID, and one host can make up any number of both.

use std::{
    collections::BTreeMap,
    net::{Ipv4Addr, Ipv6Addr},
    time::{Duration, SystemTime},
};

use crate::{
    config::PortId,
    control::{api::Severity, env::Env, net::Net},
    pipeline::Reason,
    wire::{Ethernet, MacAddr},
};

/// How long a client without a lease is remembered.
const PENDING: Duration = Duration::from_secs(30);
/// One host may honestly be several clients: its firmware, its installer, and both IP versions.
const SINGLE_HOST_CLIENTS: usize = 4;
/// Under a profile that does not guard DHCP, this only bounds our memory.
const UNGUARDED_CLIENTS: usize = 1024;

#[derive(Debug, Clone, PartialEq)]
pub struct Client {
    pub mac: MacAddr,
    pub version: Version,
    /// The client ID or DUID that servers see; empty if there is none.
    pub id: Vec<u8>,
    pub transaction: u32,
    pub name: Option<String>,
    pub tags: Vec<u8>,
    /// What the built-in server has offered it.
    pub offer: Option<Ipv4Addr>,
    pub until: SystemTime,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Version {
    V4,
    V6 { link_local: Ipv6Addr, wants_lease: bool },
}

impl Client {
    pub fn new(header: &Ethernet, version: Version, id: &[u8], transaction: u32) -> Self {
        Self {
            mac: header.src,
            version,
            id: id.to_vec(),
            transaction,
            name: None,
            tags: header.tags.clone(),
            offer: None,
            until: SystemTime::UNIX_EPOCH,
        }
    }

    fn is(&self, other: &Self) -> bool {
        (self.mac, &self.id) == (other.mac, &other.id)
            && (self.version == Version::V4) == (other.version == Version::V4)
    }
}

#[derive(Default)]
pub struct Clients(BTreeMap<PortId, Vec<Client>>);

impl Clients {
    pub fn all(&self, now: SystemTime) -> impl Iterator<Item = (&PortId, &Client)> {
        let all = self.0.iter().flat_map(|(id, clients)| clients.iter().map(move |one| (id, one)));
        all.filter(move |(_, client)| now < client.until)
    }

    pub fn find(
        &self,
        now: SystemTime,
        picks: impl Fn(&Client) -> bool,
    ) -> Option<(PortId, Client)> {
        let found = self.all(now).find(|(_, client)| picks(client));
        found.map(|(id, client)| (id.clone(), client.clone()))
    }

    pub fn put(&mut self, id: &PortId, client: Client) {
        self.forget(id, &client);
        self.0.entry(id.clone()).or_default().push(client);
    }

    pub fn forget(&mut self, id: &PortId, client: &Client) {
        self.0.entry(id.clone()).or_default().retain(|known| !known.is(client));
    }

    pub fn forget_port(&mut self, id: &PortId) {
        self.0.remove(id);
    }

    /// Records a client's request, unless its port has too many clients.
    pub fn admit(&mut self, net: &mut Net, id: &PortId, mut client: Client) -> Option<Client> {
        let limit = match net.is_single_host(id) {
            _ if !net.env.defences.enforced.has(Reason::DhcpClient) => UNGUARDED_CLIENTS,
            true => SINGLE_HOST_CLIENTS,
            false => net.env.config.hosts.max_dhcp_clients,
        };
        let known = self.0.entry(id.clone()).or_default();
        known.retain(|known| net.env.now < known.until);
        client.until = net.env.after(PENDING);
        if let Some(earlier) = known.iter().find(|known| known.is(&client)) {
            (client.offer, client.until) = (earlier.offer, client.until.max(earlier.until));
        } else if known.len() >= limit {
            let message =
                format!("ignored DHCP from {}: the port already has {limit} clients", client.mac);
            net.env.tell(Severity::Alert, "dhcp_refused", id, message);
            return None;
        }
        self.put(id, client.clone());
        Some(client)
    }

    /// A client counts against its port for as long as it has a lease.
    pub fn keep(&mut self, env: &Env, id: &PortId, client: Client, lease: Duration) {
        self.put(id, Client { until: env.after(lease.max(PENDING)), offer: None, ..client });
    }
}
