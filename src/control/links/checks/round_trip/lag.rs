//! How far each switch is behind with our messages.
//!
//! A software switch that waits for a processor also reads its ports late, where its own clock does
//! not see it. That looks like a relay, but no relay slows the control channel.

use std::{
    collections::BTreeMap,
    time::{Duration, SystemTime},
};

use crate::{config::SwitchName, control::env::Env};

/// A switch lags when its control channel takes this much longer than it can.
const LAG: Duration = Duration::from_millis(10);
/// A channel may have become slower for good. So its least delay rises by one part in this many of
/// the time that passes.
const FORGETTING: u32 = 10_000;

/// The least delay of each switch's control channel, and when that was worked out.
#[derive(Default)]
pub struct Lags(BTreeMap<SwitchName, (Duration, SystemTime)>);

impl Lags {
    /// Takes the time that a sample spent on its way to a switch and back. Gives the lag, if any.
    pub fn take(&mut self, env: &Env, switch: &SwitchName, delay: Duration) -> Option<Duration> {
        let (least, when) = self.0.entry(switch.clone()).or_insert((delay, env.now));
        (*least, *when) = (delay.min(*least + env.since(*when) / FORGETTING), env.now);
        Some(delay - *least).filter(|&lag| lag > LAG)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::control::testing::*;

    #[test]
    fn a_channel_that_stays_slow_stops_lagging() {
        let (mut env, mut lags, s1) = (net("").env, Lags::default(), "s1".parse().unwrap());
        let mut after = |seconds, millis| {
            env.now += Duration::from_secs(seconds);
            lags.take(&env, &s1, Duration::from_millis(millis)).map(|lag| lag.as_millis())
        };
        assert_eq!([after(0, 80), after(0, 90), after(0, 110)], [None, None, Some(30)]);
        assert_eq!([after(100, 110), after(100, 110)], [Some(20), None]);
        assert_eq!([after(0, 1), after(0, 21)], [None, Some(20)]);
    }
}
