//! Doing something only once the switches hold what was decided before it.

use std::{
    mem,
    time::{Duration, SystemTime},
};

use super::{
    Controller,
    api::{Refusal, Response},
    timers::Timer,
};
use crate::{
    config::{PortId, SwitchName},
    pipeline,
    wire::MacAddr,
};

/// How long a slow switch may hold up what concerns another.
const PATIENCE: Duration = Duration::from_secs(1);
/// How long the switch concerned may take.
const LIMIT: Duration = Duration::from_secs(8);

pub enum Then {
    Reply(u64),
    Deliver(PortId, Vec<u8>),
    Announce(MacAddr),
    FloodFresh(Vec<Vec<u8>>),
}

pub struct Barrier {
    /// The switch that must have the change.
    home: Option<SwitchName>,
    /// Whether to wait a little for the others too.
    everywhere: bool,
    since: SystemTime,
    then: Then,
}

impl Controller {
    pub(super) fn once_written_to(&mut self, home: &SwitchName, then: Then) {
        let home = Some(home.clone());
        self.barriers.push(Barrier { home, everywhere: false, since: self.now, then });
    }

    pub(super) fn once_written_everywhere(&mut self, home: Option<&SwitchName>, then: Then) {
        let home = home.cloned();
        self.barriers.push(Barrier { home, everywhere: true, since: self.now, then });
    }

    /// Says whether any was released.
    pub(super) fn release_barriers(&mut self) -> bool {
        let mut released = false;
        let mut wake: Option<SystemTime> = None;
        for barrier in mem::take(&mut self.barriers) {
            let unsettled = &self.sessions.unsettled;
            let late = barrier.home.clone().filter(|home| unsettled.contains(home));
            let until = match late {
                Some(_) => barrier.since + LIMIT,
                None if barrier.everywhere && !unsettled.is_empty() => barrier.since + PATIENCE,
                None => self.now,
            };
            if until > self.now {
                wake = Some(wake.map_or(until, |wake| wake.min(until)));
                self.barriers.push(barrier);
            } else {
                released = true;
                self.release(barrier.then, late);
            }
        }
        match wake {
            Some(at) => self.timers.set(Timer::Barriers, at),
            None => self.timers.cancel(&Timer::Barriers),
        }
        released
    }

    fn release(&mut self, then: Then, late: Option<SwitchName>) {
        match (then, late) {
            (Then::Reply(id), None) => self.reply(id, Ok(Response::Done)),
            (Then::Reply(id), Some(switch)) => {
                let refusal = Refusal::new(format!("{switch} has not taken the change yet"))
                    .help("it is stored and will be retried; `secap status` shows the switch");
                self.reply(id, Err(refusal));
            }
            (Then::Deliver(port, frame), None) => self.send(&port, frame),
            // The client asks again.
            (Then::Deliver(..), Some(_)) => {}
            (Then::Announce(mac), _) => self.announce(mac),
            (Then::FloodFresh(frames), _) => {
                for switch in self.switches.keys().cloned().collect::<Vec<_>>() {
                    for frame in &frames {
                        self.packet_out(&switch, pipeline::flood_fresh(frame.clone()));
                    }
                }
            }
        }
    }
}
