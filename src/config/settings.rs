//! A whole configuration file.

use std::path::Path;

use serde::{Deserialize, Serialize};

use super::{
    Config, Document, EdgeConfig, FileError, Invalid, PortSet, StoreConfig, written::Written,
};

const MOST_STORM: u32 = 10_000_000;
/// Each of a group's addresses takes rows at each of its ports.
const LARGEST_GROUP: usize = 64;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Written", into = "Written")]
#[non_exhaustive]
pub struct Settings {
    pub config: Config,
    pub edge: EdgeConfig,
    pub store: StoreConfig,
}

impl From<Config> for Settings {
    fn from(config: Config) -> Self {
        Self::new(config, EdgeConfig::default())
    }
}

impl Settings {
    pub fn new(config: Config, edge: EdgeConfig) -> Self {
        Self { config, edge, store: StoreConfig::default() }
    }

    /// Reads and validates a configuration file.
    pub fn load(file: &Path) -> Result<Self, FileError> {
        let mut document = Document::read(file)?;
        let mut settings: Self = document.parse()?;
        Config::check_keys(&document)?;
        settings.validate().map_err(|invalid| document.locate(invalid))?;
        settings.config.resolve_paths(file);
        settings.store.resolve_paths(file);
        settings.edge.read_secret(file).map_err(|invalid| document.locate(invalid))?;
        Ok(settings)
    }

    /// Finds the first value that cannot work.
    pub fn validate(&self) -> Result<(), Invalid> {
        super::validate_in_vlans(&self.config, &self.edge)?;
        super::radius::validate(&self.edge, &self.config.links.plan)?;
        self.store.validate()?;
        let edge = &self.edge;
        edge.switches
            .keys()
            .try_for_each(|name| self.config.known_switch(&[&"ports", name], name))?;
        let too_high = |limit: u32| format!("{limit} is not from 0 to {MOST_STORM}");
        if edge.storm > MOST_STORM {
            return Err(Invalid::new(&[&"meters", &"storm"], too_high(edge.storm)));
        }
        for (index, prefix) in edge.slaac.iter().enumerate() {
            if *prefix != prefix.trunc() || prefix.prefix_len() < 3 {
                let message = format!("{prefix} is not a prefix that a router would advertise");
                return Err(Invalid::new(&[&"hosts", &"slaac", &index], message)
                    .help("write it like 2001:db8::/64"));
            }
        }
        for (id, port) in &edge.ports {
            if let Some(limit) = port.storm.filter(|&limit| limit > MOST_STORM) {
                return Err(Invalid::new(&[&"ports", id, &"storm"], too_high(limit)));
            }
            let Some(group) = &port.group else { continue };
            let message = match edge.siblings(id).len() {
                0 => format!("no other port is in the group {group:?}"),
                LARGEST_GROUP.. => format!("the group {group:?} has over {LARGEST_GROUP} ports"),
                _ => continue,
            };
            return Err(Invalid::new(&[&"ports", id, &"group"], message));
        }
        Ok(())
    }

    /// What works, but is probably not meant.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = self.config.warnings();
        let config = &self.config;
        let shared = config.shared.iter().flat_map(|shared| &shared.ports);
        let named = config.ports.keys().chain(shared).chain(config.links.plan.iter().flatten());
        let unlisted = named.filter(|id| {
            let listed = config.switches.get(&id.switch).map(|switch| &switch.ports);
            listed.is_some_and(|listed| !listed.is_empty() && !listed.contains(&id.number))
        });
        warnings.extend(PortSet::gather(unlisted).iter().map(|set| {
            format!("{set} is not among `switches.{}.ports`; correct the number, or list the port there", set.switch())
        }));
        if !self.edge.enforce {
            warnings.push("`enforce` is false, so forged frames are counted and let pass".into());
        }
        warnings
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(yaml: &str) -> Settings {
        serde_saphyr::from_str(&format!("switches: {{s1: {{address: 'a:1'}}}}\n{yaml}")).unwrap()
    }

    #[test]
    fn every_key_is_written_back() {
        let settings = read(
            "enforce: false\nhosts: {replace: host, slaac: ['fd00::/64'], ageing: 1s}\n\
             meters: {storm: 5, host: 6}\nports:\n  s1:1: {enforce: true, group: a, storm: 0}\n  \
             s1:2: {group: a, trust: [bpdu, dhcp], mode: secure}",
        );
        assert_eq!(settings.validate(), Ok(()));
        let id = "s1:2".parse().unwrap();
        assert!(settings.edge.ports[&id].bpdu && settings.config.ports[&id].trust.len() == 1);
        assert_eq!((settings.edge.storm, settings.config.meters.host), (5, 6));
        let written = serde_saphyr::to_string(&settings).unwrap();
        assert_eq!(serde_saphyr::from_str::<Settings>(&written).unwrap(), settings);
    }

    #[test]
    fn the_narrowest_key_that_has_a_setting_gives_it() {
        let mut settings = read(
            "ports:\n  s1: {mode: secure, trust: dhcp}\n  s1:1-4: {description: desks, storm: 9}\n  \
             s1:2: {mode: open, trust: [], ips: 10.0.0.1/24}",
        );
        let written = serde_saphyr::to_string(&settings).unwrap();
        assert_eq!(serde_saphyr::from_str::<Settings>(&written).unwrap(), settings);
        let Settings { config, edge, .. } = &mut settings;
        assert!(edge.cover(config, &"s1:9".parse().unwrap()));
        let seen = config.ports.iter().map(|(id, port)| {
            format!(
                "{id} {} {:?} {:?} {}",
                port.mode.unwrap(),
                port.trust,
                port.ips,
                edge.storm_limit(id)
            )
        });
        assert_eq!(
            seen.collect::<Vec<_>>(),
            [
                "s1:1 secure [Dhcp] [] 9",
                "s1:2 open [] [10.0.0.1] 9",
                "s1:3 secure [Dhcp] [] 9",
                "s1:4 secure [Dhcp] [] 9",
                "s1:9 secure [Dhcp] [] 1000"
            ]
        );
    }

    #[test]
    fn keys_that_cannot_be_merged_are_refused() {
        for (ports, cause) in [
            (
                "{s1:1-4: {mode: open}, s1:4-8: {mode: secure}}",
                "overlap at s1:4, and differ in `mode`",
            ),
            ("{s1:1-4: {ips: 10.0.0.1}}", "`ips` belongs to one port"),
            ("{s1:1: {ips: 10.0.0.0/24}}", "is a subnet"),
        ] {
            let error = serde_saphyr::from_str::<Settings>(&format!("ports: {ports}")).unwrap_err();
            assert!(error.to_string().contains(cause), "{error}");
        }
    }

    #[test]
    fn a_file_with_none_of_the_edge_keys_means_what_config_reads() {
        let yaml = include_str!("../../packaging/secap.yaml");
        for yaml in [yaml, "{}"] {
            let config: Config = serde_saphyr::from_str(yaml).unwrap();
            assert_eq!(serde_saphyr::from_str::<Settings>(yaml).unwrap(), config.into());
        }
    }

    #[test]
    fn a_bad_value_is_refused_with_its_key() {
        for (yaml, cause) in [
            ("ports: {s1:1: {group: a}}", "ports.s1:1.group: no other port"),
            ("meters: {storm: 99999999}", "meters.storm: 99999999 is not"),
            ("hosts: {slaac: ['::/0']}", "hosts.slaac.0: ::/0 is not"),
        ] {
            assert!(read(yaml).validate().unwrap_err().to_string().contains(cause), "{yaml}");
        }
    }
}
