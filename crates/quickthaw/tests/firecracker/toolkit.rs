//! `quickthaw snapshot` with the `File` back end.

use std::io::Read;

use serde_json::json;

use crate::orchestrator::*;
use crate::support::*;

const QUICKTHAW: &str = env!("CARGO_BIN_EXE_quickthaw");

#[test]
#[ignore = "needs Firecracker and KVM"]
fn firecracker_snapshots_are_recorded_optimized_prefetched_and_layered() {
    let (plain, wrapper) = (Plain::new(), [QUICKTHAW, "snapshot", "exec", "--"]);
    let digest = plain.digest();
    // The guest's reads on demand, and then the sum over all of its data.
    let measure = |mut vm: Vm| {
        let loaded = vm.usage();
        vm.ask(SAMPLE);
        let usage = vm.usage();
        assert_eq!(vm.ask(EVERYTHING), plain.sum);
        (usage.major_faults, usage.read_bytes - loaded.read_bytes)
    };
    plain.evict();
    let unaided = measure(plain.restore(&[]));

    plain.record(&wrapper);
    plain.record(&plain.naming_wrapper());
    plain.toolkit("optimize", &[]).ok();
    let page = plain.home.file("map.html", "");
    let report = plain.toolkit("inspect", &["--json", "--html", &page]).json();
    assert_eq!(
        (&report["runs"], &report["optimized"], plain.digest()),
        (&json!(2), &json!(true), digest)
    );
    let bytes = |field: &str| report[field].as_u64().unwrap();
    assert!(
        bytes("stored_bytes") < bytes("memory_bytes")
            && bytes("loading_bytes") > 16_000_000
            && bytes("cold_bytes") > 8_000_000
    );
    assert!(std::fs::read_to_string(page).unwrap().contains("Memory map"));

    plain.evict();
    let vm = Vm::start(&[]);
    let prefetch = spawn(&mut plain.command("prefetch", &[]), b"");
    // Under emulation, starting a program takes as long as a whole restore does.
    Outcome::of(prefetch).ok();
    let prefetched = measure(vm.load(&plain.state, "File", &plain.memory));

    plain.evict();
    let vm = plain.restore(&wrapper);
    assert!(vm.maps().contains("auto.set"));
    assert_eq!(status(vm.child.id(), "TracerPid").unwrap(), "0");
    let layered = measure(vm);

    eprintln!(
        "(major faults, bytes read on demand): unaided {unaided:?}, prefetched {prefetched:?}, layered {layered:?}"
    );
    assert!(prefetched.0 * 10 < unaided.0);
    // Here the loader races the guest, so a busy machine gets some slack.
    assert!(layered.1 * 2 < unaided.1);
}

#[test]
#[ignore = "needs Firecracker and KVM"]
fn firecracker_snapshots_that_do_not_fit_are_refused_and_left_alone() {
    let plain = Plain::new();
    plain.toolkit("prefetch", &[]).fails_with("cannot use the profile");
    plain.toolkit("record", &["--", "false"]).fails_with("so the profile stays as it was");
    plain.toolkit("record", &["--seconds", "0"]).fails_with("no VM used");
    plain.record(&[]);
    plain.toolkit("optimize", &[]).ok();

    let (diff_state, diff_memory) =
        (plain.home.file("diff.state", ""), plain.home.file("diff.mem", ""));
    Vm::start(&[]).load_for_diffs(&plain.state, &plain.memory).snapshot(
        "Diff",
        &diff_state,
        &diff_memory,
    );
    let modified = || std::fs::metadata(&diff_memory).unwrap().modified().unwrap();
    let before = modified();
    plain
        .home
        .run(&["snapshot", "optimize", "--state", &diff_state, "--memory", &diff_memory])
        .fails_with("it is a diff snapshot");
    assert_eq!(modified(), before);

    // Firecracker overwrites a snapshot in place. The old loading set must not be mapped over it.
    let (next_state, next_memory) =
        (plain.home.file("next.state", ""), plain.home.file("next.mem", ""));
    let mut vm = plain.restore(&[]);
    let changed = vm.ask(CHANGE);
    vm.snapshot("Full", &next_state, &next_memory);
    drop(vm);
    std::fs::copy(&next_memory, &plain.memory).unwrap();
    plain.toolkit("prefetch", &[]).fails_with("it was recorded for another snapshot");
    std::fs::copy(&next_state, &plain.state).unwrap();
    for subcommand in ["prefetch", "optimize", "inspect"] {
        plain.toolkit(subcommand, &[]).fails_with("it was recorded for another snapshot");
    }
    assert_ne!(changed, plain.sum);
    assert_eq!(plain.restore(&[QUICKTHAW, "snapshot", "exec", "--"]).ask(EVERYTHING), changed);

    let resize = |path: &str, size| {
        std::fs::File::options().write(true).open(path).unwrap().set_len(size).unwrap()
    };
    resize(&plain.memory, 256 << 20);
    plain.toolkit("inspect", &[]).fails_with("it is of another VM");
    resize(&plain.memory, 100 << 20);
    plain
        .toolkit("optimize", &[])
        .fails_with("it has 104857600 bytes, and the state file describes 201326592");
    resize(&plain.state, 5000);
    plain.toolkit("inspect", &[]).fails_with("it is truncated or damaged");
}

#[test]
#[ignore = "needs Firecracker and KVM"]
fn firecracker_that_dies_while_attached_is_reported() {
    let (home, vm) = (Home::new(), Vm::start(&[]));
    let mut attach =
        spawn(&mut home.command(&["snapshot", "attach", "--pid", &vm.child.id().to_string()]), b"");
    attach.stdout.as_mut().unwrap().read_exact(&mut [0; "attached\n".len()]).unwrap();
    drop(vm);
    Outcome::of(attach).fails_with("did not get to load its snapshot: the process ended");
}
