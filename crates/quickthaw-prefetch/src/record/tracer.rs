//! Loads one of the compiled programs in `bpf/`, attaches it, and collects its events.

use std::io;
use std::time::Duration;

use aya::maps::{Array, HashMap, MapData, RingBuf};
use aya::programs::BtfTracePoint;
use aya::{Btf, Ebpf, EbpfLoader, Pod};
use quickthaw_sys::capabilities::holds;
use quickthaw_sys::{Ticker, explain};
use rustix::thread::CapabilitySet;

const DRAIN_PERIOD: Duration = Duration::from_millis(2);

fn failed(error: impl std::error::Error) -> io::Error {
    io::Error::other(explain(&error))
}

/// Detaches when dropped.
#[derive(Debug)]
pub struct Tracer(Ebpf);

impl Tracer {
    /// Attaches each program in `object` to the tracepoint that it is named after.
    pub fn attach(object: &[u8]) -> io::Result<Self> {
        // Checked first, because parsing the kernel's types only to be refused takes a while.
        if !holds(CapabilitySet::SYS_ADMIN) && !holds(CapabilitySet::BPF | CapabilitySet::PERFMON) {
            let reason = "it needs CAP_BPF and CAP_PERFMON";
            return Err(io::Error::new(io::ErrorKind::PermissionDenied, reason));
        }
        let mut loader = EbpfLoader::new();
        let mut programs = loader.load(object).map_err(failed)?;
        drop(loader);
        let kernel_types = Btf::from_sys_fs().map_err(failed)?;
        for (name, program) in programs.programs_mut() {
            let program: &mut BtfTracePoint = program.try_into().map_err(failed)?;
            program.load(name, &kernel_types).map_err(failed)?;
            program.attach().map_err(failed)?;
        }
        Ok(Self(programs))
    }

    pub fn insert<K: Pod, V: Pod>(&mut self, map: &str, key: K, value: V) -> io::Result<()> {
        let map = self.0.map_mut(map).ok_or_else(|| missing(map))?;
        HashMap::try_from(map).and_then(|mut map| map.insert(key, value, 0)).map_err(failed)
    }

    /// Hands each event to `consume` on a background thread.
    pub fn collect<S: Send + 'static>(
        mut self,
        state: S,
        consume: fn(&mut S, &[u8]),
    ) -> io::Result<Collector<S>> {
        let ring = self.0.take_map("events").ok_or_else(|| missing("events"))?;
        let drain = Drain { ring: RingBuf::try_from(ring).map_err(failed)?, state, consume };
        let ticker = Ticker::start("bpf-events", drain, |drain| {
            drain.run();
            Some(DRAIN_PERIOD)
        })?;
        Ok(Collector { tracer: self, ticker })
    }
}

fn missing(map: &str) -> io::Error {
    io::Error::other(format!("the BPF program has no map named {map}"))
}

struct Drain<S> {
    ring: RingBuf<MapData>,
    state: S,
    consume: fn(&mut S, &[u8]),
}

impl<S> Drain<S> {
    fn run(&mut self) {
        while let Some(event) = self.ring.next() {
            (self.consume)(&mut self.state, &event);
        }
    }
}

pub struct Collector<S> {
    tracer: Tracer,
    ticker: Ticker<Drain<S>>,
}

impl<S: Send + 'static> Collector<S> {
    /// Detaches. Returns the state, and the number of events that were lost.
    pub fn finish(self) -> io::Result<(S, u64)> {
        let mut drain = self.ticker.finish();
        drain.run();
        let lost = self.tracer.0.map("lost").ok_or_else(|| missing("lost"))?;
        let lost = Array::<_, u64>::try_from(lost).and_then(|lost| lost.get(&0, 0));
        Ok((drain.state, lost.map_err(failed)?))
    }
}

impl<S> std::fmt::Debug for Collector<S> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Collector")
    }
}

/// The first `N` native-endian words of an event.
pub fn words<const N: usize>(event: &[u8]) -> Option<[u64; N]> {
    Some(event.as_chunks().0.first_chunk()?.map(u64::from_ne_bytes))
}
