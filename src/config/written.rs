//! A configuration as its file has it, where the keys of `Config` and `EdgeConfig` stand together.

use std::{collections::BTreeMap, time::Duration};

use ipnet::{IpNet, Ipv6Net};
use serde::{Deserialize, Serialize};

use super::{
    AuditConfig, Config, DhcpConfig, EdgeConfig, EdgePort, EventsConfig, HostsConfig, HttpConfig,
    MetersConfig, Method, Mode, PortConfig, PortSet, Profile, RadiusConfig, Replace, Settings,
    SharedConfig, StoreConfig, SwitchConfig, SwitchName, Transport, Trust, VlanConfig, VlanList,
    keywords,
    lists::{self, HostAddress, List},
    port_keys,
    vetting::WrittenLinks,
};
use crate::wire::{MacAddr, Vlan};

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
    ports: BTreeMap<PortSet, Port>,
    shared: Vec<SharedConfig>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty", deserialize_with = "vlans")]
    vlans: BTreeMap<Vlan, VlanConfig>,
    #[serde(skip_serializing_if = "Option::is_none")]
    radius: Option<RadiusConfig>,
    hosts: Hosts,
    links: WrittenLinks,
    #[serde(skip_serializing_if = "Option::is_none")]
    dhcp: Option<DhcpConfig>,
    meters: Meters,
    audit: AuditConfig,
    http: HttpConfig,
    events: EventsConfig,
    #[serde(skip_serializing_if = "StoreConfig::is_default")]
    store: StoreConfig,
}

/// A VLAN may be listed with nothing under it.
fn vlans<'de, D: serde::Deserializer<'de>>(
    input: D,
) -> Result<BTreeMap<Vlan, VlanConfig>, D::Error> {
    let vlans = BTreeMap::<Vlan, Option<VlanConfig>>::deserialize(input)?;
    Ok(vlans.into_iter().map(|(vlan, config)| (vlan, config.unwrap_or_default())).collect())
}

/// Every key is optional, so that a narrower key under `ports` can overrule a wider one.
#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Port {
    #[serde(skip_serializing_if = "Option::is_none")]
    description: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    mode: Option<Mode>,
    #[serde(skip_serializing_if = "Option::is_none")]
    enforce: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    group: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    mac: Option<MacAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ips: Option<List<HostAddress>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    prefixes: Option<List<IpNet>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    trust: Option<List<Trusted>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    max_addresses: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    storm: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    vlan: Option<Vlan>,
    #[serde(skip_serializing_if = "Option::is_none")]
    vlans: Option<VlanList>,
    #[serde(skip_serializing_if = "Option::is_none")]
    auth: Option<List<Method>>,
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
    #[serde(skip_serializing_if = "Vec::is_empty", deserialize_with = "lists::list")]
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
        let EdgePort { description, enforce, group, storm, bpdu, vlan, vlans, auth } = edge;
        let (vlans, auth) = (Some(vlans).filter(|it| !it.is_empty()), List::unless_empty(auth));
        let trust = trust.into_iter().map(|trust| match trust {
            Trust::Dhcp => Trusted::Dhcp,
            Trust::Router => Trusted::Router,
        });
        let trust = List::unless_empty(trust.chain(bpdu.then_some(Trusted::Bpdu)));
        let ips = List::unless_empty(ips.into_iter().map(HostAddress));
        let prefixes = List::unless_empty(prefixes);
        Self {
            description,
            mode,
            enforce,
            group,
            mac,
            ips,
            prefixes,
            trust,
            max_addresses,
            storm,
            vlan,
            vlans,
            auth,
        }
    }

    fn split(self) -> (PortConfig, EdgePort) {
        let Self {
            description,
            mode,
            enforce,
            group,
            mac,
            ips,
            prefixes,
            trust,
            max_addresses,
            storm,
            vlan,
            vlans,
            auth,
        } = self;
        let (vlans, auth) = (vlans.unwrap_or_default(), List::items(auth));
        let (prefixes, trust) = (List::items(prefixes), List::items(trust));
        let ips = List::items(ips).into_iter().map(Into::into).collect();
        let edge = EdgePort {
            description,
            enforce,
            group,
            storm,
            bpdu: trust.contains(&Trusted::Bpdu),
            vlan,
            vlans,
            auth,
        };
        let trust = trust.into_iter().filter_map(|trust| match trust {
            Trusted::Dhcp => Some(Trust::Dhcp),
            Trusted::Router => Some(Trust::Router),
            Trusted::Bpdu => None,
        });
        (PortConfig { mode, mac, ips, prefixes, trust: trust.collect(), max_addresses }, edge)
    }
}

impl From<Settings> for Written {
    fn from(Settings { mut config, edge, store }: Settings) -> Self {
        let EdgeConfig {
            enforce,
            replace,
            slaac,
            storm,
            vetting,
            vlans,
            radius,
            ports: mut edge_ports,
            switches,
        } = edge;
        edge_ports.keys().for_each(|id| _ = config.ports.entry(id.clone()).or_default());
        let wholes =
            switches.into_iter().map(|(name, (port, edge))| (name.into(), Port::join(port, edge)));
        let mut ports: BTreeMap<PortSet, Port> = wholes.collect();
        for (id, port) in config.ports {
            let mut port = Port::join(port, edge_ports.remove(&id).unwrap_or_default());
            if let Some(whole) = ports.get(&id.switch.clone().into()) {
                port = port_keys::under(port, whole);
            }
            ports.insert(id.into(), port);
        }
        let HostsConfig { max_addresses, max_dhcp_clients, ageing, probe_timeout } = config.hosts;
        Self {
            switches: config.switches,
            tls: config.tls,
            profile: config.profile,
            mode: config.mode,
            enforce,
            ports,
            shared: config.shared,
            vlans,
            radius,
            hosts: Hosts { max_addresses, max_dhcp_clients, ageing, probe_timeout, replace, slaac },
            links: WrittenLinks::join(config.links, vetting),
            dhcp: config.dhcp,
            meters: Meters { host: config.meters.host, discovery: config.meters.discovery, storm },
            audit: config.audit,
            http: config.http,
            events: config.events,
            store,
        }
    }
}

impl TryFrom<Written> for Settings {
    type Error = String;

    fn try_from(written: Written) -> Result<Self, String> {
        let Hosts { max_addresses, max_dhcp_clients, ageing, probe_timeout, replace, slaac } =
            written.hosts;
        let Meters { host, discovery, storm } = written.meters;
        let (links, vetting) = written.links.split();
        let (ports, mut edge_ports): (BTreeMap<_, _>, BTreeMap<_, _>) =
            port_keys::spread(&written.ports)?
                .into_iter()
                .map(|(id, port)| {
                    let (port, edge) = port.split();
                    ((id.clone(), port), (id, edge))
                })
                .unzip();
        edge_ports.retain(|_, port| *port != EdgePort::default());
        let wholes = written.ports.into_iter().filter(|(set, _)| set.ports().is_none());
        let switches = wholes.map(|(set, port)| (set.switch().clone(), port.split())).collect();
        let mut config = Config {
            switches: written.switches,
            tls: written.tls,
            profile: written.profile,
            mode: written.mode,
            ports,
            shared: written.shared,
            hosts: HostsConfig { max_addresses, max_dhcp_clients, ageing, probe_timeout },
            links,
            dhcp: written.dhcp,
            meters: MetersConfig { host, discovery },
            audit: written.audit,
            http: written.http,
            events: written.events,
        };
        let mut edge = EdgeConfig {
            enforce: written.enforce,
            replace,
            slaac,
            storm,
            vetting,
            vlans: written.vlans,
            radius: written.radius,
            ports: edge_ports,
            switches,
        };
        for (name, switch) in config.switches.clone() {
            switch.ports.iter().for_each(|&number| _ = edge.cover(&mut config, &name.port(number)));
        }
        Ok(Self { config, edge, store: written.store })
    }
}
