//! Paging under KVM: real Firecracker restores a guest that touches what a real guest touched.
//!
//! The strategies, the recorders and the VMM run unchanged. Only the guest is not Linux.

mod counts;
mod stage;

use std::fs::File;
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, bail, ensure};
use quickthaw::bench::{Series, Variant, is_stock, turns};
use quickthaw_bare::{IMAGE_PAGE, Oracle};
use quickthaw_functions::milliseconds;
use quickthaw_prefetch::cache::{self, Held};
use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::{PageRange, PageSet};
use quickthaw_restore::{Choice, Snapshot, Strategy, Thawed, thaw};
use quickthaw_sys::{join_scoped, path_of, procfs};
use rustix::process::{Pid, Signal, kill_process};
use serde::Serialize;

use self::counts::Counts;
pub use self::stage::Stage;
use self::stage::{MEASURED, RECORDED, ask};

#[derive(Debug, Serialize)]
pub struct Comparison {
    disk: Disk,
    plan: Vec<String>,
    /// What the measured trace touches, and the part of that which is not zero.
    touched_bytes: u64,
    needed_bytes: u64,
    /// The guest's code, tables and traces.
    own_bytes: u64,
    /// The right answer to the measured trace.
    checksum: u32,
    series: Vec<Series<Run>>,
}

#[derive(Debug, Serialize)]
struct Run {
    /// From before Firecracker is started, to the answer.
    total_ms: f64,
    /// Until the guest ran.
    setup_ms: f64,
    #[serde(flatten)]
    counts: Counts,
}

/// What one measurement is.
#[derive(Clone, Copy, Debug, clap::Args)]
pub struct Shape {
    #[arg(long)]
    rounds: usize,
    /// Restore this many at once. The time is their mean, and the rest is their sum
    #[arg(long, default_value_t = 1)]
    clones: u32,
    /// Send the recorded request first, and measure the other one in that warm guest
    #[arg(long)]
    later: bool,
}

struct Bench {
    stage: Stage,
    /// With the memory file as Firecracker writes it.
    dense: Snapshot,
    /// The right answers to the recorded and the measured trace, as a first request.
    first_answers: [u32; 2],
    /// To the measured trace, after each of those.
    second_answers: [u32; 2],
}

pub fn compare(dir: &Path, variants: &[Variant], shape: Shape) -> anyhow::Result<Comparison> {
    let mut bench = Bench::prepare(dir, variants)?;
    let run = |bench: &Bench, variant| {
        bench.run(variant, shape).with_context(|| format!("the replay failed under {variant}"))
    };
    bench.stage.vmm.wants_statistics = true;
    let counted = variants.iter().map(|variant| run(&bench, variant));
    let counted = counted.collect::<anyhow::Result<Vec<_>>>()?;
    bench.stage.vmm.wants_statistics = false;

    let mut series: Vec<_> = variants.iter().map(Series::empty).collect();
    for (_, index) in turns(shape.rounds, variants.len()) {
        let mut run = run(&bench, &variants[index])?;
        run.counts.kvm_faults = counted[index].counts.kvm_faults;
        run.counts.kvm_exits = counted[index].counts.kvm_exits;
        series[index].add(run, []);
    }

    let Stage { snapshot, traces, .. } = &bench.stage;
    let in_guest = |r: PageRange| PageRange::new(r.start + IMAGE_PAGE, r.end + IMAGE_PAGE);
    let touched: PageSet = traces[usize::from(MEASURED)].pages().iter().map(in_guest).collect();
    let image_pages = snapshot.memory_seal.all_pages().len() - IMAGE_PAGE;
    Ok(Comparison {
        disk: Disk::measure(&path_of(&bench.dense.files.memory))?,
        plan: Choice::of(snapshot).map(|choice| choice.explain(snapshot)).unwrap_or_default(),
        touched_bytes: touched.bytes(),
        needed_bytes: touched.intersection(&snapshot.memory_seal.nonzero).bytes(),
        own_bytes: quickthaw_bare::own_pages(image_pages, traces).bytes(),
        checksum: bench.first_answers[usize::from(MEASURED)],
        series,
    })
}

impl Bench {
    fn prepare(dir: &Path, variants: &[Variant]) -> anyhow::Result<Self> {
        let stage = Stage::open(dir)?;
        stage.prepare(&Strategy::default())?;
        for variant in variants {
            if let Variant::Restore(strategy) = variant {
                stage.prepare(strategy)?;
            }
        }
        let (mut first_answers, mut second_answers) = ([0; 2], [0; 2]);
        for (index, trace) in stage.traces.iter().enumerate() {
            let mut oracle = Oracle::new(&stage.snapshot.files.memory)?;
            first_answers[index] = oracle.play(trace)?;
            second_answers[index] = oracle.play(&stage.traces[usize::from(MEASURED)])?;
        }
        Ok(Self {
            dense: stage.snapshot.with_dense_memory()?,
            stage,
            first_answers,
            second_answers,
        })
    }

    fn run(&self, variant: &Variant, shape: Shape) -> anyhow::Result<Run> {
        let (strategy, earlier) = match variant {
            Variant::Restore(strategy) => (strategy.clone(), shape.later.then_some(RECORDED)),
            Variant::Warm => (Strategy::default(), Some(MEASURED)),
            Variant::Boot => bail!("this guest has its image only from a snapshot"),
        };
        let snapshot = if is_stock(&strategy) { &self.dense } else { &self.stage.snapshot };
        let _held = reset(snapshot, &strategy)?;

        let own_read_bytes = || procfs::read_bytes(std::process::id());
        let mut read_before = own_read_bytes();
        let requested = Instant::now();
        let mut clones = self.start_all(snapshot, &strategy, earlier.unwrap_or(MEASURED), shape)?;
        let mean_ms = |time: fn(&Answered) -> Instant| {
            let times = clones.iter().map(|clone| milliseconds(time(clone) - requested));
            times.sum::<f64>() / f64::from(shape.clones)
        };
        let counts = clones.iter().map(|clone| Counts::of(&clone.thawed));
        let mut run = Run {
            total_ms: mean_ms(|clone| clone.answered_at),
            setup_ms: mean_ms(|clone| clone.thawed.resumed_at),
            counts: counts.sum::<anyhow::Result<_>>()?,
        };

        if let (Some(earlier), [Answered { thawed, .. }]) = (earlier, &mut clones[..]) {
            thawed.end_request();
            let before = Counts::of(thawed)?;
            read_before = own_read_bytes();
            let requested = Instant::now();
            thawed.begin_request();
            request(thawed, MEASURED, self.second_answers[usize::from(earlier)])?;
            let total_ms = milliseconds(requested.elapsed());
            run = Run { total_ms, setup_ms: 0.0, counts: Counts::of(thawed)?.since(before) };
        }
        run.counts.read_bytes += own_read_bytes() - read_before;
        Ok(run)
    }

    /// Restores the clones at once, and has each play `trace`.
    fn start_all(
        &self,
        snapshot: &Snapshot,
        strategy: &Strategy,
        trace: u8,
        shape: Shape,
    ) -> anyhow::Result<Vec<Answered>> {
        let start = || {
            let thawed = thaw(|| strategy.recipe(snapshot), || self.stage.spawn(snapshot))?;
            request(&thawed, trace, self.first_answers[usize::from(trace)])?;
            let answered_at = Instant::now();
            ensure!(thawed.warnings.is_empty(), "{}", thawed.warnings.join("; "));
            if shape.clones > 1 {
                // It would go on polling its serial port, on a core that the others need.
                let pid = Pid::from_raw(thawed.restored.vm.process().id().cast_signed());
                kill_process(pid.context("the VMM has no id")?, Signal::STOP)?;
            }
            Ok(Answered { thawed, answered_at })
        };
        std::thread::scope(|scope| {
            let others: Vec<_> = (1..shape.clones).map(|_| scope.spawn(start)).collect();
            [start()].into_iter().chain(others.into_iter().map(join_scoped)).collect()
        })
    }
}

struct Answered {
    thawed: Thawed,
    answered_at: Instant,
}

/// Leaves the page cache as `strategy` is to find it, while the result lives.
fn reset(snapshot: &Snapshot, strategy: &Strategy) -> anyhow::Result<Vec<Held>> {
    for entry in snapshot.derived.read_dir()? {
        cache::evict(&File::open(entry?.path())?)?;
    }
    let mut held = Vec::new();
    if strategy.starts_cached() {
        held = snapshot.hold()?;
    } else {
        snapshot.evict()?;
    }
    cache::prime_free_memory(snapshot.memory_seal.stamp.size);
    Ok(held)
}

fn request(thawed: &Thawed, trace: u8, expected: u32) -> anyhow::Result<()> {
    let answer = ask(&*thawed.restored.vm, &[quickthaw_bare::play(trace)])?;
    ensure!(answer == expected, "the guest's pages differ from the snapshot's");
    Ok(())
}
