//! Private huge pages through `snapshot exec`, and what may get in their way.

use std::fs;
use std::path::{Path, PathBuf};

use quickthaw_sys::procfs::field;

use crate::orchestrator::*;
use crate::support::*;

const WRAPPER: [&str; 4] = [env!("CARGO_BIN_EXE_quickthaw"), "snapshot", "exec", "--"];

fn optimized() -> Plain {
    let plain = Plain::new();
    plain.record(&WRAPPER);
    plain.toolkit("optimize", &[]).ok();
    plain
}

/// As the load left them. A guest that has run gets huge pages for its zeros too.
fn load_paused(plain: &Plain, wrapper: &[&str]) -> (Vm, u64) {
    let mut vm = Vm::start(wrapper);
    let mut request = Vm::load_request(&plain.state, "File", &plain.memory);
    request["resume_vm"] = false.into();
    vm.call("PUT /snapshot/load", request);
    let totals = fs::read_to_string(format!("/proc/{}/smaps_rollup", vm.child.id())).unwrap();
    vm.call("PATCH /vm", serde_json::json!({"state": "Resumed"}));
    (vm, field(&totals, "AnonHugePages:").unwrap() / 2048)
}

#[test]
#[ignore = "needs Firecracker and KVM"]
fn firecracker_gets_private_huge_pages_whose_snapshot_and_balloon_work() {
    let plain = optimized();
    let plan = plain.toolkit("inspect", &["--json"]).json()["plan"].to_string();
    eprintln!("{plan}");
    assert!(plan.contains("a fault") && plan.contains("private huge pages"), "{plan}");
    let (mut vm, huge_pages) = load_paused(&plain, &WRAPPER);
    assert!(huge_pages > 0);
    assert_eq!(vm.ask(EVERYTHING), plain.sum);
    // No thread of ours is left, and each of Firecracker's has its filter.
    for task in fs::read_dir(format!("/proc/{}/task", vm.child.id())).unwrap() {
        let status = fs::read_to_string(task.unwrap().path().join("status")).unwrap();
        assert!(status.contains("kvm-nx") || status.contains("Seccomp:\t2"), "{status}");
    }
    if !bare::is_chosen() {
        use_the_balloon(&mut vm, &plain);
    }
    let changed = vm.ask(CHANGE);
    let (state, memory) = (plain.home.file("next.state", ""), plain.home.file("next.mem", ""));
    vm.snapshot("Full", &state, &memory);
    assert_eq!(Vm::start(&[]).load(&state, "File", &memory).ask(EVERYTHING), changed);
}

struct Cgroup(PathBuf);

impl Cgroup {
    fn with(controller: &str, [file_v1, file_v2]: [&str; 2], limit: u64) -> Self {
        let root = Path::new("/sys/fs/cgroup");
        let is_v2 = root.join("cgroup.controllers").exists();
        if is_v2 {
            fs::write(root.join("cgroup.subtree_control"), format!("+{controller}")).unwrap();
        }
        let tree = if is_v2 { root.into() } else { root.join(controller) };
        let group = Self(tree.join(format!("quickthaw-test-{}", std::process::id())));
        fs::create_dir(&group.0).unwrap();
        fs::write(group.0.join(if is_v2 { file_v2 } else { file_v1 }), limit.to_string()).unwrap();
        group
    }

    /// As a jailer does, it moves Firecracker alone.
    fn enter(&self) -> String {
        format!("echo $$ >'{}/cgroup.procs' && exec \"$@\"", self.0.display())
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        eventually("the cgroup is empty", || fs::remove_dir(&self.0).ok());
    }
}

#[test]
#[ignore = "needs Firecracker, KVM and root"]
fn root_firecracker_in_a_small_cgroup_gets_no_private_huge_pages() {
    let plain = optimized();
    let (mut unlimited, wanted) = load_paused(&plain, &WRAPPER);
    assert!(wanted > 0);
    let expected = unlimited.ask(SAMPLE);
    drop(unlimited);
    // Only half of the room may be used.
    let limit = (4 * wanted - 1) << 20;
    let group = Cgroup::with("memory", ["memory.limit_in_bytes", "memory.max"], limit);
    let enter = group.enter();
    let (mut vm, huge_pages) =
        load_paused(&plain, &[&WRAPPER[..], &["sh", "-c", &enter, "sh"]].concat());
    assert_eq!(huge_pages, 0);
    assert_eq!(vm.ask(SAMPLE), expected);
}
