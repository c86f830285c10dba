//! The disk's bandwidth as a snapshot's own restores have found it.
//!
//! The first measurement takes a fifth of a second, so it may have seen a burst or a busy neighbour.
//! When several restores in a row disagree with it in the same direction, they are believed instead.

use std::path::PathBuf;
use std::time::Duration;

use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::tuning::{
    OBSERVED_FACTOR, OBSERVED_FROM_LATENCIES, OBSERVED_MAX_BYTES_PER_SECOND, OBSERVED_RESTORES,
};
use quickthaw_sys::OrLog;
use quickthaw_sys::envelope::Format;
use serde::{Deserialize, Serialize};

use crate::snapshot::Snapshot;

/// The rates of the latest restores, in bytes per second, while all of them disagree with the plan's.
#[derive(Debug, Default, Serialize, Deserialize)]
struct Rates(Vec<u64>);

impl Format for Rates {
    const NAME: &'static str = "list of observed rates";
    const MAGIC: [u8; 8] = *b"QTDISKRT";
    const VERSION: u32 = 1;

    fn validate(&self) -> Result<(), String> {
        if self.0.contains(&0) { Err("a rate is zero".into()) } else { Ok(()) }
    }
}

/// Where a restore reports its reading.
#[derive(Debug)]
pub struct Observed {
    path: PathBuf,
    /// What its plan has assumed.
    disk: Disk,
}

impl Observed {
    pub(crate) fn of(snapshot: &Snapshot, disk: Disk) -> Self {
        Self { path: snapshot.derived.join("auto.rates"), disk }
    }

    /// Notes that `requests` for `bytes` in all were fetched from the disk in `time`.
    pub(crate) fn note(&self, requests: usize, bytes: u64, time: Duration) {
        let latency = Duration::from_micros(self.disk.latency_us);
        let Self { disk, path } = self;
        // A short load shows the latency, and one of small requests the disk's limit on those.
        let is_streamed = disk.time_to_read(0, bytes) >= disk.time_to_read(requests, 0);
        if time < latency * OBSERVED_FROM_LATENCIES || bytes < 1 << 20 || !is_streamed {
            return;
        }
        let rate = u128::from(bytes) * 1_000_000 / (time - latency).as_micros().max(1);
        let rate = u64::try_from(rate).unwrap_or(u64::MAX).max(1);
        let Some(direction) = self.disagreement(rate) else {
            // Mostly there is no such file.
            _ = std::fs::remove_file(path);
            return;
        };
        let mut rates = self.rates();
        rates.retain(|&earlier| self.disagreement(earlier) == Some(direction));
        if rates.len() < OBSERVED_RESTORES {
            tracing::debug!(rate, %disk, "the disk was not as fast or slow as planned");
            rates.push(rate);
            Rates(rates).save(path).or_log("note the disk's rate");
        }
    }

    /// The disk's figures, if restores have shown that the planned ones are wrong.
    pub(crate) fn correction(&self) -> Option<Disk> {
        let mut rates = self.rates();
        rates.retain(|&rate| self.disagreement(rate).is_some());
        rates.sort_unstable();
        (rates.len() >= OBSERVED_RESTORES).then(|| {
            let bytes_per_second = rates[rates.len() / 2];
            // A burst raises both limits alike.
            let reads = u128::from(self.disk.reads_per_second) * u128::from(bytes_per_second)
                / u128::from(self.disk.bytes_per_second);
            let reads_per_second = reads.try_into().unwrap_or(u64::MAX).max(1);
            Disk { bytes_per_second, reads_per_second, ..self.disk }
        })
    }

    /// Whether `rate` is far above the planned one, or far below. `None` if it is neither.
    fn disagreement(&self, rate: u64) -> Option<bool> {
        let [rate, planned] =
            [rate, self.disk.bytes_per_second].map(|rate| rate.min(OBSERVED_MAX_BYTES_PER_SECOND));
        (rate.max(planned) > rate.min(planned) * OBSERVED_FACTOR).then_some(rate > planned)
    }

    fn rates(&self) -> Vec<u64> {
        Rates::load(&self.path).unwrap_or_default().0
    }
}

#[cfg(test)]
mod tests {
    use quickthaw_formats::{assert_whole, path};

    use super::*;

    /// The corrected MB/s, after restores of 10 MB at these rates from a disk that was measured at 500.
    fn corrected(rates: &[u64]) -> Option<u64> {
        let folder = tempfile::tempdir().unwrap();
        let disk = Disk { latency_us: 1, reads_per_second: 12_000, bytes_per_second: 500_000_000 };
        let observed = Observed { path: folder.path().join("rates"), disk };
        for rate in rates {
            observed.note(40, 10_000_000, Duration::from_micros(10_000_000 / rate + 1));
        }
        observed.correction().map(|disk| disk.bytes_per_second / 1_000_000)
    }

    #[test]
    fn only_restores_that_agree_with_each_other_outweigh_the_measurement() {
        assert_eq!(corrected(&[125, 100, 200]), Some(125));
        assert_eq!(corrected(&[125, 100]), None);
        assert_eq!(corrected(&[125, 100, 450, 125]), None);
        assert_eq!(corrected(&[400, 300, 400]), None);
    }

    #[test]
    fn version_1_opens() {
        assert_whole("v1/rates", Rates::load(&path("v1/rates")));
    }
}
