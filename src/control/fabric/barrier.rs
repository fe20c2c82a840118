//! Doing something only once the switches hold what was decided before it.

use std::{
    mem,
    time::{Duration, SystemTime},
};

use super::{Fabric, News, Timer};
use crate::{
    config::{PortId, SwitchName},
    control::env::Env,
    pipeline,
    wire::{InVlan, MacAddr, Vlan},
};

/// How long a slow switch may hold up what concerns another.
const PATIENCE: Duration = Duration::from_secs(1);
/// How long the switch concerned may take.
const LIMIT: Duration = Duration::from_secs(8);

pub enum Then {
    /// An operator's request.
    Confirm(u64),
    Deliver(InVlan<PortId>, Vec<u8>),
    Announce(InVlan<MacAddr>),
    FloodFresh(Vlan, Vec<Vec<u8>>),
}

pub struct Barrier {
    /// The switch that must have the change.
    home: Option<SwitchName>,
    /// Whether to wait a little for the others too.
    everywhere: bool,
    since: SystemTime,
    /// How many saves the store must hold, once the records of this decision have been derived.
    saves: Option<u64>,
    then: Then,
}

impl Fabric {
    pub fn once_written_to(&mut self, env: &Env, home: &SwitchName, then: Then) {
        let home = Some(home.clone());
        self.barriers.push(Barrier { home, everywhere: false, since: env.now, saves: None, then });
    }

    pub fn once_written_everywhere(&mut self, env: &Env, home: Option<&SwitchName>, then: Then) {
        let home = home.cloned();
        self.barriers.push(Barrier { home, everywhere: true, since: env.now, saves: None, then });
    }

    pub(super) fn release_barriers(&mut self, env: &Env) {
        let mut next = None::<SystemTime>;
        for mut barrier in mem::take(&mut self.barriers) {
            // A host must not be told what the next primary would not know.
            let saves = *barrier.saves.get_or_insert(env.store.saves());
            let is_unstored = matches!(barrier.then, Then::Deliver(..)) && !env.store.holds(saves);
            let late = barrier.home.clone().filter(|home| self.unsettled.contains(home));
            let until = match late {
                Some(_) => barrier.since + LIMIT,
                None if is_unstored => barrier.since + LIMIT,
                None if barrier.everywhere && !self.unsettled.is_empty() => {
                    barrier.since + PATIENCE
                }
                None => env.now,
            };
            if until > env.now {
                next = Some(next.map_or(until, |next| next.min(until)));
                self.barriers.push(barrier);
            } else if !is_unstored {
                self.release(barrier.then, late);
            }
        }
        match next {
            Some(next) => self.timers.set(Timer::Barriers, next),
            None => self.timers.cancel(&Timer::Barriers),
        }
    }

    fn release(&mut self, then: Then, late: Option<SwitchName>) {
        match then {
            Then::Confirm(request) => self.news.push_back(News::Confirmed { request, late }),
            Then::Deliver(port, frame) if late.is_none() => self.send_in(port.vlan, &port, frame),
            // The client asks again.
            Then::Deliver(..) => {}
            Then::Announce(mac) => self.news.push_back(News::Announced(mac)),
            Then::FloodFresh(vlan, frames) => {
                for switch in self.names() {
                    for frame in &frames {
                        self.packet_out(
                            &switch,
                            pipeline::flood_fresh_in_vlan(vlan, frame.clone()),
                        );
                    }
                }
            }
        }
    }
}
