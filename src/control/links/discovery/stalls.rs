//! When each switch last kept us waiting. A frame that is late may have spent that time in a
//! control channel, and not with an attacker.

use std::{
    collections::BTreeMap,
    time::{Duration, SystemTime},
};

use crate::{
    config::SwitchName,
    control::{env::Env, net::Net},
};

#[derive(Default)]
pub struct Stalls(BTreeMap<SwitchName, Reports>);

struct Reports {
    latest: SystemTime,
    /// The first after its last long silence.
    resumed: SystemTime,
}

/// A frame passes two switches, so one of them has held a late one for at least this long.
fn longest_silence(env: &Env) -> Duration {
    env.config.links.timeout / 2
}

impl Reports {
    fn have_stopped(&self, env: &Env) -> bool {
        env.since(self.latest) >= longest_silence(env)
    }
}

impl Stalls {
    /// The switch has reported a discovery frame, or the answer to a challenge.
    pub fn note_report(&mut self, env: &Env, switch: &SwitchName) {
        let steady = self.0.get(switch).filter(|reports| !reports.have_stopped(env));
        let resumed = steady.map_or(env.now, |reports| reports.resumed);
        self.0.insert(switch.clone(), Reports { latest: env.now, resumed });
    }

    /// Whether the switch has been reporting and answering all the while since then.
    pub fn has_kept_up(&self, net: &Net, switch: &SwitchName, since: SystemTime) -> bool {
        let env = &net.env;
        self.0.get(switch).is_some_and(|it| {
            let is_early =
                it.resumed.duration_since(since).unwrap_or_default() < longest_silence(env);
            is_early && !it.have_stopped(env) && !net.fabric.has_lagged(switch, since)
        })
    }
}
