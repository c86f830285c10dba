//! Firecracker under its jailer and its seccomp filter.

use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use serde_json::json;

use crate::learner::Learner;
use crate::orchestrator::*;
use crate::support::*;

const JAIL: &str = "64000:64001,pids.max=64";

#[test]
#[ignore = "needs Firecracker, its jailer, KVM and root"]
fn root_firecracker_functions_run_jailed() {
    let home = Home::new();
    let sample = home.file("sample.json", r#"{"do": "checksum", "part": 0}"#);
    run(home
        .deploy_command("probe", &fixture("probe"), &["--timeout", "300", "--event", &sample])
        .env("QUICKTHAW_JAIL", JAIL))
    .ok();
    let start = |event: serde_json::Value, strategy: &str| {
        let mut command =
            home.command(&["invoke", "probe", "--event", "-", "--strategy", strategy]);
        spawn(command.env("QUICKTHAW_JAIL", JAIL), event.to_string().as_bytes())
    };
    for strategy in ["faasnap", "reap"] {
        assert_eq!(Outcome::of(start(json!({"do": "checksum"}), strategy)).json()["intact"], true);
    }

    let mut child = start(json!({"do": "wait", "seconds": 900}), "auto");
    wait_for_stderr(&mut child, "waiting");
    let pid = children(child.id())[0];
    assert!(
        status(pid, "Uid").unwrap().starts_with("64000")
            && status(pid, "Gid").unwrap().starts_with("64001")
    );
    assert_eq!([status(pid, "Seccomp").unwrap(), status(pid, "TracerPid").unwrap()], ["2", "0"]);
    let root = Path::new("/proc").join(pid.to_string()).join("root");
    let inode = |path: std::path::PathBuf| path.metadata().unwrap().ino();
    assert_eq!(inode(root.join("memory")), inode(home.version_folder("probe", 1).join("memory")));
    assert!(!root.join("etc").exists());
    let groups = std::fs::read_to_string(format!("/proc/{pid}/cgroup")).unwrap();
    let group = groups.lines().find_map(|line| line.split_once(":/quickthaw/")).unwrap().1;

    child.kill().unwrap();
    child.wait().unwrap();
    eventually("the VMM has ended", || has_ended(pid).then_some(()));
    Outcome::of(start(json!({"do": "echo", "value": 1}), "auto")).ok();
    assert_eq!(std::fs::read_dir(home.path.join("run")).unwrap().count(), 0);
    assert!(["", "pids"].iter().all(|tree| {
        !Path::new("/sys/fs/cgroup").join(tree).join("quickthaw").join(group).exists()
    }));
}

#[test]
#[ignore = "needs Firecracker, its jailer, KVM and root"]
fn root_firecracker_in_another_orchestrators_jail_gets_layers() {
    let plain = Plain::new();
    forbid_writes(&plain);
    plain.record(&plain.naming_wrapper());
    plain.toolkit("optimize", &[]).ok();
    let (_jail, mut vm) = restore_in_jail(&plain, &plain.naming_wrapper());
    assert!(vm.maps().contains("auto.set"));
    assert_eq!(status(vm.child.id(), "Seccomp").unwrap(), "2");
    assert_eq!(vm.ask(EVERYTHING), plain.sum);
}

#[test]
#[ignore = "needs Firecracker, its jailer, KVM and root"]
fn root_firecracker_in_a_jail_is_learnt_without_being_told_its_files() {
    let (plain, learner) = (Plain::new(), Learner::new());
    forbid_writes(&plain);
    let (_jail, mut vm) = restore_in_jail(&plain, &learner.wrapper());
    vm.ask(SAMPLE);
    assert_eq!(learner.end(vm)["warnings"], json!([]));
    assert_eq!(learner.list()[0]["snapshot"], "unknown");
    let (_jail, mut vm) = restore_in_jail(&plain, &learner.wrapper());
    assert!(vm.maps().contains("auto.set"));
    assert_eq!(vm.ask(EVERYTHING), plain.sum);
}

/// Each jail's hard link changes the ctime, which would otherwise void the packed copy.
fn forbid_writes(plain: &Plain) {
    std::fs::set_permissions(&plain.memory, std::fs::Permissions::from_mode(0o444)).unwrap();
}

pub fn restore_in_jail(plain: &Plain, wrapper: &[&str]) -> (tempfile::TempDir, Vm) {
    let base = tempfile::tempdir_in(scratch()).unwrap();
    let binary = quickthaw_sys::find_program(&firecracker()).unwrap();
    let root = base.path().join(binary.file_name().unwrap()).join("a/root");
    std::fs::create_dir_all(&root).unwrap();
    std::fs::hard_link(&plain.state, root.join("s")).unwrap();
    std::fs::hard_link(&plain.memory, root.join("m")).unwrap();
    let jailer = std::env::var("JAILER").unwrap_or_else(|_| "jailer".into());
    let user = ["--id", "a", "--uid", "64000", "--gid", "64000"];
    let places = [
        "--exec-file",
        binary.to_str().unwrap(),
        "--chroot-base-dir",
        base.path().to_str().unwrap(),
    ];
    let command = [wrapper, &[&jailer], &user, &places, &["--", "--api-sock", "api"]].concat();
    let vm = Vm::spawn(&command, &root.join("api")).load("s", "File", "m");
    (base, vm)
}
