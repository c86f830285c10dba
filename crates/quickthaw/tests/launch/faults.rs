//! Whatever happened to the files or the profile, the launch is right.

use std::fs;

use crate::sandbox::{MIB, Sandbox, eventually};

#[test]
fn changed_files_refresh_the_profile() {
    for change in ["rm data", "truncate -s 5000 data", "seq 999999 >new; mv new data"] {
        let sandbox = Sandbox::new();
        sandbox.write("data", MIB);
        let command = "sh -c 'cat data added 2>/dev/null | cksum'";
        sandbox.learn(&format!("-- {command}"));
        sandbox.write("added", 4096);
        let expected = sandbox.run(&format!("{change}; {command}"));
        assert_eq!(sandbox.launch(&format!("-- {command}")), expected);
        eventually(|| sandbox.learned().outdated);
        eventually(|| !sandbox.path(".p.recording").exists());
        assert_eq!(sandbox.launch(&format!("-- {command}")), expected);
        let size = sandbox.path("data").metadata().map_or(0, |status| status.len());
        let pages = ["data", "added"].map(|name| sandbox.recorded_pages(name).pages());
        assert_eq!(pages, [size.div_ceil(4096), 1], "{change}");
    }
}

#[test]
fn a_copy_of_the_same_files_is_no_change() {
    let sandbox = Sandbox::new();
    sandbox.write("data", MIB);
    sandbox.learn("-- cksum data");
    sandbox.run("cp data copy; touch -d 2001-01-01 copy; mv copy data");
    assert!(!sandbox.learned().needs_refresh());
    sandbox.evict("data");
    sandbox.replay_until("", || sandbox.cached_pages("data").pages() == 256);
    sandbox.run("head -c 1048576 /dev/zero >data");
    assert!(sandbox.learned().needs_refresh());
}

#[test]
fn special_files_in_place_of_recorded_ones_are_not_opened() {
    let sandbox = Sandbox::new();
    let names = ["fifo", "device", "socket", "loop", "folder/file", "last"];
    names.iter().for_each(|name| sandbox.write(name, 4096));
    sandbox.learn(&format!("-- sh -c 'ls folder; cksum {}'", names.join(" ")));
    sandbox.run(
        r#"rm -r fifo device socket loop folder; mkfifo fifo folder
        ln -s /dev/zero device; ln -s loop loop
        python3 -Sc 'import socket; socket.socket(socket.AF_UNIX).bind("socket")'"#,
    );
    sandbox.evict("last");
    // strace ends only when the helper has.
    let strace = "strace -f -y -o opened -e trace=open,openat,openat2 -e status=successful";
    sandbox.replay_until(strace, || !sandbox.cached_pages("last").is_empty());
    let opened = fs::read_to_string(sandbox.path("opened")).unwrap();
    let for_io = |name| opened.lines().any(|line| line.contains(name) && !line.contains("O_PATH"));
    let names = ["/fifo>", "/dev/zero", "/socket>", "/folder>", "/last>"];
    assert_eq!(names.map(for_io), [false, false, false, false, true]);
}

#[track_caller]
fn starts_with_one_warning(sandbox: &Sandbox, prefix: &str, cause: &str) {
    let output = sandbox.output(&format!("{prefix} -- echo started"));
    let warning = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && output.stdout == b"started\n", "{output:?}");
    assert!(warning.lines().count() == 1 && warning.contains(cause), "{warning}");
}

#[test]
fn an_unusable_profile_costs_one_warning() {
    let sandbox = Sandbox::new();
    let run = |profile| format!(r#"$AS "$Q" run --profile {profile}"#);
    sandbox.launch("-- true");
    sandbox
        .run("cp p secret; chmod 0 secret; truncate -s 100 p; echo precious >notes; mkfifo fifo");
    sandbox.run(r"printf 'QTLAUNCH\1\0\0\0\377\377\377\377%32s' '' >huge");
    starts_with_one_warning(&sandbox, &run("p"), "it is truncated");
    assert_eq!(sandbox.profile().runs, 1);
    starts_with_one_warning(&sandbox, &run("huge"), "the limit is");
    starts_with_one_warning(&sandbox, &run("secret"), "Permission denied");
    starts_with_one_warning(&sandbox, &run("fifo"), "not a regular file");
    starts_with_one_warning(&sandbox, &run("no/folder"), "cannot write the profile");
    starts_with_one_warning(&sandbox, &run("notes --record"), "not a Quickthaw program profile");
    assert_eq!(sandbox.run("cat notes"), "precious\n");
}

#[test]
fn no_way_to_trace_costs_one_warning() {
    // A process has one tracer at most.
    let traced = r#"$AS strace -o /dev/null "$Q" run"#;
    starts_with_one_warning(&Sandbox::new(), traced, "not recording: cannot use eBPF");
}
