//! Paging under KVM: real Firecracker restores a guest that touches what a real guest touched.
//!
//! The strategies, the recorders and the VMM run unchanged. Only the guest is not Linux.
//!
//! The caller asks for one step at a time. So it can lift a model disk's limits between the steps, and
//! can shuffle the trials of two builds. Earlier builds take the same lines, so only add to them.

mod counts;
mod host;
mod stage;

use std::fs::File;
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, ensure};
use quickthaw_bare::{IMAGE_PAGE, Oracle};
use quickthaw_functions::milliseconds;
use quickthaw_prefetch::cache::{self, Held};
use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::{PageRange, PageSet};
use quickthaw_restore::{Choice, Snapshot, Strategy, Thawed, thaw};
use quickthaw_sys::{join_scoped, path_of, procfs};
use rustix::process::{Pid, Signal, kill_process};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use walkdir::WalkDir;

use self::counts::Counts;
use self::host::{Device, Memory};
pub use self::stage::Stage;
use self::stage::{Files, MEASURED, RECORDED, ask};

#[derive(Debug, Deserialize)]
struct Request {
    strategy: String,
    files: Files,
    #[serde(flatten)]
    step: Step,
}

#[derive(Debug, Deserialize)]
#[serde(tag = "step", rename_all = "snake_case")]
enum Step {
    /// Make the recordings that are missing.
    Record,
    /// Do what else comes before a request, such as measuring the disk and packing.
    Prepare,
    /// Give the sizes of the traces, and `auto`'s plan.
    Describe,
    MeasureDisk,
    Run(Trial),
}

#[derive(Clone, Copy, Debug, Deserialize)]
struct Trial {
    /// Restore this many at once. The time is their mean, and the counts are their sum.
    clones: u32,
    /// Send this request first, and measure the next one in that warm guest.
    after: Option<Input>,
    /// Keep in the page cache what the trial before this one has left there.
    keeps_cache: bool,
    /// Touch free memory first.
    primes: bool,
    /// Get KVM's own counts, which takes time.
    counts_kvm: bool,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Input {
    Recorded,
    Measured,
}

#[derive(Debug, Serialize)]
struct Run {
    /// From before Firecracker is started, to the answer.
    total_ms: f64,
    slowest_ms: f64,
    /// Until the guest ran.
    setup_ms: f64,
    /// Memory that cannot be reclaimed, and is still held when the last clone has ended.
    left_bytes: u64,
    #[serde(flatten)]
    counts: Counts,
}

struct Answered {
    thawed: Thawed,
    answered_at: Instant,
}

struct Bench {
    stage: Stage,
    device: Option<Device>,
    /// The right answers to the recorded and the measured trace, as a first request.
    first_answers: [u32; 2],
    /// To the measured trace, after each of those.
    second_answers: [u32; 2],
}

pub fn serve(dir: &Path) -> anyhow::Result<()> {
    let mut bench = Bench::open(dir)?;
    for line in std::io::stdin().lines() {
        let line = line?;
        let answer =
            bench.take(&serde_json::from_str(&line)?).with_context(|| format!("at {line}"));
        println!("{}", answer?);
    }
    Ok(())
}

impl Bench {
    fn open(dir: &Path) -> anyhow::Result<Self> {
        let stage = Stage::open(dir)?;
        let memory = File::open(dir.join("memory"))?;
        let (mut first_answers, mut second_answers) = ([0; 2], [0; 2]);
        for (index, trace) in stage.traces.iter().enumerate() {
            let mut oracle = Oracle::new(&memory)?;
            first_answers[index] = oracle.play(trace)?;
            second_answers[index] = oracle.play(&stage.traces[usize::from(MEASURED)])?;
        }
        Ok(Self { stage, device: Device::holding(dir), first_answers, second_answers })
    }

    fn take(&mut self, request: &Request) -> anyhow::Result<Value> {
        let strategy: Strategy = request.strategy.parse()?;
        let snapshot = &self.stage.snapshot(&request.files)?;
        self.stage.vmm.wants_statistics = matches!(request.step, Step::Run(it) if it.counts_kvm);
        match request.step {
            Step::Record => self.stage.record(snapshot, &strategy)?,
            Step::Prepare => strategy.prepare(snapshot)?,
            Step::Describe => return Ok(self.describe(snapshot)),
            Step::MeasureDisk => {
                return Ok(json!(Disk::measure(&path_of(&snapshot.files.memory))?));
            }
            Step::Run(trial) => return Ok(json!(self.run(snapshot, &strategy, trial)?)),
        }
        Ok(json!({}))
    }

    fn describe(&self, snapshot: &Snapshot) -> Value {
        let in_guest = |r: PageRange| PageRange::new(r.start + IMAGE_PAGE, r.end + IMAGE_PAGE);
        let touched = |trace: u8| -> PageSet {
            self.stage.traces[usize::from(trace)].pages().iter().map(in_guest).collect()
        };
        let needed = touched(MEASURED).intersection(&self.stage.memory_seal.nonzero);
        json!({
            "plan": Choice::of(snapshot).map(|choice| choice.explain(snapshot)).unwrap_or_default(),
            // What the measured trace touches, the part of that which is not zero, and the part of
            // that which the recorded trace does not touch.
            "touched_bytes": touched(MEASURED).bytes(),
            "needed_bytes": needed.bytes(),
            "stray_bytes": needed.bytes() - needed.intersection(&touched(RECORDED)).bytes(),
        })
    }

    fn run(&self, snapshot: &Snapshot, strategy: &Strategy, trial: Trial) -> anyhow::Result<Run> {
        let _held = if trial.keeps_cache { Vec::new() } else { reset(snapshot, strategy)? };
        if trial.primes {
            cache::prime_free_memory(snapshot.memory_seal.stamp.size);
        }
        let first = if matches!(trial.after, Some(Input::Recorded)) { RECORDED } else { MEASURED };

        let memory_before = Memory::now()?;
        let mut read_before = self.read_bytes()?;
        let requested = Instant::now();
        let mut clones = self.start_all(snapshot, strategy, first, trial.clones)?;
        let mut read_bytes = self.read_bytes()? - read_before;
        let since_request = |time: Instant| milliseconds(time - requested);
        let answers_ms = clones.iter().map(|clone| since_request(clone.answered_at));
        let setups_ms = clones.iter().map(|clone| since_request(clone.thawed.resumed_at));
        let counts = clones.iter().map(|clone| Counts::of(&clone.thawed));
        let mut run = Run {
            total_ms: answers_ms.clone().sum::<f64>() / f64::from(trial.clones),
            slowest_ms: answers_ms.fold(0.0, f64::max),
            setup_ms: setups_ms.sum::<f64>() / f64::from(trial.clones),
            left_bytes: 0,
            counts: counts.sum::<anyhow::Result<_>>()?,
        };

        if let (Some(_), [Answered { thawed, .. }]) = (trial.after, &mut clones[..]) {
            thawed.end_request();
            let before = Counts::of(thawed)?;
            read_before = self.read_bytes()?;
            let requested = Instant::now();
            thawed.begin_request();
            request(thawed, MEASURED, self.second_answers[usize::from(first)])?;
            let total_ms = milliseconds(requested.elapsed());
            read_bytes = self.read_bytes()? - read_before;
            let counts = Counts::of(thawed)?.since(before);
            run = Run { total_ms, slowest_ms: total_ms, setup_ms: 0.0, left_bytes: 0, counts };
        }
        let counts = &mut run.counts;
        counts.read_bytes = read_bytes + if self.device.is_some() { 0 } else { counts.read_bytes };
        let held = Memory::now()?.since(memory_before);
        let outside_vmms = held.own + held.shared.saturating_sub(counts.shared_bytes);
        counts.private_bytes += outside_vmms;
        counts.proportional_bytes += outside_vmms;

        drop(clones);
        self.device.iter().try_for_each(Device::wait_until_idle)?;
        let left = Memory::now()?.since(memory_before);
        run.left_bytes = left.own + left.shared.max(left.locked);
        Ok(run)
    }

    /// The device's count. Where there is none, this process's, to which the VMMs' has to be added.
    fn read_bytes(&self) -> anyhow::Result<u64> {
        match &self.device {
            Some(device) => device.read_bytes(),
            None => Ok(procfs::read_bytes(std::process::id())),
        }
    }

    /// Restores the clones at once, and has each play `trace`.
    fn start_all(
        &self,
        snapshot: &Snapshot,
        strategy: &Strategy,
        trace: u8,
        clones: u32,
    ) -> anyhow::Result<Vec<Answered>> {
        let start = || {
            let thawed = thaw(|| strategy.recipe(snapshot), || self.stage.spawn(snapshot))?;
            request(&thawed, trace, self.first_answers[usize::from(trace)])?;
            let answered_at = Instant::now();
            ensure!(thawed.warnings.is_empty(), "{}", thawed.warnings.join("; "));
            if clones > 1 {
                // It would go on polling its serial port, on a core that the others need.
                let pid = Pid::from_raw(thawed.restored.vm.process().id().cast_signed());
                kill_process(pid.context("the VMM has no id")?, Signal::STOP)?;
            }
            Ok(Answered { thawed, answered_at })
        };
        std::thread::scope(|scope| {
            let others: Vec<_> = (1..clones).map(|_| scope.spawn(start)).collect();
            [start()].into_iter().chain(others.into_iter().map(join_scoped)).collect()
        })
    }
}

/// Leaves the page cache as `strategy` is to find it, while the result lives.
fn reset(snapshot: &Snapshot, strategy: &Strategy) -> anyhow::Result<Vec<Held>> {
    for entry in WalkDir::new(&snapshot.derived) {
        let entry = entry?;
        if entry.file_type().is_file() {
            cache::evict(&File::open(entry.path())?)?;
        }
    }
    if strategy.starts_cached() {
        return Ok(snapshot.hold()?);
    }
    snapshot.evict()?;
    Ok(Vec::new())
}

fn request(thawed: &Thawed, trace: u8, expected: u32) -> anyhow::Result<()> {
    let answer = ask(&*thawed.restored.vm, &[quickthaw_bare::play(trace)])?;
    ensure!(answer == expected, "the guest's pages differ from the snapshot's");
    Ok(())
}
