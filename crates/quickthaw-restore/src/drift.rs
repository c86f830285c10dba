//! When restores have strayed from their profile for long enough to record one again.
//!
//! Functions and the toolkit both ask [`strays`]. A function can run an event again in a clone that
//! nobody waits for, so it checks at once. The toolkit can only record a real restore, which slows
//! that VM, so it counts in a [`Drift`] first.

use quickthaw_prefetch::PageSet;
use quickthaw_prefetch::tuning::{STRAY_BYTES, STRAY_ONE_IN};
use serde::{Deserialize, Serialize};

use crate::snapshot::Snapshot;
use crate::strategies::Choice;

const USUAL_READAHEAD_PAGES: u64 = 32;

/// A guest that never does the same thing twice is recorded once in `2 << MAX_BACKOFF` restores.
const MAX_BACKOFF: u8 = 7;

/// Whether a restore has missed enough, beside what was loaded for it, to doubt the profile.
pub fn strays(loaded_bytes: u64, missed_bytes: u64) -> bool {
    missed_bytes >= STRAY_BYTES.max(loaded_bytes / STRAY_ONE_IN)
}

/// What a restore reads for pages that its profile lacks. On a slow disk that is the kernel's readahead
/// around each, so that a few scattered pages can cost more than all that was loaded.
pub fn read_for(snapshot: &Snapshot, lacked: &PageSet) -> u64 {
    let is_slow = Choice::of(snapshot).is_some_and(|choice| !choice.disk.has_cheap_folios());
    let around = if is_slow { USUAL_READAHEAD_PAGES } else { 1 };
    let lacked = lacked.intersection(&snapshot.memory_seal.nonzero);
    lacked.iter().map(|pages| pages.widened(around)).collect::<PageSet>().bytes()
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Drift {
    /// The restores that strayed, less those that did not.
    pub strays: u16,
    /// The recent recordings that have not helped.
    pub backoff: u8,
}

impl Drift {
    pub fn is_due(self) -> bool {
        self.strays >= 2 << self.backoff.min(MAX_BACKOFF)
    }

    pub fn note_restore(&mut self, loaded_bytes: u64, missed_bytes: u64) {
        if strays(loaded_bytes, missed_bytes) {
            self.strays = self.strays.saturating_add(1);
        } else if self.strays > 0 {
            self.strays -= 1;
        } else {
            self.backoff = self.backoff.saturating_sub(1);
        }
    }

    pub fn note_recording(&mut self) {
        let backoff = self.backoff.saturating_add(self.is_due().into()).min(MAX_BACKOFF);
        *self = Self { strays: 0, backoff };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The restores that are recorded, of those that would each miss this many MiB of 100.
    fn recorded(missed: impl IntoIterator<Item = u64>) -> Vec<usize> {
        let mut drift = Drift::default();
        let is_recorded = |&(_, missed): &(usize, u64)| {
            let is_due = drift.is_due();
            if is_due {
                drift.note_recording()
            } else {
                drift.note_restore(100 << 20, missed << 20)
            }
            is_due
        };
        missed.into_iter().enumerate().filter(is_recorded).map(|(index, _)| index).collect()
    }

    #[test]
    fn small_or_rare_misses_cause_no_recording() {
        assert_eq!(recorded([24; 100]), [0; 0]);
        assert_eq!(recorded([90, 0].repeat(50)), [0; 0]);
    }

    #[test]
    fn recordings_that_do_not_help_become_rare_until_one_does() {
        assert_eq!(recorded([90; 1100]), [2, 7, 16, 33, 66, 131, 260, 517, 774, 1031]);
        assert_eq!(recorded([&[90; 17][..], &[0; 3], &[90; 3]].concat()), [2, 7, 16, 22]);
    }
}
