//! VLANs: which ports carry each, and what the configuration declares in it.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::LazyLock,
};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{
    Config, DhcpConfig, EdgeConfig, Invalid, PortConfig, PortId, SharedConfig, Trust, numbers,
};
use crate::wire::Vlan;

/// Half of what a switch's tables hold. The rest is for links and authorised hosts.
const MOST_ROWS: usize = 32_768;

/// A trunk's VLANs, written as a number, as text such as `10-19, 30`, or as a list of those.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct VlanList(BTreeSet<Vlan>);

impl VlanList {
    pub fn contains(&self, vlan: Vlan) -> bool {
        self.0.contains(&vlan)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = Vlan> {
        self.0.iter().copied()
    }
}

impl FromIterator<Vlan> for VlanList {
    fn from_iter<I: IntoIterator<Item = Vlan>>(vlans: I) -> Self {
        Self(vlans.into_iter().collect())
    }
}

impl Serialize for VlanList {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        numbers::write(&Vec::from_iter(self.iter().map(Vlan::number)), out)
    }
}

impl<'de> Deserialize<'de> for VlanList {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let expecting = "VLANs, such as `[10, 20]` or `10-19`";
        input.deserialize_any(&numbers::Reader { expecting, parse: vlan_numbers }).map(Self)
    }
}

fn vlan_numbers(text: &str) -> Result<BTreeSet<Vlan>, String> {
    let vlan = |text: &str| text.parse::<Vlan>().map_err(|error| error.to_string());
    let mut vlans = BTreeSet::new();
    for part in text.split(',').filter(|part| !part.trim().is_empty()) {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        let (first, last) = (vlan(first)?, vlan(last)?);
        if last < first {
            return Err(format!("the range {first}-{last} runs backwards"));
        }
        vlans.extend((first.number()..=last.number()).filter_map(Vlan::new));
    }
    Ok(vlans)
}

/// What is declared in one VLAN.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct VlanConfig {
    /// A RADIUS server may give this in place of the number.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// Each port's `mac`, `ips`, `prefixes` and `trust` here.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub ports: BTreeMap<PortId, PortConfig>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub shared: Vec<SharedConfig>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dhcp: Option<DhcpConfig>,
}

impl VlanConfig {
    pub fn trusts(&self, id: &PortId, trust: Trust) -> bool {
        self.ports.get(id).is_some_and(|port| port.trust.contains(&trust))
    }
}

/// Every VLAN of a network, with all that holds in it: its own section, and its share of the rest
/// of the configuration. A network that names no VLAN has just [`Vlan::NONE`].
#[derive(Debug, Clone, Default)]
pub(crate) struct Vlans {
    declared: BTreeMap<Vlan, VlanConfig>,
    /// The ports that name a VLAN, each with its untagged one and its tagged ones.
    ports: BTreeMap<PortId, (Option<Vlan>, VlanList)>,
    /// The VLAN of any other port.
    usual: Vlan,
}

impl Vlans {
    pub fn new(config: &Config, edge: &EdgeConfig) -> Self {
        let named = edge.ports.iter().filter(|(_, it)| it.vlan.is_some() || !it.vlans.is_empty());
        let ports: BTreeMap<_, _> =
            named.map(|(id, it)| (id.clone(), (it.vlan, it.vlans.clone()))).collect();
        let wholes =
            edge.switches.values().flat_map(|(_, it)| it.vlan.into_iter().chain(it.vlans.iter()));
        let mut declared = edge.vlans.clone();
        wholes.for_each(|vlan| _ = declared.entry(vlan).or_default());
        let has_vlans = !ports.is_empty() || !declared.is_empty();
        let usual = if has_vlans { Vlan::DEFAULT } else { Vlan::NONE };
        let mut vlans = Self { declared: BTreeMap::new(), ports, usual };

        for vlan in vlans.ports.keys().flat_map(|id| vlans.of(id)).chain([usual]) {
            declared.entry(vlan).or_default();
        }
        for (id, port) in config.ports.iter().filter(|(_, it)| **it != PortConfig::default()) {
            for vlan in vlans.of(id) {
                let own = declared.entry(vlan).or_default().ports.entry(id.clone()).or_default();
                own.trust.extend(&port.trust);
                own.prefixes.extend(&port.prefixes);
                if vlans.untagged(id) == Some(vlan) {
                    own.mac = own.mac.or(port.mac);
                    own.ips.extend(&port.ips);
                }
            }
        }
        for (&vlan, own) in &mut declared {
            own.dhcp = own.dhcp.take().or_else(|| config.dhcp.clone());
            for shared in &config.shared {
                let mut shared = shared.clone();
                shared.ports.retain(|id| vlans.carries(id, vlan));
                own.shared.extend(Some(shared).filter(|it| !it.ports.is_empty()));
            }
        }
        vlans.declared = declared;
        vlans
    }

    /// Whether the configuration names any VLAN.
    pub fn are_in_use(&self) -> bool {
        self.usual != Vlan::NONE
    }

    pub fn contains(&self, vlan: Vlan) -> bool {
        self.declared.contains_key(&vlan)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Vlan, &VlanConfig)> {
        self.declared.iter().map(|(&vlan, declared)| (vlan, declared))
    }

    /// Empty for a VLAN that the network does not have.
    pub fn get(&self, vlan: Vlan) -> &VlanConfig {
        static EMPTY: LazyLock<VlanConfig> = LazyLock::new(VlanConfig::default);
        self.declared.get(&vlan).unwrap_or(&EMPTY)
    }

    /// The VLAN of a port's untagged frames. A trunk need not have one.
    pub fn untagged(&self, id: &PortId) -> Option<Vlan> {
        self.ports.get(id).map_or(Some(self.usual), |(untagged, _)| *untagged)
    }

    pub fn tagged(&self, id: &PortId) -> impl Iterator<Item = Vlan> {
        self.ports.get(id).into_iter().flat_map(|(_, tagged)| tagged.iter())
    }

    pub fn is_trunk(&self, id: &PortId) -> bool {
        self.tagged(id).next().is_some()
    }

    /// A port's VLANs, the untagged one first.
    pub fn of(&self, id: &PortId) -> impl Iterator<Item = Vlan> {
        let untagged = self.untagged(id);
        untagged.into_iter().chain(self.tagged(id).filter(move |&vlan| Some(vlan) != untagged))
    }

    pub fn carries(&self, id: &PortId, vlan: Vlan) -> bool {
        self.untagged(id) == Some(vlan) || self.ports.get(id).is_some_and(|it| it.1.contains(vlan))
    }
}

/// As [`Config::validate`], but an address need be unique only within its VLAN.
pub(crate) fn validate(config: &Config, edge: &EdgeConfig) -> Result<(), Invalid> {
    let vlans = Vlans::new(config, edge);
    if !vlans.are_in_use() {
        return config.validate();
    }
    let mut part = Config { shared: Vec::new(), ..config.clone() };
    part.ports.values_mut().for_each(|port| (port.mac, port.ips) = (None, Vec::new()));
    part.validate()?;
    for (index, shared) in config.shared.iter().enumerate() {
        part.shared = vec![shared.clone()];
        part.validate().map_err(|invalid| renumbered(invalid, "shared", index))?;
    }
    check_members(config, edge, &vlans)?;
    check_rows(edge, &vlans)?;

    let claims_nothing = |own: &VlanConfig| {
        own.shared.is_empty() && own.ports.values().all(|it| it.mac.is_none() && it.ips.is_empty())
    };
    for (vlan, all) in vlans.iter() {
        if edge.vlans.contains_key(&vlan) || !claims_nothing(all) {
            (part.ports, part.shared) = (all.ports.clone(), all.shared.clone());
            part.dhcp = all.dhcp.clone();
            part.validate().map_err(|invalid| place(invalid, config, edge, &vlans, vlan))?;
        }
    }
    Ok(())
}

fn renumbered(mut invalid: Invalid, list: &str, index: usize) -> Invalid {
    if let [first, second, ..] = &mut invalid.path[..]
        && first == list
    {
        *second = index.to_string();
    }
    invalid
}

/// Points an error within one VLAN at the place in the file that the value came from.
fn place(
    mut invalid: Invalid,
    config: &Config,
    edge: &EdgeConfig,
    vlans: &Vlans,
    vlan: Vlan,
) -> Invalid {
    let own = edge.vlans.get(&vlan).cloned().unwrap_or_default();
    let key = invalid.path.get(1).cloned().unwrap_or_default();
    let index: usize = key.parse().unwrap_or_default();
    let is_own = match invalid.path.first().map(String::as_str) {
        Some("ports") => key.parse().is_ok_and(|id| own.ports.contains_key(&id)),
        Some("shared") => index < own.shared.len(),
        _ => own.dhcp.is_some(),
    };
    if is_own {
        invalid.path.splice(..0, ["vlans".into(), vlan.to_string()]);
        return invalid;
    }
    invalid.message += &format!(", in VLAN {vlan}");
    let is_here = |shared: &SharedConfig| shared.ports.iter().any(|id| vlans.carries(id, vlan));
    let mut here = config.shared.iter().enumerate().filter(|(_, shared)| is_here(shared));
    let original = here.nth(index.saturating_sub(own.shared.len())).map_or(0, |(index, _)| index);
    renumbered(invalid, "shared", original)
}

fn check_members(config: &Config, edge: &EdgeConfig, vlans: &Vlans) -> Result<(), Invalid> {
    for (id, port) in &config.ports {
        if (port.mac.is_some() || !port.ips.is_empty()) && vlans.untagged(id).is_none() {
            let message = "it declares addresses, but has no native VLAN for them to be in";
            return Err(Invalid::new(&[&"ports", id], message)
                .help(format!("put them under vlans.NUMBER.ports.{id}")));
        }
    }
    for (vlan, own) in &edge.vlans {
        // A RADIUS server may put its hosts in any VLAN.
        let is_stranger = |id: &&PortId| !vlans.carries(id, *vlan) && !edge.authenticates(id);
        let mut named = own.ports.keys().chain(own.shared.iter().flat_map(|it| &it.ports));
        if let Some(id) = named.find(is_stranger) {
            return Err(Invalid::new(&[&"vlans", vlan], format!("{id} is not in VLAN {vlan}"))
                .help(format!("add it to ports.{id}.vlans, or set ports.{id}.vlan")));
        }
        for (id, port) in &own.ports {
            if port.mode.is_some() || port.max_addresses.is_some() {
                let message = "`mode` and `max_addresses` hold for a whole port";
                return Err(Invalid::new(&[&"vlans", vlan, &"ports", id], message)
                    .help(format!("put them under ports.{id}")));
            }
        }
    }
    Ok(())
}

/// A port takes a row for each of its VLANs, and another for each prefix in it.
fn check_rows(edge: &EdgeConfig, vlans: &Vlans) -> Result<(), Invalid> {
    let mut rows = BTreeMap::new();
    for id in vlans.ports.keys() {
        let prefixes = |vlan| vlans.get(vlan).ports.get(id).map_or(0, |port| port.prefixes.len());
        let count: &mut usize = rows.entry(&id.switch).or_default();
        *count += vlans.of(id).map(|vlan| 1 + edge.slaac.len() + prefixes(vlan)).sum::<usize>();
        if *count > MOST_ROWS {
            let message = format!("{}'s VLANs need over {MOST_ROWS} table rows", id.switch);
            return Err(Invalid::new(&[&"ports", id, &"vlans"], message)
                .help("list only the VLANs that each trunk needs"));
        }
    }
    Ok(())
}
