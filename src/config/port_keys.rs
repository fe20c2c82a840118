//! The keys under `ports`: ports, ranges and whole switches. Where several name a port, each
//! setting comes from the narrowest key that has it.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Map, Value};

use super::{PortId, PortSet};

/// The settings that a port has. `P` leaves out the others when it is serialised.
fn given<P: Serialize>(port: &P) -> Map<String, Value> {
    match serde_json::to_value(port) {
        Ok(Value::Object(settings)) => settings,
        _ => Map::new(),
    }
}

/// The settings of each port that a key names by its number.
pub fn spread<P: Serialize + DeserializeOwned>(
    keys: &BTreeMap<PortSet, P>,
) -> Result<BTreeMap<PortId, P>, String> {
    let mut by_switch = BTreeMap::<_, Vec<_>>::new();
    for (set, port) in keys {
        let settings = given(port);
        let own = ["mac", "ips"].into_iter().find(|&name| settings.contains_key(name));
        if let (Some(name), None) = (own, set.single()) {
            return Err(format!(
                "ports.{set}: `{name}` belongs to one port; give that its own key"
            ));
        }
        by_switch.entry(set.switch()).or_default().push((set, settings));
    }
    by_switch.values_mut().for_each(|keys| {
        keys.sort_by_cached_key(|(set, _)| set.ports().map_or(usize::MAX, |ports| ports.len()));
    });
    let named: BTreeSet<PortId> = keys.keys().filter_map(PortSet::ports).flatten().collect();
    let ports = named.into_iter().map(|id| {
        let mut chosen = BTreeMap::<&String, (&PortSet, &Value)>::new();
        for (set, settings) in by_switch[&id.switch].iter().filter(|(set, _)| set.contains(&id)) {
            for (name, value) in settings {
                let (narrower, first) = *chosen.entry(name).or_insert((set, value));
                if first != value && !set.includes(narrower) {
                    return Err(format!(
                        "ports.{narrower} and ports.{set} overlap at {id}, and differ in `{name}`"
                    ));
                }
            }
        }
        let merged = chosen.into_iter().map(|(name, (_, value))| (name.clone(), value.clone()));
        let port = serde_json::from_value(Value::Object(merged.collect()));
        Ok((id.clone(), port.map_err(|error| format!("ports.{id}: {error}"))?))
    });
    ports.collect()
}

/// A port's settings as they must be written under those of its `whole` switch, which would fill
/// any list that it left out.
pub fn under<P: Serialize + DeserializeOwned>(port: P, whole: &P) -> P {
    let mut settings = given(&port);
    for (name, _) in given(whole).into_iter().filter(|(_, value)| value.is_array()) {
        settings.entry(name).or_insert(Value::Array(Vec::new()));
    }
    serde_json::from_value(Value::Object(settings)).unwrap_or(port)
}
