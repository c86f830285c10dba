//! Brings a clone's clocks up to the present.
//!
//! Linux lets root set the wall clock, but has no call that moves monotonic time, by which tokens and
//! cache entries expire. The kernel derives all its clocks from the CPU's time-stamp counter (TSC),
//! so under KVM the agent adds the missing time to that counter. An emulated CPU has no register for
//! it, and there the host has done the same to the saved state.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant, SystemTime};

use rustix::time::{ClockId, clock_settime};

/// Model-specific registers. A change of the second is added to the first.
const IA32_TSC: u64 = 0x10;
const IA32_TSC_ADJUST: u64 = 0x3b;

pub struct Clock {
    /// `None` if the CPU is emulated, or the kernel has no driver for its registers.
    counters: Option<Counters>,
    extra: Duration,
}

struct Counters {
    /// `/dev/cpu/N/msr` for each CPU, in which a register's number is its offset.
    cpus: Vec<File>,
    first_reading: (Instant, u64),
    ticks_per_second: u128,
}

impl Clock {
    pub fn open() -> Self {
        let sources = "/sys/devices/system/clocksource/clocksource0/available_clocksource";
        let is_kvm = fs::read_to_string(sources).is_ok_and(|names| names.contains("kvm-clock"));
        Self { counters: is_kvm.then(Counters::open).and_then(Result::ok), extra: Duration::ZERO }
    }

    /// Measures the counter's rate, over all the time since the guest's start.
    pub fn calibrate(&mut self) {
        if let Some(counters) = &mut self.counters
            && let Ok((now, ticks)) = reading(&counters.cpus[0])
        {
            let (then, first_ticks) = counters.first_reading;
            let elapsed = u128::from(ticks.wrapping_sub(first_ticks)) * 1_000_000_000;
            counters.ticks_per_second = elapsed / (now - then).as_nanos().max(1);
        }
    }

    pub fn add_at_next_set(&mut self, extra: Duration) {
        self.extra = extra;
    }

    /// Sets the wall clock, and moves the others forward by as much as that was behind.
    pub fn set(&mut self, unix_time: Duration) -> io::Result<()> {
        if let Some(counters) = &self.counters {
            let own_time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
            counters
                .advance(unix_time.saturating_sub(own_time) + std::mem::take(&mut self.extra))?;
        }
        // This also makes the kernel look at its timers, many of which may now be due.
        Ok(clock_settime(ClockId::Realtime, unix_time.try_into().map_err(io::Error::other)?)?)
    }
}

impl Counters {
    fn open() -> io::Result<Self> {
        // The kernel would otherwise log each write.
        _ = fs::write("/sys/module/msr/parameters/allow_writes", "on");
        let open = |cpu| File::options().read(true).write(true).open(format!("/dev/cpu/{cpu}/msr"));
        let mut cpus = vec![open(0)?];
        cpus.extend((1..).map_while(|cpu| open(cpu).ok()));
        Ok(Self { first_reading: reading(&cpus[0])?, cpus, ticks_per_second: 0 })
    }

    /// Each CPU gets the very same number of ticks, so that they stay in step.
    fn advance(&self, time: Duration) -> io::Result<()> {
        let ticks = time.as_nanos() * self.ticks_per_second / 1_000_000_000;
        let ticks = u64::try_from(ticks).map_err(io::Error::other)?;
        for cpu in &self.cpus {
            let adjusted = read_register(cpu, IA32_TSC_ADJUST)?.wrapping_add(ticks);
            cpu.write_all_at(&adjusted.to_le_bytes(), IA32_TSC_ADJUST)?;
        }
        Ok(())
    }
}

fn read_register(cpu: &File, number: u64) -> io::Result<u64> {
    let mut value = [0; 8];
    cpu.read_exact_at(&mut value, number)?;
    Ok(u64::from_le_bytes(value))
}

/// The time and the counter at one moment. Of several tries, the quickest was not interrupted.
fn reading(cpu: &File) -> io::Result<(Instant, u64)> {
    let mut tries = Vec::new();
    for _ in 0..16 {
        let before = Instant::now();
        let ticks = read_register(cpu, IA32_TSC)?;
        tries.push((before.elapsed(), before, ticks));
    }
    tries.sort_unstable();
    let (duration, before, ticks) = tries[0];
    Ok((before + duration / 2, ticks))
}
