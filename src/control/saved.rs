//! The state that outlives the controller, as records of a kind and a key.

use std::{collections::BTreeMap, fmt::Display, net::IpAddr, str::FromStr};

use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::Value;

use super::{
    Controller,
    api::{CheckView, LinkState, Refusal},
    hosts::{Address, Source, Station},
    io::Record,
    links::LinkId,
    ports, switch,
};
use crate::{
    config::{PortId, Profile, SwitchName, VarianceConfig},
    wire::MacAddr,
};

const NETWORK: &str = "network";
const SWITCH: &str = "switch";
const PORT: &str = "port";
const LINK: &str = "link";
const STATION: &str = "station";
const ADDRESS: &str = "address";

/// What the store holds, so that only changes are written.
pub type Saved = BTreeMap<(&'static str, String), Value>;

/// Keyed by its first port.
#[derive(Serialize, Deserialize)]
struct SavedLink {
    peer: PortId,
    /// The profile whose checks it has passed, while it is verified.
    verified_under: Option<Profile>,
    on_tree: bool,
    holds_ports: bool,
    checks: BTreeMap<String, CheckView>,
}

/// What an operator has set at run time, and what the configuration said then.
#[derive(Serialize, Deserialize)]
struct SavedDefences {
    set: (Profile, VarianceConfig),
    configured: (Profile, VarianceConfig),
}

/// The records of one kind.
fn read<K: FromStr<Err: Display>, V: DeserializeOwned>(
    records: &[Record],
    kind: &str,
) -> Result<Vec<(K, V)>, Refusal> {
    let records = records.iter().filter(|record| record.kind == kind);
    let present = records.filter_map(|record| Some((&record.key, record.value.as_ref()?)));
    present
        .map(|(key, value)| {
            let damaged = |cause: &dyn Display| {
                Refusal::new(format!("the stored {kind} {key:?} is damaged: {cause}"))
                    .help("restore a backup, or move the store away to start afresh")
            };
            let value = V::deserialize(value).map_err(|error| damaged(&error))?;
            Ok((key.parse().map_err(|error| damaged(&error))?, value))
        })
        .collect()
}

impl Controller {
    fn save(&mut self, kind: &'static str, key: &dyn Display, value: Option<impl Serialize>) {
        let value = value.and_then(|value| serde_json::to_value(value).ok());
        let key = key.to_string();
        let before = match value.clone() {
            Some(value) => self.saved.insert((kind, key.clone()), value),
            None => self.saved.remove(&(kind, key.clone())),
        };
        if before != value {
            self.unsaved.push(Record { kind: kind.into(), key, value });
        }
    }

    pub(super) fn save_defences(&mut self) {
        let set = (self.defences.profile, self.defences.variance_rule);
        let configured = (self.config.profile, self.config.links.variance);
        self.save(
            NETWORK,
            &"defences",
            (set != configured).then_some(SavedDefences { set, configured }),
        );
    }

    pub(super) fn save_switch(&mut self, name: &SwitchName) {
        self.save(SWITCH, name, self.switches.get(name).map(|switch| switch.settings.clone()));
    }

    pub(super) fn save_port(&mut self, id: &PortId) {
        let settings = self.ports.get(id).map(|port| port.settings.clone());
        self.save(PORT, id, settings.filter(|settings| *settings != ports::Settings::default()));
    }

    pub(super) fn save_link(&mut self, id: &LinkId) {
        let [first, _] = id.ends();
        // The port may be part of another link by now.
        let current = self.link_at(first).filter(|(id, _)| id.ends()[0] == first);
        let saved = current.map(|(id, link)| SavedLink {
            peer: id.ends()[1].clone(),
            verified_under: (link.state == LinkState::Verified).then_some(link.verified_under),
            on_tree: link.on_tree,
            holds_ports: self.is_held(id),
            checks: link.checks.clone(),
        });
        self.save(LINK, first, saved);
    }

    pub(super) fn save_station(&mut self, mac: MacAddr) {
        let station = self.hosts.station(mac).filter(|at| at.source != Source::Declared);
        self.save(STATION, &mac, station.cloned());
    }

    pub(super) fn save_address(&mut self, ip: IpAddr) {
        let address = self.hosts.address(ip).filter(|at| at.source != Source::Declared);
        self.save(ADDRESS, &ip, address.cloned());
    }

    /// Records of switches that are not configured are left alone: they may come back.
    pub(super) fn restore(&mut self, records: Vec<Record>) -> Result<(), Refusal> {
        for (name, settings) in read::<SwitchName, switch::Settings>(&records, SWITCH)? {
            if let Some(switch) = self.switches.get_mut(&name) {
                switch.settings = settings;
            }
        }
        for (id, settings) in read::<PortId, ports::Settings>(&records, PORT)? {
            self.add_port(&id);
            if let Some(port) = self.touch(&id) {
                port.settings = settings;
            }
        }
        for (end, saved) in read::<PortId, SavedLink>(&records, LINK)? {
            let id = LinkId::new(&end, &saved.peer);
            id.ends().into_iter().for_each(|end| self.add_port(end));
            if let Some(link) = self.add_link(&id) {
                link.checks = saved.checks;
            }
            if let Some(profile) = saved.verified_under {
                self.resume_link(&id, saved.on_tree, profile);
            } else if saved.holds_ports {
                self.resume_hold(&id);
            }
        }
        for (mac, station) in read::<MacAddr, Station>(&records, STATION)? {
            if self.ports.contains_key(&station.port) {
                self.hosts.put_station(mac, Some(station));
            }
        }
        for (ip, address) in read::<IpAddr, Address>(&records, ADDRESS)? {
            let host = address.mac.and_then(|mac| self.hosts.station(mac));
            if host.is_some() && self.ports.contains_key(&address.port) {
                self.hosts.put_address(ip, Some(address));
            }
        }
        let defences = read::<String, SavedDefences>(&records, NETWORK)?.pop();
        for Record { kind, key, value } in records {
            let kind = [NETWORK, SWITCH, PORT, LINK, STATION, ADDRESS]
                .into_iter()
                .find(|known| *known == kind);
            self.saved.extend(kind.zip(value).map(|(kind, value)| ((kind, key), value)));
        }
        if let Some((_, SavedDefences { set, configured })) = defences {
            self.follow_defences(set.0, set.1, configured.0, configured.1);
        }
        // The configuration overrules the store.
        self.reconfigure(self.config.clone());
        Ok(())
    }
}
