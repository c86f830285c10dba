//! For any memory image, profile and settings, the mapped memory equals the image byte for byte.
//!
//! A real process maps the file in two regions, as Firecracker does above 3 GiB, gets the layers
//! injected, and sends back what it then sees.
#![allow(clippy::unwrap_used)]

use std::fs::File;
use std::io::{Read, Write};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::{ProptestConfig, Strategy as _, any, prop_assert, prop_oneof, proptest};
use proptest::test_runner::RngSeed;
use quickthaw_prefetch::identity::Seal;
use quickthaw_prefetch::profile::{Extent, Profile};
use quickthaw_prefetch::{PAGE_SIZE, PageRange, to_usize};
use quickthaw_restore::recipe::Backing;
use quickthaw_restore::record::{self, file_records};
use quickthaw_restore::{Recording, Snapshot, Strategy};
use quickthaw_vm::SnapshotFiles;
use quickthaw_vm::inject::{Cost, Tracee};

const PAGES: u64 = 1200;

const MAPPER: &str = "
import mmap, os, sys
print(flush=True)
split = int(input())
fd, flags = os.open('memory', os.O_RDONLY), mmap.MAP_PRIVATE | 0x4000
low = mmap.mmap(fd, split, flags)
high = mmap.mmap(fd, os.fstat(fd).st_size - split, flags, offset=split)
sys.stdout.buffer.write(low[:] + high[:])
";

fn ranges() -> impl proptest::strategy::Strategy<Value = Vec<PageRange>> {
    let length = prop_oneof![10 => 1..6u64, 1 => 100..700u64];
    vec(
        (0..PAGES, length)
            .prop_map(|(start, length)| PageRange::new(start, PAGES.min(start + length))),
        0..60,
    )
}

fn strategy() -> impl proptest::strategy::Strategy<Value = String> {
    let switches = |name: &str, keys: &[&str], values: [bool; 4]| {
        let settings = keys
            .iter()
            .zip(values)
            .map(|(key, on)| format!(",{key}={}", if on { "on" } else { "off" }));
        name.to_owned() + &settings.collect::<String>()
    };
    prop_oneof![
        (any::<[bool; 4]>(), 0..50u64).prop_map(move |(values, merge)| {
            switches(
                &format!("faasnap,packed=on,merge={merge}"),
                &["groups", "regions", "concurrent"],
                values,
            )
        }),
        (0..50u64).prop_map(|merge| format!("faasnap,packed=off,merge={merge}")),
        any::<[bool; 4]>().prop_map(move |values| switches(
            "auto",
            &["packed", "regions", "huge-folios", "follow"],
            values
        )),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 48, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn mapped_memory_equals_the_image(data in ranges(), touched in ranges(), split in 1..PAGES, strategy in strategy()) {
        let mut image = vec![0; to_usize(PAGES * PAGE_SIZE)];
        for page in data.iter().flat_map(|range| range.start..range.end) {
            // Each page is marked with its number, at a place of its own.
            image[to_usize(page * PAGE_SIZE + page * 37 % 4088)..][..8].copy_from_slice(&(!page).to_le_bytes());
        }
        let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        std::fs::write(folder.path().join("memory"), &image).unwrap();
        let memory = Arc::new(File::open(folder.path().join("memory")).unwrap());
        let snapshot = Snapshot {
            memory_seal: Seal::read(&memory).unwrap(),
            files: SnapshotFiles { state: memory.clone(), memory },
            drives: Vec::new(),
            derived: folder.path().into(),
        };
        let touches = (0..).zip(touched).map(|(at, pages)| Extent::touch(quickthaw_restore::MEMORY, pages, Duration::from_millis(at)));
        let profile = Profile::from_run("test", file_records(1), touches.collect());
        let strategy: Strategy = strategy.parse().unwrap();
        record::save(&snapshot, strategy.missing_recording(&snapshot).unwrap_or(Recording::Exact), [profile]).unwrap();
        strategy.prepare(&snapshot).unwrap();
        let recipe = strategy.recipe(&snapshot).unwrap();
        prop_assert!(recipe.warnings.is_empty(), "{:?}", recipe.warnings);
        let (Backing::Layered(layout) | Backing::PreferLayered(layout)) = recipe.backing else { panic!("no layers") };

        let mut python = Command::new("/usr/bin/python3");
        python.args(["-I", "-S", "-c", MAPPER]).current_dir(folder.path());
        let mut mapper = python.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        mapper.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
        let mut tracee = Tracee::attach(mapper.id()).unwrap();
        writeln!(mapper.stdin.as_mut().unwrap(), "{}", split * PAGE_SIZE).unwrap();
        for _region in 0..2 {
            let mapping = tracee.run_to_memory_mapping().unwrap().unwrap();
            tracee.apply(&layout, mapping, &mut Cost::default()).unwrap();
        }
        tracee.detach().unwrap();
        prop_assert!(mapper.wait_with_output().unwrap().stdout == image);
    }
}
