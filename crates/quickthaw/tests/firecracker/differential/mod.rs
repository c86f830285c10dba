//! Wherever a VM's life goes well on stock Firecracker, it does under the wrapper: with the same
//! answers, the same bytes in its snapshots, and diffs that are about as small.
//!
//! The guest has no kernel, so that two lives agree in every byte. The tests named `whole` are the long
//! form, which `scripts/test differential` runs.

mod host;
mod life;

use std::collections::BTreeMap;
use std::fs;
use std::io::Read;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

use self::host::{Confinement, Limit, Mount};
use self::life::{Life, Template};
use crate::orchestrator::*;
use crate::support::*;

const QUICKTHAW: &str = env!("CARGO_BIN_EXE_quickthaw");

/// How long a life may take. Stock often hangs below its least limits, and is not waited for as long.
const STOCK_SECONDS: u32 = 8;
const OUR_SECONDS: u32 = 40;

/// KVM logs a page as dirty if the guest had to wait for it, so even stock's diffs differ by a sixth from
/// one life to the next. A diff counts as too large only if it is in so many lives.
const LIVES_FOR_DIFF_SIZES: usize = 3;

/// Nothing at the load shows that a diff will be taken without tracking, and such a diff holds each huge
/// page whole. Where that makes it too large, these settings must keep it to stock's size.
const SMALL_PAGES: &str = "weigh=off,huge-folios=off,huge-zeros=off";

enum Difference {
    Result(String),
    DiffSize(String),
}

/// What the template is planned for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Disk {
    AsMeasured,
    /// Its pages then come from compressed frames.
    Gp3,
}

/// Compares lives, and keeps the differences until the end, so that one run shows them all.
struct Comparison {
    template: Template,
    /// A store that has learnt the template without any limit.
    learnt: PathBuf,
    compared: usize,
    differences: Vec<String>,
}

impl Comparison {
    fn in_folder(folder: &Path, disk: Disk) -> Self {
        let template = Template::in_folder(folder);
        let learnt = folder.join("learnt");
        let comparison = Self { template, learnt, compared: 0, differences: Vec::new() };
        let restore = |expected| {
            comparison.wrapped(Limit::None, &comparison.learnt, |prefix| {
                comparison.template.load(prefix, false).ask(SAMPLE)
            });
            assert_eq!(comparison.last_report()["action"], expected);
        };
        restore("recorded");
        if disk == Disk::Gp3 {
            pretend_gp3(&comparison.learnt);
            fs::remove_dir_all(comparison.learnt.join("snapshots")).unwrap();
            restore("recorded");
            let folders = fs::read_dir(comparison.learnt.join("snapshots")).unwrap();
            assert!(folders.flatten().any(|folder| folder.path().join("auto.set.frames").exists()));
        }
        restore("loaded");
        comparison
    }

    /// Runs `work` with the prefix that puts the wrapper, and so Firecracker, within `limit`.
    fn wrapped<T>(&self, limit: Limit, home: &Path, work: impl FnOnce(&[&str]) -> T) -> T {
        let variable = format!("QUICKTHAW_HOME={}", home.display());
        let report = self.template.folder.join("report");
        let options = ["--learn", "--report", report.to_str().unwrap(), "--"];
        let confinement = Confinement::new(limit, OUR_SECONDS);
        let wrapper = [QUICKTHAW, "snapshot", "exec"];
        work(&[&["env", &variable], &confinement.prefix()[..], &wrapper, &options].concat())
    }

    fn last_report(&self) -> Value {
        let report = fs::read_to_string(self.template.folder.join("report")).unwrap();
        serde_json::from_str(report.lines().last().unwrap()).unwrap()
    }

    /// `None` if the VM fails.
    fn live(&self, prefix: &[&str], is_tracked: bool) -> Option<Life> {
        catch_unwind(AssertUnwindSafe(|| self.template.live(prefix, is_tracked))).ok()
    }

    fn stock(&self, limit: Limit, is_tracked: bool) -> Option<Life> {
        self.live(&Confinement::new(limit, STOCK_SECONDS).prefix(), is_tracked)
    }

    fn ours(
        &self,
        limit: Limit,
        is_tracked: bool,
        is_learnt: bool,
        strategy: &str,
    ) -> Option<Life> {
        // A life may change what is learnt, so each gets a store of its own.
        let home = self.template.folder.join("store");
        _ = fs::remove_dir_all(&home);
        if is_learnt {
            run(Command::new("cp").arg("-al").arg(&self.learnt).arg(&home)).ok();
            evict_data(&home);
        }
        self.wrapped(limit, &home, |prefix| {
            let (end, wrapper) = prefix.split_last().unwrap();
            self.live(&[wrapper, &["--strategy", strategy, end]].concat(), is_tracked)
        })
    }

    /// The least value, up to `most`, within which stock Firecracker lives with and without tracking.
    fn least(&self, limit: fn(u64) -> Limit, most: u64) -> u64 {
        let lives = |value| [false, true].iter().all(|&it| self.stock(limit(value), it).is_some());
        let least = Vec::from_iter(0..=most).partition_point(|&value| !lives(value)) as u64;
        assert!(least <= most, "stock Firecracker fails at {:?}", limit(most));
        eprintln!("stock Firecracker needs {:?}", limit(least));
        least
    }

    /// Compares a restore that is recorded, and one that has been learnt, with stock's.
    fn compare(&mut self, limit: Limit) {
        for is_tracked in [false, true] {
            let Some(stock) = self.stock(limit, is_tracked) else { continue };
            for is_learnt in [false, true] {
                let case = format!("{limit:?}, tracked: {is_tracked}, learnt: {is_learnt}");
                let mut found = Some(Difference::DiffSize(String::new()));
                for life in 0..LIVES_FOR_DIFF_SIZES {
                    if matches!(found, Some(Difference::DiffSize(_))) {
                        let strategy = if life > 0 && !is_tracked { SMALL_PAGES } else { "auto" };
                        let ours = self.ours(limit, is_tracked, is_learnt, strategy);
                        let sizes = ours.as_ref().map(|ours| &ours.diff_bytes);
                        eprintln!(
                            "{case}, {strategy}: diffs of {sizes:?}, stock's {:?}",
                            stock.diff_bytes
                        );
                        found = difference(&stock, ours);
                    }
                }
                self.differences.extend(found.map(|found| {
                    let (Difference::Result(it) | Difference::DiffSize(it)) = found;
                    format!("{case}: {it}")
                }));
                self.compared += 1;
            }
        }
    }

    #[track_caller]
    fn assert_no_difference(self) {
        eprintln!("compared {} lives", self.compared);
        assert!(self.compared > 0, "stock Firecracker has never lived");
        assert!(self.differences.is_empty(), "\n{}", self.differences.join("\n"));
    }

    /// The names and numbers of the system calls that the wrapper and its child make.
    fn system_calls(&self) -> BTreeMap<String, u64> {
        let log = self.template.folder.join("calls");
        let traced = |home: &Path, arguments: &[&str]| {
            let mut command = Command::new("strace");
            command.args(["--follow-forks", "--syscall-number", "--output-append-mode", "-o"]);
            command.arg(&log).args([QUICKTHAW, "snapshot"]).args(arguments);
            spawn(command.env("QUICKTHAW_HOME", home), b"")
        };
        // A process has only one tracer, so under `exec` strace would keep the learner out.
        let home = self.template.folder.join("traced");
        quickthaw_sys::create_private_dir(&home).unwrap();
        Outcome::of(traced(&home, &["exec", "--learn", "--", "true"])).ok();
        run(Command::new("cp").arg("-a").arg(self.learnt.join("measurements")).arg(&home)).ok();
        for _ in ["recorded", "loaded"] {
            let vm = Vm::start(&[]);
            quickthaw_prefetch::cache::release(&fs::File::open(&self.template.memory).unwrap())
                .unwrap();
            evict_data(&home);
            let pid = vm.child.id().to_string();
            let mut attach = traced(&home, &["attach", "--learn", "--pid", &pid]);
            attach.stdout.as_mut().unwrap().read_exact(&mut [0; "attached\n".len()]).unwrap();
            vm.load(&self.template.state, "File", &self.template.memory).ask(SAMPLE);
            Outcome::of(attach).ok();
        }
        let call = |line: &str| {
            let (number, rest) = line.split_once('[')?.1.split_once("] ")?;
            let name = rest.split_once('(')?.0;
            let is_name = name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
            Some((name.to_owned(), number.trim().parse().ok().filter(|_| is_name)?))
        };
        fs::read_to_string(log).unwrap().lines().filter_map(call).collect()
    }
}

fn difference(stock: &Life, ours: Option<Life>) -> Option<Difference> {
    let Some(ours) = ours else { return Some(Difference::Result("the VM has failed".into())) };
    if (&ours.answers, &ours.memories) != (&stock.answers, &stock.memories) {
        return Some(Difference::Result(format!("{ours:?} is not {stock:?}")));
    }
    let mut sizes = ours.diff_bytes.iter().zip(&stock.diff_bytes);
    let (ours, stock) = sizes.find(|(ours, stock)| **ours * 10 > **stock * 11)?;
    Some(Difference::DiffSize(format!("a diff has {ours} bytes, and stock's has {stock}")))
}

/// `extras` are how far above stock's least each kind of limit is tried.
fn compare_near_least_limits(disk: Disk, extras: [&[u64]; 3]) {
    let home = Home::new();
    let mut comparison = Comparison::in_folder(home.folder.path(), disk);
    let kinds = [Limit::MemoryMib, Limit::Threads, Limit::Descriptors];
    for ((limit, most), extras) in kinds.into_iter().zip([127, 15, 63]).zip(extras) {
        let least = comparison.least(limit, most);
        extras.iter().for_each(|extra| comparison.compare(limit(least + extra)));
    }
    comparison.assert_no_difference();
}

fn compare_on_file_systems(disk: Disk, kinds: &[&str]) {
    for kind in kinds {
        eprintln!("on {kind}, {disk:?}");
        let mount = Mount::new(kind);
        let mut comparison = Comparison::in_folder(&mount.path, disk);
        comparison.compare(Limit::None);
        comparison.assert_no_difference();
    }
}

fn compare_with_calls_refused(is_wanted: impl Fn(&str) -> bool) {
    let home = Home::new();
    let mut comparison = Comparison::in_folder(home.folder.path(), Disk::Gp3);
    for (name, number) in comparison.system_calls().into_iter().filter(|it| is_wanted(&it.0)) {
        let limit = Limit::Refused(number);
        // Without some calls, the dynamic loader fails before any code of ours runs.
        let confinement = Confinement::new(limit, STOCK_SECONDS);
        let words = confinement.prefix();
        let loads = run(Command::new(words[0]).args(&words[1..]).arg("true")).code == Some(0);
        drop(confinement);
        eprintln!("{name} is {limit:?}; programs can start: {loads}");
        if loads {
            comparison.compare(limit);
        }
    }
    comparison.assert_no_difference();
}

#[test]
#[ignore = "needs Firecracker, KVM and root"]
fn root_firecracker_lives_near_stocks_least_limits() {
    compare_near_least_limits(Disk::Gp3, [&[4], &[0], &[0]]);
}

#[test]
#[ignore = "needs Firecracker, KVM and root"]
fn root_firecracker_lives_on_overlayfs_and_from_frames() {
    compare_on_file_systems(Disk::AsMeasured, &["overlay"]);
    compare_on_file_systems(Disk::Gp3, &["ext4"]);
}

#[test]
#[ignore = "needs Firecracker, KVM and root"]
fn root_firecracker_lives_with_what_containers_refuse() {
    compare_with_calls_refused(|name| ["pidfd_getfd", "ptrace"].contains(&name));
}

#[test]
#[ignore = "needs Firecracker, KVM and root"]
fn root_firecracker_whole_lives_near_stocks_least_limits() {
    compare_near_least_limits(
        Disk::Gp3,
        [&[2, 8, 32, 128, 192, 256], &[0, 1, 2, 6, 36, 40, 56], &[0, 1, 2, 8, 500]],
    );
}

#[test]
#[ignore = "needs Firecracker, KVM and root"]
fn root_firecracker_whole_lives_on_every_file_system() {
    compare_on_file_systems(Disk::AsMeasured, &["ext4", "xfs", "btrfs", "overlay", "tmpfs"]);
    compare_on_file_systems(Disk::Gp3, &["ext4", "xfs", "btrfs", "overlay"]);
}

#[test]
#[ignore = "needs Firecracker, KVM and root"]
fn root_firecracker_whole_lives_with_each_of_our_system_calls_refused() {
    // No filter refuses these, since no thread could then end, or return from a signal handler.
    compare_with_calls_refused(|name| !["exit", "exit_group", "rt_sigreturn"].contains(&name));
}
