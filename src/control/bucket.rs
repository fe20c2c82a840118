//! A token bucket, for whatever a host can make happen at will.

use std::time::{Duration, SystemTime};

/// `burst` times at once, then once in each `period`.
#[derive(Clone, Copy)]
pub struct Rate {
    pub burst: u32,
    pub period: Duration,
}

/// Starts full.
#[derive(Default)]
pub struct Bucket {
    full_at: Option<SystemTime>,
}

impl Bucket {
    pub fn has_token(&self, rate: Rate, now: SystemTime) -> bool {
        self.full_at.is_none_or(|full| full + rate.period <= now + rate.period * rate.burst)
    }

    /// Takes a token. If there is none, the bucket owes it.
    pub fn spend(&mut self, rate: Rate, now: SystemTime) {
        self.full_at = Some(self.full_at.unwrap_or(now).max(now) + rate.period);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_debt_is_paid_before_the_next_token() {
        let rate = Rate { burst: 2, period: Duration::from_secs(1) };
        let at = |seconds| SystemTime::UNIX_EPOCH + Duration::from_secs(seconds);
        let mut bucket = Bucket::default();
        let had_token = [(); 4].map(|()| {
            let had = bucket.has_token(rate, at(0));
            bucket.spend(rate, at(0));
            had
        });
        assert_eq!(had_token, [true, true, false, false]);
        assert_eq!([2, 3].map(|seconds| bucket.has_token(rate, at(seconds))), [false, true]);
    }
}
