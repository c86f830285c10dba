//! The disks, and when each would complete a request.

use std::time::{Duration, Instant};

/// A larger request counts as several, as it does on AWS's volumes.
const BYTES_PER_REQUEST: u64 = 256 << 10;
pub const SMALL_READ_BYTES: u64 = 4096;

#[derive(Clone, Copy, Debug)]
pub struct Model {
    pub name: &'static str,
    /// Reads and writes share both rates.
    pub bytes_per_second: u32,
    pub requests_per_second: u32,
    /// Of one small request on an idle disk.
    pub latency: Duration,
    /// An idle disk saves up this much of its time, and spends it at `burst_factor` times its rates.
    pub credit: Duration,
    pub burst_factor: u32,
}

const fn steady(name: &'static str, megabytes: u32, requests: u32, latency_us: u64) -> Model {
    Model {
        name,
        bytes_per_second: megabytes * 1_000_000,
        requests_per_second: requests,
        latency: Duration::from_micros(latency_us),
        credit: Duration::ZERO,
        burst_factor: 1,
    }
}

/// AWS's default volume.
const GP3: Model = steady("gp3", 125, 3_000, 900);

pub const MODELS: [Model; 4] = [
    GP3,
    // AWS publishes no figures for bursts. This one outlasts a short probe, but not a large restore.
    Model { name: "gp3-burst", credit: Duration::from_millis(500), burst_factor: 4, ..GP3 },
    // The disks of the SnapBPF and FaaSnap papers.
    steady("sata", 540, 85_000, 160),
    steady("nvme", 1_589, 285_000, 90),
];

impl Model {
    pub fn named(name: &str) -> Option<Self> {
        MODELS.into_iter().find(|model| model.name == name)
    }

    /// For how long a request keeps the disk from serving others, outside a burst.
    pub fn cost(&self, bytes: u64) -> Duration {
        let requests = bytes.div_ceil(BYTES_PER_REQUEST) as f64;
        let seconds = f64::max(
            bytes as f64 / f64::from(self.bytes_per_second),
            requests / f64::from(self.requests_per_second),
        );
        Duration::from_secs_f64(seconds)
    }
}

/// One disk, which serves its requests in the order of their arrival.
#[derive(Debug)]
pub struct Queue {
    model: Model,
    /// When the requests so far will have been served, and when they would be without any credit.
    served: Instant,
    paid: Instant,
}

impl Queue {
    pub fn idle(model: Model, now: Instant) -> Self {
        Self { model, served: now, paid: now }
    }

    /// Adds a request, and returns when it completes.
    pub fn push(&mut self, now: Instant, bytes: u64) -> Instant {
        let Model { latency, credit, burst_factor, .. } = self.model;
        let cost = self.model.cost(bytes);
        self.paid = self.paid.max(now) + cost;
        self.served = (self.served.max(now) + cost / burst_factor).max(self.paid - credit);
        // The rest of the latency is travel, during which the disk serves others.
        self.served + (latency - self.model.cost(SMALL_READ_BYTES) / burst_factor)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The milliseconds until the last of `count` requests, all sent at `now`, has completed.
    fn flood(queue: &mut Queue, now: Instant, count: u32, bytes: u64) -> u128 {
        let last = (0..count).map(|_| queue.push(now, bytes)).last().unwrap();
        (last - now).as_millis()
    }

    #[test]
    fn a_lone_read_takes_the_latency_and_a_flood_the_tighter_of_the_rates() {
        let now = Instant::now();
        for model in MODELS {
            assert_eq!(Queue::idle(model, now).push(now, 4096) - now, model.latency);
        }
        assert_eq!(flood(&mut Queue::idle(GP3, now), now, 3_000, 4096), 1000);
        assert_eq!(flood(&mut Queue::idle(GP3, now), now, 125, 1_000_000), 1000);
    }

    #[test]
    fn a_burst_ends_with_its_credit_which_an_idle_disk_earns_back() {
        let now = Instant::now();
        let mut queue = Queue::idle(Model::named("gp3-burst").unwrap(), now);
        assert_eq!(flood(&mut queue, now, 50, 1_000_000), 100);
        assert_eq!(flood(&mut queue, now, 200, 1_000_000), 1500);
        assert_eq!(flood(&mut queue, now + Duration::from_secs(2), 50, 1_000_000), 100);
    }
}
