//! Whatever happens to a learner or its files, the VM runs with the right bytes.

use std::fs;
use std::io::Read;
use std::process::Command;

use serde_json::json;

use crate::learner::*;
use crate::orchestrator::*;
use crate::support::*;

/// Restores under a learner that strace kills at its `number`th call of `name`. Returns whether it did.
fn kill_at(learner: &Learner, plain: &Plain, name: &str, number: usize) -> bool {
    let vm = Vm::start(&[]);
    let inject = format!("inject={name}:signal=KILL:when={number}");
    let mut command = Command::new("strace");
    command.args(["-o", "/dev/null", "-e", &inject, env!("CARGO_BIN_EXE_quickthaw")]);
    command.args(["snapshot", "attach", "--learn", "--pid", &vm.child.id().to_string()]);
    let mut attach = spawn(command.env("QUICKTHAW_HOME", &learner.home.path), b"");
    _ = attach.stdout.as_mut().unwrap().read_exact(&mut [0; "attached\n".len()]);
    let mut vm = vm.load(&plain.state, "File", &plain.memory);
    vm.ask(SAMPLE);
    assert_eq!(vm.ask(EVERYTHING), plain.sum, "{inject}");
    drop(vm);
    !attach.wait().unwrap().success()
}

#[test]
#[ignore = "needs Firecracker, KVM and root"]
fn root_firecracker_outlives_a_learner_that_is_killed_at_any_moment() {
    let (plain, learner) = (Plain::new(), Learner::new());
    // A restore in the lab takes many seconds.
    let step = if bare::is_chosen() { 2 } else { 24 };
    let sweep = |name, step, before: &dyn Fn()| {
        let is_killed = |&number: &usize| {
            before();
            kill_at(&learner, &plain, name, number)
        };
        (1..).step_by(step).take_while(is_killed).count()
    };
    let forget = || _ = fs::remove_dir_all(learner.home.path.join("snapshots"));
    // The learner waits twice for each stop of Firecracker, so that covers each state that it leaves.
    let recording = sweep("waitid", step, &forget);
    let layering = sweep("waitid", step, &|| ());
    // Whatever a killed learner has stored, the next ones finish its work.
    let finish_and_forget = || {
        (0..2).for_each(|_| _ = learner.run(&plain, SAMPLE));
        assert_eq!(learner.inspect(&plain)["optimized"], true);
        forget();
    };
    let storing = sweep("renameat", step / 6 + 1, &finish_and_forget);
    eprintln!(
        "killed {recording} times in recording, {layering} in layering, {storing} in storing"
    );
    assert!(recording * step > 20 && layering * step > 20 && storing > 1);
}

#[test]
#[ignore = "needs Firecracker and KVM"]
fn firecracker_snapshots_may_change_while_they_are_learnt() {
    let (plain, learner) = (Plain::new(), Learner::new());
    let wrapper = learner.wrapper();
    let booted = learner.end(Vm::start(&wrapper));
    assert!(booted["reason"].as_str().unwrap().contains("did not get to load"));
    let booted = Plain::boot_from(Vm::start(&wrapper), "None");
    assert_eq!((booted.restore(&[]).ask(EVERYTHING), learner.list().len()), (booted.sum, 0));

    // Moved, and then found again.
    let mut vm = learner.start(&plain);
    vm.ask(SAMPLE);
    let moved = plain.home.file("moved.mem", "");
    fs::rename(&plain.memory, &moved).unwrap();
    learner.end(vm);
    let plain = Plain { memory: moved, ..plain };
    let mut vm = learner.start(&plain);
    assert!(vm.maps().contains("auto.set"));
    let changed = vm.ask(CHANGE);
    let next = plain.next_generation(&mut vm);
    assert_eq!(learner.end(vm)["action"], "loaded");
    assert_eq!(learner.list()[0]["snapshot"], "present");

    // Overwritten in place while it is being recorded.
    learner.home.run(&["snapshot", "prune", "--unused-for", "0"]).ok();
    let mut vm = learner.start(&plain);
    vm.ask(SAMPLE);
    vm.call("PATCH /vm", json!({"state": "Paused"}));
    for (from, to) in [(&next.state, &plain.state), (&next.memory, &plain.memory)] {
        let mut target = fs::File::options().write(true).open(to).unwrap();
        let length = std::io::copy(&mut fs::File::open(from).unwrap(), &mut target).unwrap();
        target.set_len(length).unwrap();
    }
    learner.end(vm);
    assert!(!learner.data().join("auto.set").exists());
    assert_eq!(learner.list()[0]["snapshot"], "gone");

    // Deleted.
    let mut vm = learner.start(&plain);
    fs::remove_file(&plain.memory).unwrap();
    fs::remove_file(&plain.state).unwrap();
    assert_eq!(vm.ask(EVERYTHING), changed);
    learner.end(vm);
    learner.home.run(&["snapshot", "prune"]).ok();
    assert_eq!(learner.list().len(), 0);
}

#[test]
#[ignore = "needs Firecracker, KVM and root"]
fn root_firecracker_runs_whether_or_not_its_data_can_be_stored() {
    struct Mounted<'a>(&'a std::path::Path);
    impl Drop for Mounted<'_> {
        fn drop(&mut self) {
            run(Command::new("umount").arg("--lazy").arg(self.0)).ok();
        }
    }
    let (plain, learner) = (Plain::new(), Learner::new());
    let home = &learner.home.path;
    let mount = |options| {
        _ = run(Command::new("mount").args(["-t", "tmpfs", "-o", options, "none"]).arg(home)).ok()
    };
    let restore = || {
        let mut vm = learner.start(&plain);
        vm.ask(SAMPLE);
        assert_eq!(vm.ask(EVERYTHING), plain.sum);
        learner.end(vm)
    };
    mount("ro");
    let _mounted = Mounted(home);
    assert!(restore()["reason"].as_str().unwrap().contains("Read-only file system"));
    mount("remount,rw,size=16k");
    assert!(restore()["reason"].as_str().unwrap().contains("No space left"));

    // There is room for the profile, and none for the loading set.
    mount("remount,size=512k");
    assert_eq!(learner.run(&plain, SAMPLE)["action"], "recorded");
    let report = restore();
    assert_eq!(report["action"], "loaded");
    assert!(report["warnings"][0].as_str().unwrap().contains("No space left"));
}
