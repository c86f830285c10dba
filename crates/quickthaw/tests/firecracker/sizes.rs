//! Private huge pages through `snapshot exec`.

use std::fs;

use quickthaw_sys::procfs::field;

use crate::orchestrator::*;

pub const WRAPPER: [&str; 4] = [env!("CARGO_BIN_EXE_quickthaw"), "snapshot", "exec", "--"];

pub fn optimized() -> Plain {
    let plain = Plain::new();
    plain.record(&WRAPPER);
    plain.toolkit("optimize", &[]).ok();
    plain
}

/// As the load left them. A guest that has run gets huge pages for its zeros too.
pub fn load_paused(plain: &Plain, wrapper: &[&str]) -> (Vm, u64) {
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
