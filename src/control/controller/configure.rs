//! Taking on the store and a configuration, at the start or later.

use std::{mem, time::Duration};

use serde::{Deserialize, Serialize};

use super::Controller;
use crate::{
    config::{Config, Profile, VarianceConfig, Vlans},
    control::{
        api::{Refusal, Severity},
        defences::Defences,
        events::Subject,
        links,
        store::Store,
    },
};

const NETWORK_RECORD: &str = "network";

/// The part of the defences that an operator can set at run time.
type Choice = (Profile, VarianceConfig);

/// What an operator has set, and what the configuration said then.
#[derive(Serialize, Deserialize)]
struct SavedDefences {
    set: Choice,
    configured: Choice,
}

/// What a file that sets nothing meant to release 0.1.0.
const FIRST_DEFAULT: VarianceConfig = VarianceConfig {
    samples: 20,
    baseline: 1_000_000_000,
    tolerance: 50,
    two_sided: false,
    interval: Duration::from_millis(15),
};

impl SavedDefences {
    /// Turns the first release's default into today's, which is no change of the file.
    fn upgraded(mut self) -> Self {
        if self.configured.1 == FIRST_DEFAULT {
            self.configured.1 = VarianceConfig::default();
            if self.set.1 == FIRST_DEFAULT {
                self.set.1 = VarianceConfig::default();
            }
        }
        self
    }

    /// What an operator has set stands until the file's own value changes.
    fn under(&self, config: &Config) -> Choice {
        let (profile, variance) = configured(config);
        (
            if profile == self.configured.0 { self.set.0 } else { profile },
            if variance == self.configured.1 { self.set.1 } else { variance },
        )
    }
}

fn configured(config: &Config) -> Choice {
    (config.profile, config.links.variance)
}

fn defences(config: &Config, (profile, variance): Choice) -> Defences {
    Defences::new(profile, variance, &config.links, links::uses(profile, config))
}

pub fn stored_defences(store: &Store, config: &Config) -> Result<Defences, Refusal> {
    let saved = store.read::<String, SavedDefences>(NETWORK_RECORD)?.pop();
    Ok(defences(
        config,
        saved.map_or(configured(config), |(_, saved)| saved.upgraded().under(config)),
    ))
}

impl Controller {
    pub(super) fn restore(&mut self) -> Result<(), Refusal> {
        let net = &mut self.net;
        net.fabric.configure(&net.env);
        net.ports.restore(&net.env)?;
        for id in net.ports.all() {
            net.env.edge.cover(&mut net.env.config, &id);
        }
        net.env.vlans = Vlans::new(&net.env.config, &net.env.edge);
        self.auth.restore(net)?;
        self.links.restore(net, self.bindings.table())?;
        self.bindings.restore(net)?;
        self.monitor.restore(net)?;
        // The configuration overrules the store.
        self.reconfigure(self.net.env.config.clone());
        Ok(())
    }

    pub(super) fn reconfigure(&mut self, config: Config) {
        let net = &mut self.net;
        let old = mem::replace(&mut net.env.config, config);
        net.env.vlans = Vlans::new(&net.env.config, &net.env.edge);
        net.fabric.configure(&net.env);
        for id in net.ports.configure(&mut net.env, &old) {
            self.links.remove_at(net, self.bindings.table(), &id);
            net.fabric.close_channel(&id);
            net.env.events.reset_limits(&id);
            net.env.events.forget_drops(&id);
            self.dhcp.forget_port(&id);
        }
        for id in net.ports.all() {
            if net.env.edge.authenticates(&id) {
                self.links.remove_at(net, self.bindings.table(), &id);
            }
        }
        self.auth.configure(net, &mut self.bindings);
        self.routes.mark_stale();
        let set = (net.env.defences.profile, net.env.defences.variance_rule);
        let choice = SavedDefences { set, configured: configured(&old) }.under(&net.env.config);
        self.apply_defences(choice);
        self.bindings.configure(&mut self.net);
        self.monitor.configure(&self.net);
    }

    pub(super) fn set_defences(&mut self, profile: Profile, variance: VarianceConfig) {
        if profile != self.net.env.defences.profile {
            let severity =
                if profile == Profile::None { Severity::Warning } else { Severity::Info };
            let message = format!("the profile is now {profile}");
            self.net.env.raise(severity, "profile_set", Subject::Network, message);
        }
        self.apply_defences((profile, variance));
    }

    fn apply_defences(&mut self, set: Choice) {
        let net = &mut self.net;
        net.env.defences = defences(&net.env.config, set);
        let configured = configured(&net.env.config);
        let saved = (set != configured).then_some(SavedDefences { set, configured });
        net.env.store.save(NETWORK_RECORD, &"defences", saved);
        net.ports.mark_all_stale();
        net.ports.all().iter().for_each(|id| self.bindings.fit_mode(net, id));
        self.links.configure(net, self.bindings.table());
    }
}
