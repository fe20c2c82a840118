//! The controller's configuration: YAML to validated types.

mod dhcp;
mod doubts;
mod edge;
mod links;
pub(crate) mod lists;
mod names;
mod numbers;
mod outline;
mod policy;
mod port_keys;
mod port_set;
mod radius;
mod service;
mod settings;
mod store;
mod switch;
#[cfg(test)]
mod tests;
mod validate;
mod vetting;
mod vlans;
mod written;
mod yaml;

use std::{collections::BTreeMap, path::Path};

use serde::{Deserialize, Serialize};

pub use dhcp::*;
pub(crate) use doubts::doubts;
pub use edge::*;
pub use links::*;
pub(crate) use names::keywords;
pub use names::{BadName, CPU_PORT, PortId, PortNo, SwitchName};
pub use policy::*;
pub use port_set::PortSet;
pub use radius::{Method, RadiusConfig, Secret, WhenDead};
pub use service::*;
pub use settings::Settings;
pub use store::{EtcdConfig, StoreConfig};
pub use switch::*;
pub use validate::Invalid;
pub use vetting::{Admit, PortHistory, VarianceRule, Vetting};
pub use vlans::{VlanConfig, VlanList};
pub(crate) use vlans::{Vlans, validate as validate_in_vlans};
pub use yaml::{Document, FileError, read_yaml, suggest};

use crate::wire::MacAddr;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub switches: BTreeMap<SwitchName, SwitchConfig>,
    /// For every switch that has no `tls` of its own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls: Option<Transport>,
    pub profile: Profile,
    /// The mode of every port that is given no other.
    pub mode: Mode,
    pub ports: BTreeMap<PortId, PortConfig>,
    pub shared: Vec<SharedConfig>,
    pub hosts: HostsConfig,
    pub links: LinksConfig,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dhcp: Option<DhcpConfig>,
    pub meters: MetersConfig,
    pub audit: AuditConfig,
    pub http: HttpConfig,
    pub events: EventsConfig,
}

impl Config {
    /// Reads and validates a configuration file that has none of the keys of [`EdgeConfig`].
    /// [`Settings::load`] reads any.
    pub fn load(file: &Path) -> Result<Self, FileError> {
        let mut config = Self::from_document(Document::read(file)?)?;
        config.resolve_paths(file);
        Ok(config)
    }

    fn from_document(mut document: Document) -> Result<Self, FileError> {
        let config: Self = document.parse()?;
        Self::check_keys(&document)?;
        config.validate().map_err(|invalid| document.locate(invalid))?;
        Ok(config)
    }

    fn check_keys(document: &Document) -> Result<(), FileError> {
        document.distinct_keys::<PortSet>(&["ports"])?;
        document.distinct_keys::<LinkCheck>(&["links", "checks"])?;
        document.distinct_keys::<PortId>(&["links", "round_trip", "bounds"])?;
        document.distinct_keys::<MacAddr>(&["dhcp", "static"])
    }

    /// The TLS settings that apply to `switch`, one of ours.
    pub fn tls_for<'a>(&'a self, switch: &'a SwitchConfig) -> Option<&'a TlsConfig> {
        match switch.tls.as_ref().or(self.tls.as_ref())? {
            Transport::Plain => None,
            Transport::Tls(tls) => Some(tls),
        }
    }

    fn resolve_paths(&mut self, file: &Path) {
        let file = std::path::absolute(file).unwrap_or_else(|_| file.into());
        let base = file.parent().unwrap_or(&file);
        let own = self.switches.values_mut().flat_map(|switch| &mut switch.tls);
        let mut paths = Vec::from_iter(&mut self.http.token_file);
        for transport in own.chain(&mut self.tls) {
            if let Transport::Tls(TlsConfig { ca, cert, key, .. }) = transport {
                paths.extend([Some(ca), cert.as_mut(), key.as_mut()].into_iter().flatten());
            }
        }
        for path in paths {
            *path = base.join(&path);
        }
    }
}
