//! The whole machine's CPU and disk activity during one launch.

use std::fs::read_to_string;
use std::io;
use std::time::{Duration, Instant};

use quickthaw_sys::Ticker;
use quickthaw_sys::procfs::field;

const PERIOD: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Debug)]
struct Sample {
    at: Duration,
    /// Runnable threads, since the kernel's CPU times move only every 10 ms.
    running: u64,
    read_bytes: u64,
}

#[derive(Debug)]
pub struct Timeline(Vec<Sample>);

/// The activity during one stretch of time.
#[derive(Clone, Copy, Debug)]
pub struct Slice {
    pub busy_cores: f64,
    pub bytes_per_second: f64,
}

impl Timeline {
    pub fn during<T>(work: impl FnOnce() -> T) -> io::Result<(Self, T)> {
        let started = Instant::now();
        let sampler = Ticker::start("timeline", Vec::new(), move |samples| {
            let count = |file, key| field(&read_to_string(file).ok()?, key);
            samples.push(Sample {
                at: started.elapsed(),
                // The sampler itself is one of them.
                running: count("/proc/stat", "procs_running")?.saturating_sub(1),
                read_bytes: count("/proc/vmstat", "pgpgin")? * 1024,
            });
            Some(PERIOD)
        })?;
        let result = work();
        Ok((Self(sampler.finish()), result))
    }

    pub fn length(&self) -> Duration {
        self.0.last().map_or(Duration::ZERO, |sample| sample.at)
    }

    /// Cuts the launch into stretches of `step`.
    pub fn slices(&self, step: Duration) -> Vec<Slice> {
        let slice = |start: Duration| {
            // From the last sample before the stretch to the first one after it.
            let first = self.0.partition_point(|sample| sample.at <= start).saturating_sub(1);
            let last = self.0.partition_point(|sample| sample.at < start + step);
            let samples = &self.0[first..=last.min(self.0.len() - 1)];
            let (first, last) = (samples[0], samples[samples.len() - 1]);
            let running: u64 = samples.iter().map(|sample| sample.running).sum();
            Slice {
                busy_cores: running as f64 / samples.len() as f64,
                bytes_per_second: (last.read_bytes - first.read_bytes) as f64
                    / (last.at - first.at).max(PERIOD).as_secs_f64(),
            }
        };
        let step = step.max(Duration::from_micros(1));
        (0..).map(|n| step * n).take_while(|&start| start < self.length()).map(slice).collect()
    }
}
