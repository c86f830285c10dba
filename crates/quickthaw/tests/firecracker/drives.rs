//! The guest's drives are recorded and loaded with its memory.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Command;

use quickthaw_prefetch::cache;
use quickthaw_prefetch::profile::Profile;
use quickthaw_sys::envelope::Format;
use quickthaw_sys::procfs;
use serde_json::json;

use crate::learner::*;
use crate::orchestrator::*;
use crate::support::*;

/// A file system with files of 256 KiB.
fn make_drive(home: &Home) -> String {
    for index in 0..DRIVE_FILES {
        let word = |n: u32| (n ^ index << 20).wrapping_mul(0x9e37_79b9).to_le_bytes();
        home.file(&format!("tree/{index}"), Vec::from_iter((0..1 << 16).flat_map(word)));
    }
    let drive = home.file("drive", "");
    let mut command = Command::new(quickthaw_sys::find_program("mkfs.ext4").unwrap());
    command.args(["-q", "-O", "^has_journal", "-d"]).arg(home.folder.path().join("tree"));
    run(command.args([&drive, "24M"])).ok();
    // Holes would take no read.
    fs::write(&drive, fs::read(&drive).unwrap()).unwrap();
    drive
}

#[test]
#[ignore = "needs Firecracker and KVM"]
fn firecracker_drives_are_recorded_warm_and_loaded_cold() {
    let learner = Learner::new();
    let drive = make_drive(&learner.home);
    let mut vm = Vm::start(&[]);
    let device = json!({"drive_id": "root", "path_on_host": drive, "is_root_device": false});
    vm.call("PUT /drives/root", device);
    let plain = Plain::boot_from(vm, "None");
    let evict = || cache::evict(&File::open(&drive).unwrap()).unwrap();
    // Memory stays cached, so all that Firecracker's main thread reads is of the drive.
    let read_on_demand = |mut vm: Vm| {
        let path = format!("/proc/{0}/task/{0}/io", vm.child.id());
        let read = || procfs::field(&fs::read_to_string(&path).unwrap(), "read_bytes:").unwrap();
        let before = read();
        let answer = vm.ask(DRIVE_SAMPLE);
        (answer, read() - before)
    };

    let report = learner.run(&plain, DRIVE_SAMPLE);
    assert_eq!((&report["action"], &report["warnings"]), (&json!("recorded"), &json!([])));
    let profile = Profile::load(&learner.data().join("profile")).unwrap();
    let order: Vec<_> = profile.extents.iter().map(|extent| extent.file.index()).collect();
    assert_eq!(order[0], 1, "the state file comes first");
    assert!(order.iter().skip_while(|&&file| file != 2).any(|&file| file == 0), "{order:?}");
    let recorded = profile.pages_by_file()[2].bytes();
    let wanted = u64::from(DRIVE_FILES / 2) << if bare::is_chosen() { 14 } else { 18 };
    assert!((wanted..wanted * 5 / 4).contains(&recorded), "{recorded}");

    evict();
    let (answer, unaided) = read_on_demand(plain.restore(&[]));
    let check = |how: &str, vm: Vm| {
        let (same, aided) = read_on_demand(vm);
        eprintln!("bytes of the drive read on demand: {unaided} unaided, {aided} {how}");
        assert!(same == answer && aided * 10 < unaided);
    };
    evict();
    check("learnt", learner.start(&plain));

    let mut recorder = spawn(&mut plain.command("record", &[]), b"");
    wait_for_stderr(&mut recorder, "restore the snapshot now");
    let mut vm = plain.restore(&[]);
    eventually("it is traced", || procfs::tracer_of(vm.child.id()));
    vm.ask(DRIVE_SAMPLE);
    drop(vm);
    signal("INT", recorder.id());
    Outcome::of(recorder).ok();
    evict();
    plain.toolkit("prefetch", &[]).ok();
    check("recorded and prefetched by hand", plain.restore(&[]));
}

#[test]
#[ignore = "needs Firecracker and KVM"]
fn firecracker_1_16_pmem_drives_are_recorded_from_the_page_tables() {
    let learner = Learner::new();
    let drive = make_drive(&learner.home);
    let mut vm = Vm::start(&[]);
    vm.call("PUT /pmem/data", json!({"id": "data", "path_on_host": drive}));
    let plain = Plain::boot_bare(vm, "None");
    let mut vm = learner.start(&plain);
    let pid = vm.child.id();
    eventually("it is watched", || procfs::tracer_of(procfs::thread_named(pid, "fc_api")?));
    vm.ask(SAMPLE);
    // The guest with no kernel cannot address the device, so the fault is taken for it.
    let mappings = procfs::file_mappings(pid).unwrap();
    let start = mappings.iter().find(|it| it.path.ends_with("drive")).unwrap().addresses.start;
    let memory = File::open(format!("/proc/{pid}/mem")).unwrap();
    memory.read_exact_at(&mut [0], start + (12 << 20)).unwrap();
    assert_eq!(learner.end(vm)["warnings"], json!([]));

    let file = File::open(&drive).unwrap();
    cache::evict(&file).unwrap();
    let profile = Profile::load(&learner.data().join("profile")).unwrap();
    assert!(profile.pages_by_file()[2].contains(12 << 8));
    let _vm = learner.start(&plain);
    let cached = cache::Residency::of(&file).unwrap();
    eventually("the page is loaded", || cached.all().unwrap().contains(12 << 8).then_some(()));
}

#[test]
#[ignore = "needs Firecracker and KVM"]
fn firecracker_drives_with_the_async_engine_are_recorded_with_a_warning() {
    let learner = Learner::new();
    let drive = make_drive(&learner.home);
    let mut vm = Vm::start(&[]);
    let device = json!({"drive_id": "root", "path_on_host": drive, "is_root_device": false, "io_engine": "Async"});
    vm.call("PUT /drives/root", device);
    let plain = Plain::boot_from(vm, "None");
    cache::evict(&File::open(&drive).unwrap()).unwrap();
    let mut vm = learner.start(&plain);
    let api = procfs::thread_named(vm.child.id(), "fc_api").unwrap();
    eventually("it is watched", || procfs::tracer_of(api));
    vm.ask(DRIVE_SAMPLE);
    assert!(learner.end(vm)["warnings"][0].as_str().unwrap().contains("the Async engine"));
    let profile = Profile::load(&learner.data().join("profile")).unwrap();
    assert!(profile.pages_by_file()[2].bytes() >= u64::from(DRIVE_FILES / 2) << 14);
}
