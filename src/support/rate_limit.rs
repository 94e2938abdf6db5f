//! A token bucket.

use std::time::{Duration, Instant};

/// Allows so many events a second, and saves up at most one second's worth.
#[derive(Default)]
pub struct RateLimit {
    /// When the events allowed so far will have been paid for.
    paid_until: Option<Instant>,
}

impl RateLimit {
    pub fn allow(&mut self, per_second: u16, now: Instant) -> bool {
        let second = Duration::from_secs(1);
        let Some(cost) = second.checked_div(per_second.into()) else { return false };
        let paid_until = self.paid_until.unwrap_or(now).max(now) + cost;
        let is_allowed = paid_until <= now + second;
        if is_allowed {
            self.paid_until = Some(paid_until);
        }
        is_allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_is_one_seconds_worth() {
        let (mut limit, start) = (RateLimit::default(), Instant::now());
        let mut allowed_at =
            |millis| (0..100).filter(|_| limit.allow(10, start + Duration::from_millis(millis))).count();
        assert_eq!([allowed_at(0), allowed_at(50), allowed_at(300), allowed_at(60_000)], [10, 0, 3, 10]);
        assert!(!RateLimit::default().allow(0, start));
    }
}
