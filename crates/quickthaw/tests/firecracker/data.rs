//! Learnt data: when it is trusted, and how long it stays.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, chown, lchown, symlink};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use crate::learner::*;
use crate::orchestrator::*;

/// A snapshot with a state file, and so a folder, of its own.
fn another() -> Plain {
    Plain::boot_bare(Vm::start(&[]), "None")
}

fn packed_copies(learner: &Learner) -> Vec<PathBuf> {
    let copy =
        |data: &serde_json::Value| Path::new(data["folder"].as_str().unwrap()).join("auto.set");
    learner.list().iter().map(copy).filter(|path| path.exists()).collect()
}

fn maps_packed_copy(learner: &Learner, plain: &Plain) -> bool {
    let mut vm = learner.start(plain);
    let is_mapped = vm.maps().contains("auto.set");
    assert_eq!(vm.ask(EVERYTHING), plain.sum);
    learner.end(vm);
    is_mapped
}

#[test]
#[ignore = "needs Firecracker and KVM"]
fn firecracker_sees_a_change_of_its_memory_file_whose_mtime_was_put_back() {
    // Root can write to a read-only file, and so can whoever had it open.
    [0o644, 0o444].into_iter().for_each(change_in_place);
}

fn change_in_place(mode: u32) {
    let (mut plain, learner) = (another(), Learner::new());
    let memory = File::options().write(true).open(&plain.memory).unwrap();
    memory.set_permissions(fs::Permissions::from_mode(mode)).unwrap();
    learner.run(&plain, SAMPLE);
    assert!(learner.data().join("auto.set").exists());
    let modified = memory.metadata().unwrap().modified().unwrap();
    // In pages that are packed, and in pages that were zeros.
    for page in (5120..MEMORY_MIB * 256).step_by(29) {
        memory.write_all_at(&(page << 16).to_le_bytes(), page * 4096).unwrap();
    }
    memory.set_modified(modified).unwrap();
    plain.sum = plain.restore(&[]).ask(EVERYTHING);
    assert!(!maps_packed_copy(&learner, &plain));
    assert!(maps_packed_copy(&learner, &plain));
}

#[test]
#[ignore = "needs Firecracker and KVM"]
fn firecracker_copies_that_come_again_share_one_read_only_packed_copy() {
    let (original, copy, learner) = (Plain::new(), Plain::new(), Learner::new());
    learner.run(&original, SAMPLE);
    let [first, _] = [(); 2].map(|()| learner.run(&copy, SAMPLE));
    assert!(maps_packed_copy(&learner, &copy) && maps_packed_copy(&learner, &original));
    assert_eq!(packed_copies(&learner)[0].metadata().unwrap().mode() & 0o777, 0o400);
    assert!(first["withheld"].as_str().unwrap().contains("not been hashed"), "{first}");
}

#[test]
#[ignore = "needs Firecracker, KVM and root"]
fn root_firecracker_leaves_another_users_folder_and_links_alone() {
    let (plain, learner) = (Plain::new(), Learner::new());
    let victim = plain.home.file("victim", "kept");
    let beside = PathBuf::from(format!("{}.quickthaw", plain.memory));
    let check = |folder: &Path| {
        let entries = folder.read_dir().unwrap().count();
        assert_ne!(learner.run(&plain, SAMPLE)["action"], "none");
        plain.toolkit("record", &["--seconds", "0"]).fails_with("is not trusted");
        plain.toolkit("optimize", &[]).fails_with("is not trusted");
        assert_eq!(fs::read_to_string(&victim).unwrap(), "kept");
        assert_eq!(folder.read_dir().unwrap().count(), entries);
    };
    fs::create_dir(&beside).unwrap();
    for name in ["learning", "recording"] {
        symlink(&victim, beside.join(name)).unwrap();
    }
    check(&beside);
    fs::remove_dir_all(&beside).unwrap();

    fs::create_dir(&beside).unwrap();
    chown(&beside, Some(64000), None).unwrap();
    check(&beside);
    fs::remove_dir(&beside).unwrap();

    let ours = plain.home.folder.path().join("ours");
    fs::create_dir(&ours).unwrap();
    symlink(&ours, &beside).unwrap();
    lchown(&beside, Some(64000), None).unwrap();
    check(&ours);
}

#[test]
#[ignore = "needs Firecracker and KVM"]
fn firecracker_packed_copies_go_with_their_snapshots_and_profiles_stay() {
    let learner = Learner::new();
    for _ in 0..3 {
        learner.run(&another(), SAMPLE);
    }
    assert_eq!((learner.list().len(), packed_copies(&learner).len()), (3, 1));
}

#[test]
#[ignore = "needs Firecracker, its jailer, KVM and root"]
fn root_firecracker_packed_copies_of_jailed_snapshots_go_after_a_day() {
    let (jailed, learner) = (another(), Learner::new());
    let (_jail, mut vm) = crate::jailer::restore_in_jail(&jailed, &learner.wrapper());
    vm.ask(SAMPLE);
    learner.end(vm);
    let folder = learner.data();
    learner.run(&another(), SAMPLE);
    assert!(folder.join("auto.set").exists());
    let long_ago = SystemTime::now() - Duration::from_secs(25 * 3600);
    File::open(folder.join("ledger")).unwrap().set_modified(long_ago).unwrap();
    learner.run(&another(), SAMPLE);
    assert!(!folder.join("auto.set").exists() && folder.join("profile").exists());
}

#[test]
#[ignore = "needs Firecracker and KVM"]
fn firecracker_data_keeps_to_its_bound() {
    let learner = Learner::new();
    let stored = || learner.list().iter().map(|data| bytes(data, "stored")).sum::<u64>();
    let snapshots = [(); 3].map(|()| another());
    learner.run(&snapshots[0], SAMPLE);
    let one = stored();
    let bound_mb = (3 * one - 1) / 1_000_000;
    let variable = format!("QUICKTHAW_LEARNT_MB={bound_mb}");
    for plain in &snapshots[1..] {
        let mut vm = plain.restore(&learner.wrapper_with(&[&variable], &[]));
        vm.ask(SAMPLE);
        learner.end(vm);
    }
    assert!(stored() <= bound_mb * 1_000_000);
    assert!(packed_copies(&learner).len() < 3 && stored() >= one);
    assert!(maps_packed_copy(&learner, &snapshots[2]));
}

#[test]
#[ignore = "needs Firecracker and KVM"]
fn firecracker_snapshots_with_virtio_mem_are_inspected() {
    let mut vm = Vm::start(&[]);
    vm.call("PUT /hotplug/memory", serde_json::json!({"total_size_mib": 256}));
    let report = Plain::boot_bare(vm, "None").toolkit("inspect", &["--json"]).json();
    assert_eq!(bytes(&report, "memory"), (MEMORY_MIB + 256) << 20);
}
