//! How many steps to have in flight. Lookups, opens and large folios all block, so each takes a thread.
//!
//! It is measured during every launch, since a shipped profile meets storage that it has never seen.

use core::time::Duration;

/// Steps that are quicker than this on average come from the caches or a fast disk. More threads
/// would only take cores from the program.
const SLOW_STEP: Duration = Duration::from_micros(400);
/// The first lookups all wait for the same few folders, so up to here their rate says nothing.
const UNPROVEN_THREADS: usize = 16;

#[derive(Debug)]
pub struct Depth {
    threads: usize,
    most: usize,
    /// When the threads were last counted, and how many steps were done by then.
    since: (Duration, usize),
    /// The time for each step before the last doubling.
    earlier_pace: Duration,
}

impl Depth {
    pub fn new(threads: usize, most: usize, now: Duration) -> Self {
        Self { threads: threads.min(most), most, since: (now, 0), earlier_pace: Duration::MAX }
    }

    /// Doubles the threads while steps are slow, and the last doubling made them a quarter quicker.
    pub fn threads(&mut self, now: Duration, done: usize) -> usize {
        let steps = done - self.since.1;
        let elapsed = now - self.since.0;
        let is_unproven = self.threads < UNPROVEN_THREADS;
        if steps >= self.threads || is_unproven && elapsed > SLOW_STEP {
            let pace = elapsed / u32::try_from(steps.max(self.threads)).unwrap_or(u32::MAX).max(1);
            let is_slow = pace.as_nanos() * self.threads as u128 > SLOW_STEP.as_nanos();
            if is_slow && (is_unproven || pace < self.earlier_pace / 4 * 3) {
                self.threads = (self.threads * 2).min(self.most);
                self.earlier_pace = pace;
            }
            self.since = (now, done);
        }
        self.threads
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The threads after 0.1 s on storage that serves `slots` steps at once, each in `micros`.
    fn settled(micros: usize, slots: usize) -> usize {
        let mut depth = Depth::new(2, 64, Duration::ZERO);
        let (mut threads, mut busy) = (2, 0);
        for tick in 1..=100 {
            busy += threads.min(slots) * 1000;
            threads = depth.threads(Duration::from_millis(tick), busy / micros);
        }
        threads
    }

    #[test]
    fn threads_are_added_while_the_storage_rewards_them() {
        assert_eq!(settled(200, 1000), 2);
        assert_eq!(settled(1000, 1000), 64);
        assert_eq!(settled(1000, 1), 16);
    }
}
