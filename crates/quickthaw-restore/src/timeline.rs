//! What the loader and the guest did during one restore, for drawing.

use std::io;
use std::time::{Duration, Instant};

use quickthaw_prefetch::PAGE_SIZE;
use quickthaw_sys::envelope::Format;
use quickthaw_sys::{OrLog, Ticker, procfs};
use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::snapshot::Snapshot;
use crate::thaw::Thawed;

const FILE: &str = "timeline";
const MAX_POINTS: usize = 400;

/// A running total of bytes, at times counted from the request.
pub type Curve = Vec<(Duration, u64)>;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Timeline {
    pub emulated: bool,
    pub resumed: Duration,
    pub answered: Duration,
    /// Brought into the page cache by the loader.
    pub loaded: Curve,
    /// Entered into the VMM's page tables since the guest was resumed.
    pub mapped: Curve,
    /// Read from disk by the guest itself, which had to wait for it.
    pub demanded: Curve,
}

impl Format for Timeline {
    const NAME: &'static str = "timeline";
    const MAGIC: [u8; 8] = *b"QTTIMELN";
    const VERSION: u32 = 1;
}

impl Timeline {
    pub fn of(snapshot: &Snapshot) -> Option<Self> {
        Self::load(&snapshot.derived.join(FILE)).or_log("load the timeline")
    }

    pub fn store(&self, snapshot: &Snapshot) -> Result<()> {
        Ok(self.save(&snapshot.derived.join(FILE))?)
    }
}

/// Samples a clone from its resume to its first answer.
#[derive(Debug)]
pub struct Watcher {
    requested: Instant,
    ticker: Ticker<Timeline>,
}

impl Watcher {
    pub fn start(requested: Instant, thawed: &Thawed, emulated: bool) -> io::Result<Self> {
        let pid = thawed.restored.vm.process().id();
        let sample =
            move || (procfs::resident_pages(pid).unwrap_or(0) * PAGE_SIZE, procfs::read_bytes(pid));
        let (mapped_before, read_before) = sample();
        let timeline =
            Timeline { emulated, resumed: thawed.resumed_at - requested, ..Timeline::default() };
        let ticker = Ticker::start("timeline", timeline, move |timeline| {
            let (mapped, read) = sample();
            let at = requested.elapsed();
            timeline.mapped.push((at, mapped.saturating_sub(mapped_before)));
            timeline.demanded.push((at, read.saturating_sub(read_before)));
            Some((at / 200).max(Duration::from_micros(500)))
        })?;
        Ok(Self { requested, ticker })
    }

    pub fn finish(self, thawed: &Thawed) -> Timeline {
        let answered = self.requested.elapsed();
        let mut loaded: Curve = (thawed.helpers.loader.iter().flat_map(|loader| loader.loaded()))
            .map(|(request, at)| {
                (at.saturating_duration_since(self.requested), request.pages.bytes())
            })
            .collect();
        loaded.sort_unstable();
        (1..loaded.len()).for_each(|index| loaded[index].1 += loaded[index - 1].1);
        // Thinned from the end, so that the total is kept.
        let step = loaded.len().div_ceil(MAX_POINTS).max(1);
        let loaded = loaded.into_iter().rev().step_by(step).rev().collect();
        Timeline { answered, loaded, ..self.ticker.finish() }
    }
}

#[cfg(test)]
mod tests {
    use quickthaw_formats::{assert_whole, path};

    use super::*;

    #[test]
    fn version_1_opens() {
        assert_whole("v1/timeline", Timeline::load(&path("v1/timeline")));
    }
}
