//! What must hold between the values of a configuration.

use std::{
    collections::BTreeMap,
    fmt::{self, Display},
    net::{IpAddr, Ipv4Addr},
    ops::RangeInclusive,
    time::Duration,
};

use super::{Config, DhcpConfig, Pool, SwitchName, TlsConfig, Transport, VarianceConfig, suggest};
use crate::wire::MacAddr;

const MILLISECOND: Duration = Duration::from_millis(1);
const HOUR: Duration = Duration::from_secs(3600);
const YEAR: Duration = Duration::from_secs(31_557_600);

/// A value that cannot work, and the keys that lead to it.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub struct Invalid {
    pub path: Vec<String>,
    pub message: String,
    pub help: Option<String>,
}

impl Invalid {
    pub fn new(path: &[&dyn Display], message: impl Into<String>) -> Self {
        let path = path.iter().map(ToString::to_string).collect();
        Self { path, message: message.into(), help: None }
    }

    pub fn help(self, help: impl Into<String>) -> Self {
        Self { help: Some(help.into()), ..self }
    }

    pub(super) fn headline(&self) -> String {
        format!("{}: {}", self.path.join("."), self.message)
    }
}

impl Display for Invalid {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.headline())?;
        self.help.iter().try_for_each(|help| write!(out, "\n  help: {help}"))
    }
}

type Checked = Result<(), Invalid>;
type Path<'a> = &'a [&'a dyn Display];

fn number<T: PartialOrd + Display>(path: Path, value: T, range: RangeInclusive<T>) -> Checked {
    if range.contains(&value) {
        return Ok(());
    }
    Err(Invalid::new(path, format!("{value} is not from {} to {}", range.start(), range.end())))
}

pub(super) fn duration(path: Path, value: Duration, range: RangeInclusive<Duration>) -> Checked {
    if range.contains(&value) {
        return Ok(());
    }
    let [value, least, most] =
        [value, *range.start(), *range.end()].map(humantime::format_duration);
    Err(Invalid::new(path, format!("{value} is not from {least} to {most}")))
}

/// Who has each address, so that none is given twice.
#[derive(Default)]
struct Owners {
    macs: BTreeMap<MacAddr, String>,
    ips: BTreeMap<IpAddr, String>,
}

impl Owners {
    fn mac(&mut self, path: Path, mac: MacAddr, owner: String) -> Checked {
        if !mac.is_station() {
            return Err(Invalid::new(path, format!("{mac} is a group address or zero")));
        }
        claim(&mut self.macs, path, mac, owner)
    }

    fn ip(&mut self, path: Path, ip: IpAddr, owner: String) -> Checked {
        if ip.is_unspecified() || ip.is_multicast() || ip.is_loopback() || ip == Ipv4Addr::BROADCAST
        {
            return Err(Invalid::new(path, format!("{ip} cannot be a host's address")));
        }
        claim(&mut self.ips, path, ip, owner)
    }
}

fn claim<A: Ord + Display + Copy>(
    owners: &mut BTreeMap<A, String>,
    path: Path,
    address: A,
    owner: String,
) -> Checked {
    match owners.insert(address, owner.clone()) {
        Some(other) if other != owner => {
            Err(Invalid::new(path, format!("{address} already belongs to {other}"))
                .help("an address that moves between ports goes under `shared` only"))
        }
        _ => Ok(()),
    }
}

impl VarianceConfig {
    pub fn validate(&self) -> Result<(), Invalid> {
        number(&[&"links", &"variance", &"samples"], self.samples, 3..=1000)?;
        number(&[&"links", &"variance", &"baseline"], self.baseline, 0..=1_000_000_000_000_000)?;
        number(&[&"links", &"variance", &"tolerance"], self.tolerance, 0..=10_000)?;
        let interval = MILLISECOND..=Duration::from_secs(30);
        duration(&[&"links", &"variance", &"interval"], self.interval, interval)
    }
}

impl Config {
    /// Finds the first value that cannot work. Files that it names are not opened.
    pub fn validate(&self) -> Result<(), Invalid> {
        let mut owners = Owners::default();
        self.check_switches()?;
        self.check_ports(&mut owners)?;
        self.check_shared(&mut owners)?;
        self.check_links()?;
        self.check_limits()?;
        self.check_http()?;
        self.dhcp.as_ref().map_or(Ok(()), |dhcp| self.check_dhcp(dhcp, &mut owners))
    }

    /// What works, but is probably not meant.
    pub fn warnings(&self) -> Vec<String> {
        let exposed = self
            .switches
            .iter()
            .filter(|(_, switch)| !switch.is_local() && switch.tls.is_none() && self.tls.is_none());
        let mut warnings: Vec<String> = exposed
            .map(|(name, switch)| {
                format!(
                    "the control channel to {name} ({}) is plaintext, so anyone on its path can \
                     rewrite the switch; set `tls`, or `tls: false` if that network is trusted",
                    switch.address
                )
            })
            .collect();
        if self.switches.is_empty() {
            warnings.push("there are no switches; list them under `switches`".into());
        }
        warnings
    }

    pub(super) fn known_switch(&self, path: Path, name: &SwitchName) -> Checked {
        if self.switches.contains_key(name) {
            return Ok(());
        }
        let help = match self.switches.is_empty() {
            true => "list it under `switches`".into(),
            false => suggest(name.as_str(), self.switches.keys().map(SwitchName::as_str)),
        };
        Err(Invalid::new(path, format!("there is no switch {name}")).help(help))
    }

    fn check_switches(&self) -> Checked {
        check_tls(&[&"tls"], &self.tls)?;
        let (mut devices, mut macs) = (BTreeMap::new(), BTreeMap::new());
        for (name, switch) in &self.switches {
            let path: Path = &[&"switches", name, &"address"];
            let Some((host, port)) = switch.host_and_port() else {
                return Err(Invalid::new(path, format!("{:?} is not host:port", switch.address))
                    .help("write it like 192.0.2.1:9559, sw1.example:9559 or \"[::1]:9559\""));
            };
            let device = (host.to_ascii_lowercase(), port, switch.device_id);
            if let Some(other) = devices.insert(device, name) {
                return Err(Invalid::new(path, format!("{other} has this address and device_id")));
            }
            if let Some(other) = macs.insert(name.mac(), name) {
                let message = format!("its name gives it the same MAC as {other}");
                return Err(Invalid::new(&[&"switches", name], message).help("rename one of them"));
            }
            check_tls(&[&"switches", name, &"tls"], &switch.tls)?;
        }
        Ok(())
    }

    fn check_ports(&self, owners: &mut Owners) -> Checked {
        for (id, port) in &self.ports {
            self.known_switch(&[&"ports", id], &id.switch)?;
            if let Some(mac) = port.mac {
                owners.mac(&[&"ports", id, &"mac"], mac, id.to_string())?;
            }
            for (index, &ip) in port.ips.iter().enumerate() {
                owners.ip(&[&"ports", id, &"ips", &index], ip, id.to_string())?;
            }
            for (index, prefix) in port.prefixes.iter().enumerate() {
                if *prefix != prefix.trunc() {
                    let message = format!("{prefix} has bits set beyond its length");
                    return Err(Invalid::new(&[&"ports", id, &"prefixes", &index], message)
                        .help(format!("write {}, or put one address in `ips`", prefix.trunc())));
                }
            }
            if let Some(most) = port.max_addresses {
                number(&[&"ports", id, &"max_addresses"], most, 1..=65_536)?;
            }
        }
        Ok(())
    }

    fn check_shared(&self, owners: &mut Owners) -> Checked {
        for (group, shared) in self.shared.iter().enumerate() {
            if shared.ports.is_empty() {
                return Err(Invalid::new(&[&"shared", &group, &"ports"], "it names no port"));
            }
            if shared.mac.is_none() && shared.ips.is_empty() {
                return Err(Invalid::new(&[&"shared", &group], "it has neither `mac` nor `ips`"));
            }
            for (index, port) in shared.ports.iter().enumerate() {
                self.known_switch(&[&"shared", &group, &"ports", &index], &port.switch)?;
            }
            let owner = format!("shared.{group}");
            if let Some(mac) = shared.mac {
                // A cluster may answer ARP with a multicast MAC, so that all its members hear.
                let path: Path = &[&"shared", &group, &"mac"];
                match [MacAddr::ZERO, MacAddr::BROADCAST].contains(&mac) {
                    true => owners.mac(path, mac, owner.clone())?,
                    false => claim(&mut owners.macs, path, mac, owner.clone())?,
                }
            }
            for (index, &ip) in shared.ips.iter().enumerate() {
                owners.ip(&[&"shared", &group, &"ips", &index], ip, owner.clone())?;
            }
        }
        Ok(())
    }

    fn check_links(&self) -> Checked {
        let links = &self.links;
        duration(&[&"links", &"interval"], links.interval, 10 * MILLISECOND..=HOUR)?;
        duration(&[&"links", &"timeout"], links.timeout, 20 * MILLISECOND..=24 * HOUR)?;
        if links.timeout < 2 * links.interval {
            let message = "one late discovery frame would take a link down";
            return Err(Invalid::new(&[&"links", &"timeout"], message).help(format!(
                "make it at least twice links.interval: {}",
                humantime::format_duration(2 * links.interval)
            )));
        }
        let mut cabled = BTreeMap::new();
        for (cable, ends) in links.plan.iter().enumerate() {
            for (side, end) in ends.iter().enumerate() {
                let path: Path = &[&"links", &"plan", &cable, &side];
                self.known_switch(path, &end.switch)?;
                if cabled.insert(end, cable).is_some() {
                    return Err(Invalid::new(path, format!("{end} already has a cable")));
                }
            }
        }
        let second = 1000 * MILLISECOND;
        duration(&[&"links", &"penalty_time"], links.penalty_time, second..=YEAR)?;
        number(&[&"links", &"flood_limit"], links.flood_limit, 1..=100_000)?;
        number(&[&"links", &"mtu"], links.mtu, 576..=9000)?;
        duration(&[&"links", &"sldp", &"rotation"], links.sldp.rotation, second..=HOUR)?;
        duration(&[&"links", &"sldp", &"eligible"], links.sldp.eligible, second..=YEAR)?;
        if let Some(interval) = links.stealth.interval {
            duration(&[&"links", &"stealth", &"interval"], interval, 10 * MILLISECOND..=24 * HOUR)?;
        }
        self.check_round_trip()?;
        links.variance.validate()
    }

    fn check_round_trip(&self) -> Checked {
        let config = &self.links.round_trip;
        let bounds = Duration::from_micros(1)..=10_000 * MILLISECOND;
        for (id, bound) in &config.bounds {
            let path: Path = &[&"links", &"round_trip", &"bounds", id];
            self.known_switch(path, &id.switch)?;
            duration(path, **bound, bounds.clone())?;
        }
        let named = [("ceiling", config.ceiling)].into_iter();
        for (name, bound) in named.chain(config.bound.map(|bound| ("bound", bound))) {
            duration(&[&"links", &"round_trip", &name], bound, bounds.clone())?;
        }
        duration(
            &[&"links", &"round_trip", &"floor"],
            config.floor,
            Duration::ZERO..=config.ceiling,
        )?;
        number(&[&"links", &"round_trip", &"factor"], config.factor, 1.0..=1000.0)?;
        number(&[&"links", &"round_trip", &"samples"], config.samples, 1..=1000)
    }

    fn check_limits(&self) -> Checked {
        number(&[&"hosts", &"max_addresses"], self.hosts.max_addresses, 1..=65_536)?;
        duration(&[&"hosts", &"ageing"], self.hosts.ageing, 100 * MILLISECOND..=YEAR)?;
        duration(&[&"hosts", &"probe_timeout"], self.hosts.probe_timeout, 10 * MILLISECOND..=HOUR)?;
        number(&[&"hosts", &"max_dhcp_clients"], self.hosts.max_dhcp_clients, 1..=65_536)?;
        duration(&[&"audit", &"interval"], self.audit.interval, 100 * MILLISECOND..=YEAR)?;
        number(&[&"meters", &"host"], self.meters.host, 1..=100_000)?;
        number(&[&"meters", &"discovery"], self.meters.discovery, 1..=100_000)?;
        number(&[&"events", &"keep"], self.events.keep, 1..=100_000_000)
    }

    fn check_http(&self) -> Checked {
        match self.http.listen {
            Some(listen) if !listen.ip().is_loopback() && self.http.token_file.is_none() => {
                Err(Invalid::new(&[&"http", &"listen"], "listening beyond loopback needs a token")
                    .help("set http.token_file to a file that holds a long random word"))
            }
            _ => Ok(()),
        }
    }

    fn check_dhcp(&self, dhcp: &DhcpConfig, owners: &mut Owners) -> Checked {
        owners.ip(&[&"dhcp", &"server"], dhcp.server.into(), "the DHCP server".into())?;
        duration(&[&"dhcp", &"lease"], dhcp.lease, 1000 * MILLISECOND..=10 * YEAR)?;
        if dhcp.pools.is_empty() {
            return Err(Invalid::new(&[&"dhcp", &"pools"], "there is no pool"));
        }
        for (index, pool) in dhcp.pools.iter().enumerate() {
            check_pool(index, pool)?;
            for (at, name) in pool.switches.iter().enumerate() {
                self.known_switch(&[&"dhcp", &"pools", &index, &"switches", &at], name)?;
            }
            let overlaps = |other: &Pool| other.first <= pool.last && pool.first <= other.last;
            if let Some(other) = dhcp.pools[..index].iter().position(overlaps) {
                let message = format!("its addresses overlap those of dhcp.pools.{other}");
                return Err(Invalid::new(&[&"dhcp", &"pools", &index], message));
            }
        }
        for (&mac, &ip) in &dhcp.fixed {
            let path: Path = &[&"dhcp", &"static", &mac];
            if !mac.is_station() {
                return Err(Invalid::new(path, format!("{mac} is a group address or zero")));
            }
            if !dhcp.pools.iter().any(|pool| is_host_of(pool, ip)) {
                return Err(Invalid::new(path, format!("{ip} is not a host of any pool's subnet")));
            }
            // The same host may be declared on its port too.
            let owner = owners.macs.get(&mac).cloned().unwrap_or_else(|| mac.to_string());
            owners.ip(path, ip.into(), owner)?;
        }
        Ok(())
    }
}

fn check_tls(path: Path, transport: &Option<Transport>) -> Checked {
    match transport {
        Some(Transport::Tls(TlsConfig { cert, key, .. })) if cert.is_some() != key.is_some() => {
            Err(Invalid::new(path, "`cert` and `key` go together"))
        }
        _ => Ok(()),
    }
}

fn is_host_of(pool: &Pool, ip: Ipv4Addr) -> bool {
    let subnet = pool.subnet;
    let reserved = subnet.prefix_len() < 31 && [subnet.network(), subnet.broadcast()].contains(&ip);
    subnet.contains(&ip) && !reserved
}

fn check_pool(index: usize, pool: &Pool) -> Checked {
    let named = [("first", Some(pool.first)), ("last", Some(pool.last)), ("router", pool.router)];
    for (key, ip) in named {
        if let Some(ip) = ip.filter(|&ip| !is_host_of(pool, ip)) {
            let message = format!("{ip} is not a host address of {}", pool.subnet);
            return Err(Invalid::new(&[&"dhcp", &"pools", &index, &key], message));
        }
    }
    if pool.last < pool.first {
        let message = format!("{} comes before `first`, {}", pool.last, pool.first);
        return Err(Invalid::new(&[&"dhcp", &"pools", &index, &"last"], message));
    }
    Ok(())
}
