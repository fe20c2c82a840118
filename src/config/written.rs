//! A configuration as its file has it, where the keys of `Config` and `EdgeConfig` stand together.

use std::{collections::BTreeMap, net::IpAddr, time::Duration};

use ipnet::{IpNet, Ipv6Net};
use serde::{Deserialize, Serialize};

use super::{
    AuditConfig, Config, DhcpConfig, EdgeConfig, EdgePort, EventsConfig, HostsConfig, HttpConfig,
    LinksConfig, MetersConfig, Mode, PortConfig, PortId, Profile, Replace, Settings, SharedConfig,
    SwitchConfig, SwitchName, Transport, Trust, keywords,
};
use crate::wire::MacAddr;

keywords! {
    Trusted, "a kind of trust" {
        Dhcp = "dhcp",
        Router = "router",
        Bpdu = "bpdu",
    }
}

#[derive(Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Written {
    switches: BTreeMap<SwitchName, SwitchConfig>,
    #[serde(skip_serializing_if = "Option::is_none")]
    tls: Option<Transport>,
    profile: Profile,
    mode: Mode,
    enforce: bool,
    ports: BTreeMap<PortId, Port>,
    shared: Vec<SharedConfig>,
    hosts: Hosts,
    links: LinksConfig,
    #[serde(skip_serializing_if = "Option::is_none")]
    dhcp: Option<DhcpConfig>,
    meters: Meters,
    audit: AuditConfig,
    http: HttpConfig,
    events: EventsConfig,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Port {
    #[serde(skip_serializing_if = "Option::is_none")]
    mode: Option<Mode>,
    #[serde(skip_serializing_if = "Option::is_none")]
    enforce: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    group: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    mac: Option<MacAddr>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    ips: Vec<IpAddr>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    prefixes: Vec<IpNet>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    trust: Vec<Trusted>,
    #[serde(skip_serializing_if = "Option::is_none")]
    max_addresses: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    storm: Option<u32>,
}

#[derive(Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Hosts {
    max_addresses: usize,
    max_dhcp_clients: usize,
    #[serde(with = "humantime_serde")]
    ageing: Duration,
    #[serde(with = "humantime_serde")]
    probe_timeout: Duration,
    #[serde(skip_serializing_if = "Option::is_none")]
    replace: Option<Replace>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    slaac: Vec<Ipv6Net>,
}

#[derive(Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Meters {
    host: u32,
    discovery: u32,
    storm: u32,
}

impl Default for Written {
    fn default() -> Self {
        Settings::default().into()
    }
}

impl Default for Hosts {
    fn default() -> Self {
        Written::default().hosts
    }
}

impl Default for Meters {
    fn default() -> Self {
        Written::default().meters
    }
}

impl Port {
    fn join(port: PortConfig, edge: EdgePort) -> Self {
        let PortConfig { mode, mac, ips, prefixes, trust, max_addresses } = port;
        let EdgePort { enforce, group, storm, bpdu } = edge;
        let trust = trust.into_iter().map(|trust| match trust {
            Trust::Dhcp => Trusted::Dhcp,
            Trust::Router => Trusted::Router,
        });
        let trust = trust.chain(bpdu.then_some(Trusted::Bpdu)).collect();
        Self { mode, enforce, group, mac, ips, prefixes, trust, max_addresses, storm }
    }

    fn split(self) -> (PortConfig, EdgePort) {
        let Self { mode, enforce, group, mac, ips, prefixes, trust, max_addresses, storm } = self;
        let edge = EdgePort { enforce, group, storm, bpdu: trust.contains(&Trusted::Bpdu) };
        let trust = trust.into_iter().filter_map(|trust| match trust {
            Trusted::Dhcp => Some(Trust::Dhcp),
            Trusted::Router => Some(Trust::Router),
            Trusted::Bpdu => None,
        });
        (PortConfig { mode, mac, ips, prefixes, trust: trust.collect(), max_addresses }, edge)
    }
}

impl From<Settings> for Written {
    fn from(Settings { mut config, edge }: Settings) -> Self {
        let EdgeConfig { enforce, replace, slaac, storm, ports: mut edge_ports } = edge;
        edge_ports.keys().for_each(|id| _ = config.ports.entry(id.clone()).or_default());
        let ports = config.ports.into_iter().map(|(id, port)| {
            let edge = edge_ports.remove(&id).unwrap_or_default();
            (id, Port::join(port, edge))
        });
        let HostsConfig { max_addresses, max_dhcp_clients, ageing, probe_timeout } = config.hosts;
        Self {
            switches: config.switches,
            tls: config.tls,
            profile: config.profile,
            mode: config.mode,
            enforce,
            ports: ports.collect(),
            shared: config.shared,
            hosts: Hosts { max_addresses, max_dhcp_clients, ageing, probe_timeout, replace, slaac },
            links: config.links,
            dhcp: config.dhcp,
            meters: Meters { host: config.meters.host, discovery: config.meters.discovery, storm },
            audit: config.audit,
            http: config.http,
            events: config.events,
        }
    }
}

impl From<Written> for Settings {
    fn from(written: Written) -> Self {
        let Hosts { max_addresses, max_dhcp_clients, ageing, probe_timeout, replace, slaac } =
            written.hosts;
        let Meters { host, discovery, storm } = written.meters;
        let (ports, mut edge_ports): (BTreeMap<_, _>, BTreeMap<_, _>) = (written.ports.into_iter())
            .map(|(id, port)| {
                let (port, edge) = port.split();
                ((id.clone(), port), (id, edge))
            })
            .unzip();
        edge_ports.retain(|_, port| *port != EdgePort::default());
        let config = Config {
            switches: written.switches,
            tls: written.tls,
            profile: written.profile,
            mode: written.mode,
            ports,
            shared: written.shared,
            hosts: HostsConfig { max_addresses, max_dhcp_clients, ageing, probe_timeout },
            links: written.links,
            dhcp: written.dhcp,
            meters: MetersConfig { host, discovery },
            audit: written.audit,
            http: written.http,
            events: written.events,
        };
        let edge =
            EdgeConfig { enforce: written.enforce, replace, slaac, storm, ports: edge_ports };
        Self { config, edge }
    }
}
