//! How far each switch is behind with our messages.
//!
//! A software switch that waits for a processor also reads its ports late, where its own clock does
//! not see it. That looks like a relay or a cut cable, but neither slows the control channel.

use std::time::{Duration, SystemTime};

use super::Fabric;
use crate::{config::SwitchName, control::env::Env};

/// A switch lags when its control channel takes this much longer than it can.
const LAG: Duration = Duration::from_millis(10);
/// A channel may have become slower for good. So its least delay rises by one part in this many of
/// the time that passes.
const FORGETTING: u32 = 10_000;

#[derive(Default)]
pub struct Delays {
    /// The least, and when that was worked out.
    least: Option<(Duration, SystemTime)>,
    lagged: Option<SystemTime>,
}

impl Delays {
    fn take(&mut self, env: &Env, delay: Duration) -> Option<Duration> {
        let risen = self.least.map(|(least, when)| least + env.since(when) / FORGETTING);
        let least = risen.unwrap_or(delay).min(delay);
        self.least = Some((least, env.now));
        Some(delay - least).filter(|&lag| lag > LAG).inspect(|_| self.lagged = Some(env.now))
    }
}

impl Fabric {
    /// Takes the time that a message spent on its way to a switch and back. Gives the lag, if any.
    pub fn note_delay(
        &mut self,
        env: &Env,
        name: &SwitchName,
        delay: Duration,
    ) -> Option<Duration> {
        self.switches.get_mut(name)?.session.as_mut()?.delays.take(env, delay)
    }

    /// A message has had no answer so far. That tells of a lag, but not of the least delay.
    pub(super) fn note_overdue(&mut self, env: &Env, name: &SwitchName, waited: Duration) {
        if self.session(name).and_then(|it| it.delays.least).is_some_and(|it| waited > it.0) {
            self.note_delay(env, name, waited);
        }
    }

    /// Whether a switch has lagged at any time since then.
    pub fn has_lagged(&self, name: &SwitchName, since: SystemTime) -> bool {
        self.session(name).is_some_and(|session| session.delays.lagged >= Some(since))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::control::testing::*;

    #[test]
    fn a_channel_that_stays_slow_stops_lagging() {
        let (mut env, mut delays) = (net("").env, Delays::default());
        let mut after = |seconds, millis| {
            env.now += Duration::from_secs(seconds);
            delays.take(&env, Duration::from_millis(millis)).map(|lag| lag.as_millis())
        };
        assert_eq!([after(0, 80), after(0, 90), after(0, 110)], [None, None, Some(30)]);
        assert_eq!([after(100, 110), after(100, 110)], [Some(20), None]);
        assert_eq!([after(0, 1), after(0, 21)], [None, Some(20)]);
    }
}
