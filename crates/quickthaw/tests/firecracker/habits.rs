//! What orchestrators do with a VM while a learner watches it, and what the learner costs them.

use std::fs;
use std::time::Duration;

use quickthaw_sys::procfs::field;
use serde_json::json;

use crate::cgroup::Cgroup;
use crate::learner::*;
use crate::orchestrator::*;
use crate::support::*;

#[test]
#[ignore = "needs Firecracker and KVM"]
fn firecracker_snapshots_are_not_taken_for_the_guests_need() {
    let learnt = |kind: Option<&str>, pause_ms| {
        let (plain, learner) = (Plain::new(), Learner::new());
        let mut vm = learner.start(&plain);
        vm.ask(SAMPLE);
        // The scans grow further apart, until a whole snapshot fits between two.
        std::thread::sleep(Duration::from_millis(pause_ms));
        if let Some(kind) = kind {
            let files = tempfile::tempdir_in("/dev/shm").unwrap();
            let [state, memory] = ["s", "m"].map(|it| files.path().join(it).display().to_string());
            // Without dirty tracking, a diff holds all that `mincore` calls resident.
            let file = fs::File::open(&plain.memory).unwrap();
            file.sync_all().unwrap();
            rustix::fs::fadvise(file, 64 << 20, None, rustix::fs::Advice::DontNeed).unwrap();
            vm.snapshot(kind, &state, &memory);
            vm.call("PATCH /vm", json!({"state": "Resumed"}));
            vm.ask(SAMPLE);
        }
        learner.end(vm);
        touched(&learner.inspect(&plain))
    };
    let needed = learnt(None, 100);
    for (kind, pause_ms) in [("Diff", 100), ("Diff", 3500), ("Full", 100), ("Full", 3500)] {
        let bytes = learnt(Some(kind), pause_ms);
        assert!(bytes.abs_diff(needed) < needed / 8, "{kind}: {bytes} for {needed}");
    }
}

#[test]
#[ignore = "needs Firecracker and KVM"]
fn firecracker_that_is_left_paused_lets_other_clones_be_recorded() {
    let (plain, learner) = (Plain::new(), Learner::new());
    let load_paused = || {
        let mut vm = Vm::start(&learner.wrapper());
        let mut request = Vm::load_request(&plain.state, "File", &plain.memory);
        request["resume_vm"] = false.into();
        vm.call("PUT /snapshot/load", request);
        std::thread::sleep(Duration::from_millis(300));
        vm
    };
    let resume = |mut vm: Vm| {
        vm.call("PATCH /vm", json!({"state": "Resumed"}));
        vm.ask(SAMPLE);
        learner.end(vm)
    };
    let [first, second] = [(); 2].map(|()| load_paused());
    assert_eq!(resume(second)["action"], "recorded");
    assert_eq!(learner.run(&plain, SAMPLE)["action"], "loaded");
    assert_eq!(resume(first)["action"], "none");
    assert_eq!(learner.inspect(&plain)["runs"], 1);
}

#[test]
#[ignore = "needs Firecracker and KVM"]
fn firecracker_descendants_hold_and_read_no_more_than_stock() {
    let (template, learner) = (Plain::new(), Learner::new());
    learner.run(&template, SAMPLE);
    let mut vm = learner.start(&template);
    vm.ask(SAMPLE);
    let sandbox = template.next_generation(&mut vm);
    learner.end(vm);
    let measure = |wrapper: &[&str]| {
        sandbox.evict();
        let mut vm = sandbox.restore(wrapper);
        vm.ask(SAMPLE);
        let totals = fs::read_to_string(format!("/proc/{}/smaps_rollup", vm.child.id())).unwrap();
        let file = fs::File::open(&sandbox.memory).unwrap();
        let cached = quickthaw_prefetch::cache::Residency::of(&file).unwrap().all().unwrap();
        let private = field(&totals, "Anonymous:").unwrap() << 10;
        (vm, private, cached.bytes())
    };
    let (_, stock_private, stock_read) = measure(&[]);
    let (vm, private, read) = measure(&learner.wrapper());
    let report = learner.end(vm);
    eprintln!("private: {private} for {stock_private}; read: {read} for {stock_read}");
    assert_eq!((&report["action"], bytes(&report, "private_huge")), (&json!("inherited"), 0));
    assert!(private <= stock_private + (2 << 20) && read <= stock_read * 11 / 10);
}

#[test]
#[ignore = "needs Firecracker and KVM"]
fn firecracker_gets_what_the_settings_allow_and_the_report_says_so() {
    let (plain, learner) = (Plain::new(), Learner::new());
    learner.run(&plain, SAMPLE);
    let got = |strategy| {
        let mut vm = plain.restore(&learner.wrapper_with(&[], &["--strategy", strategy]));
        let is_packed = vm.maps().contains("auto.set");
        vm.ask(SAMPLE);
        let report = learner.end(vm);
        assert_eq!(bytes(&report, "packed") > 0, is_packed);
        assert_eq!(learner.inspect(&plain)["last_restore"]["packed_bytes"], report["packed_bytes"]);
        (is_packed, bytes(&report, "private_huge") > 0)
    };
    assert_eq!(got("auto"), (true, true));
    assert_eq!(got("auto,packed=off,private-huge=off"), (false, false));
    let wrong = ["snapshot", "exec", "--strategy", "auto,fast=on", "--", "true"];
    assert!(learner.home.run(&wrong).stderr.contains("auto has no setting"));
}

#[test]
#[ignore = "needs Firecracker and KVM"]
fn firecracker_is_left_with_no_child_once_the_work_is_done() {
    let plain = Plain::new();
    let variable = format!("QUICKTHAW_HOME={}", plain.home.path.display());
    let quickthaw = env!("CARGO_BIN_EXE_quickthaw");
    let wrapper = ["env", &variable, quickthaw, "snapshot", "exec", "--learn", "--seconds=1", "--"];
    let mut vm = plain.restore(&wrapper);
    vm.ask(SAMPLE);
    eventually("the child is gone", || children(vm.child.id()).is_empty().then_some(()));
    assert_eq!(vm.ask(EVERYTHING), plain.sum);
}

#[test]
#[ignore = "needs Firecracker's jailer"]
fn firecracker_in_a_new_pid_namespace_is_not_said_to_have_ended() {
    let jailer = std::env::var("JAILER").unwrap_or_else(|_| "jailer".into());
    let said = Home::new().run(&["snapshot", "exec", "--", &jailer, "--new-pid-ns", "--version"]);
    let said = said.stderr;
    assert!(said.contains("snapshot attach") && !said.contains("ended"), "{said}");
}

#[test]
#[ignore = "needs Firecracker, KVM and root"]
fn root_firecracker_is_not_learnt_where_memory_or_threads_are_short() {
    let plain = Plain::new();
    // The guest writes 24 MiB. Stock Firecracker has four tasks, with KVM's own.
    let memory = ("memory", ["memory.limit_in_bytes", "memory.max"], 30 << 20);
    for (controller, files, limit) in [memory, ("pids", ["pids.max"; 2], 4)] {
        let (group, learner) = (Cgroup::with(controller, files, limit), Learner::new());
        let enter = group.enter();
        let in_group = ["sh", "-c", &enter, "sh"];
        let expected = plain.restore(&in_group).ask(CHANGE);
        let mut vm = plain.restore(&[&in_group[..], &learner.wrapper()].concat());
        assert_eq!(vm.ask(CHANGE), expected);
        let report = learner.end(vm);
        assert!(report["reason"].as_str().unwrap().contains("short"), "{report}");
    }
}
