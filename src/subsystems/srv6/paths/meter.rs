//! Byte counters as rates, and which changes of rate are worth reporting.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// Just short of two ticks, so that a tick which comes a little early does not stretch it to three.
const WINDOW: Duration = Duration::from_millis(450);

#[derive(Default)]
pub struct Meter(VecDeque<(Instant, u64)>);

impl Meter {
    /// Bits per second over about the last half second, or None until there has been that long.
    pub fn read(&mut self, bytes: u64, now: Instant) -> Option<u64> {
        // A device that was made anew counts from zero again.
        self.0.retain(|(_, earlier)| *earlier <= bytes);
        self.0.push_back((now, bytes));
        while self.0.get(1).is_some_and(|(time, _)| now - *time >= WINDOW) {
            self.0.pop_front();
        }
        let (since, earlier) = self.0.front().filter(|(since, _)| now - *since >= WINDOW)?;
        Some(((bytes - earlier) as f64 * 8.0 / (now - *since).as_secs_f64()) as u64)
    }
}

/// The figure to report: the old one until the truth is a tenth of `scale` away, and then the truth in hundredths.
/// Falling silent always counts, or a link could look slightly busy for ever.
pub fn settled_use(reported: u64, measured: u64, scale: u64) -> u64 {
    let rounded = measured - measured % (scale / 100).max(1);
    let has_fallen_silent = rounded == 0 && reported > scale / 50;
    if measured.abs_diff(reported) > scale / 10 || has_fallen_silent { rounded } else { reported }
}
