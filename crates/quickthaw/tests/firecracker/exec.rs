//! What `snapshot exec` says when it applies no layers.

use crate::support::*;

/// Stands for a Firecracker of another release: `mapping`, a real-time signal, and `KVM_CREATE_VM`.
fn exec(options: &[&str], mapping: &str) -> String {
    let home = Home::new();
    let memory = home.file("vm.mem", [0; 4096]);
    let script = format!(
        "import fcntl, mmap, os, signal, sys, time
signal.signal(signal.SIGRTMIN + 1, lambda *_: print('signalled'))
os.kill(os.getpid(), signal.SIGRTMIN + 1)
memory = {mapping}
try: fcntl.ioctl(os.open('/dev/null', 0), 0xae01)
except OSError: time.sleep(60)"
    );
    let command = ["--", "/usr/bin/python3", "-Suc", &script, &memory];
    let mut vmm =
        spawn(&mut home.command(&[&["snapshot", "exec"], options, &command].concat()), b"");
    // Python does not reap it, so it stays to be seen.
    let tracer = eventually("the tracer starts", || children(vmm.id()).pop());
    eventually("the tracer is done", || has_ended(tracer).then_some(()));
    vmm.kill().unwrap();
    let output = vmm.wait_with_output().unwrap();
    assert_eq!(output.stdout, b"signalled\n");
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn a_restore_without_layers_costs_one_warning_and_a_boot_none() {
    let said = exec(&[], "mmap.mmap(os.open(sys.argv[1], 0), 0, mmap.MAP_PRIVATE)");
    assert_eq!(said.lines().count(), 1, "{said}");
    assert!(said.contains("no layers") && said.contains("vm.mem"), "{said}");
    let anonymous = "mmap.mmap(-1, 4096, mmap.MAP_PRIVATE)";
    assert_eq!(exec(&[], anonymous), "");
    assert!(exec(&["-v"], anonymous).contains("boots a guest"));
}
