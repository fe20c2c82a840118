//! The configuration that would admit a network as monitor mode has seen it. Whatever was forged
//! meanwhile is part of that, so each change comes with its evidence, for the operator to review.

use std::collections::{BTreeMap, BTreeSet};

use super::{OBSERVED_RECORD, Observed, survey::survey};
use crate::{
    config::{PortConfig, PortId, Settings, VlanConfig, Vlans},
    control::{api::Refusal, bindings::stored_bindings, io::Record, store::Store},
    wire::{InVlan, MacAddr, Vlan},
};

pub struct Suggestion {
    /// With every port enforced.
    pub settings: Settings,
    /// What was changed or left out, and why.
    pub notes: Vec<(PortId, String)>,
    /// The MACs that each monitored port sent from.
    pub macs: BTreeMap<PortId, BTreeSet<MacAddr>>,
}

/// `records` are a store's, and `settings` what its controller ran with.
pub fn suggest(mut settings: Settings, records: Vec<Record>) -> Result<Suggestion, Refusal> {
    let store = Store::new(records);
    let mut seen: BTreeMap<InVlan<PortId>, Observed> =
        store.read(OBSERVED_RECORD)?.into_iter().collect();
    let vlans = Vlans::new(&settings.config, &settings.edge);
    seen.retain(|seat, _| {
        let is_member = vlans.carries(seat, seat.vlan) || settings.edge.authenticates(seat);
        settings.config.switches.contains_key(&seat.switch)
            && vlans.contains(seat.vlan)
            && is_member
    });
    let (stations, addresses) = stored_bindings(&store)?;
    settings.edge.enforce = true;
    settings.edge.ports.values_mut().for_each(|port| port.enforce = None);

    let mut notes = Vec::new();
    for vlan in seen.keys().map(|seat| seat.vlan).collect::<BTreeSet<_>>() {
        let given = within(&settings, vlans.get(vlan));
        let (found, its_notes) =
            survey(given, &only(vlan, &seen), only(vlan, &stations), only(vlan, &addresses));
        let place = vlan.named().map(|vlan| format!("in VLAN {vlan}, ")).unwrap_or_default();
        notes.extend(its_notes.into_iter().map(|(id, note)| (id, format!("{place}{note}"))));
        match vlan.named() {
            Some(vlan) => take_changes(&mut settings, vlan, vlans.get(vlan), found),
            None => settings = found,
        }
    }
    settings.config.ports.retain(|_, port| *port != PortConfig::default());
    settings.edge.ports.retain(|_, port| *port != Default::default());
    notes.sort_by(|one, other| one.0.cmp(&other.0));
    let mut macs: BTreeMap<_, BTreeSet<_>> = BTreeMap::new();
    seen.into_iter().for_each(|(seat, it)| macs.entry(seat.address).or_default().extend(it.macs));
    Ok(Suggestion { settings, notes, macs })
}

fn only<K: Ord + Clone, V: Clone>(vlan: Vlan, all: &BTreeMap<InVlan<K>, V>) -> BTreeMap<K, V> {
    let own = all.iter().filter(|(key, _)| key.vlan == vlan);
    own.map(|(key, value)| (key.address.clone(), value.clone())).collect()
}

/// The settings as they would be if this VLAN were the whole network.
fn within(settings: &Settings, declared: &VlanConfig) -> Settings {
    let mut within = settings.clone();
    let config = &mut within.config;
    (config.ports, config.shared, config.dhcp) =
        (declared.ports.clone(), declared.shared.clone(), declared.dhcp.clone());
    for (id, whole) in &settings.config.ports {
        let port = config.ports.entry(id.clone()).or_default();
        (port.mode, port.max_addresses) = (whole.mode, whole.max_addresses);
    }
    within
}

/// Puts what a survey has added to `before` under the VLAN, but for what holds for a whole port.
fn take_changes(settings: &mut Settings, vlan: Vlan, before: &VlanConfig, found: Settings) {
    settings.edge.ports = found.edge.ports;
    let own = settings.edge.vlans.entry(vlan).or_default();
    own.shared.extend(found.config.shared.into_iter().skip(before.shared.len()));
    for (id, new) in found.config.ports {
        let whole = settings.config.ports.entry(id.clone()).or_default();
        (whole.mode, whole.max_addresses) = (new.mode, new.max_addresses);
        let old = before.ports.get(&id).cloned().unwrap_or_default();
        let port = own.ports.entry(id).or_default();
        port.mac = new.mac.filter(|_| new.mac != old.mac).or(port.mac);
        port.ips.extend(new.ips.into_iter().skip(old.ips.len()));
        port.prefixes.extend(new.prefixes.into_iter().skip(old.prefixes.len()));
        port.trust.extend(new.trust.into_iter().skip(old.trust.len()));
    }
    own.ports.retain(|_, port| *port != PortConfig::default());
}
