//! Sending at a steady rate, for load and for floods.

use std::time::Duration;

use anyhow::Result;

use crate::testbed::Network;

/// However long it is asked to go on.
const LONGEST: Duration = Duration::from_secs(3600);
/// The most frames between two looks at whether to go on.
const BURST: usize = 256;

/// Has the hosts send their frames in turn, `rate` a second in all, for as long as `go_on` says.
/// Returns the rate that it reached.
pub fn pour<N: Network + ?Sized>(
    net: &mut N,
    frames: &[(&str, &[u8])],
    rate: u32,
    mut go_on: impl FnMut(&mut N) -> Result<bool>,
) -> Result<f64> {
    let (start, gap) = (net.now(), Duration::from_secs(1) / rate.max(1));
    let (mut turns, mut sent) = (frames.iter().cycle(), 0);
    while net.now() - start < LONGEST && go_on(net)? {
        let due = (net.now() - start).div_duration_f64(gap) as usize;
        for (host, frame) in turns.by_ref().take((due - sent).min(BURST)) {
            net.send(host, frame)?;
            sent += 1;
        }
        if sent == due {
            net.wait(gap.max(Duration::from_micros(100)))?;
        }
    }
    Ok(sent as f64 / (net.now() - start).as_secs_f64())
}
