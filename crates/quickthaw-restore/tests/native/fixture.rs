//! Made-up snapshots.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use quickthaw_prefetch::cache::{self, Residency};
use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::identity::Seal;
use quickthaw_prefetch::profile::{Extent, Profile};
use quickthaw_prefetch::{PAGE_SIZE, PageRange, PageSet, to_usize};
use quickthaw_restore::record::{self, file_records};
use quickthaw_restore::{Choice, MEMORY, Recording, Snapshot, Strategy, Thawed, thaw};
use quickthaw_sys::envelope::Format;
use quickthaw_vm::SnapshotFiles;
use quickthaw_vm::costs::Costs;
use tempfile::TempDir;

use crate::guest;

pub const DRIVE: PageRange = PageRange::new(0, 1024);

pub const GP3: Disk =
    Disk { latency_us: 900, reads_per_second: 3000, bytes_per_second: 125_000_000 };
const FAST: Disk =
    Disk { latency_us: 100, reads_per_second: 50_000, bytes_per_second: 50_000_000_000 };

/// Some tests count this process's threads or reads, so they take turns.
static TURN: Mutex<()> = Mutex::new(());

pub struct Fixture {
    pub snapshot: Snapshot,
    pub image: Vec<u8>,
    _dir: TempDir,
    _turn: MutexGuard<'static, ()>,
}

impl Fixture {
    /// A snapshot whose memory has `pages`, of which `data` are not zero, and that has one drive.
    pub fn new(pages: u64, data: &PageSet) -> Self {
        let turn = quickthaw_sys::lock(&TURN);
        let mut image = vec![0; to_usize(pages * PAGE_SIZE)];
        for page in data.iter().flat_map(|range| range.start..range.end) {
            // Each page is marked with its number, at a place of its own.
            let at = to_usize(page * PAGE_SIZE + page * 37 % 4088);
            image[at..][..8].copy_from_slice(&(!page).to_le_bytes());
        }
        let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let create = |name: &str, bytes: &[u8]| {
            let path = dir.path().join(name);
            File::create(&path).unwrap().write_all_at(bytes, 0).unwrap();
            Arc::new(File::open(path).unwrap())
        };
        let memory = create("memory", &image);
        let snapshot = Snapshot {
            memory_seal: Seal::read(&memory).unwrap(),
            files: SnapshotFiles { state: create("state", b"state"), memory },
            drives: vec![create("drive", &vec![1; to_usize(DRIVE.bytes())])],
            derived: dir.path().into(),
            foreign_drives: None,
            measurements: Default::default(),
            uses_kvm: false,
        };
        Self { snapshot, image, _dir: dir, _turn: turn }
    }

    /// Stores, for every strategy, the profile of a run that touched these ranges in this order.
    pub fn with_profile(
        self,
        touched: impl IntoIterator<Item = PageRange>,
        written: &PageSet,
    ) -> Self {
        let touch = |(at, pages)| Extent::touch(MEMORY, pages, Duration::from_millis(2) * at);
        let touches = (0..).zip(touched).map(touch).collect();
        let mut run = Profile::from_run("test", file_records(1), touches);
        run.files[MEMORY].written = written.clone();
        for recording in [Recording::Exact, Recording::HostPages { group: 1024 }] {
            record::save(&self.snapshot, recording, [run.clone()]).unwrap();
        }
        self
    }

    /// As if the guest ran under a KVM that was measured at these costs.
    pub fn with_costs(mut self, costs: Costs) -> Self {
        self.snapshot.uses_kvm = true;
        costs.save(&self.snapshot.derived.join("auto.costs")).unwrap();
        self
    }

    /// As if its disk had been measured at these figures, and all that follows had been made.
    pub fn with_disk(self, disk: Disk) -> Self {
        let profile = self.snapshot.profile(Recording::Exact).unwrap();
        Choice::assume(&self.snapshot, &profile, disk).unwrap().store(&self.snapshot).unwrap();
        Choice::make(&self.snapshot, &profile).unwrap();
        self
    }

    /// Prepares for `strategy`, and leaves none of the snapshot in the page cache.
    pub fn prepare(&self, strategy: &str) -> Strategy {
        let strategy: Strategy = strategy.parse().unwrap();
        // Each machine's tests plan for the same disk.
        if Choice::of(&self.snapshot).is_none() {
            let profile = self.snapshot.profile(Recording::Exact).unwrap_or_default();
            let mut choice = Choice::assume(&self.snapshot, &profile, FAST).unwrap();
            choice.packed &= strategy.to_string().contains("packed=on");
            choice.store(&self.snapshot).unwrap();
        }
        if strategy.name() != "auto" || strategy.to_string().contains("packed=on") {
            strategy.prepare(&self.snapshot).unwrap();
        }
        for entry in self.snapshot.derived.read_dir().unwrap() {
            cache::evict(&File::open(entry.unwrap().path()).unwrap()).unwrap();
        }
        strategy
    }

    /// A cold restore, for which all prefetching is done.
    pub fn restore(&self, strategy: &str) -> Thawed {
        let strategy = self.prepare(strategy);
        let mut thawed =
            thaw(|| strategy.recipe(&self.snapshot), || guest::spawn(&self.snapshot)).unwrap();
        assert_eq!(thawed.warnings, [""; 0]);
        thawed.helpers.wait();
        thawed
    }

    pub fn cached_memory(&self) -> PageSet {
        cached(&self.snapshot.files.memory)
    }
}

pub fn costs(fault_us: u64, neighbours: u64) -> Costs {
    Costs {
        fault_ns: fault_us * 1000,
        private_fault_ns: fault_us * 1000,
        neighbours,
        copy_ns: 2000,
        clear_ns: 150_000,
        mapping_ns: 5000,
        creation_ns: 1_000_000,
        has_huge_pages: true,
        has_huge_folios: true,
        can_pre_fault: false,
    }
}

pub fn cached(file: &File) -> PageSet {
    Residency::of(file).unwrap().all().unwrap()
}

pub fn pages(start: u64, end: u64) -> PageSet {
    PageRange::new(start, end).into()
}

/// The first `length` of every `stride` pages below `end`.
pub fn striped(end: u64, stride: u64, length: u64) -> PageSet {
    (0..end / stride).map(|n| PageRange::new(n * stride, n * stride + length)).collect()
}
