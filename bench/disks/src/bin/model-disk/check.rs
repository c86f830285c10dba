//! Measures a model with direct I/O on a file, as a program that knows nothing of it would.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Barrier, OnceLock};
use std::time::{Duration, Instant};

use quickthaw_disks::model::{Model, SMALL_READ_BYTES};
use rustix::fs::{Mode, OFlags};

const LARGE: u64 = 1 << 20;
const FILE_BYTES: u64 = 32 * LARGE;
/// About what one test takes.
const TEST_TIME: Duration = Duration::from_millis(100);
/// The machine stalls now and then, which can only slow a test down. So the best of these counts.
const TRIES: usize = 3;
/// More than this is other load on the machine, which must not make the disk faster for later.
const MAX_LEAD: Duration = Duration::from_micros(120);

struct Probe<'a> {
    file: File,
    model: Model,
    model_file: &'a Path,
}

#[derive(Clone, Copy)]
enum Direction {
    Read,
    Write,
}

pub fn check(folder: &Path, model_file: &Path, model: Model) -> io::Result<()> {
    let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::DIRECT;
    let file = rustix::fs::open(folder, flags, Mode::RUSR | Mode::WUSR)?.into();
    let probe = Probe { file, model, model_file };
    fs::write(model_file, "off")?;
    probe.flood(Direction::Write, LARGE, FILE_BYTES / LARGE)?;
    rustix::fs::syncfs(&probe.file)?;
    probe.calibrate()?;

    let microseconds = |time: Duration| time.as_secs_f64() * 1e6;
    let megabytes = f64::from(model.bytes_per_second) / 1e6;
    let in_megabytes = |requests: f64| requests * LARGE as f64 / 1e6;
    let sustained = |direction, bytes| probe.rate(direction, bytes, true);
    let mut figures = vec![
        ("latency_us", microseconds(model.latency), microseconds(probe.latency()?)),
        (
            "reads_per_second",
            f64::from(model.requests_per_second),
            sustained(Direction::Read, SMALL_READ_BYTES)?,
        ),
        ("read_mb_per_second", megabytes, in_megabytes(sustained(Direction::Read, LARGE)?)),
        ("write_mb_per_second", megabytes, in_megabytes(sustained(Direction::Write, LARGE)?)),
    ];
    if !model.credit.is_zero() {
        let measured = in_megabytes(probe.rate(Direction::Read, LARGE, false)?);
        figures.push(("burst_mb_per_second", megabytes * f64::from(model.burst_factor), measured));
    }
    let fields = figures.iter().map(|(name, figure, measured)| {
        format!(r#""{name}": {{"model": {figure:.0}, "measured": {measured:.0}}}"#)
    });
    println!("{{{}}}", fields.collect::<Vec<_>>().join(", "));
    fs::write(model_file, model.name)
}

impl Probe<'_> {
    /// Tells the server how much of the latency is spent outside it.
    fn calibrate(&self) -> io::Result<()> {
        let mut lead = Duration::ZERO;
        let tell = |lead: Duration| {
            fs::write(self.model_file, format!("{} {}", self.model.name, lead.as_nanos()))
        };
        for _ in 0..TRIES {
            tell(lead)?;
            lead = (lead + self.latency()?).saturating_sub(self.model.latency).min(MAX_LEAD);
        }
        tell(lead)
    }

    /// The median time of a lone small read.
    fn latency(&self) -> io::Result<Duration> {
        let mut buffer = Buffer::new(SMALL_READ_BYTES);
        let mut times = Vec::new();
        let started = Instant::now();
        while started.elapsed() < TEST_TIME / 2 {
            let sent = Instant::now();
            self.transfer(Direction::Read, &mut buffer, times.len() as u64)?;
            times.push(sent.elapsed());
        }
        times.sort_unstable();
        Ok(times[times.len() / 2])
    }

    /// Requests a second with a full queue, on an idle disk or on one that has spent its credit.
    fn rate(&self, direction: Direction, bytes: u64, spends_credit: bool) -> io::Result<f64> {
        let count_in = |time: Duration, bytes| {
            u64::try_from(time.as_nanos() / self.model.cost(bytes).as_nanos()).unwrap_or(u64::MAX)
        };
        let mut best = 0.0;
        for _ in 0..TRIES {
            fs::write(self.model_file, self.model.name)?;
            if spends_credit {
                // The burst itself earns credit, so it takes more than was saved to end it.
                self.flood(Direction::Read, LARGE, count_in(self.model.credit * 3 / 2, LARGE))?;
            }
            let count = count_in(TEST_TIME * self.model.burst_factor, bytes).min(5000);
            let time = self.flood(direction, bytes, count)?;
            best = f64::max(best, count as f64 / time.as_secs_f64());
            // Another try could only confirm a rate that has reached the model's.
            let factor = if spends_credit { 1 } else { self.model.burst_factor };
            if best * (self.model.cost(bytes) / factor).as_secs_f64() > 0.98 {
                break;
            }
        }
        Ok(best)
    }

    /// The time that `count` requests take, from enough threads to keep the queue full.
    fn flood(&self, direction: Direction, bytes: u64, count: u64) -> io::Result<Duration> {
        let threads = if bytes == LARGE { 4 } else { 32 };
        let (next, ready, started) = (AtomicU64::new(0), Barrier::new(threads), OnceLock::new());
        let work = || {
            let mut buffer = Buffer::new(bytes);
            ready.wait();
            let started = started.get_or_init(Instant::now);
            while let number = next.fetch_add(1, Ordering::Relaxed)
                && number < count
            {
                self.transfer(direction, &mut buffer, number)?;
            }
            Ok(started.elapsed())
        };
        std::thread::scope(|scope| {
            let workers: Vec<_> = (0..threads).map(|_| scope.spawn(work)).collect();
            let mut times = workers.into_iter().map(|it| it.join().expect("no thread panics"));
            times.try_fold(Duration::ZERO, |longest, time: io::Result<_>| Ok(longest.max(time?)))
        })
    }

    fn transfer(&self, direction: Direction, buffer: &mut Buffer, number: u64) -> io::Result<()> {
        let bytes = buffer.aligned();
        // A prime stride reaches every block, and leaves the kernel no neighbours to merge.
        let offset = number * 7919 * bytes.len() as u64 % FILE_BYTES;
        match direction {
            Direction::Read => self.file.read_exact_at(bytes, offset),
            Direction::Write => self.file.write_all_at(bytes, offset),
        }
    }
}

/// Holds bytes other than zero, at an address that direct I/O accepts.
struct Buffer(Vec<u8>);

impl Buffer {
    const ALIGNMENT: usize = 4096;

    fn new(bytes: u64) -> Self {
        Self(vec![1; usize::try_from(bytes).expect("a request fits in memory") + Self::ALIGNMENT])
    }

    fn aligned(&mut self) -> &mut [u8] {
        let start = self.0.as_ptr().align_offset(Self::ALIGNMENT);
        let length = self.0.len() - Self::ALIGNMENT;
        &mut self.0[start..start + length]
    }
}
