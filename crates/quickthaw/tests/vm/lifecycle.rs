//! Deploys, deletes and crashes beside running clones.

use std::process::Command;

use quickthaw_functions::deploy::snapshot_vm;
use quickthaw_functions::start::{Options, start};
use quickthaw_functions::{Event, Request};
use quickthaw_store::{Local, Registry};
use serde_json::json;

use crate::support::*;

const SECOND_VERSION: &str = "def handler(event, context):\n    return context.function_version\n";

#[test]
fn a_running_clone_outlives_a_redeploy_and_a_delete() {
    let home = Home::with_probe();
    let mut clone = home.start("probe", &json!({"do": "wait", "seconds": 8}), &["--cold"]);
    wait_for_stderr(&mut clone, "waiting");
    // Stopping only the host process holds the version, and lets the guest finish in time.
    signal("STOP", clone.id());
    home.deploy("probe", &home.source("v2", SECOND_VERSION), &[]).ok();
    assert_eq!(home.invoke("probe", &json!({}), &[]).json(), "2");
    home.run(&["delete", "probe"]).ok();
    assert!(home.version_folder("probe", 1).exists());
    assert!(!home.version_folder("probe", 2).exists());
    home.invoke("probe", &json!({}), &[]).fails_with("there is no function named probe");
    signal("CONT", clone.id());
    assert_eq!(Outcome::of(clone).json()["intact"], true);
    assert!(!home.path.join("functions/probe").exists());
}

#[test]
fn a_killed_deploy_leaves_the_earlier_version_serving() {
    let home = Home::with_probe();
    let folder = home.source("v2", SECOND_VERSION);
    let mut deploy = spawn(&mut home.deploy_command("probe", &folder, &[]), b"");
    wait_for_stderr(&mut deploy, "Zeroing free memory");
    let vmms = children(deploy.id());
    deploy.kill().unwrap();
    deploy.wait().unwrap();
    eventually("the VMM has ended", || has_ended(vmms[0]).then_some(()));
    assert_eq!(home.run(&["list", "--json"]).json()[0]["version"], 1);
    assert_eq!(home.invoke("probe", &json!({"do": "echo", "value": 1}), &[]).json(), 1);

    home.deploy("probe", &folder, &[]).ok();
    assert_eq!(home.invoke("probe", &json!({}), &[]).json(), "2");
    // Both versions, the head and its copy.
    assert_eq!(std::fs::read_dir(home.path.join("functions/probe")).unwrap().count(), 4);
}

#[test]
#[ignore = "needs root"]
fn root_a_full_disk_leaves_the_earlier_version_serving() {
    let (home, original) = (Home::new(), Home::with_probe());
    let (image, folder) = (home.file("disk.img", ""), home.source("v2", SECOND_VERSION));
    // A mount namespace of its own takes the mount and the loop device with it, however this ends.
    let script = r#"set -e; q=$1
        truncate -s 2000M "$2"; mkfs.ext4 -q -m 0 "$2"; mount -o loop "$2" "$QUICKTHAW_HOME"; cd "$QUICKTHAW_HOME"
        cp -a --sparse=always "$3/functions" .; mkdir cache; cp -a --sparse=always "$3"/cache/debian-*-1 "$3"/cache/kernel-*-4 "$3"/cache/*python3.13-1 cache/
        fallocate -l $(( $(df -B1 --output=avail . | tail -n 1) - 30000000 )) filler
        if $q deploy probe "$4" --memory 256 --vmm "$5"; then exit 9; fi
        echo '{"do": "echo", "value": 1}' | $q invoke probe --event -
        ls functions/probe; rm filler
        $q deploy probe "$4" --memory 256 --vmm "$5"; $q invoke probe"#;
    let mut shell = Command::new("unshare");
    shell.args(["--mount", "sh", "-c", script, "sh", env!("CARGO_BIN_EXE_quickthaw"), &image]);
    let outcome =
        run(shell.arg(&original.path).arg(folder).arg(vmm()).env("QUICKTHAW_HOME", &home.path))
            .ok();
    assert_eq!(outcome.stdout, "1\n1\nhead-copy.json\nhead.json\n\"2\"\n");
    assert!(outcome.stderr.contains("No space left on device"), "{}", outcome.stderr);
}

fn killing_the_host_process_leaves_nothing(strategy: &str) {
    let home = Home::with_probe();
    let mut child =
        home.start("probe", &json!({"do": "wait", "seconds": 900}), &["--strategy", strategy]);
    wait_for_stderr(&mut child, "waiting");
    let vmms = children(child.id());
    assert_eq!(vmms.len(), 1);
    child.kill().unwrap();
    child.wait().unwrap();
    eventually("the VMM has ended", || has_ended(vmms[0]).then_some(()));
    assert_eq!(run(Command::new("find").arg(&home.path).args(["-type", "s"])).ok().stdout, "");
    home.invoke("probe", &json!({"do": "echo", "value": 1}), &[]).ok();
    assert_eq!(std::fs::read_dir(home.path.join("run")).map_or(0, Iterator::count), 0);
}

#[test]
fn a_killed_host_process_takes_its_vm_along() {
    killing_the_host_process_leaves_nothing("auto");
}

#[test]
#[ignore = "needs root"]
fn root_a_killed_fault_handler_takes_its_vm_along() {
    killing_the_host_process_leaves_nothing("reap");
}

#[test]
fn a_killed_vmm_fails_its_invocation() {
    let home = Home::with_probe();
    let mut child = home.start("probe", &json!({"do": "wait", "seconds": 900}), &[]);
    wait_for_stderr(&mut child, "waiting");
    kill(children(child.id())[0]);
    Outcome::of(child).fails_with("the VM ended unexpectedly");
}

#[test]
fn a_snapshot_of_a_restored_vm_holds_the_same_memory() {
    let home = Home::with_probe();
    let registry = Local::new(quickthaw_store::Home::new(&home.path));
    let version = registry.open(&"probe".parse().unwrap(), None).unwrap();
    let options = Options { strategy: "faasnap".parse().unwrap(), ..Options::default() };
    let (mut clone, mut timing) = start(&version, options, &()).unwrap();
    let request =
        Request::new(Event::read("event", &br#"{"do": "echo", "value": 1}"#[..]).unwrap());
    clone.invoke(&request, &mut timing, &()).unwrap().unwrap();
    assert_eq!(snapshot_vm(&registry, &version, &mut clone, 0, &()).unwrap().number(), 2);
    drop(clone);
    for strategy in STRATEGIES {
        assert_eq!(
            home.invoke("probe", &json!({"do": "checksum"}), &["--strategy", strategy]).json()["intact"],
            true
        );
    }
    let history = home.invoke("probe", &json!({"do": "identity"}), &[]).json()["same"][2].take();
    assert_eq!(
        history,
        json!(["before", "after", "event", "before", "after", "event", "before", "after", "event"])
    );
}

#[test]
fn a_vm_runs_on_after_a_snapshot_that_could_not_be_published() {
    /// Makes the head unusable once the VM has been stopped and written out.
    struct Saboteur(std::path::PathBuf);
    impl quickthaw_sys::Observer for Saboteur {
        fn step(&self, step: &str) {
            if step.starts_with("Checking a cold restore") {
                std::fs::rename(&self.0, self.0.with_extension("kept")).unwrap();
                std::fs::write(&self.0, r#"{"format": 99}"#).unwrap();
            }
        }
    }
    let home = Home::with_probe();
    let registry = Local::new(quickthaw_store::Home::new(&home.path));
    let version = registry.open(&"probe".parse().unwrap(), None).unwrap();
    let (mut vm, mut timing) = start(&version, Options::default(), &()).unwrap();
    let request = Request::new(Event::read("event", &br#"{"do": "identity"}"#[..]).unwrap());
    vm.invoke(&request, &mut timing, &()).unwrap().unwrap();

    let head = home.path.join("functions/probe/head.json");
    let error = snapshot_vm(&registry, &version, &mut vm, 0, &Saboteur(head.clone())).unwrap_err();
    assert!(error.to_string().contains("format version 99"), "{error}");
    std::fs::rename(head.with_extension("kept"), head).unwrap();

    let answer = vm.invoke(&request, &mut timing, &()).unwrap().unwrap();
    let same = &serde_json::from_slice::<serde_json::Value>(&answer).unwrap()["same"];
    assert_eq!(same[0]["file"], true);
    assert_eq!(
        same[2],
        json!(["before", "after", "event", "before", "after", "event", "before", "after", "event"])
    );
    assert_eq!(registry.published(version.name()).unwrap().versions, [1]);
}
