//! The controller's configuration: YAML to validated types.

mod dhcp;
mod links;
mod names;
mod policy;
mod switch;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

pub use dhcp::*;
pub use links::*;
pub(crate) use names::keywords;
pub use names::{BadName, CPU_PORT, PortId, PortNo, SwitchName};
pub use policy::*;
pub use switch::*;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub switches: BTreeMap<SwitchName, SwitchConfig>,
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
}
