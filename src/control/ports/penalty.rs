//! What a port pays for failed attempts to become a link. Each failure doubles its wait (rule 7).
//! Under some profiles it is also blocked (LINK-GUARD) or left out of discovery (SLDP) for a time.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::{News, Ports};
use crate::{
    config::{Penalty, PortId},
    control::{
        api::{Role, Severity},
        env::Env,
    },
};

const FIRST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(3600);

/// A port's failed attempts. They stay with the port, so that no new peer or flap resets them.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct BackOff {
    failures: u32,
    #[serde(with = "humantime_serde")]
    until: Option<SystemTime>,
    /// The end of its penalty.
    #[serde(with = "humantime_serde", skip_serializing_if = "Option::is_none")]
    suspended_until: Option<SystemTime>,
}

impl Ports {
    /// The failed attempts of whichever of a link's ends has more.
    pub fn failures(&self, ends: [&PortId; 2]) -> u32 {
        let [a, b] = ends.map(|end| self.settings(end).map_or(0, |it| it.back_off.failures));
        a.max(b)
    }

    /// When these two ports may next try to become a link, unless they may now.
    pub fn next_attempt(&self, env: &Env, ends: [&PortId; 2]) -> Option<SystemTime> {
        let [a, b] = ends.map(|end| {
            self.settings(end).and_then(|it| it.back_off.until).max(self.penalised_until(env, end))
        });
        a.max(b).filter(|&until| env.now < until)
    }

    /// Counts a failed attempt against both ends, and returns how long they must wait.
    pub fn back_off(&mut self, env: &Env, ends: [&PortId; 2]) -> Duration {
        let failures = self.failures(ends);
        let wait = FIRST_WAIT.saturating_mul(1 << failures.min(20)).min(LONGEST_WAIT);
        for end in ends {
            self.change(end, |port| {
                port.settings.back_off.failures = failures.saturating_add(1);
                port.settings.back_off.until = Some(env.after(wait));
            });
        }
        wait
    }

    pub fn clear_failures(&mut self, id: &PortId) {
        self.change(id, |port| {
            (port.settings.back_off.failures, port.settings.back_off.until) = (0, None);
        });
    }

    pub fn penalised_until(&self, env: &Env, id: &PortId) -> Option<SystemTime> {
        let until = self.settings(id)?.back_off.suspended_until;
        until.filter(|_| env.defences.penalty != Penalty::None)
    }

    /// Only for the port that the offending frames came in by. A verified link's is spared.
    pub fn penalise(&mut self, env: &mut Env, id: &PortId, why: &str) {
        if self.role(env, id) == Role::Link || self.penalised_until(env, id).is_some() {
            return;
        }
        let (kind, what) = match env.defences.penalty {
            Penalty::None => return,
            Penalty::Suspend => ("port_suspended", "left out of discovery"),
            Penalty::Block => ("port_blocked", "blocked"),
        };
        let time = env.config.links.penalty_time;
        self.change(id, |port| port.settings.back_off.suspended_until = Some(env.after(time)));
        self.timers.set(id.clone(), env.after(time));
        self.news.push_back(News::Penalised(id.clone()));
        let message = format!("{what} for {}: {why}", humantime::format_duration(time));
        env.tell(Severity::Alert, kind, id, message);
    }

    pub(super) fn resume_penalty(&mut self, id: &PortId, stored: &BackOff) {
        if let Some(until) = stored.suspended_until {
            self.timers.set(id.clone(), until);
        }
    }

    pub fn lift_penalty(&mut self, env: &mut Env, id: &PortId) {
        if self.settings(id).is_some_and(|it| it.back_off.suspended_until.is_some()) {
            self.change(id, |port| port.settings.back_off.suspended_until = None);
            self.timers.cancel(id);
            self.news.push_back(News::PenaltyEnded(id.clone()));
            env.tell(Severity::Info, "penalty_ended", id, "the port's penalty is over".into());
        }
    }
}
