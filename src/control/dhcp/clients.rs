//! The DHCP clients behind each port. Counting them is what contains starvation: a server tells
//! clients apart by hardware address or client ID, and one host can make up any number of both.

use std::{
    collections::BTreeMap,
    net::{Ipv4Addr, Ipv6Addr},
    time::{Duration, SystemTime},
};

use crate::{
    config::PortId,
    control::{Controller, api::Severity},
    pipeline::Reason,
    wire::{Ethernet, MacAddr},
};

/// How long a client without a lease is remembered.
const PENDING: Duration = Duration::from_secs(30);
/// One host may honestly be several clients: its firmware, its installer, and both IP versions.
const SINGLE_HOST_CLIENTS: usize = 4;

#[derive(Debug, Clone, PartialEq)]
pub struct Client {
    pub mac: MacAddr,
    pub version: Version,
    /// Its client ID or DUID; empty if it gave none.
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

    fn has_same_id(&self, other: &Self) -> bool {
        self.id == other.id && (self.version == Version::V4) == (other.version == Version::V4)
    }

    fn is(&self, other: &Self) -> bool {
        self.mac == other.mac && self.has_same_id(other)
    }
}

#[derive(Default)]
pub struct Clients(BTreeMap<PortId, Vec<Client>>);

impl Clients {
    pub fn all(&self, now: SystemTime) -> impl Iterator<Item = (&PortId, &Client)> {
        let all = self.0.iter().flat_map(|(id, clients)| clients.iter().map(move |one| (id, one)));
        all.filter(move |(_, client)| now < client.until)
    }

    pub fn put(&mut self, id: &PortId, client: Client) {
        self.forget(id, &client);
        self.0.entry(id.clone()).or_default().push(client);
    }

    pub fn forget(&mut self, id: &PortId, client: &Client) {
        self.0.entry(id.clone()).or_default().retain(|known| !known.is(client));
    }
}

impl Controller {
    /// Records a client's request, unless its port has too many clients or its ID is another's.
    pub(super) fn admit_client(&mut self, id: &PortId, mut client: Client) -> Option<Client> {
        let now = self.now;
        let limit = match self.is_single_host(id) {
            true => SINGLE_HOST_CLIENTS,
            false => self.config.hosts.max_dhcp_clients,
        };
        let checked = self.defences.enforced.has(Reason::DhcpClient);
        let is_own = self.hosts.station(client.mac).is_some_and(|station| station.port == *id);
        let stolen = self.dhcp.clients.all(now).find(|&(port, other)| {
            // Only a client that holds a binding can be robbed.
            let bound = self.hosts.station(other.mac).is_some_and(|station| station.port == *port);
            other.mac != client.mac && !client.id.is_empty() && other.has_same_id(&client) && bound
        });
        // One host's interfaces share a DUID.
        let stolen = stolen.filter(|_| client.version == Version::V4).map(|(port, _)| port.clone());

        let known = self.dhcp.clients.0.entry(id.clone()).or_default();
        known.retain(|known| now < known.until);
        client.until = now + PENDING;
        let objection = match known.iter().find(|known| known.is(&client)) {
            Some(earlier) => {
                (client.offer, client.until) = (earlier.offer, client.until.max(earlier.until));
                None
            }
            None if known.len() >= limit => Some(format!("the port already has {limit} clients")),
            None => stolen.map(|port| format!("its client ID is in use at {port}")),
        };
        if let Some(objection) = objection.filter(|_| checked) {
            let whose = if is_own { "" } else { "new client " };
            let message = format!("ignored DHCP from {whose}{}: {objection}", client.mac);
            self.tell_once(Severity::Alert, "dhcp_refused", id, message);
            return None;
        }
        self.dhcp.clients.put(id, client.clone());
        Some(client)
    }

    /// The client that a server's message answers.
    pub(super) fn client_of(&self, picks: impl Fn(&Client) -> bool) -> Option<(PortId, Client)> {
        let found = self.dhcp.clients.all(self.now).find(|(_, client)| picks(client));
        found.map(|(id, client)| (id.clone(), client.clone()))
    }

    /// A client counts against its port for as long as it has a lease.
    pub(super) fn keep_client(&mut self, id: &PortId, client: Client, time: Option<Duration>) {
        let until = self.after(time.unwrap_or(Duration::MAX).max(PENDING));
        self.dhcp.clients.put(id, Client { until, offer: None, ..client });
    }

    pub(in crate::control) fn forget_clients(&mut self, id: &PortId) {
        self.dhcp.clients.0.remove(id);
    }
}
