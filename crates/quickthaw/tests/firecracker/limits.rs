//! Under a limit that stock Firecracker runs under, the VM runs with less help.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::Command;

use quickthaw_sys::procfs::{self, MemoryUsage};

use crate::cgroup::Cgroup;
use crate::orchestrator::*;
use crate::sizes::{WRAPPER, load_paused, optimized};
use crate::support::*;

/// The wrapper, with `prefix` before both it and Firecracker, and then before Firecracker alone, as a
/// jailer would be.
fn outside_and_inside<'a>(prefix: &[&'a str]) -> [Vec<&'a str>; 2] {
    [[prefix, &WRAPPER].concat(), [&WRAPPER, prefix].concat()]
}

fn assert_intact(mut vm: Vm, plain: &Plain, case: &[&str]) {
    eprintln!("{case:?}");
    vm.ask(SAMPLE);
    assert_eq!(vm.ask(EVERYTHING), plain.sum);
    assert_eq!(procfs::tracer_of(vm.child.id()), None);
}

#[test]
#[ignore = "needs Firecracker and KVM"]
fn firecracker_runs_whichever_of_our_system_calls_is_refused() {
    let plain = optimized();
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/firecracker/refuse.py");
    let calls = [
        libc::SYS_pidfd_getfd,
        libc::SYS_pidfd_open,
        libc::SYS_process_vm_readv,
        libc::SYS_process_vm_writev,
        libc::SYS_socketpair,
        libc::SYS_sendmsg,
        libc::SYS_mremap,
        libc::SYS_madvise,
        libc::SYS_mincore,
        libc::SYS_fadvise64,
        libc::SYS_tkill,
        libc::SYS_waitid,
        libc::SYS_ptrace,
    ];
    for call in calls.map(|call| call.to_string()) {
        for wrapper in outside_and_inside(&["python3", script, &call]) {
            assert_intact(plain.restore(&wrapper), &plain, &wrapper);
        }
    }
}

#[test]
#[ignore = "needs Firecracker and KVM"]
fn firecracker_keeps_all_of_its_descriptors_and_address_space() {
    let plain = optimized();
    let descriptors = |vm: &Vm| procfs::descriptors(vm.child.id()).unwrap().len();
    let stock = descriptors(&plain.restore(&[]));
    let limits = [format!("--nofile={}", stock + 2), format!("--as={}", (MEMORY_MIB + 24) << 20)];
    for limit in &limits {
        let wrapper = [&WRAPPER[..], &["prlimit", limit]].concat();
        let vm = plain.restore(&wrapper);
        assert_eq!(descriptors(&vm), stock);
        assert_intact(vm, &plain, &wrapper);
    }
}

#[test]
#[ignore = "needs Firecracker, KVM and root"]
fn root_firecracker_gets_private_memory_only_where_its_guest_could_write_everything() {
    let plain = optimized();
    for (mebibytes, has_room) in [(MEMORY_MIB, false), (MEMORY_MIB + 64, true)] {
        let group = Cgroup::with_memory(mebibytes << 20);
        let enter = group.enter();
        for wrapper in outside_and_inside(&["sh", "-c", &enter, "sh"]) {
            let (vm, huge_pages) = load_paused(&plain, &wrapper);
            assert_eq!((huge_pages > 0, vm.maps().contains("auto.set")), (has_room, has_room));
            assert_intact(vm, &plain, &wrapper);
        }
    }
}

#[test]
#[ignore = "needs Firecracker, KVM and root"]
fn root_firecracker_keeps_the_tasks_that_its_vcpus_need() {
    let plain = optimized();
    let mut stock = plain.restore(&[]);
    stock.ask(SAMPLE);
    let tasks = fs::read_dir(format!("/proc/{}/task", stock.child.id())).unwrap().count() as u64;
    // The wrapper's child is a task too.
    for (limit, side) in [(tasks + 1, 0), (tasks, 1)] {
        let group = Cgroup::with_threads(limit);
        let enter = group.enter();
        let wrapper = &outside_and_inside(&["sh", "-c", &enter, "sh"])[side];
        assert_intact(plain.restore(wrapper), &plain, wrapper);
        assert_eq!(fs::read_to_string(group.path().join("pids.events")).unwrap().trim(), "max 0");
    }
}

#[test]
#[ignore = "needs Firecracker and KVM"]
fn firecracker_that_tracks_dirty_pages_writes_diffs_as_small_as_without_us() {
    let plain = optimized();
    let [stock, ours] = [&[][..], &WRAPPER].map(|wrapper| {
        // KVM copies a page that it has to wait for, which makes a cold diff a matter of chance.
        fs::read(&plain.memory).unwrap();
        let mut vm = Vm::start(wrapper).load_for_diffs(&plain.state, &plain.memory);
        vm.ask(SAMPLE);
        let (state, memory) = (plain.home.file("diff.state", ""), plain.home.file("diff.mem", ""));
        vm.snapshot("Diff", &state, &memory);
        fs::metadata(memory).unwrap().blocks()
    });
    assert!(ours * 10 <= stock * 11, "{ours} blocks against {stock}");
}

#[test]
#[ignore = "needs Firecracker, KVM and root"]
fn root_firecracker_gets_huge_pages_where_the_file_system_aligns_no_mapping() {
    struct Mounted(PathBuf);
    impl Drop for Mounted {
        fn drop(&mut self) {
            run(Command::new("umount").arg("--lazy").arg(&self.0)).ok();
        }
    }
    for kind in ["tmpfs", "overlay"] {
        let (original, learner) = (Plain::new(), crate::learner::Learner::new());
        let [lower, upper, work, top] = ["lower", "upper", "work", "top"].map(|name| {
            let folder = original.home.folder.path().join(name);
            fs::create_dir(&folder).unwrap();
            folder.display().to_string()
        });
        let layers = format!("lowerdir={lower},upperdir={upper},workdir={work}");
        let options = if kind == "overlay" { &layers } else { "huge=never" };
        run(Command::new("mount").args(["-t", kind, "-o", options, "none", &top])).ok();
        let memory = format!("{top}/vm.mem");
        fs::copy(&original.memory, &memory).unwrap();
        let plain = Plain { memory, ..original };
        let _mounted = Mounted(top.into());

        learner.run(&plain, SAMPLE);
        let mut vm = learner.start(&plain);
        assert!(MemoryUsage::of(vm.child.id()).unwrap().private_huge_bytes > 0, "{kind}");
        assert_eq!(vm.ask(EVERYTHING), plain.sum);
        learner.end(vm);
    }
}
