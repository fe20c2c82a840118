//! Taking on a configuration, at the start or later.

use std::{collections::BTreeSet, mem};

use super::{Controller, api::Severity, discovery::chassis, profile::Defences};
use crate::config::{Config, PortId, Profile, VarianceConfig};

/// Every port that a configuration names.
fn named_ports(config: &Config) -> BTreeSet<PortId> {
    let listed = config
        .switches
        .iter()
        .flat_map(|(name, switch)| switch.ports.iter().map(|&number| name.port(number)));
    listed
        .chain(config.ports.keys().cloned())
        .chain(config.shared.iter().flat_map(|shared| shared.ports.clone()))
        .chain(config.links.plan.iter().flatten().cloned())
        .collect()
}

impl Controller {
    pub(super) fn reconfigure(&mut self, config: Config) {
        let old = mem::replace(&mut self.config, config);
        let named = named_ports(&self.config);

        // A port that the switch itself reported stays as long as its switch does.
        let mut gone = named_ports(&old);
        gone.retain(|id| !named.contains(id));
        gone.retain(|id| self.ports.get(id).is_some_and(|port| port.up.is_none()));
        gone.extend(
            self.ports.keys().filter(|id| !self.config.switches.contains_key(&id.switch)).cloned(),
        );
        for id in gone {
            self.remove_link_at(&id);
            self.close_channel(&id);
            self.forget_clients(&id);
            self.touch(&id);
            self.ports.remove(&id);
        }
        for name in old.switches.keys() {
            if !self.config.switches.contains_key(name) {
                self.end_session(name);
                self.switches.remove(name);
                self.save_switch(name);
            }
        }
        for name in self.config.switches.keys() {
            self.switches.entry(name.clone()).or_default();
            self.stale.floods.insert(name.clone());
        }
        self.by_chassis = self.switches.keys().map(|name| (chassis(name), name.clone())).collect();
        named.iter().for_each(|id| self.add_port(id));

        // A mode newly written in the file is the operator's latest word.
        for (id, declared) in &self.config.ports {
            if old.ports.get(id).and_then(|port| port.mode) != declared.mode
                && let Some(port) = self.ports.get_mut(id)
            {
                port.settings.mode = None;
            }
        }
        self.stale.topology = true;
        self.follow_defences(
            self.defences.profile,
            self.defences.variance_rule,
            old.profile,
            old.links.variance,
        );
        self.apply_declared();
    }

    /// What an operator has set at run time stands until the file's own value changes.
    pub(super) fn follow_defences(
        &mut self,
        profile: Profile,
        variance: VarianceConfig,
        old_profile: Profile,
        old_variance: VarianceConfig,
    ) {
        let (new_profile, new_variance) = (self.config.profile, self.config.links.variance);
        self.apply_defences(
            if new_profile == old_profile { profile } else { new_profile },
            if new_variance == old_variance { variance } else { new_variance },
        );
    }

    pub(super) fn set_defences(&mut self, profile: Profile, variance: VarianceConfig) {
        if profile != self.defences.profile {
            let severity =
                if profile == Profile::None { Severity::Warning } else { Severity::Info };
            self.emit(self.event(severity, "profile_set", format!("the profile is now {profile}")));
        }
        self.apply_defences(profile, variance);
    }

    fn apply_defences(&mut self, profile: Profile, variance: VarianceConfig) {
        self.defences = Defences::of(profile, variance).with(&self.config.links);
        self.save_defences();
        self.apply_discovery();
        for id in self.ports.keys().cloned().collect::<Vec<_>>() {
            self.touch(&id);
            self.trim(&id, None);
        }
        self.review_links();
    }
}
