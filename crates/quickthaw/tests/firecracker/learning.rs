//! `--learn`: the first restore, a busy host, drift, and descendants.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use quickthaw_prefetch::cache::Residency;
use quickthaw_prefetch::identity::Stamp;
use quickthaw_sys::procfs;
use serde_json::json;

use crate::learner::*;
use crate::orchestrator::*;
use crate::support::*;

#[test]
#[ignore = "needs Firecracker and KVM"]
fn firecracker_is_learnt_exactly_on_a_warm_cache_beside_other_clones() {
    let by_hand = Plain::new();
    by_hand.record(&[]);
    let exact = touched(&by_hand.toolkit("inspect", &["--json"]).json());

    let (plain, learner) = (Plain::new(), Learner::new());
    let memory = File::open(&plain.memory).unwrap();
    let facts = || {
        let beside = Path::new(&plain.memory).parent().unwrap().read_dir().unwrap().count();
        (Stamp::read(&memory).unwrap(), beside, Residency::of(&memory).unwrap().all().unwrap())
    };
    let before = facts();
    assert_eq!(before.2.bytes(), MEMORY_MIB << 20);
    let mut clone = plain.restore(&[]);
    assert_eq!(clone.ask(EVERYTHING), plain.sum);
    clone.call("PATCH /vm", json!({"state": "Paused"}));

    let mut vms = [(); 3].map(|()| learner.start(&plain));
    vms.iter_mut().for_each(|vm| _ = vm.ask(SAMPLE));
    let reports = vms.map(|vm| learner.end(vm));
    assert_eq!(reports.each_ref().map(|report| &report["action"]), ["recorded", "none", "none"]);
    assert_eq!(reports[0]["warnings"], json!([]));
    assert_eq!(reports[1]["reason"], "another restore is being recorded");
    assert_eq!(facts(), before);

    let report = learner.inspect(&plain);
    eprintln!("{} bytes were learnt, and {exact} recorded by hand", touched(&report));
    assert!(touched(&report).abs_diff(exact) < exact / 8);
    assert_eq!((&report["runs"], &report["optimized"]), (&json!(1), &json!(true)));

    drop(clone);
    plain.evict();
    let mut vm = learner.start(&plain);
    assert!(vm.maps().contains("auto.set"));
    vm.ask(SAMPLE);
    let report = learner.end(vm);
    assert_eq!(report["action"], "loaded");
    assert!(bytes(&report, "loaded") > exact / 2 && bytes(&report, "missed") < exact / 2);
    assert!(bytes(&report, "wasted") < bytes(&report, "loaded"));
    assert_eq!(learner.start(&plain).ask(EVERYTHING), plain.sum);

    let prune = |options: &[&str]| {
        learner.home.run(&[&["snapshot", "prune"], options].concat()).ok();
        learner.list()
    };
    assert_eq!(prune(&[])[0]["snapshot"], "present");
    fs::remove_file(&plain.memory).unwrap();
    assert!(learner.home.run(&["snapshot", "list"]).ok().stdout.contains("gone"));
    assert_eq!(prune(&["--unused-for", "1"]).len(), 1);
    assert_eq!(prune(&[]).len(), 0);
}

#[test]
#[ignore = "needs Firecracker and KVM"]
fn firecracker_that_drifts_is_recorded_again() {
    let (first, learner) = (Plain::new(), Learner::new());
    let mut vm = first.restore(&[]);
    if !bare::is_chosen() {
        vm.ask(GROW);
    }
    let plain = first.next_generation(&mut vm);
    drop(vm);
    assert_eq!(learner.run(&plain, SAMPLE)["action"], "recorded");
    let reports = [(); 4].map(|()| learner.run(&plain, ELSEWHERE));
    let actions = reports.each_ref().map(|report| &report["action"]);
    assert_eq!(actions, ["loaded", "loaded", "recorded", "loaded"]);
    assert!(bytes(&reports[3], "missed") * 3 < bytes(&reports[0], "missed"));
    assert_eq!(learner.start(&plain).ask(EVERYTHING), plain.sum);
}

#[test]
#[ignore = "needs Firecracker and KVM"]
fn firecracker_snapshots_inherit_a_profile_down_the_line() {
    let learner = Learner::new();
    let mut plain = Plain::new();
    for action in ["recorded", "inherited", "inherited"] {
        let mut vm = learner.start(&plain);
        vm.ask(SAMPLE);
        // Taking it reads all of memory, which must not count as the guest's need.
        std::thread::sleep(std::time::Duration::from_millis(100));
        let next = plain.next_generation(&mut vm);
        let has_profile = || learner.data().join("auto.set").exists().then_some(());
        eventually("the snapshot has ended the recording", has_profile);
        let report = learner.end(vm);
        assert_eq!(report["action"], action);
        let needed = bytes(&report, if action == "recorded" { "missed" } else { "loaded" });
        assert!((16_000_000..100_000_000).contains(&needed));
        plain = next;
    }
    assert_eq!(learner.list().len(), 1);

    let mut vm = learner.start(&plain);
    assert_eq!(vm.ask(EVERYTHING), plain.sum);
    assert_eq!(learner.end(vm)["action"], "inherited");
    // One that is restored again is worth a profile of its own.
    assert_eq!(learner.run(&plain, SAMPLE)["action"], "recorded");
    assert_eq!(learner.inspect(&plain)["optimized"], true);
}

#[test]
#[ignore = "needs Firecracker and KVM"]
fn firecracker_is_learnt_into_a_chosen_folder() {
    let (plain, learner) = (Plain::new(), Learner::new());
    let folder = learner.home.folder.path().join("data");
    let data = ["--data", folder.to_str().unwrap()];
    let mut wrapper = learner.wrapper();
    wrapper.splice(wrapper.len() - 1.., data.into_iter().chain(["--"]));
    let mut vm = plain.restore(&wrapper);
    vm.ask(SAMPLE);
    learner.end(vm);
    assert_eq!(plain.toolkit("inspect", &[data[0], data[1], "--json"]).json()["optimized"], true);
}

#[test]
#[ignore = "needs Firecracker and KVM"]
fn firecracker_learns_under_an_unmodified_sdk() {
    example_learns("sdk", &[example("sdk/firecracker")]);
}

#[test]
#[ignore = "needs Firecracker and KVM"]
fn firecracker_is_learnt_by_its_parent_through_the_library() {
    example_learns("restore", &[]);
}

/// The example takes `arguments`, a snapshot's files and a socket, and starts Firecracker.
fn example_learns(name: &str, arguments: &[PathBuf]) {
    let (plain, learner) = (Plain::new(), Learner::new());
    let programs = Path::new(env!("CARGO_BIN_EXE_quickthaw")).parent().unwrap();
    let path = format!("{}:{}", programs.display(), std::env::var("PATH").unwrap());
    for is_layered in [false, true] {
        let sockets = tempfile::tempdir().unwrap();
        let mut command = Command::new(programs.join("examples").join(name));
        command.args(arguments).args([&plain.state, &plain.memory]);
        command
            .arg(sockets.path().join("api"))
            .env("PATH", &path)
            .env("QUICKTHAW_HOME", &learner.home.path);
        let mut vm = Vm::behind(&mut command);
        let running = || {
            let has_vcpu = |&pid: &u32| procfs::thread_named(pid, "fc_vcpu").is_some();
            children(vm.child.id()).into_iter().find(has_vcpu)
        };
        let pid = eventually("the guest runs", running);
        vm.ask(SAMPLE);
        let maps = fs::read_to_string(format!("/proc/{pid}/maps")).unwrap();
        assert_eq!(maps.contains("auto.set"), is_layered);
        let tracer = children(pid).pop().unwrap_or(vm.child.id());
        kill(pid);
        eventually("the learner has ended", || has_ended(tracer).then_some(()));
    }
}
